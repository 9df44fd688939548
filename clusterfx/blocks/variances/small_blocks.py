"""The variance from strata too small to have their own: pairs and thin cells.

Each subgroup's small strata get one of four formulas. Two take the spread between those strata,
and give each one's influence. Two find a stand-in for the variance of a lone unit.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from clusterfx.blocks.layout import totals_along
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide


@dataclass(frozen=True)
class Strata:
    """By stratum, and `units`, `means` and `variance` by arm too.

    `variance` is the design-based one of each arm's mean, NaN where it has none.
    """

    block: IntArray
    subgroup: IntArray
    weight: FloatArray
    units: FloatArray
    means: FloatArray
    variance: FloatArray
    small: BoolArray

    def __getitem__(self, chosen: BoolArray) -> "Strata":
        return Strata(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def total(self, values: FloatArray | BoolArray) -> FloatArray:
        """For each stratum, the total over those of its subgroup."""
        return totals_along(self.subgroup, values, self.subgroup.max() + 1)[self.subgroup]


ByFormula = dict[Callable[[Strata], FloatArray], BoolArray]
"""The strata that each formula is used for."""


@dataclass(frozen=True)
class SmallBlocks:
    """Strata that are `alone` have no influence here: they count as larger ones do.

    In a cell of theirs that has no variance, each unit has the variance `stand_in`.
    """

    influence: FloatArray  # (strata, arms), on the subgroup's means
    alone: BoolArray
    stand_in: FloatArray  # (strata, arms)
    df: FloatArray  # by subgroup
    formulas: ByFormula


def pashley_miratrix(strata: Strata) -> FloatArray:
    """Var τ_S = Σ g_b (τ_b - τ_S)² / (N + Σ g_b), where N = Σ W_b and g_b = W_b² / (N - 2 W_b).

    Pashley and Miratrix, as in the R package blkvar. For equal pairs it is the paired t-test's.
    """
    weight = strata.weight
    total = strata.total(weight)
    pooled = strata.total(weight[:, None] * strata.means) / total[:, None]
    g = weight**2 / (total - 2 * weight)
    return np.sqrt(g / (total + strata.total(g)))[:, None] * (strata.means - pooled)


def plain_spread(strata: Strata) -> FloatArray:
    """Var τ_S = s² Σ W_b² / N², where s² is the sample variance of the τ_b."""
    count = strata.total(np.ones(len(strata.weight)))
    deviation = strata.means - strata.total(strata.means) / count[:, None]
    factor = strata.total(strata.weight**2) / (strata.total(strata.weight) ** 2 * (count - 1))
    return np.sqrt(factor)[:, None] * deviation


def from_larger_blocks(strata: Strata) -> FloatArray:
    """A unit's variance, as its mean over that arm's cells in the subgroup's larger strata."""
    of_a_unit = np.where(strata.small[:, None], 0, strata.variance * strata.units)
    return strata.total(of_a_unit) / strata.total(~strata.small)[:, None]


def from_other_arms(strata: Strata) -> FloatArray:
    """A unit's variance, as its mean over the stratum's arms that have one."""
    of_a_unit = strata.variance * strata.units
    known = np.isfinite(of_a_unit).sum(axis=1, keepdims=True)
    mean = divide(np.nansum(of_a_unit, axis=1, keepdims=True), known, np.nan)
    return np.broadcast_to(mean, of_a_unit.shape)


def pool_small(strata: Strata, subgroups: int) -> SmallBlocks:
    """They add their number less 1 to the df; a single block has its units less its arms."""
    small = strata.small
    # These four are of each stratum's subgroup.
    count = strata.total(small)
    small_weight = strata.total(small * strata.weight)
    has_larger = strata.total(~small) > 0
    has_half = small & (small_weight - 2 * strata.weight <= 1e-9 * strata.weight)
    one_dominates = strata.total(has_half) > 0

    by_spread: ByFormula = {
        pashley_miratrix: small & ~one_dominates,
        plain_spread: one_dominates & ~has_larger & (count > 1),
    }
    by_stand_in: ByFormula = {
        from_larger_blocks: one_dominates & has_larger,
        from_other_arms: one_dominates & ~has_larger & (count == 1),
    }
    df = np.zeros(subgroups)
    within_df = (strata.units - 1).sum(axis=1)
    between_df = np.maximum(count - 1, 0)
    df[strata.subgroup] = np.where(by_stand_in[from_other_arms], within_df, between_df)
    share = small_weight / strata.total(strata.weight)
    return SmallBlocks(
        influence=_apply(by_spread, strata) * share[:, None],
        alone=small & (by_stand_in[from_larger_blocks] | by_stand_in[from_other_arms]),
        stand_in=_apply(by_stand_in, strata),
        df=df,
        formulas={**by_spread, **by_stand_in},
    )


def _apply(formulas: ByFormula, strata: Strata) -> FloatArray:
    """Each formula on its own strata, and 0 elsewhere."""
    values = np.zeros(strata.means.shape)
    for formula, chosen in formulas.items():
        if chosen.any():
            values[chosen] = formula(strata[chosen])
    return values
