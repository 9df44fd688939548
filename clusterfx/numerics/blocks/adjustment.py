"""The regression on covariates within a trial's cells.

Every variable is held as its cells' means and its rows' deviations from them.
"""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, chunks, divide, rows_by_code
from clusterfx.numerics.basis import Basis
from clusterfx.numerics.blocks.layout import Layout
from clusterfx.numerics.regression import least_squares, root_mean_squares


class Intercepts:
    """An intercept for each cell, but in `joined` strata one for both arms and a shared effect."""

    def __init__(self, layout: Layout, joined: BoolArray) -> None:
        self.layout, self.joined = layout, joined
        self.count = 2 * len(layout) - joined.sum() + np.count_nonzero(layout.by_subgroup(joined))
        # By cell: how far it is from its stratum's mean, for a gap of 1 between the arms.
        self._sides = layout.arm_weight[:, ::-1] / layout.weight[:, None] * [-1, 1]
        self._precision = joined * layout.arm_weight.prod(axis=1) / layout.weight
        self._information = layout.by_subgroup(self._precision)
        self._rows: slice | IntArray = slice(None if joined.any() else 0)
        if joined.any() and not joined.all():
            self._rows = np.flatnonzero(np.repeat(joined, 2)[layout.cells.codes])

    def treatment(self) -> FloatArray:
        """By cell: the shared effect's column, centred and of unit norm in its subgroup."""
        return self._by_cell(divide(self.joined, np.sqrt(self._information)[self.layout.subgroup]))

    def offsets(self, means: FloatArray) -> FloatArray:
        """Each cell's mean less its stratum's."""
        return self._by_cell(means[1::2] - means[::2])

    def join(self, means: FloatArray, deviation: FloatArray, sign: int = 1) -> None:
        """Make deviations from the cells' `means` into those from these intercepts, or back."""
        if self.joined.any():
            gap = means[1::2] - means[::2]
            effect = divide(self.layout.by_subgroup(self._precision * gap), self._information)
            shift = self._by_cell(sign * (gap - effect[self.layout.subgroup]))
            deviation[self._rows] += shift[self.layout.cells.codes[self._rows]]

    def _by_cell(self, gap: FloatArray) -> FloatArray:
        return (gap[:, None] * self._sides).ravel()


@dataclass(frozen=True)
class Regression:
    """One set of slopes: its subgroup, rows and cells, and the basis of the columns there."""

    subgroup: slice | int
    rows: slice | IntArray
    cells: slice | IntArray
    basis: Basis


class Adjustment:
    """The outcome, moved to its stratum's mean covariates: its cells' `means` and its `deviation`.

    `columns` is what the intercepts leave of the covariates, and `offsets` their cells' means
    about their stratum's. If `interacted`, they come once for each arm.
    """

    def __init__(self, layout: Layout, joined: BoolArray, interacted: bool) -> None:
        self.layout, self.interacted = layout, interacted
        self.intercepts = Intercepts(layout, joined)
        self.means, self.deviation = layout.cells.split(layout.trial.outcome)
        self.columns, self.offsets = self._centre()
        self.regressions = self._regress() if self.columns.size else []
        self.kept = np.zeros(len(layout.trial.covariates), dtype=bool)
        self.rank = np.zeros(layout.trial.subgroups)  # each subgroup's number of covariates
        for fit in self.regressions:
            used = fit.basis.kept.reshape(-1, len(self.kept))
            self.kept |= used.any(axis=0)
            self.rank[fit.subgroup] = used.sum(axis=1).max()

    @property
    def parameters(self) -> int:
        return int(self.intercepts.count + sum(fit.basis.kept.sum() for fit in self.regressions))

    def residual(self) -> FloatArray:
        residual = self.deviation.copy()
        self.intercepts.join(self.means, residual)
        return residual

    def orthonormal(self) -> tuple[FloatArray, FloatArray]:
        """Change `columns` and `offsets`, in place, to each regression's orthonormal basis."""
        for fit in self.regressions:
            norm = np.sqrt(self.layout.cells.total[fit.cells].sum())
            for values, part in ((self.columns, fit.rows), (self.offsets, fit.cells)):
                own = values[:, part]
                own[len(fit.basis.apply(own)) :] = 0.0
                own /= norm
                values[:, part] = own
        return self.columns, self.offsets

    def _centre(self) -> tuple[FloatArray, FloatArray]:
        layout, trial = self.layout, self.layout.trial
        columns = np.empty_like(trial.covariates)
        offsets = np.empty((len(columns), 2 * len(layout)))
        for j, covariate in enumerate(trial.covariates):
            offsets[j] = self.intercepts.offsets(layout.cells.split(covariate, out=columns[j])[0])
        if self.interacted:
            arm = np.tile([False, True], len(layout))
            offsets = np.vstack([offsets * ~arm, offsets * arm])
            columns = np.vstack([columns * ~trial.treated, columns * trial.treated])
        for means, column in zip(offsets, columns):
            self.intercepts.join(means, column)
        return columns, offsets

    def _parts(self) -> list[tuple[slice | int, slice | IntArray, slice | IntArray]]:
        """The subgroups, rows and cells of each regression."""
        count, of_cell = self.layout.trial.subgroups, np.repeat(self.layout.subgroup, 2)
        if not self.interacted or count == 1:
            return [(slice(None), slice(None), slice(None))]
        members = (rows_by_code(c, count) for c in (of_cell[self.layout.cells.codes], of_cell))
        return [(k, rows, cells) for k, (rows, cells) in enumerate(zip(*members)) if len(rows)]

    def _regress(self) -> list[Regression]:
        """Take what the slopes predict out of the means and the deviations."""
        weights, fits = self.layout.cells.weights, []
        norms = np.tile(root_mean_squares(self.layout.trial.covariates), 1 + self.interacted)
        self.intercepts.join(self.means, self.deviation)
        for subgroup, rows, cells in self._parts():
            columns, outcome = self.columns[:, rows], self.deviation[rows]
            own = None if weights is None else weights[rows]
            slopes, basis = least_squares(columns, norms, outcome, own)
            for part in chunks(len(outcome), len(columns) + 2):
                outcome[part] -= slopes @ columns[:, part]
            self.deviation[rows] = outcome
            self.means[cells] -= slopes @ self.offsets[:, cells]
            fits.append(Regression(subgroup, rows, cells, basis))
        self.intercepts.join(self.means, self.deviation, sign=-1)
        return fits
