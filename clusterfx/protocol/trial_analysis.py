"""What the analyses of all randomized designs share."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.protocol.analysis import Analysis, Uptake
from clusterfx.protocol.estimates import Coverages, Estimates
from clusterfx.protocol.joint import JointMeans
from clusterfx.protocol.people import RowMap
from clusterfx.protocol.trial import Trial


class TrialAnalysis(Analysis):
    """One whose assignment can be redrawn. Its constructor prepares a trial, and calls `run`."""

    trial: Trial
    row_map: RowMap
    estimates: Estimates
    lacks_outcomes = False  # whether some who were randomized do
    uncounted = 0  # the rows that lack one, and were dropped for something else

    def run(
        self, trial: Trial, row_map: RowMap, uptake_name: str | None, uptake: FloatArray | None
    ) -> None:
        """Keep the trial and its estimates, whose notes become the fit's own."""
        self.trial = trial
        self.row_map = row_map
        if uptake_name is not None and uptake is not None:
            self.uptake = Uptake(uptake_name, uptake, self.with_outcomes([uptake])(self.alphas))
        estimates = self._estimate()
        self.notes.extend(estimates.notes)
        self.estimates = replace(estimates, notes=Notes())
        # The outcome may still be the caller's memory. It is copied now that the peak has passed.
        self.trial = replace(trial, outcome=np.require(trial.outcome, requirements="O"))

    def _estimate(self) -> Estimates:
        trial, follow_up = self.trial, self.follow_up
        if follow_up is None:
            return (
                self.uptake.joint.outcomes[0] if self.uptake else trial.estimate([trial.outcome])[0]
            )
        if follow_up.is_rate:
            return self.on_follow_up(trial.estimate_rates(self.arrange(follow_up.time)))
        events = self.arrange(follow_up.events_that_count())
        return self.on_follow_up(trial.estimate_censored(events))

    def leave_out_of_counts(self, people: BoolArray) -> None:
        """A summary's events and time are of those who enter the estimates."""
        if self.follow_up is not None:
            self.follow_up = self.follow_up.without(self.row_map.restore(people) == 1)

    def means(self, alphas: Coverages) -> Estimates:
        return self.estimates

    def with_outcomes(self, columns: Sequence[ArrayLike]) -> JointMeans:
        joint = self.trial.estimate_jointly([self.arrange(column) for column in columns])
        return lambda alphas: joint

    def arrange(self, column: ArrayLike) -> FloatArray:
        """A column of the data, laid out like the trial's outcome."""
        return self.row_map.arrange(column, observed=~np.isnan(self.trial.outcome))

    def first_stage(self) -> Self | None:
        """The same analysis with uptake as the outcome, if there is any."""
        if (uptake := self.uptake) is None:
            return None
        # That nobody takes what wasn't offered is by design, and no shortage of events.
        twin = self.of_column(uptake.column, replace(uptake.joint.outcomes[1], events=None))
        twin.outcome_range = uptake.range
        twin.outcome_name = uptake.name
        twin.formula = replace(self.formula, outcome=uptake.name)
        twin.formula_text = f"{uptake.name} ~{self.formula_text.partition('~')[2]}"
        return twin

    def of_column(self, column: FloatArray, estimates: Estimates | None = None) -> Self:
        """The same analysis of another column of the data, whose `estimates` may be known."""
        twin = copy.copy(self)
        twin.uptake = twin.follow_up = None
        twin.trial = replace(self.trial, outcome=self.arrange(column))
        twin.estimates = replace(estimates or twin._estimate(), notes=Notes())
        return twin
