"""Those who have an outcome, and any outcome's summaries on them once it is adjusted."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from clusterfx.blocks.covariates import CovariateFit, fit_covariates, note_adjustment
from clusterfx.designs.two_stage.arms import Participants
from clusterfx.designs.two_stage.cells import Summaries, summarize, with_everyone_first
from clusterfx.designs.two_stage.fitted_arms import FittedArm, SideBySide, fit_arms
from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, totals
from clusterfx.numerics.regression import Cells


class AdjustedCells(NamedTuple):
    """An outcome less x β̂, and its summaries at the mean covariates of each kind of mean."""

    values: FloatArray
    for_treatments: Summaries
    for_everyone: Summaries
    cluster_level: int  # how many of the covariates describe whole clusters


@dataclass(frozen=True)
class ResponderCells:
    """The `rows` that have an outcome, with their `cells` and `covariates`."""

    design: TwoStage
    people: Participants
    rows: slice | BoolArray
    cells: Cells
    covariates: Matrix | None
    assigned: FloatArray  # members, with an outcome or not: (populations, treatments, clusters)
    # These three are by cluster.
    kept: BoolArray
    small: BoolArray  # those that count only in everyone's mean
    cluster_weights: FloatArray

    def adjust(self, outcome: FloatArray, notes: Notes) -> AdjustedCells:
        outcome = outcome[self.rows]
        predicted = None
        cluster_level = 0
        if self.covariates is not None:
            covariates = self._fit_covariates(self.covariates, outcome)
            note_adjustment(self.covariates.names, covariates, notes)
            outcome = outcome - covariates.predicted
            predicted = summarize(self.cells, self.assigned.shape, covariates.predicted)
            cluster_level = covariates.cluster_level
        adjusted = summarize(self.cells, self.assigned.shape, outcome)
        for_everyone = for_treatments = self._at_mean_covariates(adjusted, predicted, self.kept)
        if self.small.any():
            larger = self.kept & ~self.small
            for_treatments = self._at_mean_covariates(adjusted, predicted, larger)
        return AdjustedCells(outcome, for_treatments, for_everyone, cluster_level)

    def fit_arms(self, adjusted: AdjustedCells) -> tuple[list[FittedArm], list[FittedArm]]:
        """For the treatments' means, and for everyone's."""

        def fit(summaries: Summaries, kept: BoolArray) -> list[FittedArm]:
            arms = self.people.arms
            return fit_arms(self.design, arms, summaries, self.assigned, kept, self.cluster_weights)

        for_everyone = fit(adjusted.for_everyone, self.kept)
        if adjusted.for_treatments is adjusted.for_everyone and not self.small.any():
            return for_everyone, for_everyone
        return fit(adjusted.for_treatments, self.kept & ~self.small), for_everyone

    def means(self, adjusted: AdjustedCells) -> FloatArray:
        return SideBySide(*self.fit_arms(adjusted), self.people.clusters).estimate

    def count_by_mean(self, flags: BoolArray) -> FloatArray:
        """How many are flagged: (populations, means, arms)."""
        arms = self.people.arms
        by_cluster = totals(self.cells.codes, flags, self.assigned.size)
        by_cluster = by_cluster.reshape(-1, self.people.clusters)
        by_arm = totals(arms.of_cluster, by_cluster * self.kept, len(arms.names))
        counts = with_everyone_first(by_arm.reshape(len(self.assigned), 2, -1))
        return np.concatenate([counts, counts.sum(axis=1, keepdims=True)], axis=1)

    def _fit_covariates(self, covariates: Matrix, outcome: FloatArray) -> CovariateFit:
        """With an intercept for each arm and treatment, and the weights 1/n_j.

        With strata, those are multiplied by the clusters' weights, which balance the arms in each
        stratum. So to centre everything in the strata gives them intercepts too.
        """
        arms = self.people.arms
        count = 2 * len(arms.names)
        cluster = self.people.cluster[self.rows].astype(int)
        codes = 2 * arms.of_cluster[cluster] + self.people.treated[self.rows]
        weights = divide(self.cluster_weights, totals(cluster, None, self.people.clusters))[cluster]
        cells = Cells.of(codes, count, weights)
        if (strata := self.people.strata) is not None:
            in_strata = Cells.of(strata.codes[cluster], len(strata), weights)
            _, outcome = in_strata.split(outcome)
            covariates = replace(covariates, values=in_strata.centre(covariates.values))
        arm, treated = np.divmod(np.arange(count), 2)
        randomized = np.vstack([np.eye(len(arms.names))[:, arm], treated])
        return fit_covariates(
            outcome,
            covariates,
            cells,
            cluster,
            randomized,
            np.zeros(count, int),
            whole_clusters=False,
        )

    def _at_mean_covariates(
        self, adjusted: Summaries, predicted: Summaries | None, clusters: BoolArray
    ) -> Summaries:
        """y - (x - x̄) β̂, where x̄ is each population's mean in these clusters."""
        if predicted is None:
            return adjusted
        weight = predicted.count * clusters
        if self.design.average == "clusters":
            weight = divide(weight, predicted.members[:, None])
        at_mean = divide((weight * predicted.mean).sum(axis=(1, 2)), weight.sum(axis=(1, 2)))
        return adjusted.shifted(at_mean[:, None, None])
