"""All of a blocked analysis that the assignment fixes, before any outcome is seen."""

from functools import cached_property

import numpy as np

from clusterfx.blocks import pooling
from clusterfx.blocks.adjustment import Adjustment
from clusterfx.blocks.layout import Layout
from clusterfx.blocks.trial import Method
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide


class Plan:
    """The regression, the pooling, and which strata are `small`.

    A stratum is small if an arm has one unit, or no degrees of freedom d (`cell_df`). For m units,

        d = m - 1 - V (W_bk / W) (m / m_bk),   or if interacted   m - 1 - V m / Σ_b m

    with V covariates (Schochet 2024). Small strata share an effect in the regression, which can
    change V, so it is repeated until they settle. With fixed effects all share one, and none is
    called small.
    """

    def __init__(self, layout: Layout, method: Method) -> None:
        self.layout, self.method, units = layout, method, layout.units
        if method.interacted:
            cost = divide(units, layout.by_subgroup(units)[layout.subgroup])
        else:
            cost = units * (layout.weight / layout.weight.sum() / units.sum(axis=1))[:, None]
        own = 1 if method.arm_units is None else units / method.arm_units[layout.block]
        self.small = (units == 1).any(axis=1) & (not method.fixed_effects)
        while True:
            joined = self.small | method.fixed_effects
            self.adjustment = Adjustment(layout, joined, method.interacted)
            self.cell_df = units - own - self.adjustment.rank[layout.subgroup, None] * cost
            self.cell_df[np.abs(self.cell_df) < 1e-9] = 0
            more = (self.cell_df <= 0).any(axis=1) & ~joined
            if not more.any():
                break
            self.small = self.small | more
        self.pooling = pooling.by_size(layout)
        if method.fixed_effects:
            self.pooling = pooling.with_fixed_effects(layout, layout.arm_weight)
        self.weight = layout.by_subgroup(layout.weight)
        self.comparable = pooling.comparable_arms(layout)

    def pool(self, by_cell: FloatArray) -> FloatArray:
        """From (strata, arms) to (subgroups, arms)."""
        return self.layout.by_subgroup(np.einsum("bs,bst->bt", by_cell, self.pooling))

    def sensitivity(self, strata: BoolArray) -> tuple[FloatArray, FloatArray]:
        """These strata's part of the means is Σ_rows w (gain[cell] + effects · columns) y.

        `gain` is shaped like a pooling, and `effects` (subgroups, arms, columns).
        """
        layout, weights = self.layout, self.pooling * strata[:, None, None]
        offsets = self.adjustment.offsets.reshape(len(self.adjustment.offsets), *layout.units.shape)
        # With the strata last, where they are many and the other axes short, this is far quicker.
        last = (
            np.ascontiguousarray(v) for v in (offsets.swapaxes(1, 2), np.moveaxis(weights, 0, -1))
        )
        effects = -layout.by_subgroup(np.moveaxis(np.einsum("vsb,stb->tvb", *last), -1, 0))
        return weights * divide(1, layout.arm_weight)[..., None], effects

    @cached_property
    def cell_factor(self) -> FloatArray:
        """m / (d W_t²), which takes a cell's Σ_units (Σ w e)² to its mean's variance; or NaN.

        With expected sizes it is multiplied by the arm's actual over its expected share of units.
        """
        layout, units = self.layout, self.layout.units
        factor = divide(units, self.cell_df * (units > 1) * layout.arm_weight**2, np.nan)
        if self.method.expected is None:
            return factor
        return (
            factor * units / units.sum(axis=1, keepdims=True) / self.method.expected[layout.block]
        )

    @cached_property
    def residual_df(self) -> FloatArray:
        """For each subgroup, of the strata that are not small: units - intercepts - slopes."""
        layout, rank = self.layout, self.adjustment.rank
        units = layout.units.sum(axis=1)
        if self.method.fixed_effects:
            slopes = rank * (layout.arms if self.method.interacted else 1)
            return layout.by_subgroup(units - 1) - (self.comparable.sum(axis=1) - 1) - slopes
        share = layout.arms if self.method.interacted else divide(self.weight, self.weight.sum())
        return layout.by_subgroup((units - layout.arms) * ~self.small) - rank * share
