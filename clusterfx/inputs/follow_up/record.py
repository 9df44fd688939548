"""People's events and the time that they were followed, behind a rate, risk or restricted mean."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.outcomes import Measure
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, renumber, totals
from clusterfx.numerics.person_time import Widening
from clusterfx.numerics.survival import KaplanMeier


class Units(NamedTuple):
    """How a design counts a study's rows. A row with a weight of 0 is left out."""

    clusters: Labels | None
    equal_clusters: bool = False  # whether each cluster counts alike, or else each row
    weights: FloatArray | None = None
    strata: Labels | None = None  # or blocks
    coverages: Sequence[Hashable] | None = None  # what each arm is called in a table of effects
    coverage_varies: bool = False  # between the clusters of an arm, and not by design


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
    is_within_uptake: bool = False  # whether those levels follow the assignment
    arms: Labels | None = None
    widening: Widening | None = None  # of a rate's intervals, where person-time is very uneven

    @property
    def is_rate(self) -> bool:
        return self.measure is Measure.RATE

    @property
    def ceiling(self) -> float:
        """The most that a true mean can be."""
        return 1.0 if self.measure is Measure.RISK else self.horizon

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

    def curves(
        self, rows: BoolArray | slice, cell: IntArray, cells: int, weights: FloatArray | None = None
    ) -> KaplanMeier:
        """One for each `cell` of these rows."""
        return KaplanMeier(
            self.time[rows], self.events[rows] == 1, cell, cells, self.horizon, weights
        )

    def pseudo_values(self, curves: KaplanMeier) -> FloatArray:
        return curves.risk() if self.measure is Measure.RISK else curves.restricted_mean()

    def pooled(self, cell: IntArray, weights: FloatArray, rows: IntArray) -> FloatArray:
        """An outcome for these `rows` in which each `cell` has one curve, or one rate r.

        It is the pseudo-value, or events - r · time. If the cells don't depend on the assignment,
        neither does this, as a randomization test needs.
        """
        if self.within is not None:
            cell = cell * len(self.within) + self.within.codes[rows]
        cell, used = renumber(cell, int(cell.max()) + 1)
        if not self.is_rate:
            return self.pseudo_values(self.curves(rows, cell, len(used), weights))
        events, time = self.events[rows], self.time[rows]
        rate = totals(cell, weights * events, len(used)) / totals(cell, weights * time, len(used))
        return events - rate[cell] * time
