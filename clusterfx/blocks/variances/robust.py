"""Heteroskedasticity- and cluster-robust variances, without ever forming a column for a block.

A mean is ℓᵀy, and its sandwich is Σ_units (ℓ_iᵀ ẽ_i)² for some corrected residuals ẽ. A row's ℓ is
its weight times (its cell's `gain` + `effects` · its covariate columns).
"""

import numpy as np

from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.loadings import ThroughSlopes
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.leverage import correct_for_leverage
from clusterfx.blocks.variances.parts import Parts
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, divide


def hc1(plan: Plan, adjusted: Adjusted, notes: Notes) -> Parts:
    """ẽ = e √(m/(m - 1) · (n - 1)/(n - p)), for m units, n rows and p parameters, as in Stata."""
    layout, residual = plan.layout, plan.adjustment.residual(adjusted)
    rows = len(residual)
    units = rows if layout.piece_cluster is None else len(np.unique(layout.piece_cluster))
    factor = divide(units * (rows - 1), (units - 1) * (rows - plan.adjustment.parameters), np.nan)
    return _sandwich(plan, residual, plan.residual_df + 0 * factor, np.sqrt(np.nan_to_num(factor)))


def hc2(plan: Plan, adjusted: Adjusted, notes: Notes) -> Parts:
    """ẽ_i = (I - H_ii)^(-1/2) e_i, with the degrees of freedom of Bell and McCaffrey (2002)."""
    residual, df = correct_for_leverage(plan, adjusted, notes)
    return _sandwich(plan, residual, df)


def _sandwich(plan: Plan, residual: FloatArray, df: FloatArray, scale: float = 1.0) -> Parts:
    layout, adjustment, slopes = plan.layout, plan.adjustment, None
    gain, effects = (scale * part for part in plan.sensitivity(~plan.small))
    if adjustment.kept.any():
        scores = layout.by_piece(adjustment.columns * residual)
        slopes = ThroughSlopes(effects.reshape(-1, len(scores)), scores, not adjustment.interacted)
    return Parts(gain, layout.by_piece(residual), df, slopes)
