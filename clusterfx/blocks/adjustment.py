"""The weighted regression of an outcome on a trial's intercepts and covariates.

No block gets a column. Every variable is kept as its cells' means and its rows' deviations.
"""

from dataclasses import dataclass

import numpy as np

from clusterfx.blocks.intercepts import Intercepts
from clusterfx.blocks.layout import Layout
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, chunks, rows_by_code
from clusterfx.numerics.basis import Basis, orthonormalize
from clusterfx.numerics.identification import involved, moves_effects, share_open_slopes, spans_any
from clusterfx.numerics.regression import Cells, root_mean_squares


@dataclass(frozen=True)
class SlopeSet:
    """Where one set of slopes applies: in a single subgroup, or in all."""

    subgroup: slice | int
    rows: slice | IntArray
    cells: slice | IntArray


@dataclass(frozen=True)
class Adjusted:
    """An outcome, moved to its stratum's mean covariates."""

    means: FloatArray  # (strata, arms)
    within: FloatArray  # each row's deviation from its cell's mean


class Adjustment:
    """All of the regression that is free of the outcome.

    `columns` (columns, rows) are what the intercepts leave of the covariates, orthonormal under the
    weights within each set of slopes. `imbalance` (columns, cells) is each cell's mean of the
    covariates less its stratum's, in the same basis. If `interacted`, each subgroup has its own
    slopes, and the covariates come once for each arm.
    """

    def __init__(self, layout: Layout, joined: BoolArray, interacted: bool) -> None:
        self.layout = layout
        self.interacted = interacted
        self.intercepts = Intercepts(layout, joined)
        self.columns, self.imbalance = self._centre()

        covariates = len(layout.rows.covariates)
        self.kept = np.zeros(covariates, dtype=bool)  # those that have a slope somewhere
        self.pooled_slopes = np.zeros(covariates, dtype=bool)  # whose slope the arms had to share
        self.confounded = np.zeros(covariates, dtype=bool)  # that can't be told from an effect
        self.absorbs_treatment = False
        self.slope_count = 0
        self.rank = np.zeros(layout.subgroups)  # each subgroup's number of covariates, V
        self.slope_sets = self._slope_sets() if self.columns.size else []
        if self.slope_sets:
            self._orthonormalize()

    @property
    def parameters(self) -> int:
        return self.intercepts.count + self.slope_count

    def adjust(self, outcome: FloatArray) -> Adjusted:
        """ȳ - (x̄ - the stratum's x̄) β̂ for each cell."""
        intercepts = self.intercepts
        means, within = self.layout.cells.split(outcome)
        if self.slope_sets:
            # The slopes are fitted to all that the intercepts leave, in joined strata too.
            within[intercepts.rows] += intercepts.misfit(means)
            for where in self.slope_sets:
                slopes = self._regress_out(where, within)
                means[where.cells] -= slopes @ self.imbalance[:, where.cells]
            within[intercepts.rows] -= intercepts.misfit(means)
        return Adjusted(means.reshape(-1, self.layout.arms), within)

    def residual(self, adjusted: Adjusted) -> FloatArray:
        """A fresh array. In joined strata it holds the cells' misfit too."""
        residual = adjusted.within.copy()
        residual[self.intercepts.rows] += self.intercepts.misfit(adjusted.means)
        return residual

    def _regress_out(self, where: SlopeSet, values: FloatArray) -> FloatArray:
        """Return the slopes, and overwrite those rows' values with their residuals."""
        weights = self._weights(where)
        columns = self.columns[:, where.rows]
        residual = values[where.rows]
        slopes = columns @ (residual if weights is None else residual * weights)
        for part in chunks(len(residual), len(columns) + 2):
            residual[part] -= slopes @ columns[:, part]
        values[where.rows] = residual
        return slopes

    def _weights(self, where: SlopeSet) -> FloatArray | None:
        weights = self.layout.cells.weights
        return None if weights is None else weights[where.rows]

    def _centre(self) -> tuple[FloatArray, FloatArray]:
        """`columns` and `imbalance`, in the covariates' own units."""
        layout = self.layout
        rows = layout.rows
        columns = np.empty_like(rows.covariates)
        imbalance = np.empty((len(columns), *layout.units.shape))
        for j, covariate in enumerate(rows.covariates):
            means, _ = layout.cells.split(covariate, out=columns[j])
            means = means.reshape(-1, layout.arms)
            # About a cell that has people, so that a covariate's level costs no digits.
            means -= means[np.arange(len(layout)), layout.arm_weight.argmax(axis=1), None]
            stratum_means = np.einsum("bs,bs->b", means, layout.arm_weight) / layout.weight
            imbalance[j] = (means - stratum_means[:, None]) * (layout.units > 0)
        if self.interacted:
            imbalance = np.vstack([imbalance * only_arm for only_arm in np.eye(layout.arms)])
            columns = np.vstack([columns * (rows.arm == arm) for arm in range(layout.arms)])
        for means, column in zip(imbalance, columns):
            column[self.intercepts.rows] += self.intercepts.misfit(means)
        return columns, imbalance.reshape(len(imbalance), layout.units.size)

    def _slope_sets(self) -> list[SlopeSet]:
        layout = self.layout
        if not self.interacted or layout.subgroups == 1:
            return [SlopeSet(slice(None), slice(None), slice(None))]
        rows = rows_by_code(layout.cell_subgroup[layout.cells.codes], layout.subgroups)
        cells = rows_by_code(layout.cell_subgroup, layout.subgroups)
        return [SlopeSet(k, rows[k], cells[k]) for k in range(layout.subgroups) if len(rows[k])]

    def _orthonormalize(self) -> None:
        """Change the basis of `columns` and `imbalance`, and count the slopes."""
        layout = self.layout
        norms = root_mean_squares(layout.rows.covariates)
        norms = np.tile(norms, len(self.columns) // len(norms))
        for where in self.slope_sets:
            basis = orthonormalize(self.columns[:, where.rows], self._weights(where), norms)
            if not basis.kept.all():
                basis = self._settle_open_slopes(basis, where, norms)
            unit_basis = basis.scaled(layout.cells.total[where.cells].sum() ** -0.5)
            _change_basis(self.columns, where.rows, unit_basis)
            _change_basis(self.imbalance, where.cells, unit_basis)
            kept_by_arm = basis.kept.reshape(-1, len(self.kept))
            self.kept |= kept_by_arm.any(axis=0)
            self.rank[where.subgroup] = kept_by_arm.sum(axis=1).max()
            self.slope_count += int(basis.kept.sum())

    def _settle_open_slopes(self, basis: Basis, where: SlopeSet, norms: FloatArray) -> Basis:
        """Choose the slopes that the data leave open, and record whether the choice matters."""
        layout = self.layout
        imbalance = self.imbalance[:, where.cells]
        cell_weight = layout.cells.total[where.cells]

        def moving_covariates(null: FloatArray) -> BoolArray:
            """Those whose open slopes move an effect."""
            moving = null[:, moves_effects(null, imbalance, cell_weight, layout.arms, norms)]
            return involved(moving, norms).reshape(-1, len(self.kept)).any(axis=0)

        if self.interacted:
            before = moving_covariates(basis.null)
            basis = share_open_slopes(basis, self._covariance_within_strata(where), norms)
            self.pooled_slopes |= before & ~moving_covariates(basis.null)
        self.confounded |= moving_covariates(basis.null)
        if layout.subgroups == 1:
            # Each arm's dummy less its mean in the stratum, (arms, cells).
            arm_shares = layout.arm_weight.T / layout.weight
            dummies = (np.eye(layout.arms)[:, None] - arm_shares[..., None]).reshape(
                layout.arms, -1
            )
            self.absorbs_treatment = spans_any(basis.null, imbalance, cell_weight, norms, dummies)
        return basis

    def _covariance_within_strata(self, where: SlopeSet) -> FloatArray:
        layout = self.layout
        strata = Cells.of(
            layout.cells.codes[where.rows] // layout.arms, len(layout), self._weights(where)
        )
        centred = strata.centre(layout.rows.covariates[:, where.rows])
        return strata.weigh(centred) @ centred.T


def _change_basis(values: FloatArray, part: slice | IntArray, basis: Basis) -> None:
    """Overwrite that part of `values`. The columns that the basis drops come last, as zeros."""
    changed = values[:, part]
    kept = len(basis.apply(changed))
    changed[kept:] = 0.0
    values[:, part] = changed
