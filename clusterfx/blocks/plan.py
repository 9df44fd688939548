"""All of a blocked analysis that the assignment fixes, before any outcome is seen."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from clusterfx.blocks import pooling
from clusterfx.blocks.adjustment import Adjustment
from clusterfx.blocks.layout import Layout
from clusterfx.blocks.rows import Method, TrialRows
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, totals


class LinearForm(NamedTuple):
    """A pooled mean is Σ_rows ℓ y, where ℓ = w (by_cell[its cell] + by_slopes · its columns)."""

    by_cell: FloatArray  # shaped like a pooling
    by_slopes: FloatArray  # (subgroups, arms, columns)


class Plan:
    """The regression, the pooling, and which strata are `small`.

    A stratum is small if an arm has one unit, or no degrees of freedom. Small strata share an
    effect in the regression, which can change the covariates' rank, so it is repeated until they
    settle. With fixed effects all share one, and none is called small.
    """

    def __init__(self, rows: TrialRows, method: Method) -> None:
        self.layout = layout = Layout(rows, method)
        self.method = method
        self.small = (layout.units == 1).any(axis=1) & (not method.fixed_effects)
        while True:
            joined = self.small | method.fixed_effects
            self.adjustment = Adjustment(layout, joined, method.interacted)
            self.cell_df = self._cell_df()
            exhausted = (self.cell_df <= 0).any(axis=1) & ~joined
            if not exhausted.any():
                break
            self.small = self.small | exhausted
        if method.fixed_effects:
            self.pooling = pooling.with_fixed_effects(layout, layout.arm_weight)
        else:
            self.pooling = pooling.by_size(layout)
        self.weight = layout.by_subgroup(layout.weight)
        self.comparable = pooling.comparable_arms(layout)

    def _cell_df(self) -> FloatArray:
        """d = m - 1 - V · the cell's share of the slopes, for m units (Schochet 2024).

        That share is (W_bk / W) (m / m_bk), or if interacted m / Σ_b m. The subgroup correction
        puts the subgroup's share of the arm in place of the 1.
        """
        layout = self.layout
        units = layout.units
        if self.method.interacted:
            share = divide(units, layout.by_subgroup(units)[layout.subgroup])
        else:
            share = units * (layout.weight / layout.weight.sum() / units.sum(axis=1))[:, None]
        arm_units = self.method.arm_units
        for_mean = 1 if arm_units is None else units / arm_units[layout.block]
        df = units - for_mean - self.adjustment.rank[layout.subgroup, None] * share
        df[np.abs(df) < 1e-9] = 0
        return df

    def pool(self, by_cell: FloatArray) -> FloatArray:
        """From (strata, arms) to (subgroups, arms)."""
        return self.layout.by_subgroup(np.einsum("bs,bst->bt", by_cell, self.pooling))

    def weights_in_means(self, rows: int) -> FloatArray:
        """Each original row's, in its own arm's mean, times its subgroup's whole weight.

        There must be no covariates, and with fixed effects only two arms.
        """
        layout = self.layout
        of_cells = np.einsum("btt->bt", self.pooling) * self.weight[layout.subgroup, None]
        per_weight = divide(of_cells, layout.arm_weight).ravel()
        own = layout.cells.weigh(per_weight.take(layout.cells.codes))
        if layout.rows.origin is None:
            return own
        weights = np.zeros(rows)
        weights[layout.rows.origin] = own
        return weights

    def power_sum(self, k: int) -> FloatArray:
        """Σ wᵏ, for the weights w of an arm's people in its mean: (subgroups, arms).

        Those who are few in their block's arm weigh more, as they stand for the whole block.
        """
        layout = self.layout
        of_cells = layout.people
        if layout.cells.weights is not None:
            of_cells = totals(layout.cells.codes, layout.cells.weights**k, of_cells.size)
        per_weight = divide(np.einsum("btt->bt", self.pooling), layout.arm_weight)
        return layout.by_subgroup(per_weight**k * of_cells.reshape(per_weight.shape))

    def linear_form(self, strata: BoolArray | None = None) -> LinearForm:
        """Of the part of the means that comes from these strata; by default all."""
        layout = self.layout
        weights = self.pooling if strata is None else self.pooling * strata[:, None, None]
        imbalance = self.adjustment.imbalance
        imbalance = imbalance.reshape(len(imbalance), *layout.units.shape)
        # With the strata last, where they are many and the other axes short, this is far quicker.
        pooled_imbalance = np.einsum(
            "vsb,stb->tvb",
            np.ascontiguousarray(imbalance.swapaxes(1, 2)),
            np.ascontiguousarray(np.moveaxis(weights, 0, -1)),
        )
        return LinearForm(
            by_cell=weights * divide(1, layout.arm_weight)[..., None],
            by_slopes=-layout.by_subgroup(np.moveaxis(pooled_imbalance, -1, 0)),
        )

    @cached_property
    def cell_factor(self) -> FloatArray:
        """m / (d W_t²), which takes a cell's Σ_units (Σ w e)² to its mean's variance; or NaN.

        With expected sizes it is multiplied by the arm's actual over its expected share of units.
        """
        layout = self.layout
        units = layout.units
        factor = divide(units, self.cell_df * (units > 1) * layout.arm_weight**2, np.nan)
        if self.method.assignment_rates is None:
            return factor
        actual_rates = units / units.sum(axis=1, keepdims=True)
        return factor * actual_rates / self.method.assignment_rates[layout.block]

    @cached_property
    def residual_df(self) -> FloatArray:
        """For each subgroup, of the strata that are not small: units - intercepts - slopes."""
        layout = self.layout
        units = layout.units.sum(axis=1)
        slopes = self.adjustment.rank
        if self.method.interacted:
            slopes = slopes * layout.arms
        elif not self.method.fixed_effects:  # each subgroup pays its share of the common slopes
            slopes = slopes * divide(self.weight, self.weight.sum())
        if self.method.fixed_effects:
            effects = self.comparable.sum(axis=1) - 1
            return layout.by_subgroup(units - 1) - effects - slopes
        return layout.by_subgroup((units - layout.arms) * ~self.small) - slopes
