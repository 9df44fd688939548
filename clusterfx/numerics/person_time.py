"""What it costs a rate's interval that a few units hold much of the person-time.

A design's variance takes its units to count as their rows do. But a rate is a mean weighted by
time, so a unit with much of that pulls the rate towards itself, and hides its own residual. With
h_i its share of an arm's weighted time, and v_i the variance of its weighted events, the squared
residuals have on average only the share

    κ = Σ v_i (1 - 2 h_i) / Σ v_i + Σ h_i²

of the true variance, and Satterthwaite's ν = (Σ v_i)² / Σ v_i² units bear them. The working
variance is Poisson's, with true rates that differ between units by `RATE_CV`. It is compared with
the same study in which all rows are followed equally long.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import FloatArray, IntArray, divide, totals

RATE_CV = 0.5
_MATERIAL = 1.1  # the factor by which an interval must widen, for it to be corrected
_NEGLIGIBLE_SHARE = 0.002  # of an arm's time, in any one unit


class Widening(NamedTuple):
    """For each population: what multiplies a variance, what multiplies df, and their ceiling."""

    variance: FloatArray
    df: FloatArray
    most_df: FloatArray


class UnitTotals(NamedTuple):
    """Each unit's totals over its rows, for their weights w and times t."""

    cell: IntArray  # its population · arms + its arm
    time: FloatArray  # Σ w t
    weight: FloatArray  # Σ w
    poisson_time: FloatArray  # Σ w² t
    poisson_weight: FloatArray  # Σ w²


def widening(units: UnitTotals, events: FloatArray) -> Widening:
    """`events` are the weighted totals, (populations, arms). The worst arm decides."""
    populations = len(events)
    unchanged = Widening(np.ones(populations), np.ones(populations), np.full(populations, np.inf))
    time = totals(units.cell, units.time, events.size)
    if units.time.max() < _NEGLIGIBLE_SHARE * time[time > 0].min():
        return unchanged
    rate = divide(events.ravel(), time)
    mean_time = divide(time, totals(units.cell, units.weight, events.size))[units.cell]
    kept, df = _kept_and_df(units.cell, units.time, units.poisson_time, rate)
    kept_if_even, df_if_even = _kept_and_df(
        units.cell, mean_time * units.weight, mean_time * units.poisson_weight, rate
    )
    variance = np.maximum(divide(kept_if_even, kept, 1.0), 1).reshape(events.shape).max(axis=1)
    df_share = np.minimum(divide(df, df_if_even, 1.0), 1).reshape(events.shape).min(axis=1)

    usual_df = np.maximum(np.maximum(df_if_even - 1, 0).reshape(events.shape).sum(axis=1), 1)
    fewer_df = np.maximum(usual_df * df_share, 1)
    wider = np.sqrt(variance) * special.stdtrit(fewer_df, 0.975) / special.stdtrit(usual_df, 0.975)
    corrected = Widening(variance, df_share, fewer_df)
    return Widening(*np.where(wider > _MATERIAL, corrected, unchanged))


def _kept_and_df(
    cell: IntArray, time: FloatArray, poisson_time: FloatArray, rate: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """κ and ν of each cell. v is in units of the rate."""
    cells = len(rate)
    h = divide(time, totals(cell, time, cells)[cell])
    v = poisson_time + RATE_CV**2 * rate[cell] * time**2
    total = totals(cell, v, cells)
    kept = divide(totals(cell, v * (1 - 2 * h), cells), total) + totals(cell, h**2, cells)
    return np.where(kept > 1e-9, kept, 0), divide(total**2, totals(cell, v**2, cells))
