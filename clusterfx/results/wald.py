"""Tests of linear hypotheses C μ = c about the means."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.protocol import Contrasts, Estimates
from clusterfx.results.inference import correlation, rounding_error

_DEPENDENT = 1e-10


@dataclass(frozen=True)
class WaldTest:
    statistic: float
    df_num: int
    df_denom: float
    p_value: float


def contrast_df(means: Estimates, contrasts: Contrasts) -> FloatArray:
    """Each row's degrees of freedom, whether it lies in one population or compares several."""
    return np.array([_joint_df(means, contrasts[[i]]) for i in range(contrasts.shape[0])])


def wald_test(means: Estimates, contrasts: Contrasts, values: FloatArray) -> WaldTest:
    """W (ν - q + 1)/(q ν) against F(q, ν - q + 1), as for Hotelling's T²; for ν = ∞, W against χ².

    W is Wald's statistic, and q the rank of the hypotheses: those that follow from the others are
    dropped. The test is missing if the data can't estimate the covariance of the rest.

    Several arms are compared by the usual F = W/q, as in estimatr. It is referred to F(q, 2ν/(q +
    1)), which has the mean of Hotelling's distribution and slightly longer tails.
    """
    estimates, uncertainty = contrasts @ means.values.ravel(), means.uncertainty
    covariance = uncertainty.covariance(contrasts)
    if not np.isfinite(covariance).all() or not np.isfinite(estimates).all():
        return WaldTest(np.nan, len(values), np.nan, np.nan)
    errors, noise = np.sqrt(np.maximum(np.diag(covariance), 0)), rounding_error(means, contrasts)
    errors[errors <= noise] = 0
    free = _independent(correlation(covariance) * np.outer(errors > 0, errors > 0))
    rank, covariance, given = int(free.sum()), covariance[np.ix_(free, free)], covariance[free]
    solve = np.linalg.inv(correlation(covariance)) / np.outer(errors[free], errors[free])
    implied = given.T @ solve  # each row as a combination of the free ones
    rounding = noise + 1e-6 * (errors + np.abs(implied) @ np.abs(estimates[free]))
    if not rank or (np.abs(estimates - implied @ estimates[free]) > rounding).any():
        return WaldTest(np.nan, len(values), np.nan, np.nan)
    if (np.abs(values - implied @ values[free]) > rounding + 1e-6 * np.abs(values)).any():
        raise ClusterfxError(
            "These hypotheses contradict one another: no effects satisfy them all."
        )
    contrasts, gaps = contrasts[np.flatnonzero(free)], (estimates - values)[free]
    wald = float(gaps @ solve @ gaps)
    if rank == 1:  # a row on its own may have a sharper variance
        wald = float(divide(gaps**2, uncertainty.variance(contrasts), np.nan)[0])
    df = _joint_df(means, contrasts)
    if np.isinf(df):
        return WaldTest(wald / rank, rank, df, float(special.chdtrc(rank, wald)))
    if not df > rank - 1:
        return WaldTest(np.nan, rank, np.nan, np.nan)
    if max(means.arms) > 1 and len(set(means.population_of(contrasts.indices))) == 1:
        df = 2 * df / (rank + 1)
        return WaldTest(wald / rank, rank, df, float(special.fdtrc(rank, df, wald / rank)))
    statistic = wald * (df - rank + 1) / (rank * df)
    return WaldTest(
        statistic, rank, df - rank + 1, float(special.fdtrc(rank, df - rank + 1, statistic))
    )


def _independent(correlations: FloatArray) -> BoolArray:
    """A largest set of rows of which none is a combination of the others."""
    _, pivots, rank, _ = linalg.lapack.dpstrf(correlations, tol=_DEPENDENT)
    free = np.zeros(len(correlations), dtype=bool)
    free[pivots[:rank] - 1] = True
    return free


def _joint_df(means: Estimates, contrasts: Contrasts) -> float:
    """ν for q rows. In one population it is the least of the rows' own.

    Across populations, let population k add V_k, with ν_k df, to the covariance V = Σ V_k. Then

        ν = (q + q²) / Σ_k [tr (V_k V⁻¹)² + (tr V_k V⁻¹)²] / ν_k

    which for one row is Welch's. Subgroups that share clusters aren't independent evidence, so ν is
    at most the whole sample's df for the same effects.
    """
    entries, uncertainty = contrasts.tocoo(), means.uncertainty
    population = means.population_of(entries.col)
    if len(set(population)) == 1:
        return float(uncertainty.df(contrasts).min())
    parts, most, q = [], np.inf, contrasts.shape[0]
    for own in (population == k for k in np.unique(population)):
        rows, row = np.unique(entries.row[own], return_inverse=True)
        part, in_whole = (
            sparse.csr_array((entries.data[own], (row, columns)), (len(rows), contrasts.shape[1]))
            for columns in (entries.col[own], means.in_whole_sample(entries.col[own]))
        )
        parts.append((np.ix_(rows, rows), uncertainty.covariance(part), uncertainty.df(part).min()))
        most = np.fmin(most, uncertainty.df(in_whole).min())
    total = np.zeros((q, q))
    for place, covariance, _ in parts:
        total[place] += covariance
    if not np.isfinite(total).all():
        return np.nan
    scale = np.sqrt(np.outer(np.diag(total), np.diag(total)))
    inverse, spent = divide(np.linalg.pinv(divide(total, scale), hermitian=True), scale), 0.0
    for place, covariance, df in parts:
        share = covariance @ inverse[place]
        spent += (np.sum(share * share.T) + np.trace(share) ** 2) / df
    return float(np.minimum(most, (q + q**2) / spent if spent else np.inf))
