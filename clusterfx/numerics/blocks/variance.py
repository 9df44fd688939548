"""The design-based variance of means pooled over blocks, by size or with fixed effects."""

from dataclasses import dataclass

import numpy as np

from clusterfx.errors import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide
from clusterfx.numerics.blocks.adjustment import Adjustment
from clusterfx.numerics.blocks.layout import Layout, Method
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
class Variance:
    """Loadings on the pieces and on the strata's arms, and the degrees of freedom of each."""

    pieces: FloatArray
    df: FloatArray
    strata: FloatArray
    strata_df: FloatArray


def size_variance(
    layout: Layout,
    method: Method,
    adjustment: Adjustment,
    strata: Strata,
    share: FloatArray,
    sums: FloatArray,
    gain: FloatArray,
    notes: Notes,
) -> Variance:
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
    return Variance(pieces, df, rest.loadings, rest.df)


def fixed_effects_variance(layout: Layout, method: Method, adjustment: Adjustment) -> Variance:
    units = layout.units.sum(axis=1)
    df = layout.by_subgroup(units - 1) - adjustment.rank * (1 + method.interacted) - 1
    rates = layout.units / units[:, None]
    information = layout.by_subgroup(layout.weight * rates.prod(axis=1))
    scale = divide(np.sqrt(divide(layout.by_subgroup(units), df, np.nan)), information)
    by_cell = (1 - rates) * scale[layout.subgroup, None] * (method.variance == "design")
    pieces = layout.scale_pieces(layout.by_piece(adjustment.residual()), by_cell.ravel())
    return Variance(pieces, df, np.zeros(rates.shape), np.zeros(len(df)))


def cell_gain(layout: Layout, method: Method, spare: FloatArray) -> FloatArray:
    """What takes a piece's weighted residual to its loading on its cell's mean; NaN if nothing."""
    squared = divide(layout.units, spare * (layout.units > 1), np.nan)
    if method.expected is not None:
        squared *= (
            layout.units / layout.units.sum(axis=1, keepdims=True) / method.expected[layout.block]
        )
    return np.sqrt(squared) / layout.arm_weight
