"""The bias that comes of unequal units in small blocks.

A cell's mean stands for its whole block, whichever units were drawn into it. So a lone light unit
counts for as much as its heavy partner would have. If their outcomes differ, that is a bias, and it
doesn't shrink as such blocks are added.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.blocks.estimate import BlockFit
from clusterfx.blocks.plan import Plan
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, totals
from clusterfx.numerics.regression import Cells

SIGNIFICANT = 0.01
MOST_BIAS = 0.3  # in an effect's standard errors


class Bias(NamedTuple):
    """An estimate for each subgroup."""

    value: FloatArray
    error: FloatArray
    df: FloatArray


def biased_means(plan: Plan, fit: BlockFit) -> BoolArray:
    """The subgroups for which there is evidence of a bias that matters."""
    if not _can_be_biased(plan):
        return np.zeros(plan.layout.subgroups, dtype=bool)
    return _evident(bias_of_means(plan, fit), fit, arm=1)


def biased_effects(plan: Plan, fit: BlockFit) -> BoolArray:
    """The same, for any arm against the first."""
    biased = np.zeros(plan.layout.subgroups, dtype=bool)
    if _can_be_biased(plan):
        for arm in range(1, plan.layout.arms):
            biased |= _evident(bias_of_effect(plan, fit, arm), fit, arm)
    return biased


def bias_of_means(plan: Plan, fit: BlockFit) -> Bias:
    """Σ_b Σ_t (p_bt W_b - W_bt) (ȳ_bt - μ_t) / W, for arm t's share p_bt of the stratum's units.

    That is the estimate less the one that weights each cell by W_bt / p_bt, which is consistent.
    Averaged so over the arms, the stratum's own level cancels.
    """
    layout = plan.layout
    share = layout.units / layout.units.sum(axis=1, keepdims=True)
    lacking = share * layout.weight[:, None] - layout.arm_weight
    deviations = fit.strata.means - fit.means[layout.subgroup]
    terms = np.einsum("bt,bt->b", lacking, deviations) / plan.weight[layout.subgroup]
    subgroups = Cells.of(layout.subgroup, layout.subgroups)
    df = subgroups.total - 1
    _, centred = subgroups.split(terms)
    variance = layout.by_subgroup(centred**2) * divide(df + 1, df)
    return Bias(layout.by_subgroup(terms), np.sqrt(variance), df)


def bias_of_effect(plan: Plan, fit: BlockFit, arm: int) -> Bias:
    """-δ Σ_b (1/m_bt - 1/m_b) m_b S²_b / W, if a unit's effect grows by δ with its weight.

    S²_b is the variance of the weights of the stratum's m_b units, and m_bt is the smaller of the
    two arms. δ is the slope of the strata's effects on their units' mean weight.
    """
    layout = plan.layout
    units = layout.units.sum(axis=1)
    mean_weight = layout.weight / units
    stratum = layout.subcluster_cell // layout.arms
    squares = totals(stratum, (layout.subcluster_weights() - mean_weight[stratum]) ** 2, len(units))
    fewest = layout.units[:, [0, arm]].min(axis=1)
    tilt = layout.by_subgroup((units / fewest - 1) * squares / (units - 1))
    tilt = divide(tilt, plan.weight)

    subgroups = Cells.of(layout.subgroup, layout.subgroups)
    _, x = subgroups.split(mean_weight)
    _, effects = subgroups.split(fit.strata.means[:, arm] - fit.strata.means[:, 0])
    spread = layout.by_subgroup(x**2)
    slope = divide(layout.by_subgroup(x * effects), spread)
    df = np.maximum(subgroups.total - 2, 0)
    residual = layout.by_subgroup((effects - slope[layout.subgroup] * x) ** 2)
    return Bias(-slope * tilt, np.sqrt(divide(residual, df * spread)) * tilt, df)


def _can_be_biased(plan: Plan) -> bool:
    layout = plan.layout
    return not (layout.equal_units or plan.method.fixed_effects or layout.rows.blocks < 3)


def _evident(bias: Bias, fit: BlockFit, arm: int) -> BoolArray:
    """Where it is significant, and large beside the error of that arm's effect."""
    t = divide(np.abs(bias.value), bias.error)
    evident: BoolArray = 2 * special.stdtr(bias.df, -t) < SIGNIFICANT
    for subgroup in np.flatnonzero(evident):
        effect = np.zeros((1, *fit.means.shape))
        effect[0, subgroup, [0, arm]] = -1, 1
        least = MOST_BIAS * np.sqrt(fit.variances(effect)[0])
        rounding = 1e-10 * np.abs(fit.means[subgroup]).max()
        evident[subgroup] = abs(bias.value[subgroup]) > least + rounding
    return evident
