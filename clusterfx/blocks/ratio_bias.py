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
SIGNIFICANT_IF_MEANS_ARE_BIASED = 0.1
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
    """The same, for any arm against the first. Each estimate sees biases that the other can't."""
    biased = np.zeros(plan.layout.subgroups, dtype=bool)
    if _can_be_biased(plan):
        level = np.where(biased_means(plan, fit), SIGNIFICANT_IF_MEANS_ARE_BIASED, SIGNIFICANT)
        for arm in range(1, plan.layout.arms):
            biased |= _evident(bias_of_effect(plan, fit, arm), fit, arm)
            biased |= _evident(linear_bias_of_effect(plan, fit, arm), fit, arm, level)
    return biased


def bias_of_means(plan: Plan, fit: BlockFit) -> Bias:
    """Σ_b Σ_t p_bt D_bt, for arm t's share p_bt of the stratum's units.

    Averaged so over the arms, the stratum's own level cancels.
    """
    return _summed(plan, (_shares(plan) * _excess(plan, fit)).sum(axis=1))


def bias_of_effect(plan: Plan, fit: BlockFit, arm: int) -> Bias:
    """Σ_b (D_bt - D_b0). This needs no model, but is noisy where the strata's levels differ."""
    excess = _excess(plan, fit)
    return _summed(plan, excess[:, arm] - excess[:, 0])


def linear_bias_of_effect(plan: Plan, fit: BlockFit, arm: int) -> Bias:
    """Σ_b [(1/p_bt - 1/p_b0) L_b (τ_b - τ) - δ (2/q_b - 1) S²_b] / W, whatever those levels.

    It supposes that outcomes are linear in the units' weights. The two arms have the share q_b of
    the stratum's units, and arm t has L_b less of their weight than its part of those units. S²_b
    is the variance of the units' weights. δ is the slope of the strata's effects τ_b on their
    units' mean weight, and its error is HC3.
    """
    layout = plan.layout
    subgroups = Cells.of(layout.subgroup, layout.subgroups)
    weight = plan.weight[layout.subgroup]
    p_0, p_t = _shares(plan)[:, [0, arm]].T
    w_0, w_t = layout.arm_weight[:, [0, arm]].T
    lacking = (w_0 + w_t) * p_t / (p_0 + p_t) - w_t
    _, effects = subgroups.split(fit.strata.means[:, arm] - fit.strata.means[:, 0])
    of_outcome = (1 / p_t - 1 / p_0) * lacking * effects / weight

    units = layout.units.sum(axis=1)
    mean_weight = layout.weight / units
    stratum = layout.subcluster_cell // layout.arms
    squares = totals(stratum, (layout.subcluster_weights() - mean_weight[stratum]) ** 2, len(units))
    tilt = layout.by_subgroup((2 / (p_0 + p_t) - 1) * squares / (units - 1) / weight)

    _, x = subgroups.split(mean_weight)
    to_slope = divide(x, layout.by_subgroup(x**2)[layout.subgroup])
    slope = layout.by_subgroup(to_slope * effects)
    leverage = to_slope * x + 1 / subgroups.total[layout.subgroup]
    left_out = divide(effects - slope[layout.subgroup] * x, 1 - leverage)

    _, centred = subgroups.split(of_outcome)
    influence = centred - tilt[layout.subgroup] * to_slope * left_out
    return Bias(
        value=layout.by_subgroup(of_outcome) - slope * tilt,
        error=np.sqrt(layout.by_subgroup(influence**2)),
        df=np.maximum(subgroups.total - 2, 0),
    )


def _shares(plan: Plan) -> FloatArray:
    units = plan.layout.units
    return units / units.sum(axis=1, keepdims=True)


def _excess(plan: Plan, fit: BlockFit) -> FloatArray:
    """D_bt = (W_b - W_bt / p_bt) (ȳ_bt - μ_t) / W, (strata, arms).

    Their sum is an arm's mean less the one that weights cells by W_bt / p_bt, which is consistent.
    """
    layout = plan.layout
    lacking = layout.weight[:, None] - layout.arm_weight / _shares(plan)
    deviations = fit.strata.means - fit.means[layout.subgroup]
    return lacking * deviations / plan.weight[layout.subgroup, None]


def _summed(plan: Plan, terms: FloatArray) -> Bias:
    """Of one independent term for each stratum."""
    layout = plan.layout
    subgroups = Cells.of(layout.subgroup, layout.subgroups)
    df = subgroups.total - 1
    _, centred = subgroups.split(terms)
    variance = layout.by_subgroup(centred**2) * divide(df + 1, df)
    return Bias(layout.by_subgroup(terms), np.sqrt(variance), df)


def _can_be_biased(plan: Plan) -> bool:
    layout = plan.layout
    return not (layout.equal_units or plan.method.fixed_effects or layout.rows.blocks < 3)


def _evident(
    bias: Bias, fit: BlockFit, arm: int, level: FloatArray | float = SIGNIFICANT
) -> BoolArray:
    """Where it is significant, and large beside the error of that arm's effect."""
    t = divide(np.abs(bias.value), bias.error)
    evident: BoolArray = 2 * special.stdtr(bias.df, -t) < level
    for subgroup in np.flatnonzero(evident):
        effect = np.zeros((1, *fit.means.shape))
        effect[0, subgroup, [0, arm]] = -1, 1
        least = MOST_BIAS * np.sqrt(fit.variances(effect)[0])
        rounding = 1e-10 * np.abs(fit.means[subgroup]).max()
        evident[subgroup] = abs(bias.value[subgroup]) > least + rounding
    return evident
