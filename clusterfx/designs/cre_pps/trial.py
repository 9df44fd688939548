"""A prepared trial on a sample of clusters, and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from clusterfx.blocks.estimate import BlockFit, fit_blocks
from clusterfx.blocks.layout import Layout
from clusterfx.blocks.notes import note_errors, note_small_strata
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.pooled import pooled_estimates
from clusterfx.blocks.redraws import Redraws
from clusterfx.blocks.trial import Method, Rows
from clusterfx.designs.cre_pps import estimators
from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.designs.cre_pps.population import Population
from clusterfx.designs.cre_pps.sample import People, Sampled
from clusterfx.designs.cre_pps.subgroups import TOO_FEW, fit_sampled_subgroups
from clusterfx.designs.cre_pps.variance import VARIANCES, SampledUncertainty
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, totals
from clusterfx.numerics.regression import Cells, adjust
from clusterfx.protocol import Compared, Estimates, Events, Randomization, Reanalysis, Trial


@dataclass(frozen=True, kw_only=True)
class SampledEstimates(Estimates):
    cluster_means: FloatArray  # (populations, clusters), NaN where there is no member
    within: FloatArray  # the variance of the first row of those, from sampling people
    variance_name: str


@dataclass(frozen=True)
class SampledTrial(Trial):
    """`outcome`, `covariates` and `subgroup` are of the people who have an outcome."""

    design: CrePPS
    sample: Sampled
    population: Population
    people: People
    covariates: Matrix
    subgroup: Labels | None

    def randomization(self) -> Randomization:
        usable = self.people.answered > 0
        return Randomization(self.sample.treated[usable], self.sample.strata.codes[usable])

    def reassigned(self, arm: IntArray) -> Self:
        treated = self.sample.treated.copy()
        treated[self.people.answered > 0] = arm
        return replace(self, sample=replace(self.sample, treated=treated))

    def arm_of_rows(self) -> IntArray:
        return self.sample.treated[self.people.cluster]

    def all_at_once(self, compared: Compared, dose: FloatArray) -> Reanalysis | None:
        design, sample, people = self.design, self.sample, self.people
        if self.covariates.names or design.variance == "syg" or design.estimator == "des_raj":
            return None
        (y, weights), (d, _) = (
            estimators.values_and_weights(
                design, sample, self.population, means, people.answered, Notes()
            )
            for means, _ in (people.mean_and_variance(v, sample.size) for v in (self.outcome, dose))
        )
        usable, units = people.answered > 0, self.randomization()
        columns, order = np.array([y, d])[:, usable], np.arange(len(units.arm))
        redraws = Redraws(
            columns, weights[usable], order, units.arm, units.block, (1, 0), self.population.shares
        )
        return redraws if redraws.applies else None

    def estimate(self, outcomes: Sequence[FloatArray]) -> list[SampledEstimates]:
        return [self._estimate(outcome) for outcome in outcomes]

    def _estimate(self, outcome: FloatArray) -> SampledEstimates:
        design, sample, people, notes = self.design, self.sample, self.people, Notes()
        usable = people.answered > 0
        expansion = estimators.expansion(design, sample, self.population) * usable
        estimators.note_weaknesses(design, sample, notes)
        adjusted, common, between = self._adjust(outcome, expansion, notes)
        means, within = people.mean_and_variance(adjusted, sample.size)
        whole, clusters = self._fit_whole(means, notes), (usable, means, within)
        variance = VARIANCES[design.variance](
            design, sample, self.population, whole, clusters, notes
        )
        variance = variance.adjusted(
            common, between, int(usable.sum()) - 2 * len(sample.strata), notes
        )
        whole = replace(whole, events=Events.of(outcome, self._by_arm))
        note_errors(whole, ["everyone"], TOO_FEW, notes)
        parts, members = None, np.zeros((0, people.count))
        if self.subgroup:
            parts, members = fit_sampled_subgroups(
                outcome, self.subgroup, sample, people, self.covariates, expansion, notes
            )
        pooled = pooled_estimates(whole, parts, SampledUncertainty(whole, parts, variance), notes)
        return SampledEstimates(
            **vars(pooled),
            cluster_means=np.vstack([np.where(usable, means, np.nan), members]),
            within=within,
            variance_name=variance.name,
        )

    def _by_arm(self, flags: BoolArray) -> FloatArray:
        return totals(self.sample.treated[self.people.cluster], flags, 2)[None]

    def _adjust(
        self, outcome: FloatArray, expansion: FloatArray, notes: Notes
    ) -> tuple[FloatArray, float, int]:
        """y - (x - x̄) β̂, the variance of x̄ β̂, and how many covariates are the clusters' own.

        The regression has an intercept for each stratum and arm, and weights each cluster equally.
        """
        sample, people, covariates = self.sample, self.people, self.covariates
        if not covariates.names:
            return outcome, 0.0, 0
        strata, cluster = sample.strata, people.cluster
        codes = (2 * strata.codes + sample.treated)[cluster]
        cells = Cells.of(codes, 2 * len(strata), 1 / people.answered[cluster])
        assigned, stratum = np.tile([0, 1], (1, len(strata))), np.arange(2 * len(strata)) // 2
        predicted, between = adjust(cells, covariates, outcome, cluster, assigned, stratum, notes)
        clusters = Cells.of(strata.codes, len(strata), expansion)
        typical, deviation = clusters.split(people.mean(predicted))
        count = sample.by_stratum(1.0 * (people.answered > 0))
        spread = sample.by_stratum((expansion * deviation) ** 2) * count / (count - 1)
        common = float(self.population.shares**2 @ (spread / clusters.total**2))
        return outcome - predicted + typical[strata.codes][cluster], common, between

    def _fit_whole(self, means: FloatArray, notes: Notes) -> BlockFit:
        """The clusters as rows of a blocked trial, whose blocks weigh as their populations do."""
        sample, answered, strata = self.sample, self.people.answered, self.sample.strata
        values, weights = estimators.values_and_weights(
            self.design, sample, self.population, means, answered, notes
        )
        arms = Cells.of(2 * strata.codes + sample.treated, 2 * len(strata), weights)
        rows = Rows(
            arm=sample.treated,
            covariates=np.zeros((0, len(means))),
            weights=divide(weights, arms.total[arms.codes]) * self.population.shares[strata.codes],
            block=strata.codes,
            blocks=len(strata),
            cluster=np.arange(len(means)),
            clusters=len(means),
            balanced=True,
        )
        plan = Plan(Layout(rows.take(answered > 0), Method()), Method())
        note_small_strata(plan, notes)
        (whole,) = fit_blocks(plan, [values], notes)
        return whole
