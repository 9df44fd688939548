"""Each subgroup's two means, pooled over blocks, and their loadings."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.errors import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, totals
from clusterfx.numerics.blocks.adjustment import Adjustment, adjust_trial
from clusterfx.numerics.blocks.layout import Layout, Method
from clusterfx.numerics.blocks.robust import robust_loadings
from clusterfx.numerics.blocks.small import pool_small


@dataclass(frozen=True)
class Strata:
    """By stratum. `variance` is that of each arm's mean, and NaN where it has none."""

    block: IntArray
    subgroup: IntArray
    weight: FloatArray
    units: FloatArray
    means: FloatArray
    variance: FloatArray
    small: BoolArray


@dataclass(frozen=True)
class BlockFit:
    """By subgroup. `loadings` has a row for each arm, and a column for each block and unit.

    With `Method.merge_people`, all people of a row share one column, and `people` has their own.
    """

    means: FloatArray
    weight: FloatArray
    df: FloatArray
    loadings: sparse.csr_array
    strata: Strata
    kept: BoolArray
    people: "People | None"


@dataclass(frozen=True)
class People:
    """Each person's number, cell and loading, and each cell's row of the loadings."""

    number: IntArray
    cell: IntArray
    loading: FloatArray
    row_of_cell: IntArray

    def by_row(self, values: FloatArray, count: int) -> FloatArray:
        return totals(self.row_of_cell, totals(self.cell, values, len(self.row_of_cell)), count)

    def covariance(self, everyone: "People", count: int) -> FloatArray:
        """Of each of these rows with the whole sample's row for the same arm."""
        theirs = everyone.loading
        if len(self.number) < len(everyone.number):
            theirs = theirs[np.searchsorted(everyone.number, self.number)]
        return self.by_row(self.loading * theirs, count)


def fit_blocks(layout: Layout, method: Method, notes: Notes) -> BlockFit:
    adjustment, spare, small = _adjust(layout, method)
    means, weight = adjustment.means.reshape(-1, 2), layout.by_subgroup(layout.weight)
    share = (
        layout.arm_weight.prod(axis=1) / layout.weight if method.fixed_effects else layout.weight
    )
    share = share / layout.by_subgroup(share)[layout.subgroup]
    pooled = np.where(weight[:, None] > 0, layout.by_subgroup(share[:, None] * means), np.nan)
    sums, gain = layout.by_piece(adjustment.deviation), _gain(layout, method, spare)
    pieces = sums * sums  # whose memory is used again below
    variance = gain**2 * totals(layout.piece_cell, pieces, gain.size).reshape(-1, 2)
    strata = Strata(
        layout.block, layout.subgroup, layout.weight, layout.units, means, variance, small
    )

    slopes, units = adjustment.rank * (1 + method.interacted), layout.units.sum(axis=1)
    small_df, on_blocks = np.zeros(len(weight)), np.zeros(means.shape)
    if method.fixed_effects:
        df = layout.by_subgroup(units - 1) - slopes - 1
        pieces = _fixed_effects_pieces(layout, adjustment, df) * (method.variance == "design")
    else:
        rest = pool_small(layout, small, means, variance, notes)
        df = layout.by_subgroup((units - 2) * ~small)
        df -= slopes if method.interacted else slopes * divide(weight, weight.sum())
        small_df, on_blocks = rest.df, rest.loadings
        scale = (share * (rest.alone | (~small & (method.variance == "design"))))[:, None]
        (scale * np.nan_to_num(gain)).take(layout.piece_cell, mode="clip", out=pieces)
        pieces *= sums
        if (lone := np.isnan(gain) & (scale > 0)).any():
            pieces += np.where(lone, scale * np.sqrt(rest.borrowed / layout.units), 0).ravel()[
                layout.piece_cell
            ]
    loadings, people = _assemble(layout, pieces, on_blocks, method.merge_people)
    if method.variance != "design" and len(layout):
        robust, robust_df = robust_loadings(
            layout, adjustment, share * ~small, method.variance, notes
        )
        loadings += sparse.hstack(
            [sparse.csr_array((pooled.size, layout.trial.blocks)), robust], "csr"
        )
        df = df if method.variance == "hc1" else np.where(df + small_df > 0, robust_df, np.nan)
    df = np.where((weight > 0) & (df + small_df > 0), df + small_df, np.nan)
    return BlockFit(pooled, weight, df, loadings, strata, adjustment.kept, people)


def _gain(layout: Layout, method: Method, spare: FloatArray) -> FloatArray:
    """What takes a piece's weighted residual to its loading on its cell's mean; NaN if nothing."""
    squared = divide(layout.units, spare * (layout.units > 1), np.nan)
    if method.expected is not None:
        squared *= (
            layout.units / layout.units.sum(axis=1, keepdims=True) / method.expected[layout.block]
        )
    return np.sqrt(squared) / layout.arm_weight


def _adjust(layout: Layout, method: Method) -> tuple[Adjustment, FloatArray, BoolArray]:
    """The regression, each cell's degrees of freedom, and which strata are small.

    Each depends on the others, so the fit is repeated if its slopes make more strata small.
    """
    units = layout.units
    if method.interacted:
        cost = units / layout.by_subgroup(units)[layout.subgroup]
    else:
        cost = units * (layout.weight / layout.weight.sum() / units.sum(axis=1))[:, None]
    own = 1 if method.arm_units is None else units / method.arm_units[layout.block]
    small = (units == 1).any(axis=1) & (not method.fixed_effects)
    while True:
        adjustment = adjust_trial(layout, small | method.fixed_effects, method.interacted)
        spare = units - own - adjustment.rank[layout.subgroup, None] * cost
        spare[np.abs(spare) < 1e-9] = 0
        more = (spare <= 0).any(axis=1) & ~small
        if method.fixed_effects or not more.any():
            return adjustment, spare, small
        small = small | more


def _fixed_effects_pieces(layout: Layout, adjustment: Adjustment, df: FloatArray) -> FloatArray:
    units = layout.units.sum(axis=1)
    rates = layout.units / units[:, None]
    information = layout.by_subgroup(layout.weight * rates.prod(axis=1))
    scale = divide(np.sqrt(divide(layout.by_subgroup(units), df, np.nan)), information)
    by_cell = (1 - rates) * scale[layout.subgroup, None]
    return layout.by_piece(adjustment.residual()) * by_cell.ravel()[layout.piece_cell]


def _assemble(
    layout: Layout, pieces: FloatArray, on_blocks: FloatArray, merge: bool
) -> tuple[sparse.csr_array, People | None]:
    trial, row_of_cell = layout.trial, (2 * layout.subgroup[:, None] + [0, 1]).ravel()
    count, people = 2 * trial.subgroups, None
    if merge:
        people = People(layout.piece_unit, layout.piece_cell, pieces, row_of_cell)
        rows, pieces = np.arange(count), np.sqrt(people.by_row(pieces * pieces, count))
        columns, width = (
            rows + 2 * (trial.subgroup is not None),
            count + 2,
        )  # apart from the whole's
    else:
        rows, columns, width = row_of_cell[layout.piece_cell], layout.piece_unit, trial.units
    used = np.flatnonzero(on_blocks)
    blocks = (on_blocks.ravel()[used], (row_of_cell[used], layout.block[used // 2]))
    halves = [
        sparse.csr_array(blocks, (count, trial.blocks)),
        sparse.csr_array((pieces, (rows, columns)), (count, width)),
    ]
    return sparse.hstack(halves, "csr"), people
