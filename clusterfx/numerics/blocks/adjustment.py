"""The regression on covariates within a trial's cells."""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, rows_by_code, totals
from clusterfx.numerics.basis import Basis
from clusterfx.numerics.blocks.layout import Layout
from clusterfx.numerics.regression import Cells, least_squares, root_mean_squares


class Intercepts:
    """An intercept for each cell, but in `joined` strata one for both arms and a shared effect."""

    def __init__(self, layout: Layout, joined: BoolArray) -> None:
        self.cells, self.count = layout.cells, layout.trial.subgroups
        self.rows = np.flatnonzero(joined[layout.stratum]) if joined.any() else layout.stratum[:0]
        stratum = layout.stratum[self.rows]
        if len(stratum):
            codes = layout.cells.codes.copy()
            codes[self.rows] = 2 * stratum
            self.cells = Cells.of(codes, 2 * len(layout), layout.cells.weights)
        self.subgroup = layout.subgroup[stratum]
        weights = layout.cells.weights
        self.weights = np.ones(len(stratum)) if weights is None else weights[self.rows]
        # The treatment, centred in its stratum and of unit weighted norm in its subgroup.
        treated = (
            layout.trial.treated[self.rows] - (layout.arm_weight[:, 1] / layout.weight)[stratum]
        )
        norms = totals(self.subgroup, self.weights * treated**2, self.count)
        self.treatment = divide(treated, np.sqrt(norms)[self.subgroup])

    def remove(self, values: FloatArray) -> FloatArray:
        rest = self.cells.split(values)[1]
        along = totals(self.subgroup, self.weights * self.treatment * rest[self.rows], self.count)
        rest[self.rows] -= self.treatment * along[self.subgroup]
        return rest


@dataclass(frozen=True)
class Slopes:
    """One regression, on some rows. `columns` are centred in strata; `centred`, by `Intercepts`."""

    rows: slice | IntArray
    columns: FloatArray
    centred: FloatArray
    basis: Basis


@dataclass(frozen=True)
class Adjustment:
    """`outcome` is moved to its stratum's mean covariates. `rank` is each subgroup's V."""

    outcome: FloatArray
    intercepts: Intercepts
    slopes: list[Slopes]
    kept: BoolArray
    rank: FloatArray


def adjust_trial(layout: Layout, joined: BoolArray, interacted: bool) -> Adjustment:
    trial, intercepts = layout.trial, Intercepts(layout, joined)
    count = len(trial.covariates)
    kept, rank, fits = np.zeros(count, dtype=bool), np.zeros(trial.subgroups), []
    if count == 0:
        return Adjustment(trial.outcome, intercepts, [], kept, rank)
    weights, norms = layout.cells.weights, root_mean_squares(trial.covariates)
    columns = Cells(layout.stratum, weights, layout.weight).centre(trial.covariates)
    parts: list[tuple[slice | int, slice | IntArray]] = [(slice(None), slice(None))]
    if interacted:
        columns = np.vstack([columns * ~trial.treated, columns * trial.treated])
        members = rows_by_code(layout.subgroup[layout.stratum], trial.subgroups)
        parts, norms = [part for part in enumerate(members) if len(part[1])], np.tile(norms, 2)
    centred = np.array([intercepts.remove(column) for column in columns])
    outcome, rest = trial.outcome.copy(), intercepts.remove(trial.outcome)
    for subgroup, rows in parts:
        own = None if weights is None else weights[rows]
        slopes, basis = least_squares(centred[:, rows], norms, rest[rows], own)
        outcome[rows] -= slopes @ columns[:, rows]
        used = basis.kept.reshape(-1, count)
        kept |= used.any(axis=0)
        rank[subgroup] = used.sum(axis=1).max()
        fits.append(Slopes(rows, columns[:, rows], centred[:, rows], basis))
    return Adjustment(outcome, intercepts, fits, kept, rank)
