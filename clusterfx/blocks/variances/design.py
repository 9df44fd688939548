"""The design-based variances of Schochet (2024), doi:10.1515/jci-2023-0056."""

import numpy as np

from clusterfx.blocks import pooling
from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.base import BlockVariance, Sandwich
from clusterfx.numerics.arrays import divide


def design_based(plan: Plan, adjusted: Adjusted) -> Sandwich:
    """Var μ_k(t) = Σ_b (W_bk / W_k)² · m/d · Σ_units (Σ_members w e)² / W_t², for m units."""
    if plan.method.fixed_effects:
        return _with_fixed_effects(plan, adjusted)
    factor = np.where(plan.small[:, None], 0, plan.cell_factor)
    bread = plan.pooling * np.sqrt(factor)[..., None]
    return Sandwich(bread, plan.layout.by_subcluster(adjusted.within), plan.residual_df)


def _with_fixed_effects(plan: Plan, adjusted: Adjusted) -> Sandwich:
    """Var τ = m/df · Σ_units (T - p_b)² (Σ_members w e)² / (Σ_b W_b p_b (1 - p_b))², for two arms.

    p_b is the treated share of a block's units. So this is the sandwich of a regression in which
    each arm has its units' share of the block's weight, and that is its form for more arms.
    """
    layout = plan.layout
    units = layout.units.sum(axis=1)
    arm_weight = layout.units * (layout.weight / units)[:, None]
    factor = divide(layout.by_subgroup(units), plan.residual_df)[layout.subgroup]
    per_weight = divide(np.sqrt(factor)[:, None], arm_weight)
    bread = pooling.with_fixed_effects(layout, arm_weight) * per_weight[..., None]
    scores = layout.by_subcluster(plan.adjustment.residual(adjusted))
    return Sandwich(bread, scores, plan.residual_df)


DESIGN_BASED = BlockVariance(design_based, design_based=True)
