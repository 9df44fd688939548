"""Each subgroup's means for one outcome, pooled over blocks, with their loadings."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from clusterfx.blocks.loadings import PieceLoadings
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances import VARIANCES, Parts
from clusterfx.blocks.variances.small_blocks import SmallBlocks, Strata, pool_small
from clusterfx.errors import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, sums_of_products


@dataclass(frozen=True)
class BlockFit:
    """`loadings` has a row for each mean, and a column for each block and cluster.

    When `people` are the units, their covariance adds to that of the loadings.
    """

    means: FloatArray  # (subgroups, arms)
    weight: FloatArray  # (subgroups,)
    df: FloatArray  # (subgroups, arms, arms), for the difference of two arms
    unknown: BoolArray  # (subgroups, arms): the means that have no variance
    loadings: sparse.csr_array
    people: PieceLoadings | None
    strata: Strata


def fit_blocks(plan: Plan, outcome: FloatArray, notes: Notes) -> BlockFit:
    """`outcome` has a value for each of the trial's original rows."""
    layout, method = plan.layout, plan.method
    adjusted = plan.adjustment.adjust(layout.rows.of(outcome))
    sums = layout.by_piece(adjusted.within)
    squares = sums_of_products(layout.piece_cell, sums, sums, layout.units.size)
    strata = Strata(
        layout.block,
        layout.subgroup,
        layout.weight,
        layout.units,
        np.where(layout.units > 0, adjusted.means, np.nan),
        plan.cell_factor * squares.reshape(-1, layout.arms),
        plan.small,
    )
    parts = VARIANCES[method.variance, method.fixed_effects](plan, adjusted, notes)
    df = np.ones((layout.arms, layout.arms, 1)) * parts.df.T
    between, small_df = np.zeros(layout.units.shape), np.zeros(layout.subgroups)
    if plan.small.any():
        small = pool_small(strata, layout.subgroups, notes)
        parts, between, small_df = _with_lone(plan, parts, small, sums), small.between, small.df
    known = (plan.weight > 0) & (plan.residual_df + small_df > 0) & (df + small_df > 0)
    df = np.where(known, df + small_df, np.nan).T
    pieces = PieceLoadings(
        np.nan_to_num(parts.gain).reshape(-1, layout.arms),
        parts.scores,
        parts.slopes,
        layout.piece_cell,
        layout.cell_subgroup,
        layout.subgroups,
        layout.rows.origin,
    )
    return BlockFit(
        np.where(plan.comparable, plan.pool(adjusted.means), np.nan),
        plan.weight,
        df,
        np.isnan(layout.by_subgroup(np.einsum("bst->bt", parts.gain))) | ~plan.comparable,
        _by_unit(plan, pieces, between),
        pieces if layout.piece_cluster is None else None,
        strata,
    )


def _with_lone(plan: Plan, parts: Parts, small: SmallBlocks, sums: FloatArray) -> Parts:
    """Give the small strata that stand alone their design-based variance, or its stand-in."""
    if not small.alone.any():
        return parts
    layout, lone = plan.layout, np.isnan(plan.cell_factor)
    root = np.sqrt(np.where(lone, divide(small.stand_in, layout.units**2), plan.cell_factor))
    own = np.where(plan.pooling > 0, plan.pooling * root[..., None], 0)
    pieces = np.flatnonzero(np.repeat(small.alone, layout.arms)[layout.piece_cell])
    scores = parts.scores.copy()
    scores[pieces] = np.where(lone.ravel()[layout.piece_cell[pieces]], 1, sums[pieces])
    return replace(parts, gain=np.where(small.alone[:, None, None], own, parts.gain), scores=scores)


def _by_unit(plan: Plan, pieces: PieceLoadings, between: FloatArray) -> sparse.csr_array:
    layout, (stratum, arm) = plan.layout, np.nonzero(between)
    places = layout.subgroup[stratum] * layout.arms + arm, layout.block[stratum]
    blocks = sparse.csr_array((between[stratum, arm], places), (pieces.means, layout.rows.blocks))
    if layout.piece_cluster is None:
        return blocks
    clusters = pieces.on_clusters(layout.piece_cluster, layout.rows.clusters)
    return sparse.hstack([blocks, clusters], "csr")
