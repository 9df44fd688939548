"""Heteroskedasticity- and cluster-robust variances, without ever forming a column for a block.

A mean is ℓᵀy, and its sandwich is Σ_units (ℓ_iᵀ ẽ_i)² for some corrected residuals ẽ.
"""

from dataclasses import replace

import numpy as np

from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.influence import ThroughSlopes
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.base import BlockVariance, Sandwich
from clusterfx.blocks.variances.leverage import correct_for_leverage
from clusterfx.numerics.arrays import FloatArray, divide


def robust_sandwich(
    plan: Plan, residual: FloatArray, df: FloatArray, factor: float = 1.0
) -> Sandwich:
    """`factor` times Σ_units (ℓ_iᵀ ẽ_i)², for the corrected `residual` of each row."""
    layout = plan.layout
    adjustment = plan.adjustment
    form = plan.linear_form(~plan.small)
    root = np.sqrt(factor)
    slopes = None
    if adjustment.kept.any():
        scores = layout.by_subcluster(adjustment.columns * residual)
        slopes = ThroughSlopes(root * form.by_slopes, scores, shared=not adjustment.interacted)
    return Sandwich(root * form.by_cell, layout.by_subcluster(residual), df, slopes)


def hc1(plan: Plan, adjusted: Adjusted) -> Sandwich:
    """ẽ = e √(m/(m - 1) · (n - 1)/(n - p)), for m units, n rows and p parameters, as in Stata."""
    residual = plan.adjustment.residual(adjusted)
    cluster = plan.layout.subcluster_cluster
    rows = len(residual)
    units = rows if cluster is None else len(np.unique(cluster))
    factor = float(divide(units * (rows - 1), (units - 1) * (rows - plan.adjustment.parameters)))
    df = plan.residual_df if factor > 0 else np.full(len(plan.residual_df), np.nan)
    return robust_sandwich(plan, residual, df, factor)


def hc2(plan: Plan, adjusted: Adjusted) -> Sandwich:
    """ẽ_i = (I - H_ii)^(-1/2) e_i, with the degrees of freedom of Bell and McCaffrey (2002)."""
    residual, df, saturated = correct_for_leverage(plan, adjusted)
    return replace(robust_sandwich(plan, residual, df), saturated=saturated)


HC1 = BlockVariance(hc1, name_with_clusters="CR1", counts_slope_error=True)
HC2 = BlockVariance(hc2, name_with_clusters="CR2", counts_slope_error=True, corrects_leverage=True)
