"""A trial on a sample of clusters, fitted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from clusterfx.designs.cre_pps import estimators
from clusterfx.designs.cre_pps.options import ESTIMATORS, CrePPS
from clusterfx.designs.cre_pps.population import Population, read_population
from clusterfx.designs.cre_pps.sample import People, read_sample
from clusterfx.designs.cre_pps.subgroups import fit_sampled_subgroups
from clusterfx.designs.cre_pps.variance import (
    SampledMeans,
    WholeVariance,
    neyman_variance,
    syg_variance,
)
from clusterfx.inputs.study import Request, Study, prepare
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.numerics.blocks.estimate import BlockFit, fit_blocks
from clusterfx.numerics.blocks.layout import Layout, Method, Trial
from clusterfx.numerics.regression import Cells, adjust
from clusterfx.protocol import Analysis, Columns, Means
from clusterfx.protocol.pooled import note_missing_errors, pooled_means


class CrePPSAnalysis(Analysis):
    title = "Cluster-randomized trial on a sample of clusters"
    effects = ("ate", "ate_poststratified")

    def __init__(self, request: Request, design: CrePPS) -> None:
        request.require_clusters("cre_pps")
        size = design.size if design.frame is None or design.size in request.table else None
        columns = [
            size,
            design.strata,
            design.unit_strata,
            design.unit_strata_size,
            design.inclusion,
        ]
        study = prepare(request, columns=columns)
        study.require_several_clusters()
        people = People(study, design)
        sample, population = read_population(
            study, design, read_sample(study, design, people), people
        )
        estimators.check_known(design, sample, population)
        super().__init__(study, {}, len(people.cluster))
        self.sample, self.usable = sample, people.answered > 0
        expansion = estimators.expansion(design, sample, population) * self.usable
        estimators.note_weaknesses(design, sample, expansion, self.notes)
        outcome, covariates, common, between = self._adjust(study, people, population, expansion)
        self.cluster_means, self.within = people.mean_and_variance(outcome, sample.size)
        whole = self._fit_whole(design, population, people)
        variance = neyman_variance(whole)
        if design.variance == "syg":
            clusters = (self.usable, self.cluster_means, self.within)
            variance = syg_variance(design, sample, population, whole, clusters, self.notes)
        spare = int(self.usable.sum()) - 2 * len(sample.strata)
        variance = variance.adjusted(common, between, spare, self.notes)
        parts, self.members = None, np.zeros((0, people.count))
        if study.subgroup:
            parts, self.members = fit_sampled_subgroups(
                study, sample, people, covariates, expansion
            )
        pooled = pooled_means(replace(whole, df=variance.df[2:]), parts)
        self.pooled = SampledMeans(**vars(pooled), whole=variance)
        self._describe(design, variance)

    def _adjust(
        self, study: Study, people: People, population: Population, expansion: FloatArray
    ) -> tuple[FloatArray, FloatArray, float, int]:
        """The adjusted outcome, the covariates, the variance from their estimated mean, and how
        many are constant in clusters.
        """
        outcome, matrix = study.outcome[people.rows], study.covariates(people.observed)
        if not matrix.names:
            return outcome, matrix.values, 0.0, 0
        self.covariates, strata = matrix.kinds, self.sample.strata
        codes = (2 * strata.codes + self.sample.treated)[people.cluster]
        cells = Cells.of(codes, 2 * len(strata), 1 / people.answered[people.cluster])
        predicted, between = adjust(
            cells, matrix.values, matrix.names, outcome, people.cluster, self.notes
        )
        clusters, share = Cells.of(strata.codes, len(strata), expansion), population.shares
        typical, deviation = clusters.split(people.mean(predicted))
        count = self.sample.by_stratum(self.usable.astype(float))
        spread = self.sample.by_stratum((expansion * deviation) ** 2) * count / (count - 1)
        common = float(share**2 @ (spread / clusters.total**2))
        return (
            outcome - predicted + typical[strata.codes][people.cluster],
            matrix.values,
            common,
            between,
        )

    def _fit_whole(self, design: CrePPS, population: Population, people: People) -> BlockFit:
        sample, count = self.sample, len(self.usable)
        values, weights = estimators.values_and_weights(
            design, sample, population, self.cluster_means, people.answered, self.notes
        )
        arms = Cells.of(2 * sample.strata.codes + sample.treated, 2 * len(sample.strata), weights)
        trial = Trial(
            outcome=values,
            treated=sample.treated,
            block=sample.strata.codes,
            covariates=np.zeros((0, count)),
            weights=divide(weights, arms.total[arms.codes])
            * population.shares[sample.strata.codes],
            blocks=len(sample.strata),
            cluster=np.arange(count),
            clusters=count,
            balanced=True,
        )
        whole = fit_blocks(Layout(trial.take(self.usable), False), Method(), self.notes)
        note_missing_errors(whole, ["everyone"], self.notes)
        return whole

    def _describe(self, design: CrePPS, variance: WholeVariance) -> None:
        sampling = {"pps": "in proportion to size", "srs": "simple random"}[design.sampling]
        self.facts["Sampling"] = sampling + (f", by {design.inclusion}" if design.inclusion else "")
        if design.strata:
            self.facts["Strata"] = f"{design.strata} ({len(self.sample.strata):,} in all)"
        if design.unit_strata:
            self.facts["Unit strata"] = design.unit_strata
        self.facts["Estimator"] = f"{design.estimator}: {ESTIMATORS[design.estimator]}"
        self.facts["Variance"] = variance.name
        if self.by:
            self.notes.add(
                "Subgroup effects are differences of weighted means of people, with the "
                "design-based variance, whatever the estimator and variance of the overall effect."
            )

    def means(self, alphas: tuple[Any, ...]) -> Means:
        return self.pooled

    def observed_coverage(self) -> FloatArray:
        return self.sample.treated.astype(float)

    def group_estimates(self) -> Iterator[Columns]:
        means = np.vstack([np.where(self.usable, self.cluster_means, np.nan), self.members])
        population, cluster = np.nonzero(~np.isnan(means))
        yield {
            "group": self.sample.labels[cluster],
            "subgroup": self.subgroups[population],
            "quantity": "mean",
            "treatment": self.sample.treated[cluster] * 1,
            "estimate": means[population, cluster],
            "std_error": np.where(population == 0, np.sqrt(self.within[cluster]), np.nan),
        }
