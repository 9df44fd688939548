"""People's events and the time that they were followed, behind a rate, risk or restricted mean."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.outcomes import Measure
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, totals
from clusterfx.numerics.person_time import Widening
from clusterfx.numerics.survival import KaplanMeier


class Units(NamedTuple):
    """How a design counts a study's rows. A row with a weight of 0 is left out."""

    clusters: Labels | None
    equal_clusters: bool = False  # whether each cluster counts alike, or else each row
    weights: FloatArray | None = None


@dataclass(frozen=True)
class FollowUp:
    """A value for each of the data's rows: NaN, or the code -1, where it has no outcome.

    `arms` are the groups that each have a curve of their own, and a line in the summary. In a
    two-stage trial those are each arm's untreated and treated. The design sets them.
    """

    measure: Measure
    events: FloatArray
    time: FloatArray
    horizon: float  # infinite for a rate
    within: Labels | None
    arms: Labels | None = None
    widening: Widening | None = None  # of a rate's intervals, where person-time is very uneven

    @property
    def is_rate(self) -> bool:
        return self.measure is Measure.RATE

    def events_that_count(self) -> FloatArray:
        """Those up to the horizon."""
        return self.events if self.is_rate else self.events * (self.time <= self.horizon)

    def without(self, rows: BoolArray) -> "FollowUp":
        """With those rows in no arm."""
        assert self.arms is not None
        return replace(self, arms=replace(self.arms, codes=np.where(rows, -1, self.arms.codes)))

    def counts(self) -> dict[str, FloatArray]:
        """What a summary says of each arm. Someone whose event is at the horizon was at risk."""
        arms = self.arms
        assert arms is not None
        counted = arms.codes >= 0

        def total(values: FloatArray | BoolArray) -> FloatArray:
            return totals(arms.codes[counted], values[counted], len(arms))

        events = total(self.events_that_count())
        if self.is_rate:
            return {"rows": total(counted), "events": events, "person-time": total(self.time)}
        at_risk = self.time >= self.horizon
        return {
            "people": total(counted),
            "events": events,
            "censored": total(~at_risk & (self.events == 0)),
            "at risk": total(at_risk),
        }

    def curves(self, rows: BoolArray | slice, cell: IntArray, cells: int) -> KaplanMeier:
        """One for each `cell` of these rows."""
        return KaplanMeier(self.time[rows], self.events[rows] == 1, cell, cells, self.horizon)

    def pseudo_values(self, curves: KaplanMeier) -> FloatArray:
        return curves.risk() if self.measure is Measure.RISK else curves.restricted_mean()

    def ignoring_treatment(self) -> FloatArray:
        """An outcome that doesn't depend on the assignment, for a randomization test.

        It is the pseudo-value from one curve for all arms, or events - r · time at the one rate r.
        """
        rows = ~np.isnan(self.time)
        outcome = np.full(len(rows), np.nan)
        if self.is_rate:
            rate = self.events[rows].sum() / self.time[rows].sum()
            outcome[rows] = self.events[rows] - rate * self.time[rows]
        elif self.within is None:
            everyone = np.zeros(np.count_nonzero(rows), dtype=int)
            outcome[rows] = self.pseudo_values(self.curves(rows, everyone, 1))
        else:
            curves = self.curves(rows, self.within.codes[rows], len(self.within))
            outcome[rows] = self.pseudo_values(curves)
        return outcome
