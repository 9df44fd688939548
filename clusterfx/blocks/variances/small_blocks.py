"""The variance from strata too small to have their own: pairs and thin cells.

Each subgroup's small strata get one of four formulas. Two take the spread between those strata,
and two find a stand-in for the variance of a lone unit.
"""

from dataclasses import dataclass, fields

import numpy as np

from clusterfx.blocks.layout import totals_along
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide


@dataclass(frozen=True)
class Strata:
    """By stratum. `variance` is the design-based one of each arm's mean, NaN where it has none."""

    block: IntArray
    subgroup: IntArray
    weight: FloatArray
    units: FloatArray
    means: FloatArray
    variance: FloatArray
    small: BoolArray

    def __getitem__(self, chosen: BoolArray) -> "Strata":
        return Strata(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def total(self, values: FloatArray) -> FloatArray:
        """For each stratum, the total over those of its subgroup."""
        return totals_along(self.subgroup, values, self.subgroup.max() + 1)[self.subgroup]


@dataclass(frozen=True)
class SmallBlocks:
    """By stratum and arm, but for `df`, which is by subgroup.

    `between` are loadings on the subgroup's means. Strata that are `alone` have none: they count
    as larger ones do, with `stand_in` as a unit's variance in a cell that has no variance.
    """

    between: FloatArray
    alone: BoolArray
    stand_in: FloatArray
    df: FloatArray


def pashley_miratrix(strata: Strata) -> FloatArray:
    """Var τ_S = Σ g_b (τ_b - τ_S)² / (N + Σ g_b), where N = Σ W_b and g_b = W_b² / (N - 2 W_b).

    Pashley and Miratrix, as in the R package blkvar. For equal pairs it is the paired t-test's.
    """
    weight, total = strata.weight, strata.total(strata.weight)
    pooled = strata.total(weight[:, None] * strata.means) / total[:, None]
    g = weight**2 / (total - 2 * weight)
    return np.sqrt(g / (total + strata.total(g)))[:, None] * (strata.means - pooled)


def plain_spread(strata: Strata) -> FloatArray:
    """Var τ_S = s² Σ W_b² / N², where s² is the sample variance of the τ_b."""
    count = strata.total(np.ones(len(strata.weight)))
    scale = strata.total(strata.weight**2) / (strata.total(strata.weight) ** 2 * (count - 1))
    return np.sqrt(scale)[:, None] * (strata.means - strata.total(strata.means) / count[:, None])


def from_larger_blocks(strata: Strata) -> FloatArray:
    """A unit's variance, as its mean over that arm's cells in the subgroup's larger strata."""
    own = np.where(strata.small[:, None], 0, strata.variance * strata.units)
    return strata.total(own) / strata.total(~strata.small * 1.0)[:, None]


def from_other_arms(strata: Strata) -> FloatArray:
    """A unit's variance, as its mean over the stratum's arms that have one."""
    own = strata.variance * strata.units
    known = np.isfinite(own).sum(axis=1, keepdims=True)
    return divide(np.nansum(own, axis=1, keepdims=True), known, np.nan) * np.ones(own.shape)


_REMEDIES = {
    plain_spread: "their variance comes from the plain spread of their effects",
    from_larger_blocks: "lone units get the mean variance of their arm in the larger blocks",
    from_other_arms: "a lone unit gets the variance of the other arm, if that has one",
}


def pool_small(strata: Strata, subgroups: int, notes: Notes) -> SmallBlocks:
    """They add their number less 1 to the df; a single block has its units less its arms."""
    small, total = strata.small, strata.total
    count, weight = total(small * 1.0), total(small * strata.weight)
    dominant = total(1.0 * (small & (weight - 2 * strata.weight <= 1e-9 * strata.weight))) > 0
    larger = total(~small * 1.0) > 0
    between, stand_in = np.zeros((2, *strata.means.shape))
    cases = {
        pashley_miratrix: small & ~dominant,
        plain_spread: dominant & ~larger & (count > 1),
        from_larger_blocks: dominant & larger,
        from_other_arms: dominant & ~larger & (count == 1),
    }
    for formula, chosen in cases.items():
        if chosen.any():
            spread = formula in (pashley_miratrix, plain_spread)
            (between if spread else stand_in)[chosen] = formula(strata[chosen])
            if formula in _REMEDIES:
                notes.add(
                    Kind.SUPPORT,
                    f"Where small blocks are too few or too unequal to pool, {_REMEDIES[formula]}.",
                )
    df = np.zeros(subgroups)
    single = (strata.units - 1).sum(axis=1)
    df[strata.subgroup] = np.where(cases[from_other_arms], single, np.maximum(count - 1, 0))
    alone = small & (cases[from_larger_blocks] | cases[from_other_arms])
    return SmallBlocks(between * (weight / total(strata.weight))[:, None], alone, stand_in, df)
