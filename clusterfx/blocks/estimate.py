"""Each subgroup's means for one outcome, pooled over blocks, with their loadings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from clusterfx.blocks.loadings import PieceLoadings
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances import VARIANCES, Parts
from clusterfx.blocks.variances.coverage import expected_coverage
from clusterfx.blocks.variances.small_blocks import SmallBlocks, Strata, pool_small
from clusterfx.blocks.variances.small_sample import Corrected, SmallSample
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, sums_of_products, totals
from clusterfx.protocol import Events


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
    rows: int
    events: Events | None  # (subgroups, arms)
    corrected: Corrected | None  # replaces those variances and df, in the subgroups that use it
    coverage: FloatArray  # (subgroups,): what a 95% interval can be expected to cover


def fit_blocks(plan: Plan, outcomes: Sequence[FloatArray], notes: Notes) -> list[BlockFit]:
    """Each outcome has a value for each of the trial's original rows."""
    use = corrected_subgroups(plan)
    shared = SmallSample(plan) if use.any() else None
    return [_fit(plan, outcome, shared, use, notes) for outcome in outcomes]


def corrected_subgroups(plan: Plan) -> BoolArray:
    """Those that take the small-sample variance: all if it was chosen, or else by need.

    The spread between small blocks ignores the error of the slopes, which is about V/df of the
    variance there. The correction is needed once that passes a thousandth of the whole.
    """
    layout = plan.layout
    if plan.method.variance == "small_sample":
        return plan.weight > 0
    share = divide(layout.by_subgroup(layout.weight * plan.small), plan.weight)
    df = np.maximum(plan.residual_df + layout.by_subgroup(plan.small), 1)
    return share * plan.adjustment.rank > 1e-3 * df


def _fit(
    plan: Plan, outcome: FloatArray, shared: SmallSample | None, use: BoolArray, notes: Notes
) -> BlockFit:
    layout, method = plan.layout, plan.method
    adjusted = plan.adjustment.adjust(outcome := layout.rows.of(outcome))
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
        small = pool_small(strata, layout.subgroups, Notes() if use.any() else notes)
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
        len(outcome),
        Events.of(
            outcome,
            lambda flags: layout.by_subgroup(
                totals(layout.cells.codes, flags, squares.size).reshape(-1, layout.arms)
            ),
        ),
        Corrected(shared, plan.adjustment.residual(adjusted), use) if shared else None,
        np.where(use, np.nan, expected_coverage(plan, parts.gain, df)),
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
