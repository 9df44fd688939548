"""Kaplan and Meier's curve in each of many cells at once, and each person's pseudo-value."""

from functools import cached_property

import numpy as np

from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    divide,
    narrow,
    totals,
)


class KaplanMeier:
    """S(s) = Π_{t ≤ s} (1 - d_t / n_t) up to the horizon τ, for d_t events among n_t at risk.

    A person's pseudo-value is their cell's estimate plus n times their influence on it (Andersen,
    Klein and Rosthøj 2003; Parner, Andersen and Overgaard 2023). A cell's values therefore average
    to its estimate, and their spread gives Greenwood's error.

    With `weights`, all those counts are totals of them, and the values' weighted mean is the
    estimate.

    A *step* is a time at which someone leaves a cell, by an event or by censoring. Arrays over the
    steps are sorted by cell, and then by time.
    """

    def __init__(
        self,
        time: FloatArray,
        event: BoolArray,
        cell: IntArray,
        cells: int,
        horizon: float,
        weights: FloatArray | None = None,
    ) -> None:
        self._cell = cell
        self._horizon = horizon
        self._people = totals(cell, weights, cells)

        leavers = np.flatnonzero((time < horizon) | (event & (time == horizon)))
        cell = narrow(cell, cells)
        leavers = leavers.take(np.argsort(time.take(leavers)))
        leavers = leavers.take(np.argsort(cell.take(leavers), kind="stable"))
        their_time = time.take(leavers)
        their_cell = cell.take(leavers)
        starts_step = np.ones(len(leavers), dtype=bool)
        starts_step[1:] = (their_time[1:] != their_time[:-1]) | (their_cell[1:] != their_cell[:-1])
        self._leavers = leavers
        self._their_step = np.cumsum(starts_step) - 1
        self._their_event = event[leavers]

        self._step_time = their_time[starts_step]
        self._first_step = np.searchsorted(their_cell[starts_step], np.arange(cells + 1))
        steps = len(self._step_time)
        their_weights = 1.0 if weights is None else weights.take(leavers)
        self._leaving = totals(
            self._their_step, np.broadcast_to(their_weights, len(leavers)), steps
        )
        self._events = totals(self._their_step, their_weights * self._their_event, steps)
        left_before = self._running_total(self._leaving) - self._leaving
        self._at_risk = self._by_step(self._people) - left_before

    def risk(self) -> FloatArray:
        """Each person's pseudo-value of the chance of the event by τ:

        1 - S(τ) + n S(τ) Σ_t [1(their event is at t) - 1(at risk at t) d_t/n_t] / (n_t - d_t)
        """
        log_survival = self._cell_total(self._log_factors)
        survival = np.exp(log_survival) * (self._cell_total(self._all_fall) == 0)
        return self._pseudo_values(1 - survival, self._by_step(survival))

    def restricted_mean(self) -> FloatArray:
        """The same of the mean time free of the event until τ. With A(t) the area ∫_t^τ S:

        A(0) - n Σ_t A(t) [1(their event is at t) - 1(at risk at t) d_t/n_t] / (n_t - d_t)
        """
        survival = np.exp(self._running_total(self._log_factors)) * ~self._all_fall
        next_time = np.roll(self._step_time, -1)
        next_time[self._first_step[self._first_step > 0] - 1] = self._horizon  # each cell's last
        width = next_time - self._step_time
        area = survival * width
        area_after = self._by_step(self._cell_total(area)) - self._running_total(area) + area
        time_lost = self._cell_total(width - area)
        return self._pseudo_values(self._horizon - time_lost, -area_after)

    def excess(self, *, of_events: bool) -> FloatArray:
        """1 for each person who had the event, less their time's worth of their cell's events.

        Or the same of censoring. A group's sum is the log-rank test's observed less expected.
        """
        hazard = self._events / self._at_risk
        if not of_events:
            hazard = divide(self._leaving - self._events, self._survivors)
        excess = -self._cell_total(hazard)[self._cell]
        expected = self._running_total(hazard)[self._their_step]
        excess[self._leavers] = (self._their_event == of_events) - expected
        return excess

    @cached_property
    def _all_fall(self) -> BoolArray:
        """The steps at which everyone who is left has the event."""
        return self._at_risk - self._events <= 1e-10 * self._by_step(self._people)

    @cached_property
    def _survivors(self) -> FloatArray:
        """n_t - d_t."""
        return (self._at_risk - self._events) * ~self._all_fall

    @cached_property
    def _log_factors(self) -> FloatArray:
        """log(1 - d_t/n_t), but 0 where that is infinite."""
        return np.log1p(-self._events * ~self._all_fall / self._at_risk)

    def _pseudo_values(self, estimate: FloatArray, slope: FloatArray) -> FloatArray:
        """`estimate` is by cell, and `slope` is its derivative in each step's -log(1 - d_t/n_t)."""
        of_event = self._by_step(self._people) * divide(slope, self._survivors)
        of_being_at_risk = of_event * self._events / self._at_risk
        values = (estimate - self._cell_total(of_being_at_risk))[self._cell]
        if_censored = self._by_step(estimate) - self._running_total(of_being_at_risk)
        step = self._their_step
        values[self._leavers] = if_censored[step] + self._their_event * of_event[step]
        return values

    def _by_step(self, by_cell: FloatArray) -> FloatArray:
        return np.repeat(by_cell, np.diff(self._first_step))

    def _cell_total(self, by_step: FloatArray) -> FloatArray:
        sums = np.zeros(len(self._people))
        has_steps = np.diff(self._first_step) > 0
        sums[has_steps] = np.add.reduceat(by_step, self._first_step[:-1][has_steps], dtype=float)
        return sums

    def _running_total(self, by_step: FloatArray) -> FloatArray:
        """Over the cell's steps so far, this one included."""
        running = np.zeros(len(by_step) + 1)
        np.cumsum(by_step, out=running[1:])
        return running[1:] - self._by_step(running[self._first_step[:-1]])
