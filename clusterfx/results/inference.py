"""Intervals and bands, for every design alike."""

from typing import Any

import numpy as np
from scipy import sparse, special

from clusterfx.errors import ClusterfxError, Notes, check_number, check_share, listing
from clusterfx.numerics.arrays import FloatArray, chunks, divide
from clusterfx.protocol import Columns, Contrasts, Estimates
from clusterfx.protocol.uncertainty import row_numbers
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
    means: Estimates, rows: Rows, scale: str, level: float, simultaneous: bool, notes: Notes
) -> Columns:
    first, second = means.values.ravel()[rows.first], means.values.ravel()[rows.second]
    weights, df = None, means.uncertainty.df(rows.contrasts())
    estimate = centre = first - second
    if scale != "difference":
        none = means.event_counts(np.array([rows.first, rows.second])).nonzero == 0
        first, second = _positive(first * ~none[0], second * ~none[1], rows, notes)
        weights, estimate = np.array([1 / first, -1 / second]), first / second
        centre = np.log(estimate)
    contrasts = rows.contrasts(weights)
    variance = means.uncertainty.variance(contrasts, delta=weights is not None)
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
        "critical": critical,
    }


def mean_columns(means: Estimates, chosen: Any, level: float) -> Columns:
    contrasts = sparse.eye_array(means.values.size, format="csr")[chosen]
    variance, df = means.uncertainty.variance(contrasts), means.uncertainty.df(contrasts)
    estimate = means.values.ravel()[chosen]
    error = np.where(np.isnan(estimate), np.nan, np.sqrt(variance))
    margin = critical_value(level, df) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "df": df,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }


def rounding_error(means: Estimates, contrasts: Contrasts) -> FloatArray:
    """An error that is no larger than this is 0."""
    sizes = np.abs(contrasts.data * means.values.ravel()[contrasts.indices])
    return 1e-12 * np.bincount(row_numbers(contrasts), sizes, contrasts.shape[0])


def correlation(covariance: FloatArray) -> FloatArray:
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    result = divide(covariance, np.outer(scale, scale))
    np.fill_diagonal(result, 1.0)
    return result


def _positive(
    first: FloatArray, second: FloatArray, rows: Rows, notes: Notes
) -> tuple[FloatArray, FloatArray]:
    wrong = (first <= 0) | (second <= 0)
    if wrong.any():
        names = listing(row_names(rows[wrong].keys()), 3)
        found = f"A ratio needs positive means, with some events, and those of {names} are not"
        if (wrong | (rows.first == rows.second)).all():
            raise ClusterfxError(f'{found}. Use scale="difference".')
        notes.add(f"{found}, so those rows are missing.", urgent=True)
    return np.where(wrong, np.nan, first), np.where(wrong, np.nan, second)


def _band_values(
    means: Estimates,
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
        covariance = means.uncertainty.covariance(contrasts[curve])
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
