"""Trials that give each cluster a coverage, and then treat that share of its people."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.protocol import EVERYONE, TREATED, UNTREATED
from clusterfx.results.effects import EFFECTS
from clusterfx.sizing import unequal_sizes
from clusterfx.sizing.best_shares import FEWEST_IN_ARM, best_split
from clusterfx.sizing.plans import OutcomeKind, PlannedEffect, Planner, Plans
from clusterfx.sizing.t_test import NoncentralTest, at_least_one, slopes_cost, welch_df
from clusterfx.sizing.whole_numbers import apportion, common_denominator, number_treated

NAMES = ("direct", "indirect", "indirect_treated", "total", "overall")
_LARGEST_EXACT_SPLIT = 20  # of coverages, or shares of clusters, that are kept exactly


def possible_effects(alphas: Sequence[float], reference: float) -> list[PlannedEffect]:
    """Those that a fit would give, in its order."""
    nobody_at = {UNTREATED: 1.0, TREATED: 0.0, EVERYONE: None}
    effects = []
    for name in NAMES:
        effect = EFFECTS[name]
        for alpha in sorted(alphas):
            other = reference if effect.across else alpha
            exists = alpha != nobody_at[effect.first] and other != nobody_at[effect.second]
            if exists and not (effect.across and alpha == reference):
                effects.append(PlannedEffect(name, alpha, reference if effect.across else np.nan))
    return effects


class ComparedMean(NamedTuple):
    """One of the two means of each effect."""

    arm: list[int]  # its coverage's place
    coverage: FloatArray
    treatment: FloatArray  # `UNTREATED`, `TREATED` or `EVERYONE`

    def share_of_cluster(self, treated: FloatArray) -> FloatArray:
        """The share of the people who are in the mean, if this share is treated."""
        of_one_treatment = np.where(self.treatment == TREATED, treated, 1 - treated)
        return np.where(self.treatment == EVERYONE, 1.0, of_one_treatment)

    @property
    def share_treated(self) -> FloatArray:
        """Of the people in the mean."""
        return np.where(self.treatment == EVERYONE, self.coverage, self.treatment)


class TwoStagePlanner(Planner):
    """An effect has Var = Σ over its two means of term / J_arm.

    A mean takes the share s of each cluster, of which the share t is treated. Its term is

        across arms:  τ + σ / (ñ s) + t² effect_sd²      df = Welch's - covariates
        direct:           σ / (ñ s) + t² effect_sd²      df = J_arm - 1

    as a cluster's own level cancels in a direct effect. `shares` is None for the best ones.
    """

    uses_harmonic_size = True

    def __init__(
        self, alphas: Sequence[float], effects: list[PlannedEffect], shares: FloatArray | None
    ) -> None:
        self.alphas = tuple(alphas)
        self.effects = effects
        self.shares = shares
        kinds = [EFFECTS[planned.effect] for planned in effects]
        self._across = np.array([kind.across for kind in kinds])
        first = np.array([planned.alpha for planned in effects])
        second = np.where(self._across, [planned.reference for planned in effects], first)
        self._means = (
            self._mean(first, [kind.first for kind in kinds]),
            self._mean(second, [kind.second for kind in kinds]),
        )

    def _mean(self, coverage: FloatArray, treatment: list[int]) -> ComparedMean:
        return ComparedMean(
            [self.alphas.index(alpha) for alpha in coverage], coverage, np.array(treatment)
        )

    @property
    def has_equal_shares(self) -> bool:
        return self.shares is not None and bool(np.ptp(self.shares) == 0)

    def analysis(self, plans: Plans) -> list[str]:
        return ['design="two_stage"', "allocation=...", 'estimator="hajek"']

    def shares_treated(self, plans: Plans) -> tuple[FloatArray, FloatArray]:
        alphas = np.broadcast_to(self.alphas, (len(plans), len(self.alphas)))
        if plans.outcome is OutcomeKind.RATE:
            return alphas, alphas
        sizes = np.round(plans.size)[None] if plans.sizes is None else plans.sizes[:, None, None]
        rounded = np.mean(number_treated(np.array(self.alphas), sizes) / sizes, axis=0)
        return alphas, np.broadcast_to(rounded, alphas.shape)

    def settled(self, plans: Plans) -> Plans:
        return replace(plans, arm_clusters=self.arm_clusters(plans))

    def clusters_step(self, plans: Plans) -> FloatArray:
        step = 1.0 if self.shares is None else common_denominator(self.shares, _LARGEST_EXACT_SPLIT)
        return np.full_like(plans.clusters, step)

    def size_step(self, plans: Plans) -> FloatArray:
        step = common_denominator(np.array(self.alphas), _LARGEST_EXACT_SPLIT)
        return np.where(self.counts_people(plans), step, 1.0)

    @staticmethod
    def counts_people(plans: Plans) -> BoolArray:
        """Whether `size` is the very number of people in every cluster, or will be once found."""
        is_mean = (plans.cv > 0) | (plans.size % 1 > 0)
        return ~is_mean & (plans.outcome is not OutcomeKind.RATE)

    def arm_clusters(self, plans: Plans) -> FloatArray:
        """(plans, arms)"""
        if plans.arm_clusters is not None:
            return plans.arm_clusters
        if self.shares is not None:
            return apportion(self.shares, plans.clusters)
        terms = self._terms(plans)
        in_arm = np.eye(len(self.alphas))
        first, second = (
            term[..., None] * in_arm[mean.arm] for term, mean in zip(terms, self._means)
        )
        return best_split(plans, first + second, lambda counts: self._test(plans, terms, counts))

    def mean_variances(self, plans: Plans) -> tuple[FloatArray, FloatArray]:
        counts = self.arm_clusters(plans)
        first, second = (
            divide(term, counts[:, mean.arm], np.nan)
            for term, mean in zip(self._terms(plans), self._means)
        )
        return first, second

    def test(self, plans: Plans) -> NoncentralTest:
        return self._test(plans, self._terms(plans), self.arm_clusters(plans))

    def test_as_fitted(self, plans: Plans) -> NoncentralTest:
        """A fit's direct effect is for the trial's own clusters.

        So its variance leaves out the share J_arm / J of their effects' spread, and takes that
        share of the rest from within the clusters, where it is well known.
        """
        counts = self.arm_clusters(plans)
        in_arm = counts[:, self._means[0].arm]
        fitted = self._test(plans, self._terms(plans, as_fitted=True), counts)

        # Where clusters differ by a factor, as risks and rates do, their effects differ too.
        treated, untreated = plans.components
        by_level = (np.sqrt(treated.between) - np.sqrt(untreated.between)) ** 2
        of_direct = fitted.variance + by_level / in_arm
        left_out = (plans.effect_sd**2 + by_level) / plans.clusters
        of_across = fitted.variance * slopes_cost(plans.covariates, fitted.df)
        return NoncentralTest(
            variance=np.where(self._across, of_across, of_direct),
            df=fitted.df,
            reported=np.where(self._across, 1.0, 1 - divide(left_out, of_direct)),
            true_df=fitted.df / np.where(self._across, 1.0, 1 - in_arm / plans.clusters) ** 2,
        )

    def _test(self, plans: Plans, terms: list[FloatArray], counts: FloatArray) -> NoncentralTest:
        counts = np.where((counts >= FEWEST_IN_ARM).all(axis=1, keepdims=True), counts, np.nan)
        clusters = [counts[:, mean.arm] for mean in self._means]
        first, second = (term / in_arm for term, in_arm in zip(terms, clusters))
        across = welch_df((first, second), (clusters[0] - 1, clusters[1] - 1)) - plans.covariates
        df = np.where(self._across, across, clusters[0] - 1)
        return NoncentralTest(first + second, at_least_one(df))

    def _terms(self, plans: Plans, *, as_fitted: bool = False) -> list[FloatArray]:
        terms = []
        for mean, (between, within) in zip(self._means, plans.components):
            inverse = self._inverse_people(plans, mean)
            if as_fitted:
                inverse = unequal_sizes.inverse_as_fitted(plans, inverse)
            of_effects = (mean.share_treated * plans.effect_sd) ** 2
            terms.append(self._across * between + within * inverse + of_effects)
        return terms

    def _inverse_people(self, plans: Plans, mean: ComparedMean) -> FloatArray:
        """1 / (ñ s). Where the sizes are known, s is what whole people make of the coverage."""
        if plans.sizes is not None and plans.outcome is not OutcomeKind.RATE:
            sizes, times = np.unique(plans.sizes, return_counts=True)
            sizes = sizes[:, None]
            people = sizes * mean.share_of_cluster(number_treated(mean.coverage, sizes) / sizes)
            return np.average(1 / people, axis=0, weights=times) / (1 - plans.attrition)
        whole = number_treated(mean.coverage, plans.size) / plans.size
        share = mean.share_of_cluster(np.where(self.counts_people(plans), whole, mean.coverage))
        inverse = divide(1, plans.harmonic_size * share, np.nan)
        return np.where((plans.size >= 2) | (plans.outcome is OutcomeKind.RATE), inverse, np.nan)
