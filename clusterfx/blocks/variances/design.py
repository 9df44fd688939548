"""The design-based variances of Schochet (2024), doi:10.1515/jci-2023-0056."""

import numpy as np

from clusterfx.blocks import pooling
from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.parts import Parts
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import divide


def design_based(plan: Plan, adjusted: Adjusted, notes: Notes) -> Parts:
    """Var μ_k(t) = Σ_b (W_bk / W_k)² · m/d · Σ_units (Σ_members w e)² / W_t², for m units."""
    root = np.sqrt(np.where(plan.small[:, None], 0, plan.cell_factor))
    return Parts(
        plan.pooling * root[..., None], plan.layout.by_piece(adjusted.within), plan.residual_df
    )


def design_based_fixed_effects(plan: Plan, adjusted: Adjusted, notes: Notes) -> Parts:
    """Var τ = m/df · Σ_units (T - p_b)² (Σ_members w e)² / (Σ_b W_b p_b (1 - p_b))², for two arms.

    p_b is the treated share of a block's units. So this is the sandwich of a regression in which
    each arm has its units' share of the block's weight, and that is its form for more arms.
    """
    layout = plan.layout
    units = layout.units.sum(axis=1)
    expected = layout.units * (layout.weight / units)[:, None]
    factor = np.sqrt(divide(layout.by_subgroup(units), plan.residual_df))[layout.subgroup]
    gain = (
        pooling.with_fixed_effects(layout, expected) * divide(factor[:, None], expected)[..., None]
    )
    return Parts(gain, layout.by_piece(plan.adjustment.residual(adjusted)), plan.residual_df)
