"""A trial on a sample of clusters, fitted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from clusterfx.designs.cre_pps import estimators
from clusterfx.designs.cre_pps.options import ESTIMATORS, CrePPS
from clusterfx.designs.cre_pps.population import read_population
from clusterfx.designs.cre_pps.sample import People, read_sample
from clusterfx.designs.cre_pps.trial import SampledTrial
from clusterfx.inputs.study import Request, Study, prepare
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import FloatArray, IntArray
from clusterfx.protocol import Analysis, Balance, Columns, Estimates


def prepare_trial(study: Study, design: CrePPS) -> SampledTrial:
    study.require_several_clusters()
    people = People(study, design)
    sample, population = read_population(study, design, read_sample(study, design, people), people)
    estimators.check_known(design, sample, population)
    subgroup = study.subgroup and replace(study.subgroup, codes=study.subgroup.codes[people.rows])
    outcome, covariates = study.outcome[people.rows], study.covariates(people.observed)
    # The frame has been read, and the trial should hold nothing of the caller's.
    joint = design.joint if isinstance(design.joint, str) else design.joint.copy()
    design = replace(design, frame=None, joint=joint)
    uptake = None if study.uptake is None else study.uptake[people.rows]
    return SampledTrial(
        outcome, design, sample, population, people, covariates, subgroup, uptake=uptake
    )


class CrePPSAnalysis(Analysis):
    title = "Cluster-randomized trial on a sample of clusters"
    effects = ("ate", "ate_poststratified")
    trial: SampledTrial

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
        study = prepare(request, columns=columns, uptake=design.uptake)
        trial = prepare_trial(study, design)
        super().__init__(study, trial.covariates.kinds, len(trial.outcome))
        self.sample, self.estimates = trial.sample, self.run(trial)
        self.uptake = design.uptake
        self._describe(design)

    def _describe(self, design: CrePPS) -> None:
        sampling = {"pps": "in proportion to size", "srs": "simple random"}[design.sampling]
        self.facts["Sampling"] = sampling + (f", by {design.inclusion}" if design.inclusion else "")
        if design.strata:
            self.facts["Strata"] = f"{design.strata} ({len(self.sample.strata):,} in all)"
        if design.unit_strata:
            self.facts["Unit strata"] = design.unit_strata
        self.facts["Estimator"] = f"{design.estimator}: {ESTIMATORS[design.estimator]}"
        self.facts["Variance"] = self.estimates.variance_name
        if self.by:
            self.notes.add(
                Kind.SUPPORT,
                "Subgroup effects are differences of weighted means of people, with the "
                "design-based variance, whatever the estimator and variance of the overall effect.",
            )

    def means(self, alphas: tuple[Any, ...]) -> Estimates:
        return self.estimates

    def observed_coverage(self) -> FloatArray:
        return self.sample.treated.astype(float)

    def group_sizes(self) -> tuple[str, IntArray]:
        answered = self.trial.people.answered.astype(int)
        return "cluster", answered[answered > 0]

    def subgroup_codes(self) -> IntArray:
        assert self.trial.subgroup is not None
        return self.trial.subgroup.codes

    def balance(self, alphas: tuple[Any, ...]) -> Balance:
        """People stand for their cluster, and each arm's clusters for their stratum."""
        trial, people = self.trial, self.trial.people
        expansion = estimators.expansion(trial.design, trial.sample, trial.population)
        weights = people.weights() * expansion[people.cluster]
        stratum, treated = trial.sample.strata.codes[people.cluster], trial.arm_of_rows()

        def within(cell: IntArray) -> FloatArray:
            return weights / np.bincount(cell, weights)[cell] * trial.population.shares[stratum]

        own = within(2 * stratum + treated)
        arms = ((arm, None, treated == arm, own * (treated == arm)) for arm in (0, 1))
        return Balance(trial.covariates.names, trial.covariates.values, within(stratum), arms)

    def group_estimates(self) -> Iterator[Columns]:
        means, within = self.estimates.cluster_means, self.estimates.within
        population, cluster = np.nonzero(~np.isnan(means))
        yield {
            "group": self.sample.labels[cluster],
            "subgroup": self.subgroups[population],
            "quantity": "mean",
            "treatment": self.sample.treated[cluster] * 1,
            "estimate": means[population, cluster],
            "std_error": np.where(population == 0, np.sqrt(within[cluster]), np.nan),
        }
