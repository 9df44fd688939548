"""Each subgroup's two means, pooled over blocks, and their loadings."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.errors import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, sums_of_products
from clusterfx.numerics.blocks.adjustment import Adjustment
from clusterfx.numerics.blocks.layout import Layout, Method
from clusterfx.numerics.blocks.pieces import Pieces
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
    """By subgroup. `loadings` has a row for each arm, and a column for each block and cluster.

    When `people` are the units, they add `among_people` to the covariance of those rows.
    """

    means: FloatArray
    weight: FloatArray
    df: FloatArray
    loadings: sparse.csr_array
    among_people: FloatArray
    people: Pieces | None
    strata: Strata
    kept: BoolArray


@dataclass(frozen=True)
class _Variance:
    """Loadings on the pieces and on the strata's arms, and the degrees of freedom of each."""

    pieces: FloatArray
    df: FloatArray
    strata: FloatArray
    strata_df: FloatArray


def fit_blocks(layout: Layout, method: Method, notes: Notes) -> BlockFit:
    adjustment, spare, small = _adjust(layout, method)
    means, weight = adjustment.means.reshape(-1, 2), layout.by_subgroup(layout.weight)
    share = (
        layout.arm_weight.prod(axis=1) / layout.weight if method.fixed_effects else layout.weight
    )
    share = share / layout.by_subgroup(share)[layout.subgroup]
    pooled = np.where(weight[:, None] > 0, layout.by_subgroup(share[:, None] * means), np.nan)
    sums, gain = layout.by_piece(adjustment.deviation), _gain(layout, method, spare)
    squares = sums_of_products(layout.piece_cell, sums, sums, gain.size).reshape(-1, 2)
    strata = Strata(
        layout.block, layout.subgroup, layout.weight, layout.units, means, gain**2 * squares, small
    )
    robust = slopes = hc2_df = None
    if method.variance != "design" and len(layout):
        robust, slopes, hc2_df = robust_loadings(
            layout, adjustment, share * ~small, method.variance, notes
        )
    if method.fixed_effects:
        variance = _fixed_effects_variance(layout, method, adjustment)
    else:
        variance = _size_variance(layout, method, adjustment, strata, share, sums, gain, notes)
    own, df = variance.pieces, variance.df + variance.strata_df
    if robust is not None:
        own += robust
    if hc2_df is not None:
        df = np.where(df > 0, hc2_df + variance.strata_df, np.nan)
    df = np.where((weight > 0) & (df > 0), df, np.nan)
    mean = layout.mean_of_cell.astype(np.min_scalar_type(pooled.size))[layout.piece_cell]
    pieces = Pieces(pooled.size, mean, own, slopes, layout.trial.origin)
    return BlockFit(
        pooled, weight, df, *_by_unit(layout, pieces, variance.strata), strata, adjustment.kept
    )


def _size_variance(
    layout: Layout,
    method: Method,
    adjustment: Adjustment,
    strata: Strata,
    share: FloatArray,
    sums: FloatArray,
    gain: FloatArray,
    notes: Notes,
) -> _Variance:
    """For blocks pooled by size, less what a robust variance replaces. `sums` is used up."""
    small, weight = strata.small, layout.by_subgroup(layout.weight)
    rest = pool_small(layout, small, strata.means, strata.variance, notes)
    df = layout.by_subgroup((layout.units.sum(axis=1) - 2) * ~small)
    df -= adjustment.rank * (2 if method.interacted else divide(weight, weight.sum()))
    scale = (share * (rest.alone | (~small & (method.variance == "design"))))[:, None]
    pieces = layout.scale_pieces(sums, (scale * np.nan_to_num(gain)).ravel())
    if (lone := (np.isnan(gain) & (scale > 0)).ravel()).any():
        borrowed = (scale * np.sqrt(rest.borrowed / layout.units)).ravel()
        borrowers = np.flatnonzero(lone[layout.piece_cell])
        pieces[borrowers] = borrowed[layout.piece_cell[borrowers]]
    return _Variance(pieces, df, rest.loadings, rest.df)


def _fixed_effects_variance(layout: Layout, method: Method, adjustment: Adjustment) -> _Variance:
    units = layout.units.sum(axis=1)
    df = layout.by_subgroup(units - 1) - adjustment.rank * (1 + method.interacted) - 1
    rates = layout.units / units[:, None]
    information = layout.by_subgroup(layout.weight * rates.prod(axis=1))
    scale = divide(np.sqrt(divide(layout.by_subgroup(units), df, np.nan)), information)
    by_cell = (1 - rates) * scale[layout.subgroup, None] * (method.variance == "design")
    pieces = layout.scale_pieces(layout.by_piece(adjustment.residual()), by_cell.ravel())
    return _Variance(pieces, df, np.zeros(rates.shape), np.zeros(len(df)))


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
        adjustment = Adjustment(layout, small | method.fixed_effects, method.interacted)
        spare = units - own - adjustment.rank[layout.subgroup, None] * cost
        spare[np.abs(spare) < 1e-9] = 0
        more = (spare <= 0).any(axis=1) & ~small
        if method.fixed_effects or not more.any():
            return adjustment, spare, small
        small = small | more


def _by_unit(
    layout: Layout, pieces: Pieces, on_strata: FloatArray
) -> tuple[sparse.csr_array, FloatArray, Pieces | None]:
    """The loadings, the covariance from people, and the people, as in `BlockFit`."""
    cells = np.flatnonzero(on_strata)
    places = layout.mean_of_cell[cells], layout.block[cells // 2]
    blocks = sparse.csr_array(
        (on_strata.ravel()[cells], places), (pieces.count, layout.trial.blocks)
    )
    if layout.piece_cluster is not None:
        clusters = pieces.on_clusters(layout.piece_cluster, layout.trial.clusters)
        return sparse.hstack([blocks, clusters], "csr"), np.zeros((pieces.count,) * 2), None
    # A variance that is unknown goes in the loadings, where it spoils no other mean's.
    covariance = pieces.covariance(pieces)
    unknown = sparse.csr_array(0 * np.diag(covariance)[:, None])
    return sparse.hstack([blocks, unknown], "csr"), np.nan_to_num(covariance), pieces
