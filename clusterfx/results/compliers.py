"""Complier effects in tables and tests, so that each has one interval and one p-value."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from clusterfx.inference.compliers import Fieller, fieller
from clusterfx.inference.intervals import Intervals, critical_value, t_of_p_value
from clusterfx.inference.wald import WaldTest
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, IntArray
from clusterfx.protocol import Contrasts, Estimates, JointEstimates
from clusterfx.protocol.uncertainty import each_row, involves
from clusterfx.results import checks
from clusterfx.results.rows import EffectRows


def use_fieller(
    joint: JointEstimates,
    rows: EffectRows,
    intervals: Intervals,
    critical: FloatArray,
    per: float,
    notes: Notes,
) -> None:
    """Overwrite the complier rows' limits and p-values in `intervals`."""
    known = rows.complier & ~np.isnan(intervals.estimate)
    found = fieller(joint, rows.pairs[known], critical[known], intervals.df[known])
    intervals.conf_low[known] = per * found.low
    intervals.conf_high[known] = per * found.high
    intervals.p_value[known] = found.p_value
    checks.note_weak_first_stage(rows[known], found, notes)
    checks.note_no_compliers(rows[rows.complier & ~known], notes)


def with_complier_statistics(table: pd.DataFrame, statistics: FloatArray) -> FloatArray:
    """A complier effect's t is the one that has its p-value, and not estimate over error."""
    size = t_of_p_value(table["p_value"].to_numpy(), table["df"].to_numpy(), statistics)
    return np.where(on_compliers(table), np.sign(table["estimate"]) * size, statistics)


def on_compliers(table: pd.DataFrame) -> pd.Series:
    return table["effect"].astype(str).str.startswith("complier")


@dataclass(frozen=True)
class ComplierTests:
    """Corrects the delta method's tests of hypotheses `weights @ the effects in rows = values`.

    One that is about a single complier effect gets Fieller's test and interval. Any other is no
    more significant than its weakest first stage allows, and is unbounded if one of its effects is.
    """

    joint: JointEstimates
    means: Estimates
    rows: EffectRows
    level: float
    notes: Notes

    def each(self, weights: Contrasts, values: FloatArray, tests: Intervals) -> None:
        """Overwrite the limits and p-values in `tests`."""
        chosen = involves(weights, self.rows.complier) & ~np.isnan(tests.p_value)
        for number, own in each_row(weights, chosen):
            if np.count_nonzero(own) == 1:
                low, high, p_value = self._of_one_effect(own, values[number])
            else:
                found = self._fieller(np.flatnonzero(own * self.rows.complier))
                p_value = max(tests.p_value[number], found.least_p_value.max())
                low, high = tests.conf_low[number], tests.conf_high[number]
                if found.unbounded.any():
                    low, high = -np.inf, np.inf
            tests.conf_low[number], tests.conf_high[number] = low, high
            tests.p_value[number] = p_value

    def jointly(self, weights: Contrasts, values: FloatArray, test: WaldTest) -> WaldTest:
        """Where the p-value changes, the statistic becomes the one that has it."""
        involved = np.isin(np.arange(len(self.rows)), weights.indices)
        compliers = np.flatnonzero(involved & self.rows.complier)
        if not len(compliers) or np.isnan(test.p_value):
            return test
        if involved.sum() == 1:
            _, _, p_value = self._of_one_effect(weights[[0]].toarray()[0], values[0])
            t = t_of_p_value(np.array(p_value), np.array(test.df_denom), np.sqrt(test.statistic))
            statistic = t**2
        elif (p_value := self._fieller(compliers).least_p_value.max()) > test.p_value:
            statistic = special.fdtri(test.df_num, test.df_denom, 1 - p_value)
        else:
            return test
        return replace(test, statistic=float(statistic), p_value=float(p_value))

    def _of_one_effect(self, weights: FloatArray, value: float) -> tuple[float, float, float]:
        """The limits of weight · θ, and the p-value."""
        row = np.flatnonzero(weights)
        (weight,) = weights[row]
        found = self._fieller(row, null=value / weight)
        limits = weight * np.append(found.low, found.high)
        return limits.min(), limits.max(), found.p_value.item()

    def _fieller(self, rows: IntArray, null: float = 0.0) -> Fieller:
        pairs = self.rows.pairs[rows]
        df = self.means.uncertainty.df(pairs.contrasts())
        found = fieller(self.joint, pairs, critical_value(self.level, df), df, null)
        checks.note_weak_first_stage(self.rows[rows], found, self.notes)
        return found
