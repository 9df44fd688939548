"""t intervals and p-values. Infinite degrees of freedom give normal ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from clusterfx.inference.bands import band_critical_value
from clusterfx.inference.contrasts import MeanPairs
from clusterfx.inference.scales import Link
from clusterfx.numerics.arrays import FloatArray, IntArray
from clusterfx.protocol import Estimates


@dataclass(frozen=True)
class Intervals:
    """A value for each effect. On a ratio scale, `std_error` is that of the log."""

    estimate: FloatArray
    std_error: FloatArray
    df: FloatArray
    p_value: FloatArray
    conf_low: FloatArray
    conf_high: FloatArray


def critical_value(level: float, df: FloatArray) -> FloatArray:
    tail = (1 - level) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def t_values(estimate: FloatArray, error: FloatArray) -> FloatArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((estimate == 0) & (error == 0), 0.0, estimate / error)


def p_values(statistic: FloatArray, df: FloatArray) -> FloatArray:
    """Two-sided."""
    distance = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(distance), special.stdtr(df, distance))


def t_of_p_value(p_value: FloatArray, df: FloatArray, otherwise: FloatArray) -> FloatArray:
    """The |t| that has this two-sided p-value, or `otherwise`'s if it is too near 0 to tell."""
    t = np.abs(special.stdtrit(df, p_value / 2))
    return np.where(np.isinf(t), np.abs(otherwise), t)


def t_intervals(
    estimate: FloatArray,
    error: FloatArray,
    df: FloatArray,
    level: float,
    null: FloatArray | float = 0.0,
) -> Intervals:
    """estimate ± t · error, and the test that the truth is `null`."""
    margin = critical_value(level, df) * error
    p_value = p_values(t_values(estimate - null, error), df)
    return Intervals(estimate, error, df, p_value, estimate - margin, estimate + margin)


def mean_intervals(means: Estimates, index: IntArray, level: float, per: float) -> Intervals:
    contrasts = sparse.eye_array(means.values.size, format="csr")[index] * per
    estimate = means.flat[index] * per
    error = _errors(estimate, means.uncertainty.variance(contrasts))
    return t_intervals(estimate, error, means.uncertainty.df(contrasts), level)


def within_bounds(intervals: Intervals, ceiling: float) -> Intervals:
    """The intervals found for log(μ / (1 - μ / ceiling)), where μ is between 0 and the ceiling.

    That is the log of a rate, and the log odds of a risk. A mean's error shrinks towards a bound,
    so an even interval too often lies wholly on that side of the truth.
    """
    inside = (intervals.estimate > 0) & (intervals.estimate < ceiling)
    mean = np.where(inside, intervals.estimate, np.nan)
    room = 1 - mean / ceiling
    margin = (intervals.conf_high - mean) / (mean * room)
    with np.errstate(over="ignore", divide="ignore"):
        low, high = (1 / (room / mean * np.exp(side) + 1 / ceiling) for side in (margin, -margin))
    return replace(
        intervals,
        conf_low=np.where(inside, low, intervals.conf_low),
        conf_high=np.where(inside, high, intervals.conf_high),
    )


def effect_intervals(
    means: Estimates, pairs: MeanPairs, link: Link, level: float, curves: list[IntArray]
) -> tuple[Intervals, FloatArray]:
    """The intervals of g(μ₁) - g(μ₂) by the delta method, taken back to the effect's scale.

    The effects on each of the `curves` get a band that holds at all of them at once. Each effect's
    critical value is returned too.
    """
    linked, slopes = link.linked(means.flat[pairs.sides], means.event_counts(pairs.sides))
    difference = linked[0] - linked[1]
    gradient = pairs.contrasts(slopes)
    error = _errors(difference, means.uncertainty.variance(gradient, delta=link.nonlinear))
    exact = pairs.trivial & ~np.isnan(difference)
    error[exact] = 0.0
    df = means.uncertainty.df(pairs.contrasts())

    critical = critical_value(level, df)
    for curve in curves:
        uncertain = curve[(error[curve] > 0) & (df[curve] > 0)]
        if len(uncertain) > 1:
            covariance = means.uncertainty.covariance(gradient[uncertain])
            band = band_critical_value(covariance, df[uncertain].min(), level)
            critical[uncertain] = np.maximum(band, critical[uncertain])

    margin = np.where(exact, 0.0, critical * error)
    low, high = link.to_interval(difference - margin, difference + margin)
    p_value = p_values(t_values(difference, error), np.where(exact, np.inf, df))
    return Intervals(link.to_effect(difference), error, df, p_value, low, high), critical


def _errors(estimate: FloatArray, variance: FloatArray) -> FloatArray:
    """An estimate that is missing has no error either."""
    return np.where(np.isnan(estimate), np.nan, np.sqrt(variance))
