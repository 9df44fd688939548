"""Intervals, bands and tests, for every design alike."""

from typing import Any

import numpy as np
from scipy import special

from clusterfx.errors import ClusterfxError, Notes, check_choice, check_number, check_share, listing
from clusterfx.numerics.arrays import FloatArray, chunks, divide
from clusterfx.protocol import Columns, Contrasts, Means
from clusterfx.results.rows import Rows, row_names

SCALES = ("difference", "ratio", "efficacy")
_BAND_DRAWS = 100_000


def check_level(level: Any) -> float:
    if 0 < check_number("level", level) < 0.5:
        raise ClusterfxError(
            f"level={level:g} is a confidence level, not a significance level. "
            f"Did you mean level={1 - level:g}?"
        )
    return check_share("level", level, zero=False, one=False)


def critical_value(level: float, df: FloatArray) -> FloatArray:
    tail = (1 - level) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def t_values(estimate: FloatArray, error: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((estimate == 0) & (error == 0), 0.0, estimate / error)


def p_values(statistic: FloatArray, df: FloatArray) -> FloatArray:
    distance = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(distance), special.stdtr(df, distance))


def effect_columns(
    means: Means, rows: Rows, scale: str, level: float, simultaneous: bool, notes: Notes
) -> Columns:
    check_choice("scale", scale, SCALES)
    first, second = means.estimate.ravel()[rows.first], means.estimate.ravel()[rows.second]
    contrasts = rows.contrasts()
    variance, df = means.spread(contrasts)
    estimate = centre = first - second
    if scale != "difference":
        first, second = _positive(first, second, rows, notes)
        contrasts = rows.contrasts(np.array([1 / first, -1 / second]))
        estimate, variance = first / second, means.variance(contrasts)
        centre = np.log(estimate)
    error = np.where(np.isnan(estimate), np.nan, np.sqrt(variance))
    trivial = (rows.first == rows.second) & ~np.isnan(estimate)
    error[trivial] = 0.0
    critical = critical_value(level, df)
    if simultaneous:
        critical = _band_values(means, rows, contrasts, error, df, level, critical)
    margin = np.where(trivial, 0.0, critical * error)
    low, high = centre - margin, centre + margin
    p_value = p_values(t_values(centre, error), np.where(trivial, np.inf, df))
    if scale != "difference":
        low, high = np.exp(low), np.exp(np.minimum(high, 700.0))
    if scale == "efficacy":
        estimate, low, high = 1 - estimate, 1 - high, 1 - low
    return {
        "estimate": estimate,
        "std_error": error,
        "df": df,
        "p_value": p_value,
        "conf_low": low,
        "conf_high": high,
    }


def mean_columns(means: Means, chosen: Any, level: float) -> Columns:
    weights = np.outer([1.0, 0.0], np.ones(len(chosen)))
    variance, df = means.spread(Contrasts(chosen, chosen, weights))
    estimate = means.estimate.ravel()[chosen]
    error = np.where(np.isnan(estimate), np.nan, np.sqrt(variance))
    margin = critical_value(level, df) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "df": df,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }


def correlation(covariance: FloatArray) -> FloatArray:
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    result = divide(covariance, np.outer(scale, scale))
    np.fill_diagonal(result, 1.0)
    return result


def equality_test(means: Means, rows: Rows, df: float) -> tuple[float, int, float, float]:
    """The F-test that the rows share one effect: statistic, both df, and p-value."""
    estimate = means.estimate.ravel()[rows.first] - means.estimate.ravel()[rows.second]
    covariance = means.covariance(rows.contrasts())
    if len(rows) < 2:
        return np.nan, 0, np.nan, np.nan
    # Differences from the most precise subgroup, in their own units, are well conditioned.
    identity, base = np.eye(len(rows)), np.diag(covariance).argmin()
    against = np.delete(identity - identity[base], base, axis=0)
    covariance = against @ covariance @ against.T
    gaps = divide(against @ estimate, np.sqrt(np.maximum(np.diag(covariance), 0)))
    values, vectors = np.linalg.eigh(correlation(covariance))
    count = len(values)
    if values[0] < 1e-10 * values[-1] or (np.diag(covariance) <= 0).any() or not df > count - 1:
        return np.nan, count, np.nan, np.nan
    wald = float(((gaps @ vectors) ** 2 / values).sum())
    if np.isinf(df):
        return wald / count, count, df, float(special.chdtrc(count, wald))
    statistic = wald * (df - count + 1) / (count * df)
    return statistic, count, df - count + 1, float(special.fdtrc(count, df - count + 1, statistic))


def _positive(
    first: FloatArray, second: FloatArray, rows: Rows, notes: Notes
) -> tuple[FloatArray, FloatArray]:
    wrong = (first <= 0) | (second <= 0)
    if wrong.any():
        names = listing(row_names(rows[wrong].keys()), 3)
        found = f"A ratio needs positive means, and those of {names} are not"
        if (wrong | (rows.first == rows.second)).all():
            raise ClusterfxError(f'{found}. Use scale="difference".')
        notes.add(f"{found}, so those rows are missing.", urgent=True)
    return np.where(wrong, np.nan, first), np.where(wrong, np.nan, second)


def _band_values(
    means: Means,
    rows: Rows,
    contrasts: Contrasts,
    error: FloatArray,
    df: FloatArray,
    level: float,
    pointwise: FloatArray,
) -> FloatArray:
    """For each curve, the quantile of its largest |t|."""
    critical = pointwise.copy()
    usable = (error > 0) & (df > 0)
    for population, effect in dict.fromkeys(zip(rows.population, rows.effect)):
        curve = np.flatnonzero(usable & (rows.population == population) & (rows.effect == effect))
        if len(curve) < 2:
            continue
        covariance = means.covariance(rows[curve].contrasts(contrasts.weights[:, curve]))
        values, vectors = np.linalg.eigh(correlation(covariance))
        # Smooth curves have few directions. Fixing each one's sign makes the draws repeatable.
        vectors = vectors * np.sign(np.sqrt(np.arange(1.0, len(curve) + 1)) @ vectors)
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-10][:, ::-1]
        draws = np.random.default_rng(0).standard_normal((root.shape[1], _BAND_DRAWS))
        parts = chunks(_BAND_DRAWS, len(curve))
        largest = np.concatenate([np.abs(root @ draws[:, part]).max(axis=0) for part in parts])
        if np.isfinite(least := df[curve].min()):
            largest /= np.sqrt(np.random.default_rng(1).chisquare(least, _BAND_DRAWS) / least)
        critical[curve] = np.maximum(np.quantile(largest, level), pointwise[curve])
    return critical
