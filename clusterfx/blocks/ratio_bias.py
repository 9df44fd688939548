"""The bias that comes of unequal units in small blocks.

A cell's mean stands for its whole block, whichever units were drawn into it. So a lone light unit
counts for as much as its heavy partner would have. If their outcomes differ, that is a bias, and it
doesn't shrink as such blocks are added.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from clusterfx.blocks.estimate import BlockFit
from clusterfx.blocks.plan import Plan
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.regression import Cells

# These two levels are shared among the subgroups and arms that are tested, by Bonferroni's rule.
SIGNIFICANT = 0.01
SIGNIFICANT_IF_MEANS_ARE_BIASED = 0.05  # for the whole sample alone

MOST_BIAS = 0.3  # in an effect's standard errors

# For slopes to be blamed, the bias that an effect of w would have must pass both of these.
_TIMES_UNADJUSTED = 1.5
_TIMES_SPREAD_OF_WEIGHTS = 0.4
_LEAST_CORRELATION = 0.5  # of a covariate with w


class Bias(NamedTuple):
    """An estimate for each subgroup, and each stratum's part in its error."""

    value: FloatArray
    influence: FloatArray
    df: FloatArray


class _Analysed(NamedTuple):
    """The cells' adjusted means of some outcome, and their parts in its bias: (strata, arms)."""

    means: FloatArray
    excess: FloatArray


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
        tests = len(self._of_effects) * self._tested_subgroups
        suspect = self.plan.layout.rows.subgroup is None and self.biased_means.any()
        level = SIGNIFICANT_IF_MEANS_ARE_BIASED if suspect else SIGNIFICANT
        for arm, (model_free, linear) in self._of_effects.items():
            if not self._has_slopes_of_lone_units:  # whose error, shared by all strata, it omits
                biased |= self._evident(model_free, arm, SIGNIFICANT / tests)
            biased |= self._evident(linear, arm, level / tests)
        return biased

    @property
    def biased_average(self) -> bool:
        """The same for the subgroups' average, in which biases too small to see can add up."""
        return self._tested_subgroups > 1 and any(
            self._evident_in_average(linear, arm, SIGNIFICANT / len(self._of_effects))
            for arm, (_, linear) in self._of_effects.items()
        )

    @property
    def harmful_covariates(self) -> BoolArray:
        """Those that go with w, if their slopes would add much bias to an effect that does too.

        It takes no outcome. A lone unit has no spread from which to learn its arm's slope.
        """
        layout = self.plan.layout
        if not (self._has_slopes_of_lone_units and layout.subgroups == 1 and self._is_possible):
            return np.zeros(len(layout.rows.covariates), dtype=bool)
        weights = layout.subcluster_weights()
        values = layout.by_subcluster(layout.rows.covariates) / weights
        values, weights = (v - v.mean(axis=-1, keepdims=True) for v in (values, weights))
        r = divide(values @ weights, np.linalg.norm(values, axis=1) * np.linalg.norm(weights))
        df = len(weights) - 2
        error = np.sqrt(np.maximum(1 - r**2, 1e-12) / df)
        goes_with = (np.abs(r) > _LEAST_CORRELATION) & _is_significant(r, error, df, SIGNIFICANT)
        return goes_with & (goes_with.any() and self._is_worsened_by_slopes())

    @property
    def _has_slopes_of_lone_units(self) -> bool:
        plan = self.plan
        return bool(plan.method.interacted and plan.adjustment.kept.any() and plan.small.any())

    def _is_worsened_by_slopes(self) -> bool:
        layout = self.plan.layout
        treated = np.arange(layout.arms) == 1
        adjusted, unadjusted = (
            abs(_contrast(self._analysed(treated, adjust).excess, 1).sum())
            for adjust in (True, False)
        )
        spread = np.std(layout.subcluster_weights() / layout.subcluster_weights().max())
        return bool(
            adjusted > max(_TIMES_UNADJUSTED * unadjusted, _TIMES_SPREAD_OF_WEIGHTS * spread)
        )

    def of_means(self) -> Bias:
        """Σ_b Σ_t p_bt D_bt. Averaged so over the arms, the stratum's own level cancels."""
        return self._summed((self._shares * self._excess).sum(axis=1))

    def of_effect(self, arm: int) -> Bias:
        """Σ_b (D_bt - D_b0). This needs no model, but is noisy where the strata's levels differ."""
        return self._summed(_contrast(self._excess, arm))

    def of_linear_effect(self, arm: int) -> Bias:
        """The same sum for fitted outcomes, which are free of those levels.

        It supposes that a unit of weight w has the outcome γ w + δ w in this arm and γ w in the
        others, beside a level and a common effect. The estimator is linear, so that

            τ_b = τ + γ τ_b(w) + δ τ_b(w in the arm)        bias = γ B(w) + δ B(w in the arm)

        where B(·) is the bias for such an outcome. γ and δ are fitted across the strata, with HC3.
        """
        layout = self.plan.layout
        everyones = self._in_weights
        arms_own = self._analysed(np.arange(layout.arms) == arm)
        effects = self._centred(_contrast(self.fit.strata.means, arm))
        of_outcome = self._varying(_contrast(everyones.means, arm))
        of_effect = self._varying(_contrast(arms_own.means, arm))

        # With the second regressor made orthogonal to the first, each slope is found alone.
        overlap = self._slope(of_effect, of_outcome)
        of_effect = self._varying(of_effect - overlap * of_outcome)
        outcome_terms = _contrast(everyones.excess, arm)
        effect_terms = _contrast(arms_own.excess, arm) - overlap * outcome_terms
        gamma, delta = self._slope(effects, of_outcome), self._slope(effects, of_effect)
        residuals = effects - gamma * of_outcome - delta * of_effect

        leverage = 1 / self._subgroups.total[layout.subgroup]
        reach = np.zeros(len(layout))  # of each stratum's effect on the estimate
        for x, terms in ((of_outcome, outcome_terms), (of_effect, effect_terms)):
            leverage += divide(x**2, self._total(x**2))
            reach += divide(x, self._total(x**2)) * self._total(terms)
        influence = reach * divide(residuals, 1 - leverage) + self._centred(gamma * outcome_terms)
        return Bias(
            value=layout.by_subgroup(gamma * outcome_terms + delta * effect_terms),
            influence=influence,
            df=np.maximum(self._subgroups.total - 3, 0),
        )

    def error(self, bias: Bias) -> FloatArray:
        return np.sqrt(self.plan.layout.by_subgroup(bias.influence**2))

    @property
    def _is_possible(self) -> bool:
        layout = self.plan.layout
        has_strata = layout.rows.blocks >= 3 and len(layout) > 0
        return has_strata and not (layout.equal_units or self.plan.method.fixed_effects)

    @cached_property
    def _of_effects(self) -> dict[int, tuple[Bias, Bias]]:
        """Both estimates, by treated arm."""
        arms = range(1, self.plan.layout.arms) if self._is_possible else ()
        return {arm: (self.of_effect(arm), self.of_linear_effect(arm)) for arm in arms}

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
    def _lacking(self) -> FloatArray:
        """(W_b - W_bt / p_bt) / W, (strata, arms)."""
        layout = self.plan.layout
        lacking = layout.weight[:, None] - layout.arm_weight / self._shares
        return lacking / self.plan.weight[layout.subgroup, None]

    @cached_property
    def _row_weights(self) -> FloatArray:
        """The weight of each row's unit, relative to the largest."""
        layout = self.plan.layout
        weights = layout.subcluster_weights()
        weights = weights / weights.max()
        return weights if layout.subcluster is None else weights[layout.subcluster]

    @cached_property
    def _in_weights(self) -> _Analysed:
        return self._analysed(np.ones(self.plan.layout.arms, dtype=bool))

    def _analysed(self, arms: BoolArray, adjust: bool = True) -> _Analysed:
        """The outcome that is w in these arms and 0 in the others, whose truth is known."""
        layout = self.plan.layout
        values = self._row_weights
        total = layout.by_cell(layout.by_subcluster(values)).sum(axis=1)
        truth = np.outer(total / layout.weight, arms)
        outcome = values * arms[layout.cells.codes % layout.arms]
        if adjust:
            means = self.plan.adjustment.adjust(outcome).means
        else:
            means = layout.cells.mean(outcome).reshape(-1, layout.arms)
        return _Analysed(means, self._lacking * (means - truth))

    @cached_property
    def _excess(self) -> FloatArray:
        """D_bt = (W_b - W_bt / p_bt) (ȳ_bt - μ_t) / W, (strata, arms).

        They sum to an arm's mean less the consistent one, which weights cells by W_bt / p_bt.
        """
        deviations = self.fit.strata.means - self.fit.means[self.plan.layout.subgroup]
        return self._lacking * deviations

    def _total(self, by_stratum: FloatArray) -> FloatArray:
        """That of each stratum's subgroup."""
        layout = self.plan.layout
        return layout.by_subgroup(by_stratum)[layout.subgroup]

    def _slope(self, y: FloatArray, x: FloatArray) -> FloatArray:
        """That in each stratum's subgroup, for a centred x."""
        return divide(self._total(x * y), self._total(x**2))

    def _varying(self, relative_weights: FloatArray) -> FloatArray:
        """Centred, and 0 in a subgroup where they differ only by rounding."""
        centred = self._centred(relative_weights)
        return centred * (self._total(centred**2) > 1e-18)

    def _centred(self, by_stratum: FloatArray) -> FloatArray:
        return self._subgroups.split(by_stratum)[1]

    def _summed(self, terms: FloatArray) -> Bias:
        """Of one independent term for each stratum."""
        layout = self.plan.layout
        df = self._subgroups.total - 1
        influence = self._centred(terms) * np.sqrt(divide(df + 1, df))[layout.subgroup]
        return Bias(layout.by_subgroup(terms), influence, df)

    def _evident(self, bias: Bias, arm: int, level: float) -> BoolArray:
        """Where it is significant, and large beside the error of that arm's effect."""
        evident = _is_significant(bias.value, self.error(bias), bias.df, level)
        for subgroup in np.flatnonzero(evident):
            alone = np.arange(len(evident)) == subgroup
            evident[subgroup] = self._matters(bias.value[subgroup], 1.0 * alone, arm)
        return evident

    def _evident_in_average(self, bias: Bias, arm: int, level: float) -> bool:
        """A block's strata may share its clusters, so their influences are added up."""
        layout = self.plan.layout
        shares = self.plan.weight / self.plan.weight.sum()
        by_block = np.bincount(layout.block, shares[layout.subgroup] * bias.influence)
        value = shares @ bias.value
        df = min(bias.df.sum(), layout.rows.blocks - 3)
        is_significant = _is_significant(value, np.sqrt(by_block @ by_block), df, level)
        return bool(is_significant) and self._matters(value, shares, arm)

    def _matters(self, bias: float, shares: FloatArray, arm: int) -> bool:
        """For the average of the subgroups' effects that has these shares."""
        effect = np.zeros((1, *self.fit.means.shape))
        effect[0, :, 0] = -shares
        effect[0, :, arm] = shares
        (variance,) = self.fit.variances(sparse.csr_array(effect.reshape(1, -1)))
        rounding = 1e-10 * np.abs(self.fit.means[shares > 0]).max()
        return bool(abs(bias) > MOST_BIAS * np.sqrt(variance) + rounding)


def _contrast(by_cell: FloatArray, arm: int) -> FloatArray:
    return by_cell[:, arm] - by_cell[:, 0]


def _is_significant(
    value: FloatArray | float, error: FloatArray | float, df: FloatArray | float, level: float
) -> BoolArray:
    return 2 * special.stdtr(df, -divide(np.abs(value), error)) < level
