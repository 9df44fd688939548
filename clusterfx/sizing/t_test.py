"""The power of a t test."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import BoolArray, FloatArray, divide

_SURE = 1e4  # a noncentrality that any test will see; SciPy is slow, or fails, far beyond it


@dataclass(frozen=True)
class NoncentralTest:
    """An estimate's `variance`, and the `df` from which its test takes the critical value.

    The variance that a fit reports may be `reported` times the true one on average, and have other
    `true_df`.
    """

    variance: FloatArray
    df: FloatArray
    reported: FloatArray | float = 1.0
    true_df: FloatArray | None = None

    def power(self, difference: FloatArray, level: FloatArray, sides: FloatArray) -> FloatArray:
        """P(T > t), and for two sides P(T < -t) too.

        T has the noncentral t distribution, with the noncentrality |difference| / √variance.
        """
        critical = special.stdtrit(self.df, 1 - (1 - level) / sides) * np.sqrt(self.reported)
        df = self.df if self.true_df is None else self.true_df
        noncentrality = self._noncentrality(difference)
        # SciPy gives NaN for a chance that is all but 0.
        under_upper = np.nan_to_num(special.nctdtr(df, noncentrality, critical))
        under_lower = np.nan_to_num(special.nctdtr(df, noncentrality, -critical))
        return np.where(np.isnan(critical), np.nan, 1 - under_upper + (sides == 2) * under_lower)

    def all_reach(
        self, difference: FloatArray, level: FloatArray, sides: FloatArray, target: FloatArray
    ) -> BoolArray:
        """For each row, whether every column has the target power.

        The noncentral t is slow. A z test has more power, so it is not needed where that fails.
        """
        critical = special.ndtri(1 - (1 - level) / sides)
        shift = self._noncentrality(difference)
        of_z_test = special.ndtr(shift - critical) + (sides == 2) * special.ndtr(-shift - critical)
        reach = (of_z_test >= target).all(axis=1)
        left = NoncentralTest(self.variance[reach], self.df[reach])
        power = left.power(difference[reach], level[reach], sides[reach])
        reach[reach] = (power >= target[reach]).all(axis=1)
        return reach[:, None]

    def _noncentrality(self, difference: FloatArray) -> FloatArray:
        return np.minimum(divide(np.abs(difference), np.sqrt(self.variance), _SURE), _SURE)


def welch_df(variances: tuple[FloatArray, ...], dfs: tuple[FloatArray, ...]) -> FloatArray:
    """(Σ v)² / Σ (v² / df), for a sum of two independent variances; NaN if one has no df."""
    first, second = variances
    share = first / (first + second)
    return 1 / (divide(share**2, dfs[0], np.nan) + divide((1 - share) ** 2, dfs[1], np.nan))


def at_least_one(df: FloatArray) -> FloatArray:
    """NaN where too few are left for a test."""
    return np.where(df >= 1 - 1e-9, df, np.nan)


def slopes_cost(covariates: FloatArray, df: FloatArray) -> FloatArray:
    """1 + k / (df - 1): the factor by which k estimated slopes raise an effect's variance."""
    return 1 + covariates / np.maximum(df - 1, 1)
