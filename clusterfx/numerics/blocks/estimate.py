"""Each subgroup's two means, pooled over blocks, and their loadings."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.errors import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, sums_of_products
from clusterfx.numerics.blocks.adjustment import Adjustment
from clusterfx.numerics.blocks.layout import Layout, Method
from clusterfx.numerics.blocks.pieces import Pieces
from clusterfx.numerics.blocks.robust import robust_loadings
from clusterfx.numerics.blocks.variance import (
    Strata,
    cell_gain,
    fixed_effects_variance,
    size_variance,
)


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


def fit_blocks(layout: Layout, method: Method, notes: Notes) -> BlockFit:
    adjustment, spare, small = _adjust(layout, method)
    means, weight = adjustment.means.reshape(-1, 2), layout.by_subgroup(layout.weight)
    share = (
        layout.arm_weight.prod(axis=1) / layout.weight if method.fixed_effects else layout.weight
    )
    share = share / layout.by_subgroup(share)[layout.subgroup]
    pooled = np.where(weight[:, None] > 0, layout.by_subgroup(share[:, None] * means), np.nan)
    sums, gain = layout.by_piece(adjustment.deviation), cell_gain(layout, method, spare)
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
        variance = fixed_effects_variance(layout, method, adjustment)
    else:
        variance = size_variance(layout, method, adjustment, strata, share, sums, gain, notes)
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
