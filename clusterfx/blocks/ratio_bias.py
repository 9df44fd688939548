"""The bias that comes of unequal units in small blocks.

A cell's mean stands for its whole block, whichever units were drawn into it. So a lone light unit
counts for as much as its heavy partner would have. If their outcomes differ, that is a bias, and it
doesn't shrink as such blocks are added.
"""

import numpy as np
from scipy import special

from clusterfx.blocks.estimate import BlockFit
from clusterfx.blocks.plan import Plan
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide

SIGNIFICANT = 0.01
MOST_BIAS = 0.3  # in an effect's standard errors


def evident_bias(plan: Plan, fit: BlockFit) -> BoolArray:
    """The subgroups whose means have a bias that is both significant and large."""
    layout = plan.layout
    if layout.equal_units or plan.method.fixed_effects:
        return np.zeros(layout.subgroups, dtype=bool)
    terms = _bias_by_stratum(plan, fit)
    strata = layout.by_subgroup(np.ones(len(layout)))
    bias = layout.by_subgroup(terms)
    squares = layout.by_subgroup((terms - divide(bias, strata)[layout.subgroup]) ** 2)
    t = divide(np.abs(bias), np.sqrt(divide(squares * strata, strata - 1)))
    evident: BoolArray = 2 * special.stdtr(strata - 1, -t) < SIGNIFICANT
    for subgroup in np.flatnonzero(evident):
        effect = np.zeros((1, *fit.means.shape))
        effect[0, subgroup, :2] = -1, 1
        least = MOST_BIAS * np.sqrt(fit.variances(effect)[0])
        rounding = 1e-10 * np.abs(fit.means[subgroup]).max()
        evident[subgroup] = abs(bias[subgroup]) > least + rounding
    return evident


def _bias_by_stratum(plan: Plan, fit: BlockFit) -> FloatArray:
    """Σ_t (p_bt W_b - W_bt) (ȳ_bt - μ_t) / W, for arm t's share p_bt of the stratum's units.

    That is the estimate less the one that weights each cell by W_bt / p_bt, which is consistent.
    Averaged so over the arms, the stratum's own level cancels.
    """
    layout = plan.layout
    share = layout.units / layout.units.sum(axis=1, keepdims=True)
    lacking = share * layout.weight[:, None] - layout.arm_weight
    deviations = fit.strata.means - fit.means[layout.subgroup]
    return np.einsum("bt,bt->b", lacking, deviations) / plan.weight[layout.subgroup]
