"""Each subgroup's two means, pooled over blocks, and their loadings."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.errors import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, totals
from clusterfx.numerics.blocks.adjustment import Adjustment, adjust_trial
from clusterfx.numerics.blocks.layout import Layout, Method, Trial
from clusterfx.numerics.blocks.robust import Robust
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
    """By subgroup. `loadings` has a row for each arm, and a column for each unit and block."""

    means: FloatArray
    weight: FloatArray
    df: FloatArray
    loadings: sparse.csr_array
    strata: Strata
    kept: BoolArray


def fit_blocks(layout: Layout, method: Method, notes: Notes) -> BlockFit:
    subgroup = layout.subgroup
    adjustment, spare, small = _adjust(layout, method)
    means, residual = layout.cells.split(adjustment.outcome)
    means = means.reshape(-1, 2)
    pooling = (
        layout.arm_weight.prod(axis=1) / layout.weight if method.fixed_effects else layout.weight
    )
    share = pooling / layout.by_subgroup(pooling)[subgroup]
    weight = layout.by_subgroup(layout.weight)
    pooled = np.where(weight[:, None] > 0, layout.by_subgroup(share[:, None] * means), np.nan)

    # Each piece's loading on its own cell's mean.
    gain = divide(layout.units, spare * (layout.units > 1), np.nan)
    if method.expected is not None:
        gain *= layout.units / (
            layout.units.sum(axis=1, keepdims=True) * method.expected[layout.block]
        )
    pieces = (
        layout.by_piece(residual) * (np.sqrt(gain) / layout.arm_weight).ravel()[layout.piece_cell]
    )
    variance = totals(layout.piece_cell, pieces**2, gain.size).reshape(-1, 2)
    strata = Strata(layout.block, subgroup, layout.weight, layout.units, means, variance, small)

    slopes = adjustment.rank * (2 if method.interacted else weight / max(weight.sum(), 1e-300))
    if method.fixed_effects:
        slopes = adjustment.rank * (2 if method.interacted else 1)
        df = layout.by_subgroup(layout.units.sum(axis=1) - 1) - slopes - 1
        extra_df, parts = np.zeros(len(df)), []
        if method.variance == "design":
            parts.append(_on_units(layout, _fixed_effects_pieces(layout, adjustment, df)))
    else:
        rest = pool_small(layout, small, means, variance, notes)
        extra_df = rest.df
        df = layout.by_subgroup((layout.units.sum(axis=1) - 2) * ~small) - slopes
        counts = rest.alone | (~small & (method.variance == "design"))
        scale = np.repeat(share * counts, 2)[layout.piece_cell]
        if small.any():
            standing_in = np.sqrt(rest.borrowed / layout.units).ravel()[layout.piece_cell]
            pieces = np.where(scale > 0, np.where(np.isnan(pieces), standing_in, pieces), 0)
        parts = [_on_units(layout, pieces * scale)]
        if small.any():
            parts.append(_on_blocks(layout, rest.loadings))
    if method.variance != "design":
        robust = Robust(layout, adjustment, leverage=method.variance == "hc2")
        loadings, robust_df = _robust_loadings(layout, robust, share * ~small)
        if robust.correct is not None:
            df = np.where(df + extra_df > 0, robust_df, np.nan)
            if robust.correct.saturated:
                notes.add(
                    "Some units are fitted exactly (leverage 1), and so add nothing to the robust "
                    "variance, which may be too small. Use fewer covariates or subgroups.",
                    urgent=True,
                )
        parts.append(loadings)
    loadings = sum(parts[1:], parts[0])
    df = np.where((weight > 0) & (df + extra_df > 0), df + extra_df, np.nan)
    return BlockFit(pooled, weight, df, loadings, strata, adjustment.kept)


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
    residual = adjustment.intercepts.remove(adjustment.outcome)
    return layout.by_piece(residual) * by_cell.ravel()[layout.piece_cell]


def _robust_loadings(
    layout: Layout, robust: Robust, share: FloatArray
) -> tuple[sparse.csr_array, FloatArray]:
    rows, df = [], np.zeros(layout.trial.subgroups)
    for subgroup in range(len(df)):
        own = share * (layout.subgroup == subgroup)
        untreated, treated = (robust.sensitivity(np.outer(own, arm)) for arm in np.eye(2))
        rows += [robust.loadings(untreated), robust.loadings(treated)]
        if robust.correct is not None:
            df[subgroup] = robust.degrees_of_freedom(treated - untreated)
    loadings = sparse.vstack(rows, format="csr")
    loadings.resize(_shape(layout.trial))
    return loadings, df


def _shape(trial: Trial) -> tuple[int, int]:
    return 2 * trial.subgroups, trial.units + trial.blocks


def _on_units(layout: Layout, pieces: FloatArray) -> sparse.csr_array:
    rows = (2 * layout.subgroup[:, None] + [0, 1]).ravel()[layout.piece_cell]
    return sparse.csr_array((pieces, (rows, layout.piece_unit)), _shape(layout.trial))


def _on_blocks(layout: Layout, loadings: FloatArray) -> sparse.csr_array:
    rows = (2 * layout.subgroup[:, None] + [0, 1]).ravel()
    columns = layout.trial.units + np.repeat(layout.block, 2)
    return sparse.csr_array((loadings.ravel(), (rows, columns)), _shape(layout.trial))
