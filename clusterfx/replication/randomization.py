"""Randomization tests, on a fit's own estimator, blocks and clusters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, Seed, check_choice, check_number, listing
from clusterfx.inference.inversion import RandomizationDistribution
from clusterfx.notes import Reporting
from clusterfx.numerics.arrays import IntArray, chunks
from clusterfx.protocol import EffectToTest, Estimates, JointEffects, SharpNull, TrialAnalysis
from clusterfx.replication import checks, replicates
from clusterfx.replication.assignments import Assignments
from clusterfx.results.display.frame import tidy
from clusterfx.results.results import Results
from clusterfx.results.rows import EffectRows

_EVERYONE = "treatment changes everyone's outcome by exactly {}"
_SPILLOVER = "one arm against the other changes each {} person's outcome by exactly {{}}"
_UPTAKE = "the offer acts only through uptake, which changes everyone's outcome by exactly {}"
_NULLS = {
    "ate": _EVERYONE,
    "ate_poststratified": _EVERYONE,
    "direct": "in that arm, own treatment changes everyone's outcome by exactly {}",
    "indirect": _SPILLOVER.format("untreated"),
    "indirect_treated": _SPILLOVER.format("treated"),
    "overall": "one arm against the other changes each cluster's mean by exactly {}",
    "complier_ate": _UPTAKE,
    "complier_direct": "in that arm, " + _UPTAKE,
}


class _RowTest(NamedTuple):
    """One row's columns, by default those of a row that has no test."""

    statistic: float = np.nan
    p_value: float = np.nan
    conf_low: float = np.nan
    conf_high: float = np.nan
    assignments: int = 0
    exact: bool = False


def randomization_test(
    fit: Results,
    *,
    null: float = 0,
    statistic: str = "t",
    reps: int = 9999,
    seed: Seed = None,
    n_jobs: int = 1,
) -> pd.DataFrame:
    """Test a trial's effects by redrawing its assignment, and invert the tests for intervals.

    Each assignment keeps the numbers in every block and arm, and y - null · z is analysed afresh.
    The p-value is the share of assignments with a statistic T as far from 0 as the
    observed one. It is exact if the effect is `null` for everyone. With ``statistic="t"`` it also
    holds in large samples for an average effect.

    Parameters
    ----------
    fit : Results
        Of a ``blocked``, ``cre_pps`` or ``two_stage`` trial. Its level is the intervals'.
    null : float
        The effect to test.
    statistic : {"t", "difference"}
        T is the estimate less `null`, over its standard error or not.
    reps : int
        How many assignments to draw. If there are no more than that, all are enumerated.
    seed : int or numpy.random.Generator, optional
    n_jobs : int
        How many processes to use; -1 for all. It changes no number.

    Returns
    -------
    DataFrame
        The key columns of ``effects()``, then ``estimate, statistic, p_value, conf_low,
        conf_high, assignments, exact``. It prints the null that each row tests, which is also in
        ``attrs["nulls"]``. Effects that have no test, such as ``total``, are left out.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> fit = cfx.datasets.blocked_trial(3, clusters=4, seed=1).fit()
    >>> cfx.randomization_test(fit)[["assignments", "exact"]].values.tolist()
    [[216, True]]
    """
    if not isinstance(fit, Results):
        raise ClusterfxError("randomization_test takes the result of cfx.fit.")
    analysis = fit._tables.analysis
    if not isinstance(analysis, TrialAnalysis):
        raise ClusterfxError(
            "An observational study has no randomization to redraw. For intervals that don't "
            "rest on the sandwich, use cfx.bootstrap."
        )
    check_choice("statistic", statistic, ("t", "difference"))
    tester = _Tester(
        null=check_number("null", null),
        reps=replicates.check_reps(reps),
        n_jobs=replicates.check_jobs(n_jobs),
        studentized=statistic == "t",
        level=fit._level,
    )
    means = fit._tables.default
    shown = fit._tables.shown
    has_null = np.isin(shown.effect, list(_NULLS))
    rows = shown[has_null]

    tests = [_RowTest()] * len(rows)
    effects = list(_effects_to_test(analysis, means, rows))
    for (places, effect), stream in zip(effects, replicates.streams(seed, len(effects))):
        rng = np.random.default_rng(stream)
        for sharp_null in analysis.trial.sharp_nulls(effect, rng):
            for row, test in zip(sharp_null.rows, tester.test(sharp_null, rng)):
                tests[places[row]] = test

    estimate = means.flat[rows.pairs.first] - means.flat[rows.pairs.second]
    columns = pd.DataFrame(tests, columns=_RowTest._fields)
    table = tidy({**rows.keys, "estimate": estimate, **columns})
    table.attrs = _described(rows, tester.null, sorted(set(shown.effect[~has_null])))
    with Reporting() as notes:
        checks.note_no_test(rows, table["p_value"].isna().to_numpy(), notes)
        width = (table["conf_high"] - table["conf_low"]).to_numpy()
        checks.note_unbounded(rows, np.isinf(width), notes)
    return table


def _effects_to_test(
    analysis: TrialAnalysis, means: Estimates, rows: EffectRows
) -> Iterator[tuple[IntArray, EffectToTest]]:
    """Each set of rows that differ only in their population, and so can share their draws."""
    _, _, arm_places, coverages = np.unravel_index(rows.pairs.sides, means.values.shape)
    arms = np.array(means.arms)[arm_places]  # (2, rows), as are the coverages
    _, kind = np.unique(np.vstack([arms, coverages, rows.complier]), axis=1, return_inverse=True)
    kind = kind.ravel()
    for this_kind in pd.unique(kind):
        places = np.flatnonzero(kind == this_kind)
        first = places[0]
        uptake = None
        if analysis.uptake is not None and rows.complier[first]:
            uptake = analysis.arrange(analysis.uptake.column)
        effect = EffectToTest(
            arms=tuple(arms[:, first].tolist()),
            coverages=tuple(coverages[:, first].tolist()),
            populations=rows.population[places].tolist(),
            contrasts=rows.pairs[places].in_one_outcome(means.values[0].size).contrasts(),
            uptake=uptake,
        )
        yield places, effect


@dataclass(frozen=True)
class _Tester:
    null: float
    reps: int
    n_jobs: int
    studentized: bool
    level: float

    def test(self, sharp_null: SharpNull, rng: np.random.Generator) -> Iterator[_RowTest]:
        """One test for each of its rows."""
        assignments = Assignments(sharp_null)
        exact = assignments.count <= self.reps
        estimates, covariance = self._reanalyse(sharp_null, assignments, exact, rng)
        for row in range(len(sharp_null.rows)):
            effects = JointEffects(estimates[:, row], covariance[:, row])
            distribution = RandomizationDistribution(effects, self.studentized, exact)
            if not distribution.testable:
                yield _RowTest()
                continue
            observed = distribution.statistics(self.null)[0]
            p_value = distribution.p_value(self.null)
            low, high = distribution.interval(self.level)
            yield _RowTest(observed, p_value, low, high, distribution.assignments, exact)

    def _reanalyse(
        self, sharp_null: SharpNull, assignments: Assignments, exact: bool, rng: np.random.Generator
    ) -> JointEffects:
        """Under the observed assignment, and then under the others."""
        draws = int(min(assignments.count, self.reps))
        # The batches' sizes decide the seeded draws, so they must stay as they are.
        batches = list(chunks(draws, max(len(assignments.observed), 4_000), 400_000))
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


def _described(rows: EffectRows, null: float, untested: list[str]) -> dict[str, object]:
    """The table's attrs, which it prints below itself."""
    nulls = {name: _NULLS[name].format(f"{null:g}") for name in rows.effect}
    remarks = [f"Null for {name}: {words}." for name, words in nulls.items()]
    if untested:
        remarks.append(f"There is no randomization test of {listing(untested)}.")
    return {"nulls": nulls, "remarks": remarks, "scale": "difference"}
