"""Intervals and bands, for every design alike."""

from typing import Any

import numpy as np
from scipy import sparse, special

from clusterfx.errors import ClusterfxError, check_number, check_share, listing
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, chunks, divide
from clusterfx.protocol import Columns, Contrasts, Estimates
from clusterfx.protocol.uncertainty import row_numbers
from clusterfx.results.rows import Rows, row_names
from clusterfx.results.scales import Scale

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
    means: Estimates, rows: Rows, scale: Scale, level: float, simultaneous: bool, notes: Notes
) -> Columns:
    sides = np.array([rows.first, rows.second])
    values, df = means.values.ravel()[sides], means.uncertainty.df(rows.contrasts())
    if scale.is_ratio:
        events = means.event_counts(sides)
        values = values * ((events.rarer if scale.name == "odds_ratio" else events.nonzero) > 0)
        _note_no_ratio(~(scale.admits(values) | np.isnan(values)).all(axis=0), rows, scale, notes)
    linked, slopes = scale.linked(values)
    estimate = centre = linked[0] - linked[1]
    contrasts = rows.contrasts(slopes * [[1], [-1]])
    variance = means.uncertainty.variance(contrasts, delta=scale.is_ratio)
    error = np.where(np.isnan(estimate), np.nan, np.sqrt(variance))
    trivial = (rows.first == rows.second) & ~np.isnan(estimate)
    error[trivial] = 0.0
    critical = critical_value(level, df)
    if simultaneous:
        critical = _band_values(means, rows, contrasts, error, df, level, critical)
    margin = np.where(trivial, 0.0, critical * error)
    p_value = p_values(t_values(centre, error), np.where(trivial, np.inf, df))
    estimate, low, high = scale.unlinked(centre, centre - margin, centre + margin)
    return {
        "estimate": estimate,
        "std_error": error,
        "df": df,
        "p_value": p_value,
        "conf_low": low,
        "conf_high": high,
        "critical": critical,
    }


def mean_columns(means: Estimates, chosen: Any, level: float, per: float) -> Columns:
    contrasts = sparse.eye_array(means.values.size, format="csr")[chosen] * per
    variance, df = means.uncertainty.variance(contrasts), means.uncertainty.df(contrasts)
    estimate = means.values.ravel()[chosen] * per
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


def _note_no_ratio(wrong: BoolArray, rows: Rows, scale: Scale, notes: Notes) -> None:
    if wrong.any():
        needs = "A ratio needs positive means, with some events"
        if scale.name == "odds_ratio":
            needs = "An odds ratio needs means strictly between 0 and 1"
        found = f"{needs}, and those of {listing(row_names(rows[wrong].keys()), 3)} are not"
        if (wrong | (rows.first == rows.second)).all():
            raise ClusterfxError(f'{found}. Use scale="difference".')
        notes.add(Kind.SUPPORT, f"{found}, so those rows are missing.", urgent=True)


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
