"""Trials that treat whole clusters, or people one by one, perhaps within blocks."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.sizing import unequal_sizes
from clusterfx.sizing.plans import PAIRS, Components, PlannedEffect, Planner, Plans
from clusterfx.sizing.t_test import NoncentralTest, at_least_one, slopes_cost, welch_df
from clusterfx.sizing.whole_numbers import common_denominator, number_treated

_LARGEST_EXACT_BLOCK = 10  # units; a share treated that needs more is rounded

_OfArms = tuple[FloatArray, FloatArray]  # the treated, and the controls


@dataclass(frozen=True)
class Split:
    """The units, dealt into blocks and then arms as evenly as can be.

    The first axis is for the two sizes of block, which differ by one unit.
    """

    blocks: FloatArray  # how many have that size
    treated: FloatArray  # in each of them
    controls: FloatArray

    @classmethod
    def of(cls, plans: Plans) -> Self:
        units = plans.clusters
        blocks = np.where(plans.blocks == PAIRS, np.maximum(units // 2, 1), plans.blocks)
        least, larger = np.divmod(units, blocks)
        only_pairs = (least == 2) & (larger == 0)
        can_be_split = (least >= 2) & ~(only_pairs & (plans.treated != 0.5))
        in_block = np.where(can_be_split, np.stack([least, least + 1]), np.nan)
        treated = number_treated(plans.treated, in_block)
        return cls(np.stack([blocks - larger, larger]), treated, in_block - treated)

    @property
    def arms(self) -> tuple[FloatArray, FloatArray]:
        return self.treated, self.controls

    @property
    def in_block(self) -> FloatArray:
        return self.treated + self.controls

    @property
    def is_small(self) -> BoolArray:
        """Such blocks have a lone unit in an arm, so the variance comes from between them."""
        return np.minimum(self.treated, self.controls) == 1

    @property
    def is_paired(self) -> BoolArray:
        return self.total(self.in_block > 2) == 0

    def total(self, of_block: FloatArray | BoolArray | float) -> FloatArray:
        return np.sum(self.blocks * of_block, axis=0)

    def pooled(self, variance: FloatArray) -> FloatArray:
        """The variance of the blocks' average, weighted by their units, from that of each."""
        return self.total((self.in_block / self.total(self.in_block)) ** 2 * variance)

    def of_means(self, of_one_unit: Iterable[FloatArray]) -> _OfArms:
        """The variance of each arm's mean, from that of one of its units."""
        treated, controls = (self.pooled(own / units) for own, units in zip(of_one_unit, self.arms))
        return treated, controls

    def df(self, kept: FloatArray | float = 1.0) -> FloatArray:
        """Units - 2 · blocks in the larger blocks, and blocks - 1 for the small ones."""
        of_larger = self.total(~self.is_small * np.maximum(kept * self.in_block - 2, 0))
        of_small = np.maximum(kept * self.total(self.is_small) - 1, 0)
        return of_larger + of_small


class OneStagePlanner(Planner):
    def __init__(self) -> None:
        self.effects = [PlannedEffect("ate")]

    @abstractmethod
    def _unit_variance(self, plans: Plans, split: Split, arm: Components) -> FloatArray:
        """K units in an arm give its mean this variance over K."""

    @abstractmethod
    def _df(self, plans: Plans, split: Split, variances: _OfArms) -> FloatArray:
        """Before any are spent on covariates."""

    def mean_variances(self, plans: Plans) -> _OfArms:
        return self._mean_variances(plans, Split.of(plans))

    def _mean_variances(self, plans: Plans, split: Split) -> _OfArms:
        return split.of_means(self._unit_variance(plans, split, arm) for arm in plans.components)

    def test(self, plans: Plans) -> NoncentralTest:
        split = Split.of(plans)
        treated, controls = self._mean_variances(plans, split)
        df = self._df(plans, split, (treated, controls)) - plans.covariates
        return NoncentralTest(treated + controls, at_least_one(df))

    def shares_treated(self, plans: Plans) -> tuple[FloatArray, FloatArray]:
        """Where a half can't be had, `assign` settles the odd unit by lot, which evens out."""
        split = Split.of(plans)
        expected = np.clip(plans.treated * split.in_block, 1, split.in_block - 1)
        return plans.treated, split.total(expected) / plans.clusters

    def clusters_step(self, plans: Plans) -> FloatArray:
        in_block = common_denominator(plans.treated[..., None], _LARGEST_EXACT_BLOCK)
        return np.where(plans.blocks == PAIRS, 2, plans.blocks * in_block)


class ClusterPlanner(OneStagePlanner):
    """`blocked`, with clusters that count by their size (Eldridge, Ashby and Kerry 2006).

    Var = Σ over arms (τ (1 + cv²) + σ / n) / J_arm,    df = J - 2 · blocks - covariates
    """

    def analysis(self, plans: Plans) -> list[str]:
        return ['design="blocked"', "cluster=...", 'variance="small_sample"']

    def _unit_variance(self, plans: Plans, split: Split, arm: Components) -> FloatArray:
        return arm.between * (1 + plans.cv**2) + arm.within / plans.size_kept

    def _df(self, plans: Plans, split: Split, variances: _OfArms) -> FloatArray:
        return split.df()

    def test_as_fitted(self, plans: Plans) -> NoncentralTest:
        split = Split.of(plans)
        spread = unequal_sizes.spread_kept(plans)
        variances = []
        for arm, units in zip(plans.components, split.arms):
            between = unequal_sizes.between_factor(spread, units, split.in_block, plans.clusters)
            within = unequal_sizes.within_factor(spread, units, split.in_block, plans.clusters)
            if plans.sizes is not None:
                of_lone = unequal_sizes.within_factor_if_alone(plans, split.in_block)
                within = np.where(units == 1, of_lone, within)
            of_cluster = arm.between * between + arm.within / plans.size_kept * within
            variances.append(split.pooled(of_cluster / units))

        # The fit takes its df from a working model, in which the arms vary alike.
        alike = tuple(split.pooled(1 / units) for units in split.arms)
        df_kept = unequal_sizes.share_of_df(spread, split.in_block, plans.clusters)
        df = _by_arm_df(split, alike) * df_kept - plans.covariates
        true_df = _by_arm_df(split, tuple(variances)) * np.sqrt(df_kept) - plans.covariates
        variance = sum(variances) * slopes_cost(plans.covariates, self.test(plans).df)
        return NoncentralTest(variance, np.maximum(df, 1), true_df=np.maximum(true_df, 1))


class PeoplePlanner(OneStagePlanner):
    """`blocked`, with people randomized one by one.

    Var = Σ over arms σ / N_arm,    df = N - 2 · blocks - covariates

    N is those who are kept. A pair is kept only if both its people are.
    """

    def analysis(self, plans: Plans) -> list[str]:
        return ['design="blocked"', 'variance="small_sample"']

    def _unit_variance(self, plans: Plans, split: Split, arm: Components) -> FloatArray:
        return (arm.between + arm.within) / self._kept(plans, split)

    def _df(self, plans: Plans, split: Split, variances: _OfArms) -> FloatArray:
        return split.df(self._kept(plans, split))

    def test_as_fitted(self, plans: Plans) -> NoncentralTest:
        split = Split.of(plans)
        usual = self.test(plans)
        spread = unequal_sizes.spread_kept(plans) * ~split.is_paired
        in_smaller_block = (split.treated[0], split.controls[0])
        variance = sum(
            of_arm * unequal_sizes.within_factor(spread, people, split.in_block[0], plans.clusters)
            for of_arm, people in zip(self._mean_variances(plans, split), in_smaller_block)
        )
        alike = tuple(split.pooled(1 / people) for people in split.arms)
        df = usual.df * divide(_by_arm_df(split, alike), split.df(), 1)
        return NoncentralTest(variance * slopes_cost(plans.covariates, usual.df), np.maximum(df, 1))

    @staticmethod
    def _kept(plans: Plans, split: Split) -> FloatArray:
        return (1 - plans.attrition) ** np.where(split.is_paired, 2, 1)


class SamplePlanner(OneStagePlanner):
    """`cre_pps`, in which every cluster counts alike.

    Var = Σ over arms (τ + σ / ñ) / J_arm,    df = Welch's - covariates
    """

    uses_harmonic_size = True

    def analysis(self, plans: Plans) -> list[str]:
        of_strata = ["strata=...", "population=..."] if (plans.blocks > 1).any() else []
        return ['design="cre_pps"', *of_strata]

    def _unit_variance(self, plans: Plans, split: Split, arm: Components) -> FloatArray:
        return arm.between + arm.within / plans.harmonic_size

    def _df(self, plans: Plans, split: Split, variances: _OfArms) -> FloatArray:
        return _by_arm_df(split, variances)

    def test_as_fitted(self, plans: Plans) -> NoncentralTest:
        """A fit finds Welch's df from each stratum's own variances, whose noise makes them fewer.

        For B strata with ν df each in an arm, that leaves about (Bν + 2) / (ν + 2) of the B.
        """
        split = Split.of(plans)
        usual_df = self.test(plans).df
        per_person = unequal_sizes.inverse_as_fitted(plans, 1 / plans.harmonic_size)
        treated, controls = split.of_means(
            arm.between + arm.within * per_person for arm in plans.components
        )
        variance = (treated + controls) * slopes_cost(plans.covariates, usual_df)

        in_all = [split.total(units - 1) for units in split.arms]
        in_each = [df / split.total(1.0) for df in in_all]
        of_arms = tuple(own * (df + 2) / (own + 2) for df, own in zip(in_all, in_each))
        estimated_df = np.maximum(welch_df((treated, controls), of_arms) - plans.covariates, 1)
        df = np.where(split.total(split.is_small) > 0, usual_df, estimated_df)
        return NoncentralTest(variance, df, true_df=usual_df)


def _by_arm_df(split: Split, variances: tuple[FloatArray, ...]) -> FloatArray:
    """Welch's, unless some blocks are too small for an arm to have a variance of its own."""
    of_arms = tuple(split.total(units - 1) for units in split.arms)
    return np.where(split.total(split.is_small) > 0, split.df(), welch_df(variances, of_arms))
