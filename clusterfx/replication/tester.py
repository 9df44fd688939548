"""The test of one sharp null: its assignments, their analyses, and each row's result."""

import time
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from clusterfx.inference.inversion import RandomizationDistribution
from clusterfx.inference.multiplicity import step_down
from clusterfx.numerics.arrays import chunks
from clusterfx.protocol import JointEffects, SharpNull
from clusterfx.replication import replicates
from clusterfx.replication.assignments import Assignments

_TRIAL_SECONDS = 0.1  # that are spent on foreseeing a run's time
# These set the batches' sizes, which decide the seeded draws. So they must stay as they are.
_BATCH_VALUES = 400_000
_LEAST_UNITS = 4_000


class RowTest(NamedTuple):
    """One row's columns, by default those of a row that has no test."""

    statistic: float = np.nan
    p_value: float = np.nan
    conf_low: float = np.nan
    conf_high: float = np.nan
    assignments: int = 0
    exact: bool = False
    p_adjusted: float = np.nan


@dataclass(frozen=True)
class Tester:
    null: float
    reps: int
    n_jobs: int
    studentized: bool
    level: float
    side: int  # 1 for "greater", -1 for "less", and 0 for both
    adjusts: bool = False  # whether a null's rows are a family

    def seconds(self, sharp_null: SharpNull, negligible: float = 0.0) -> float:
        """How long its test will take, by timing a few analyses of the observed assignment.

        One is enough if even that many times its time is `negligible`.
        """
        import joblib

        assignments = Assignments(sharp_null)
        draws = min(assignments.count, self.reps) / joblib.effective_n_jobs(self.n_jobs)
        each = _seconds_each(sharp_null, 1)
        if draws * each > negligible and each < _TRIAL_SECONDS:
            most = _BATCH_VALUES // max(len(assignments.observed), _LEAST_UNITS)
            each = _seconds_each(sharp_null, max(min(int(_TRIAL_SECONDS / each), most), 1))
        return draws * each

    def test(
        self, sharp_null: SharpNull, on_compliers: bool, rng: np.random.Generator
    ) -> list[RowTest]:
        """One test for each of its rows."""
        assignments = Assignments(sharp_null)
        exact = assignments.count <= self.reps
        estimates, covariance = self._reanalyse(sharp_null, assignments, exact, rng)
        tests = [RowTest()] * len(sharp_null.rows)
        tails = {}
        for row in range(len(tests)):
            effects = JointEffects(estimates[:, row], covariance[:, row])
            distribution = RandomizationDistribution(effects, self.studentized, exact, self.side)
            if distribution.testable:
                tests[row] = self._test_row(distribution, on_compliers, exact)
                if self.adjusts:
                    tails[row] = distribution.tail(self.null)
        if tails:
            extremes, observed = map(np.array, zip(*tails.values()))
            for row, adjusted in zip(tails, step_down(extremes, observed)):
                tests[row] = tests[row]._replace(p_adjusted=max(adjusted, tests[row].p_value))
        return tests

    def _test_row(
        self, distribution: RandomizationDistribution, on_compliers: bool, exact: bool
    ) -> RowTest:
        """An interval that excludes nothing has no significance."""
        observed = distribution.statistics(self.null)[0]
        p_value = distribution.p_value(self.null)
        low, high = distribution.interval(self.level)
        if on_compliers and np.isinf([low, high]).all():
            p_value = max(p_value, distribution.p_value_of_dose())
        return RowTest(observed, p_value, low, high, distribution.assignments, exact)

    def _reanalyse(
        self, sharp_null: SharpNull, assignments: Assignments, exact: bool, rng: np.random.Generator
    ) -> JointEffects:
        """Under the observed assignment, and then under the others."""
        draws = int(min(assignments.count, self.reps))
        batches = list(chunks(draws, max(len(assignments.observed), _LEAST_UNITS), _BATCH_VALUES))
        tasks = [
            (range(batch.start, batch.stop), None if exact else stream)
            for batch, stream in zip(batches, replicates.streams(rng, len(batches)))
        ]
        work = partial(_analyse_batch, sharp_null, assignments)
        others = replicates.in_parallel(work, tasks, self.n_jobs, "Redrawing")
        parts = [sharp_null.analyse(assignments.observed[None]), *others]
        return JointEffects(
            np.concatenate([part.estimates for part in parts]),
            np.concatenate([part.covariance for part in parts]),
        )


def _seconds_each(sharp_null: SharpNull, copies: int) -> float:
    start = time.perf_counter()
    sharp_null.analyse(np.tile(sharp_null.units.arm, (copies, 1)))
    return (time.perf_counter() - start) / copies


def _analyse_batch(
    sharp_null: SharpNull,
    assignments: Assignments,
    task: tuple[range, np.random.SeedSequence | None],
) -> JointEffects:
    """The assignments with these numbers, or with a stream as many random ones."""
    numbers, stream = task
    if stream is None:
        return sharp_null.analyse(assignments.numbered(numbers))
    return sharp_null.analyse(assignments.random(len(numbers), np.random.default_rng(stream)))
