"""The regression on covariates within a trial's cells.

Every variable is held as its cells' means and its rows' deviations from them.
"""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, rows_by_code, totals
from clusterfx.numerics.basis import Basis
from clusterfx.numerics.blocks.layout import Layout
from clusterfx.numerics.regression import least_squares, root_mean_squares


class Intercepts:
    """An intercept for each cell, but in `joined` strata one for both arms and a shared effect."""

    def __init__(self, layout: Layout, joined: BoolArray) -> None:
        self.layout, self.count = layout, layout.trial.subgroups
        self.rows = np.flatnonzero(joined[layout.stratum]) if joined.any() else layout.stratum[:0]
        stratum, weights = layout.stratum[self.rows], layout.cells.weights
        self.subgroup = layout.subgroup[stratum]
        self.weights = np.ones(len(stratum)) if weights is None else weights[self.rows]
        # The treatment, centred in its stratum and of unit weighted norm in its subgroup.
        treated = self.offsets(np.tile([0.0, 1.0], len(layout)))[layout.cells.codes[self.rows]]
        norms = totals(self.subgroup, self.weights * treated**2, self.count)
        self.treatment = divide(treated, np.sqrt(norms)[self.subgroup])

    def offsets(self, means: FloatArray) -> FloatArray:
        """Each cell's mean less its stratum's."""
        others = self.layout.arm_weight[:, ::-1] / self.layout.weight[:, None]
        return (np.outer(means[1::2] - means[::2], [-1, 1]) * others).ravel()

    def left(self, means: FloatArray, deviation: FloatArray) -> FloatArray:
        """What these intercepts leave of a variable in the joined rows; elsewhere, `deviation`."""
        own = deviation[self.rows] + self.offsets(means)[self.layout.cells.codes[self.rows]]
        along = totals(self.subgroup, self.weights * self.treatment * own, self.count)
        return own - self.treatment * along[self.subgroup]


@dataclass(frozen=True)
class Slopes:
    """One regression, on some rows and their cells."""

    rows: slice | IntArray
    cells: slice | IntArray
    offsets: FloatArray  # the columns' means in those cells, about their stratum's
    centred: FloatArray  # what the intercepts leave of the columns in those rows
    basis: Basis


@dataclass(frozen=True)
class Adjustment:
    """The outcome, moved to its stratum's mean covariates. `rank` is each subgroup's V."""

    means: FloatArray
    deviation: FloatArray
    intercepts: Intercepts
    slopes: list[Slopes]
    kept: BoolArray
    rank: FloatArray

    def residual(self) -> FloatArray:
        residual = self.deviation.copy()
        residual[self.intercepts.rows] = self.intercepts.left(self.means, self.deviation)
        return residual


def adjust_trial(layout: Layout, joined: BoolArray, interacted: bool) -> Adjustment:
    trial, intercepts, count = (
        layout.trial,
        Intercepts(layout, joined),
        len(layout.trial.covariates),
    )
    means, deviation = layout.cells.split(trial.outcome)
    kept, rank, fits = np.zeros(count, dtype=bool), np.zeros(trial.subgroups), []
    if count == 0 or not len(layout):
        return Adjustment(means, deviation, intercepts, [], kept, rank)
    weights, norms = layout.cells.weights, root_mean_squares(trial.covariates)
    offsets, columns = np.empty((count, len(means))), np.empty_like(trial.covariates)
    for j, covariate in enumerate(trial.covariates):
        offsets[j] = intercepts.offsets(layout.cells.split(covariate, out=columns[j])[0])
    parts: list[tuple[slice | int, slice | IntArray, slice | IntArray]] = [(slice(None),) * 3]
    if interacted:
        arm, norms = np.tile([False, True], len(layout)), np.tile(norms, 2)
        offsets = np.vstack([offsets * ~arm, offsets * arm])
        columns = np.vstack([columns * ~trial.treated, columns * trial.treated])
        of_cell = np.repeat(layout.subgroup, 2)
        members = (
            rows_by_code(codes, trial.subgroups) for codes in (of_cell[layout.cells.codes], of_cell)
        )
        parts = [(k, rows, cells) for k, (rows, cells) in enumerate(zip(*members)) if len(rows)]
    # The joined rows are changed in place for the regression, since the rest are many.
    joined_rows = intercepts.rows
    own_deviation, own_columns = deviation[joined_rows], columns[:, joined_rows]
    for mean, values in zip([means, *offsets], [deviation, *columns]):
        values[joined_rows] = intercepts.left(mean, values)
    slopes_by_subgroup = np.zeros((trial.subgroups, len(columns)))
    for subgroup, rows, cells in parts:
        own = None if weights is None else weights[rows]
        slopes, basis = least_squares(columns[:, rows], norms, deviation[rows], own)
        means[cells] -= slopes @ offsets[:, cells]
        deviation[rows] -= slopes @ columns[:, rows]
        used = basis.kept.reshape(-1, count)
        kept |= used.any(axis=0)
        rank[subgroup], slopes_by_subgroup[subgroup] = used.sum(axis=1).max(), slopes
        fits.append(Slopes(rows, cells, offsets[:, cells], columns[:, rows], basis))
    own_slopes = slopes_by_subgroup[intercepts.subgroup]
    deviation[joined_rows] = own_deviation - np.einsum("ij,ji->i", own_slopes, own_columns)
    return Adjustment(means, deviation, intercepts, fits, kept, rank)
