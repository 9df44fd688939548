"""Tests of linear hypotheses C μ = c about the means."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from clusterfx.inference.contrasts import correlation, rounding_error
from clusterfx.inference.degrees_of_freedom import joint_df
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.protocol import TREATED, Contrasts, Estimates
from clusterfx.protocol.uncertainty import row_squares

_DEPENDENT = 1e-10  # the share of a row's variance under which it follows from the others
_DF_PER_HYPOTHESIS = 5  # that small blocks need, to estimate several arms' covariance


class ContradictionError(ValueError):
    """No means satisfy all the hypotheses."""


@dataclass(frozen=True)
class WaldTest:
    statistic: float
    df_num: float  # a whole number, unless the test is `pooled`
    df_denom: float
    p_value: float
    pooled: bool = False

    @classmethod
    def missing(cls, hypotheses: int) -> "WaldTest":
        return cls(np.nan, hypotheses, np.nan, np.nan)


def wald_test(means: Estimates, contrasts: Contrasts, values: FloatArray) -> WaldTest:
    """Test by Wald's statistic W = (C μ̂ - c)ᵀ (C Σ Cᵀ)⁻¹ (C μ̂ - c).

    Hypotheses that follow from the others are dropped. The test is missing if the data can't
    estimate the covariance of the rest.
    """
    estimates = contrasts @ means.flat
    covariance = means.uncertainty.covariance(contrasts)
    if not np.isfinite(covariance).all() or not np.isfinite(estimates).all():
        return WaldTest.missing(len(values))
    one_population = len(np.unique(means.population_of(contrasts.indices))) == 1
    compares_arms = max(means.arms) > TREATED and one_population
    if compares_arms and means.uncertainty.rests_on_small_blocks(contrasts):
        basis, targets = _orthonormal(contrasts, values)
        df = joint_df(means, contrasts)
        if len(targets) > 1 and df < _DF_PER_HYPOTHESIS * len(targets):
            return _pooled_test(means, basis, targets, df)

    free = _free_hypotheses(estimates, values, covariance, rounding_error(means, contrasts))
    if free is None:
        return WaldTest.missing(len(values))

    contrasts = contrasts[np.flatnonzero(free)]
    gaps = (estimates - values)[free]
    if len(gaps) == 1:  # a row on its own may have a sharper variance
        wald = divide(gaps**2, means.uncertainty.variance(contrasts), np.nan)[0]
    else:
        wald = gaps @ _inverse(covariance[np.ix_(free, free)]) @ gaps
    return _f_test(float(wald), len(gaps), joint_df(means, contrasts), compares_arms)


def _orthonormal(contrasts: Contrasts, values: FloatArray) -> tuple[Contrasts, FloatArray]:
    """The same hypotheses, as orthonormal contrasts and their values."""
    involved = np.unique(contrasts.indices)
    lengths = np.sqrt(row_squares(contrasts))
    weights = contrasts[:, involved].toarray() / lengths[:, None]
    values = values / lengths
    nearest_means, *_ = np.linalg.lstsq(weights, values, rcond=1e-10)
    if not np.allclose(weights @ nearest_means, values, 0, 1e-6 * np.abs(values).max()):
        raise ContradictionError
    rows = linalg.orth(weights.T, 1e-10).T
    basis = np.zeros((len(rows), contrasts.shape[1]))
    basis[:, involved] = rows
    return sparse.csr_array(basis), rows @ nearest_means


def _pooled_test(means: Estimates, basis: Contrasts, targets: FloatArray, df: float) -> WaldTest:
    """F = |C μ̂ - c|² / tr V against F(ε q, ε q ν), for q orthonormal contrasts with covariance V.

    With ε = 1 that is the two-way analysis of variance of ν + 1 blocks. Huynh and Feldt's (1976)
    ε allows for arms that don't vary alike. For e = (tr V)² / (q tr V²),

        ε = min(1, ((ν + 1) q e - 2) / (q (ν - q e)))
    """
    q = len(targets)
    gaps = basis @ means.flat - targets
    covariance = means.uncertainty.covariance(basis)
    variance = np.trace(covariance)
    if not np.sqrt(variance) > rounding_error(means, basis).max():
        return WaldTest.missing(q)
    e = variance**2 / (q * np.sum(covariance**2))
    epsilon = 1.0
    if df > 1 + 1e-9:  # else V has rank 1, and tells nothing of ε
        epsilon = float(np.clip(divide((df + 1) * q * e - 2, q * (df - q * e), 1.0), 1 / q, 1))
    statistic = float(gaps @ gaps / variance)
    df_num = epsilon * q
    p_value = float(special.fdtrc(df_num, df_num * df, statistic))
    return WaldTest(statistic, df_num, df_num * df, p_value, pooled=True)


def _f_test(wald: float, q: int, df: float, compares_arms: bool) -> WaldTest:
    """For q hypotheses, W (ν - q + 1)/(q ν) against F(q, ν - q + 1), as for Hotelling's T².

    With ν infinite, W is referred to χ². Several arms are compared by the usual F = W/q, as in
    estimatr, against F(q, 2ν/(q + 1)): it has the mean of Hotelling's law, and longer tails.
    """
    if np.isinf(df):
        return WaldTest(wald / q, q, df, float(special.chdtrc(q, wald)))
    if not df > q - 1:
        return WaldTest.missing(q)
    if compares_arms:
        statistic = wald / q
        df_denom = 2 * df / (q + 1)
    else:
        statistic = wald * (df - q + 1) / (q * df)
        df_denom = df - q + 1
    return WaldTest(statistic, q, df_denom, float(special.fdtrc(q, df_denom, statistic)))


def _free_hypotheses(
    estimates: FloatArray, values: FloatArray, covariance: FloatArray, rounding: FloatArray
) -> BoolArray | None:
    """A largest set of rows from which the others follow.

    None if the estimates don't follow as the covariance says: it is then singular for want of
    data, and not because the hypotheses repeat one another.
    """
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    errors[errors <= rounding] = 0
    free = _independent_rows(correlation(covariance) * np.outer(errors > 0, errors > 0))
    if not free.any():
        return None
    # Each row as a combination of the free ones.
    implied = covariance[free].T @ _inverse(covariance[np.ix_(free, free)])
    tolerance = rounding + 1e-6 * (errors + np.abs(implied) @ np.abs(estimates[free]))
    if (np.abs(estimates - implied @ estimates[free]) > tolerance).any():
        return None
    if (np.abs(values - implied @ values[free]) > tolerance + 1e-6 * np.abs(values)).any():
        raise ContradictionError
    return free


def _independent_rows(correlations: FloatArray) -> BoolArray:
    """By Cholesky's factorization with pivoting."""
    _, pivots, rank, _ = linalg.lapack.dpstrf(correlations, tol=_DEPENDENT)
    independent = np.zeros(len(correlations), dtype=bool)
    independent[pivots[:rank] - 1] = True
    return independent


def _inverse(covariance: FloatArray) -> FloatArray:
    """By way of the correlations, so that the hypotheses' units cost no digits."""
    errors = np.sqrt(np.diag(covariance))
    return np.linalg.inv(correlation(covariance)) / np.outer(errors, errors)
