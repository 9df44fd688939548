"""A prepared two-stage trial, and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from clusterfx.designs.two_stage import estimators
from clusterfx.designs.two_stage.arms import Arms, too_small
from clusterfx.designs.two_stage.cells import Summaries, cell_codes, summarize
from clusterfx.designs.two_stage.notes import (
    FittedArm,
    note_clusters,
    note_level,
    note_subgroups,
    note_thin_data,
    note_too_small,
)
from clusterfx.designs.two_stage.nulls import DirectRedraws, across_arms, within_clusters
from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.designs.two_stage.uncertainty import TwoStageUncertainty
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, how_many, totals
from clusterfx.numerics.regression import TOO_MANY_BETWEEN, Cells, adjust, between_inflation
from clusterfx.protocol import (
    EVERYONE,
    TREATED,
    UNTREATED,
    Compared,
    Estimates,
    Events,
    Randomization,
    Reanalysis,
    SharpNull,
    Trial,
)


@dataclass(frozen=True, kw_only=True)
class TwoStageEstimates(Estimates):
    cells: Summaries
    assigned: FloatArray  # members, with an outcome or not: (populations, treatments, clusters)


@dataclass(frozen=True)
class TwoStageTrial(Trial):
    """Everyone, with NaN for a missing outcome. `covariates` are of those who have one."""

    design: TwoStage
    arms: Arms
    treated: BoolArray
    cluster: IntArray
    subgroup: IntArray | None
    covariates: Matrix | None
    cluster_labels: NDArray[Any]
    populations: NDArray[Any]  # NaN for everyone, then the subgroups' labels

    def randomization(self) -> Randomization:
        """That of the second stage: the clusters keep their arms."""
        return Randomization(self.treated, self.cluster.astype(int))

    def reassigned(self, arm: IntArray) -> Self:
        return replace(self, treated=arm)

    def arm_of_rows(self) -> IntArray:
        return self.treated

    def sharp_nulls(self, compared: Compared, rng: np.random.Generator) -> list[SharpNull]:
        if compared.arms[0] == compared.arms[1]:
            return across_arms(self, compared, rng)
        return [within_clusters(self, compared, *super().sharp_nulls(compared, rng))]

    def all_at_once(self, compared: Compared, dose: FloatArray) -> Reanalysis | None:
        arm, design, count = compared.coverages[0], self.design, len(self.cluster_labels)
        people = totals(2 * self.cluster.astype(int) + self.treated, None, 2 * count).reshape(-1, 2)
        own = people[self.arms.of_cluster == arm]
        plain = self.covariates is None and not np.isnan(self.outcome).any()
        plain &= design.estimator != "hajek" or design.average == "clusters"
        if plain and len(own) > 1 and own.all() and not too_small(self.arms, people.T).any():
            return DirectRedraws(self, arm, dose)
        return None

    def estimate(self, outcomes: Sequence[FloatArray]) -> list[TwoStageEstimates]:
        shape = (len(self.populations), 2, len(self.cluster_labels))
        codes = cell_codes(self.cluster, shape[2], self.treated, self.subgroup)
        cells = Cells.of(codes, int(np.prod(shape)))
        assigned = cells.total.reshape(shape).copy()
        assigned[0] = assigned.sum(axis=0)
        observed = ~np.isnan(self.outcome)
        rows = slice(None) if observed.all() else observed
        if rows is observed:
            cells = Cells.of(codes[rows], len(cells.total))
        return [self._estimate(outcome[rows], rows, cells, assigned) for outcome in outcomes]

    def _estimate(
        self, outcome: FloatArray, rows: slice | BoolArray, cells: Cells, assigned: FloatArray
    ) -> TwoStageEstimates:
        notes, between, predicted = Notes(), 0, None
        events = Events.of(outcome, lambda flags: self._by_mean(cells, flags))
        if self.covariates is not None:
            by_row, between = self._predict(self.covariates, outcome, rows, notes)
            outcome, predicted = outcome - by_row, summarize(cells, assigned.shape, by_row)
        residuals, everywhere = summarize(cells, assigned.shape, outcome), assigned[0].any(axis=0)
        summaries = self._at_mean_covariates(residuals, predicted, everywhere)
        arms = everyone = self._fit_arms(summaries, assigned, everywhere)
        if (small := too_small(self.arms, assigned[0])).any():
            arms = self._fit_arms(
                self._at_mean_covariates(residuals, predicted, ~small), assigned, ~small
            )
            note_too_small(assigned[0].sum(axis=0), small, notes)
        note_clusters(arms, summaries, self.cluster_labels, self.design, notes)
        note_subgroups(arms, summaries, self.populations, self.design, notes)
        note_thin_data(arms, summaries, len(self.covariates.names) if self.covariates else 0, notes)
        note_level(arms, self.populations, notes)
        inflation = between_inflation(how_many(summaries.members[0] > 0) - len(arms), between)
        if np.isnan(inflation):
            notes.add(Kind.SUPPORT, TOO_MANY_BETWEEN, urgent=True)
        values, uncertainty = self._side_by_side(arms, everyone, between, inflation)
        return TwoStageEstimates(
            values[None],
            range(len(values)),
            (UNTREATED, TREATED, EVERYONE),
            self.arms.names,
            uncertainty,
            notes,
            np.array([[*arm.has, True] for arm in everyone]).T,
            events,
            cells=summaries,
            assigned=assigned,
        )

    def _by_mean(self, cells: Cells, flags: BoolArray) -> FloatArray:
        """How many are flagged: (populations, means, arms)."""
        by_cluster = totals(cells.codes, flags, len(cells.total)).reshape(
            -1, len(self.cluster_labels)
        )
        counts = totals(self.arms.of_cluster, by_cluster, len(self.arms.names)).reshape(
            len(self.populations), 2, -1
        )
        counts[0] = counts.sum(axis=0)
        return np.concatenate([counts, counts.sum(axis=1, keepdims=True)], axis=1)

    def _predict(
        self, covariates: Matrix, outcome: FloatArray, rows: slice | BoolArray, notes: Notes
    ) -> tuple[FloatArray, int]:
        """x β̂, from a regression with an intercept for each arm and treatment and weights 1/n_j."""
        cluster = self.cluster[rows].astype(int)
        intercepts = 2 * self.arms.of_cluster[cluster] + self.treated[rows]
        by_arm = Cells.of(intercepts, 2 * len(self.arms.names), 1 / np.bincount(cluster)[cluster])
        arms = np.repeat(np.eye(len(self.arms.names)), 2, axis=1)
        assigned = np.vstack([arms, np.tile([0, 1], len(arms))])
        return adjust(
            by_arm, covariates, outcome, cluster, assigned, np.zeros(2 * len(arms), int), notes
        )

    def _at_mean_covariates(
        self, residuals: Summaries, predicted: Summaries | None, clusters: BoolArray
    ) -> Summaries:
        """y - (x - x̄) β̂, where x̄ is each population's mean in these clusters."""
        if predicted is None:
            return residuals
        weight = predicted.count * clusters
        if self.design.average == "clusters":
            weight = divide(weight, predicted.members[:, None])
        typical = divide((weight * predicted.mean).sum(axis=(1, 2)), weight.sum(axis=(1, 2)))
        return residuals.shifted(typical[:, None, None])

    def _fit_arms(self, cells: Summaries, assigned: FloatArray, kept: BoolArray) -> list[FittedArm]:
        """As if the trial had only the `kept` clusters."""
        members, count = assigned.sum(axis=1) * kept, how_many(kept)
        if self.design.average == "clusters":
            scale = divide(members[0] * count, members * (members > 0).sum(axis=1, keepdims=True))
        else:
            scale = divide(members[0] * count, members.sum(axis=1, keepdims=True))
        scale[~members.any(axis=1)] = np.nan
        fitted = []
        for i, name in enumerate(self.arms.names):
            own = np.flatnonzero((self.arms.of_cluster == i) & kept)
            arm = estimators.Arm(cells.of_clusters(own), assigned[..., own], scale[:, own], count)
            fitted.append(
                FittedArm(name, own, arm, estimators.ESTIMATORS[self.design.estimator](arm))
            )
        return fitted

    def _side_by_side(
        self, arms: list[FittedArm], everyone: list[FittedArm], between: int, inflation: float
    ) -> tuple[FloatArray, TwoStageUncertainty]:
        """Each treatment's mean comes from `arms`, and the third from `everyone`."""
        values, df, sharper = np.empty((3, len(self.populations), 3, len(arms)))
        loadings = np.zeros((*values.shape, len(self.cluster_labels)))
        for means, fits in ((slice(2), arms), (slice(2, 3), everyone)):
            for i, arm in enumerate(fits):
                values[:, means, i], df[:, means, i] = (
                    arm.means.estimate[:, means],
                    arm.means.df[:, means],
                )
                sharper[:, means, i] = arm.means.mean_variance[:, means]
                loadings[:, means, i, arm.clusters] = arm.means.loadings[:, means]
        loadings[np.isnan(values)] = np.nan
        direct = np.column_stack([arm.means.direct_variance for arm in arms])
        if self.design.variance == "conservative":
            sharper[:], direct[:] = np.nan, np.nan
        return values, TwoStageUncertainty(loadings, df, sharper, direct, between, inflation)
