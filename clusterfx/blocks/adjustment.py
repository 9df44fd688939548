"""The weighted regression of an outcome on a trial's intercepts and covariates.

No block gets a column. Every variable is held as its cells' means and its rows' deviations.
"""

from dataclasses import dataclass

import numpy as np

from clusterfx.blocks.layout import Layout
from clusterfx.blocks.pooling import CommonEffects
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, chunks, rows_by_code
from clusterfx.numerics.basis import Basis, orthonormalize
from clusterfx.numerics.identification import involved, moves_effects, share_open_slopes, spans_any
from clusterfx.numerics.regression import Cells, root_mean_squares


class Intercepts:
    """One for each cell, but in `joined` strata one for all arms, and their subgroup's effects."""

    def __init__(self, layout: Layout, joined: BoolArray) -> None:
        self.layout, self.joined = layout, joined
        self.count = int(layout.arms * np.count_nonzero(~joined) + joined.sum())
        self.effects: CommonEffects | None = None
        self.rows: slice | IntArray = slice(None if joined.any() else 0)
        if joined.any():
            weights, subgroup = layout.arm_weight[joined], layout.subgroup[joined]
            self.effects = CommonEffects(weights, subgroup, layout.subgroups)
            self.count += int(self.effects.rank.sum())
        if joined.any() and not joined.all():
            self.rows = np.flatnonzero(np.repeat(joined, layout.arms)[layout.cells.codes])

    def misfit(self, means: FloatArray) -> FloatArray:
        """What these intercepts leave of the cells' means, on the joined `rows`."""
        if self.effects is None:
            return np.zeros(0)
        misfit = np.zeros(self.layout.units.shape)
        misfit[self.joined] = self.effects.misfit(means.reshape(misfit.shape)[self.joined])
        return misfit.ravel().take(self.layout.cells.codes[self.rows])

    def orthonormal(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """By cell: its intercept's number, that column's value, and those of the effects."""
        layout, joined = self.layout, self.joined[:, None]
        number = layout.arms * np.arange(len(layout))[:, None] + ~joined * np.arange(layout.arms)
        total = np.where(joined, layout.weight[:, None], layout.arm_weight)
        effects = np.zeros((*total.shape, (layout.arms - 1) * (self.effects is not None)))
        if self.effects is not None:
            effects[self.joined] = self.effects.columns()
        return number.ravel(), total.ravel() ** -0.5, effects.reshape(total.size, effects.shape[2])


@dataclass(frozen=True)
class Regression:
    """One set of slopes: its subgroup, rows and cells, and the basis of the columns there."""

    subgroup: slice | int
    rows: slice | IntArray
    cells: slice | IntArray
    basis: Basis


@dataclass(frozen=True)
class Adjusted:
    """An outcome, moved to its stratum's mean covariates."""

    means: FloatArray  # (strata, arms)
    within: FloatArray  # each row's deviation from its cell's mean


class Adjustment:
    """All of the regression that is free of the outcome.

    `columns` are what the intercepts leave of the covariates, orthonormal under the weights in each
    regression. `offsets` are their cells' means about their stratum's, in the same basis. If
    `interacted`, each subgroup has its own regression, with the covariates once for each arm.
    """

    def __init__(self, layout: Layout, joined: BoolArray, interacted: bool) -> None:
        self.layout, self.interacted = layout, interacted
        self.intercepts = Intercepts(layout, joined)
        self.columns, self.offsets = self._centre()
        # The covariates whose slopes the arms had to share, and those that move an effect unseen.
        self.pooled_slopes, self.confounded = np.zeros((2, len(layout.rows.covariates)), dtype=bool)
        self.absorbs_treatment = False
        self.regressions = self._orthonormalize() if self.columns.size else []
        self.kept = np.zeros(len(layout.rows.covariates), dtype=bool)
        self.rank = np.zeros(layout.subgroups)  # each subgroup's number of covariates
        for fit in self.regressions:
            used = fit.basis.kept.reshape(-1, len(self.kept))
            self.kept |= used.any(axis=0)
            self.rank[fit.subgroup] = used.sum(axis=1).max()

    @property
    def parameters(self) -> int:
        return int(self.intercepts.count + sum(fit.basis.kept.sum() for fit in self.regressions))

    def adjust(self, outcome: FloatArray) -> Adjusted:
        """ȳ - (x̄ - the stratum's x̄) β̂ for each cell."""
        intercepts, weights = self.intercepts, self.layout.cells.weights
        means, rest = self.layout.cells.split(outcome)
        if self.regressions:
            rest[intercepts.rows] += intercepts.misfit(means)
            for fit in self.regressions:
                columns, own = self.columns[:, fit.rows], rest[fit.rows]
                slopes = columns @ (own if weights is None else own * weights[fit.rows])
                for part in chunks(len(own), len(columns) + 2):
                    own[part] -= slopes @ columns[:, part]
                rest[fit.rows] = own
                means[fit.cells] -= slopes @ self.offsets[:, fit.cells]
            rest[intercepts.rows] -= intercepts.misfit(means)
        return Adjusted(means.reshape(-1, self.layout.arms), rest)

    def residual(self, adjusted: Adjusted) -> FloatArray:
        """A fresh array. In joined strata it holds the cells' misfit too."""
        residual = adjusted.within.copy()
        residual[self.intercepts.rows] += self.intercepts.misfit(adjusted.means)
        return residual

    def _centre(self) -> tuple[FloatArray, FloatArray]:
        layout, rows = self.layout, self.layout.rows
        columns = np.empty_like(rows.covariates)
        offsets = np.empty((len(columns), *layout.units.shape))
        for j, covariate in enumerate(rows.covariates):
            means = layout.cells.split(covariate, out=columns[j])[0].reshape(-1, layout.arms)
            # About a cell that has people, so that a covariate's level costs no digits.
            means -= means[np.arange(len(layout)), layout.arm_weight.argmax(axis=1), None]
            centre = np.einsum("bs,bs->b", means, layout.arm_weight) / layout.weight
            offsets[j] = (means - centre[:, None]) * (layout.units > 0)
        if self.interacted:
            offsets = np.vstack([offsets * only for only in np.eye(layout.arms)])
            columns = np.vstack([columns * (rows.arm == arm) for arm in range(layout.arms)])
        for means, column in zip(offsets, columns):
            column[self.intercepts.rows] += self.intercepts.misfit(means)
        return columns, offsets.reshape(len(offsets), layout.units.size)

    def _parts(self) -> list[tuple[slice | int, slice | IntArray, slice | IntArray]]:
        """The subgroups, rows and cells of each regression."""
        count, of_cell = self.layout.subgroups, self.layout.cell_subgroup
        if not self.interacted or count == 1:
            return [(slice(None), slice(None), slice(None))]
        members = (rows_by_code(c, count) for c in (of_cell[self.layout.cells.codes], of_cell))
        return [(k, rows, cells) for k, (rows, cells) in enumerate(zip(*members)) if len(rows)]

    def _orthonormalize(self) -> list[Regression]:
        layout, fits = self.layout, []
        norms = root_mean_squares(layout.rows.covariates)
        norms = np.tile(norms, len(self.columns) // len(norms))
        for subgroup, rows, cells in self._parts():
            weights = None if layout.cells.weights is None else layout.cells.weights[rows]
            basis = orthonormalize(self.columns[:, rows], weights, norms)
            if not basis.kept.all():
                basis = self._resolve(basis, rows, cells, norms)
            unit = basis.scaled(layout.cells.total[cells].sum() ** -0.5)
            for values, part in ((self.columns, rows), (self.offsets, cells)):
                own = values[:, part]
                own[len(unit.apply(own)) :] = 0.0
                values[:, part] = own
            fits.append(Regression(subgroup, rows, cells, basis))
        return fits

    def _resolve(
        self, basis: Basis, rows: slice | IntArray, cells: slice | IntArray, norms: FloatArray
    ) -> Basis:
        """Settle the slopes that the data leave open, and record whether they matter."""
        layout, offsets = self.layout, self.offsets[:, cells]
        weight, count = layout.cells.total[cells], len(self.confounded)

        def culprits(null: FloatArray) -> BoolArray:
            moving = null[:, moves_effects(null, offsets, weight, layout.arms, norms)]
            return involved(moving, norms).reshape(-1, count).any(axis=0)

        if self.interacted:
            stratum = layout.cells.codes[rows] // layout.arms
            weights = None if layout.cells.weights is None else layout.cells.weights[rows]
            centred = Cells.of(stratum, len(layout), weights).centre(
                layout.rows.covariates[:, rows]
            )
            covariance = (centred if weights is None else centred * weights) @ centred.T
            before, basis = culprits(basis.null), share_open_slopes(basis, covariance, norms)
            self.pooled_slopes |= before & ~culprits(basis.null)
        self.confounded |= culprits(basis.null)
        if layout.subgroups == 1:
            treatments = (
                np.eye(layout.arms)[:, None] - (layout.arm_weight.T / layout.weight)[..., None]
            )
            treatments = treatments.reshape(layout.arms, -1)
            self.absorbs_treatment = spans_any(basis.null, offsets, weight, norms, treatments)
        return basis
