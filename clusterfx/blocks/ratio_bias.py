"""The bias that comes of unequal units in small blocks.

A cell's mean stands for its whole block, whichever units were drawn into it. So a lone light unit
counts for as much as its heavy partner would have. If their outcomes differ, that is a bias, and it
doesn't shrink as such blocks are added.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.blocks.estimate import BlockFit
from clusterfx.blocks.plan import Plan
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, totals
from clusterfx.numerics.regression import Cells

# Each is shared among all the subgroups and arms that are tested, as Bonferroni's rule has it.
SIGNIFICANT = 0.01
SIGNIFICANT_IF_MEANS_ARE_BIASED = 0.05  # for the whole sample alone
MOST_BIAS = 0.3  # in an effect's standard errors


class Bias(NamedTuple):
    """An estimate for each subgroup."""

    value: FloatArray
    error: FloatArray
    df: FloatArray


@dataclass(frozen=True)
class RatioBias:
    """Arm t has the share p_bt of stratum b's units, and W_bt of its weight W_b."""

    plan: Plan
    fit: BlockFit

    @cached_property
    def biased_means(self) -> BoolArray:
        """The subgroups for which there is evidence of a bias that matters."""
        if not self._is_possible:
            return np.zeros(self.plan.layout.subgroups, dtype=bool)
        return self._evident(self.of_means(), arm=1, level=SIGNIFICANT / self._tested_subgroups)

    @property
    def biased_effects(self) -> BoolArray:
        """The same, for any arm against the first. Each estimate sees what the other can't."""
        biased = np.zeros(self.plan.layout.subgroups, dtype=bool)
        if not self._is_possible:
            return biased
        treated_arms = range(1, self.plan.layout.arms)
        tests = len(treated_arms) * self._tested_subgroups
        suspect = self.plan.layout.rows.subgroup is None and self.biased_means.any()
        level = SIGNIFICANT_IF_MEANS_ARE_BIASED if suspect else SIGNIFICANT
        for arm in treated_arms:
            biased |= self._evident(self.of_effect(arm), arm, SIGNIFICANT / tests)
            biased |= self._evident(self.of_linear_effect(arm), arm, level / tests)
        return biased

    def of_means(self) -> Bias:
        """Σ_b Σ_t p_bt D_bt. Averaged so over the arms, the stratum's own level cancels."""
        return self._summed((self._shares * self._excess).sum(axis=1))

    def of_effect(self, arm: int) -> Bias:
        """Σ_b (D_bt - D_b0). This needs no model, but is noisy where the strata's levels differ."""
        return self._summed(self._excess[:, arm] - self._excess[:, 0])

    def of_linear_effect(self, arm: int) -> Bias:
        """Σ_b [(1/p_bt - 1/p_b0) L_b (τ_b - τ) - δ (2/q_b - 1) S²_b] / W, whatever those levels.

        It supposes that outcomes are linear in the units' weights. The two arms have the share q_b
        of the stratum's units, and arm t has L_b less of their weight than its part of those units.
        S²_b is the variance of the units' weights. δ is the slope of the strata's effects τ_b on
        their units' mean weight, and its error is HC3.
        """
        layout = self.plan.layout
        subgroups = self._subgroups
        means = self.fit.strata.means
        weight = self.plan.weight[layout.subgroup]
        p_0, p_t = self._shares[:, [0, arm]].T
        w_0, w_t = layout.arm_weight[:, [0, arm]].T
        lacking = (w_0 + w_t) * p_t / (p_0 + p_t) - w_t
        _, effects = subgroups.split(means[:, arm] - means[:, 0])
        of_outcome = (1 / p_t - 1 / p_0) * lacking * effects / weight

        mean_weight, variance_of_weights = self._units_weights
        tilt = layout.by_subgroup((2 / (p_0 + p_t) - 1) * variance_of_weights / weight)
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

    @property
    def _is_possible(self) -> bool:
        layout = self.plan.layout
        return not (layout.equal_units or self.plan.method.fixed_effects or layout.rows.blocks < 3)

    @cached_property
    def _subgroups(self) -> Cells:
        """Of the strata."""
        return Cells.of(self.plan.layout.subgroup, self.plan.layout.subgroups)

    @property
    def _tested_subgroups(self) -> int:
        """A test compares a subgroup's strata, and so needs two."""
        return max(int((self._subgroups.total > 1).sum()), 1)

    @cached_property
    def _shares(self) -> FloatArray:
        units = self.plan.layout.units
        return units / units.sum(axis=1, keepdims=True)

    @cached_property
    def _units_weights(self) -> tuple[FloatArray, FloatArray]:
        """Their mean and variance in each stratum."""
        layout = self.plan.layout
        units = layout.units.sum(axis=1)
        mean = layout.weight / units
        stratum = layout.subcluster_cell // layout.arms
        squares = totals(stratum, (layout.subcluster_weights() - mean[stratum]) ** 2, len(units))
        return mean, squares / (units - 1)

    @cached_property
    def _excess(self) -> FloatArray:
        """D_bt = (W_b - W_bt / p_bt) (ȳ_bt - μ_t) / W, (strata, arms).

        They sum to an arm's mean less the consistent one, which weights cells by W_bt / p_bt.
        """
        layout = self.plan.layout
        lacking = layout.weight[:, None] - layout.arm_weight / self._shares
        deviations = self.fit.strata.means - self.fit.means[layout.subgroup]
        return lacking * deviations / self.plan.weight[layout.subgroup, None]

    def _summed(self, terms: FloatArray) -> Bias:
        """Of one independent term for each stratum."""
        layout = self.plan.layout
        df = self._subgroups.total - 1
        _, centred = self._subgroups.split(terms)
        variance = layout.by_subgroup(centred**2) * divide(df + 1, df)
        return Bias(layout.by_subgroup(terms), np.sqrt(variance), df)

    def _evident(self, bias: Bias, arm: int, level: float) -> BoolArray:
        """Where it is significant, and large beside the error of that arm's effect."""
        t = divide(np.abs(bias.value), bias.error)
        evident: BoolArray = 2 * special.stdtr(bias.df, -t) < level
        for subgroup in np.flatnonzero(evident):
            effect = np.zeros((1, *self.fit.means.shape))
            effect[0, subgroup, [0, arm]] = -1, 1
            least = MOST_BIAS * np.sqrt(self.fit.variances(effect)[0])
            rounding = 1e-10 * np.abs(self.fit.means[subgroup]).max()
            evident[subgroup] = abs(bias.value[subgroup]) > least + rounding
        return evident
