"""A two-stage trial, fitted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from clusterfx.designs.two_stage.arms import find_arms
from clusterfx.designs.two_stage.options import ESTIMATORS, TwoStage
from clusterfx.designs.two_stage.trial import TwoStageTrial
from clusterfx.errors import as_list
from clusterfx.inputs.study import Request, Study, prepare
from clusterfx.numerics.arrays import FloatArray, IntArray, divide, narrow
from clusterfx.protocol import SPILLOVER_EFFECTS, Analysis, Balance, Columns, Estimates


def prepare_trial(study: Study, design: TwoStage) -> TwoStageTrial:
    study.require_shared_clusters()
    adjusted = bool(study.request.covariates.atoms)
    return TwoStageTrial(
        study.outcome,
        design,
        find_arms(study, design),
        study.treated,
        narrow(study.group.codes, len(study.group)),
        narrow(study.subgroup.codes, len(study.subgroup)) if study.subgroup else None,
        study.covariates(~np.isnan(study.outcome)) if adjusted else None,
        study.group.levels,
        study.populations(),
        uptake=study.uptake,
    )


class TwoStageAnalysis(Analysis):
    title = "Two-stage randomized trial"
    effects = SPILLOVER_EFFECTS
    trial: TwoStageTrial

    def __init__(self, request: Request, design: TwoStage) -> None:
        request.require_clusters("two_stage")
        study = prepare(request, columns=[design.allocation], uptake=design.uptake)
        trial = prepare_trial(study, design)
        super().__init__(
            study, trial.covariates.kinds if trial.covariates else {}, len(study.treated)
        )
        del study  # the trial has its own copies, and the fit needs the memory
        self.design, self.arms, self.labels = design, trial.arms, trial.cluster_labels
        self.alphas, self.uptake = self.arms.names, design.uptake
        self.reference = self.alphas[int(self.arms.coverage.argmin())]
        if design.reference is not None:
            self.reference = self.arms.find("reference", design.reference)
        self.estimates = self.run(trial)
        self.facts = {
            "Arms": self.arms.describe(),
            "Estimator": f"{design.estimator}: {ESTIMATORS[design.estimator]}",
            "Average": f"over {design.average}",
            "Variance": "conservative" if design.estimator == "natural" else design.variance,
        }

    def coverages(self, name: str, given: Any) -> tuple[Any, ...]:
        return tuple(self.arms.find(name, value) for value in as_list(name, given))

    def means(self, alphas: tuple[Any, ...]) -> Estimates:
        return self.estimates

    def observed_coverage(self) -> FloatArray:
        people = self.estimates.assigned[0]
        return people[1] / people.sum(axis=0)

    def group_sizes(self) -> tuple[str, IntArray]:
        return "cluster", np.bincount(self.trial.cluster)

    def subgroup_codes(self) -> IntArray:
        assert self.trial.subgroup is not None
        return self.trial.subgroup

    def balance(self, alphas: tuple[Any, ...]) -> Balance:
        """Within a cluster, those with each treatment stand for all of it."""
        trial, seen = self.trial, ~np.isnan(self.trial.outcome)
        cluster, treated = trial.cluster[seen].astype(int), trial.treated[seen]
        whole = np.bincount(trial.cluster)[cluster] ** (self.design.average == "individuals")
        cell = 2 * cluster + treated
        weights, arm = whole / np.bincount(cell)[cell], self.arms.of_cluster[cluster]
        members = (
            (own, alpha, (arm == self.alphas.index(alpha)) & (treated == own))
            for alpha in alphas
            for own in (0, 1)
        )
        arms = ((own, alpha, who, weights * who) for own, alpha, who in members if who.any())
        names, columns = (
            ([], weights[:0])
            if trial.covariates is None
            else (trial.covariates.names, trial.covariates.values)
        )
        return Balance(names, columns, whole / np.bincount(cluster)[cluster], arms)

    def group_estimates(self) -> Iterator[Columns]:
        cells, assigned = self.estimates.cells, self.estimates.assigned
        size, members = assigned[0].sum(axis=0), assigned.sum(axis=1)
        if self.design.estimator == "ht":
            scale, share = divide(size, members)[:, None], divide(assigned, assigned[0])
            known = (cells.people > 0) & ((cells.count > 0) | (assigned == 0))
            estimate = np.where(known, scale * share * cells.mean, np.nan)
            variance = np.where(known, scale**2 * cells.sample_variance(), np.nan)
        else:
            estimate = np.where(cells.count > 0, cells.mean, np.nan)
            residual = np.where(
                cells.count > 1, cells.shifted(-cells.mean).sample_variance(), np.nan
            )
            variance = divide(residual, cells.share() ** 2, np.nan)
        error = divide(variance, cells.people, np.nan)
        unsampled = 1 - cells.people / size
        own = np.where(unsampled > 0, unsampled * error, 0 * estimate)
        exists = assigned[0] > 0
        quantities = (
            ("mean", 0, exists[0], estimate[:, 0], own[:, 0]),
            ("mean", 1, exists[1], estimate[:, 1], own[:, 1]),
            ("direct", np.nan, exists.all(axis=0), estimate[:, 1] - estimate[:, 0], error.sum(1)),
        )
        names = np.array(self.alphas, dtype=object)[self.arms.of_cluster]
        for quantity, treatment, wanted, values, variances in quantities:
            population, cluster = np.nonzero((cells.members > 0) & wanted)
            yield {
                "group": self.labels[cluster],
                "subgroup": self.subgroups[population],
                "alpha": names[cluster],
                "quantity": quantity,
                "treatment": treatment,
                "estimate": values[population, cluster],
                "std_error": np.sqrt(variances[population, cluster]),
            }
