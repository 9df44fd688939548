"""Randomization tests, on a fit's own estimator, blocks and clusters."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, check_choice, check_number, listing
from clusterfx.notes import Kind, Notes, warn
from clusterfx.numerics.arrays import IntArray, chunks
from clusterfx.protocol import Compared, Estimates, Pair, SharpNull
from clusterfx.replication import replicates
from clusterfx.replication.assignments import Assignments
from clusterfx.replication.inversion import Distribution
from clusterfx.results.display.frame import Table, tidy
from clusterfx.results.results import Results
from clusterfx.results.rows import Rows, row_names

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
_COLUMNS = ["statistic", "p_value", "conf_low", "conf_high", "assignments", "exact"]


def randomization_test(
    fit: Results,
    *,
    null: float = 0,
    statistic: str = "t",
    reps: int = 9999,
    seed: Any = None,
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
    if (trial := fit._tables.analysis.trial) is None:
        raise ClusterfxError(
            "An observational study has no randomization to redraw. For intervals that don't "
            "rest on the sandwich, use cfx.bootstrap."
        )
    check_choice("statistic", statistic, ("t", "difference"))
    null, reps = check_number("null", null), replicates.check_reps(reps)
    n_jobs, notes, shown = replicates.check_jobs(n_jobs), Notes(), fit._tables.shown
    rows = shown[tested := np.isin(shown.effect, list(_NULLS))]
    records, groups = [(*[np.nan] * 4, 0, False)] * len(rows), [*_groups(rows, fit._tables.default)]
    for (places, compared), stream in zip(groups, replicates.streams(seed, len(groups))):
        rng = np.random.default_rng(stream)
        for hypothesis in trial.sharp_nulls(compared, rng):
            pair, exact = _reanalyse(hypothesis, reps, rng, n_jobs)
            for i, row in enumerate(hypothesis.rows):
                found = Distribution(Pair(*(p[:, i] for p in pair)), statistic == "t", exact)
                if found.testable:
                    test = found.statistics(null)[0], found.p_value(null)
                    records[places[row]] = (*test, *found.interval(fit._level), found.count, exact)
    means = fit._tables.default.values.ravel()
    columns = dict(pd.DataFrame(records, columns=_COLUMNS).items())
    table = tidy(rows.keys() | {"estimate": means[rows.first] - means[rows.second]} | columns)
    _explain(table, null, sorted(set(shown.effect[~tested])), notes)
    warn(notes.urgent)
    return table


def _groups(rows: Rows, means: Estimates) -> Iterator[tuple[IntArray, Compared]]:
    """The rows that differ only in their population, and so share their draws."""
    sides = (np.unravel_index(side, means.values.shape) for side in (rows.first, rows.second))
    keys = np.array([rows.complier, *(axis for side in sides for axis in side[2:])]).T
    for key in dict.fromkeys(map(tuple, keys.tolist())):
        own = rows[places := np.flatnonzero((keys == key).all(axis=1))]
        arms, contrasts = (
            (means.arms[key[1]], means.arms[key[3]]),
            own.of_offer(means.values[0].size),
        )
        yield places, Compared(arms, (key[2], key[4]), [*own.population], contrasts, bool(key[0]))


def _reanalyse(
    null: SharpNull, reps: int, rng: np.random.Generator, n_jobs: int
) -> tuple[Pair, bool]:
    """The observed assignment and then the others, and whether those are all there are."""
    assignments = Assignments(null)
    exact, units = assignments.count <= reps, len(assignments.observed)
    parts = [*chunks(int(min(assignments.count, reps)), max(units, 4_000), 400_000)]
    tasks = [
        (range(part.start, part.stop), None if exact else stream)
        for part, stream in zip(parts, replicates.streams(rng, len(parts)))
    ]
    work = partial(_analyse, null, assignments)
    found = replicates.in_parallel(work, tasks, n_jobs, "Redrawing")
    return Pair(*map(np.concatenate, zip(null.analyse(assignments.observed[None]), *found))), exact


def _analyse(null: SharpNull, assignments: Assignments, task: tuple[range, Any]) -> Pair:
    numbers, stream = task
    if stream is None:
        return null.analyse(assignments.numbered(numbers))
    return null.analyse(assignments.random(len(numbers), np.random.default_rng(stream)))


def _explain(table: Table, null: float, untested: list[str], notes: Notes) -> None:
    names = np.array(row_names(table))
    if (lacking := table["p_value"].isna()).any():
        notes.add(
            Kind.SUPPORT,
            f"There is no test of {listing(names[lacking], 3)}: the data are too few for an "
            'estimate, or for the error that statistic="t" needs.',
            urgent=True,
        )
    if (unbounded := np.isinf(table["conf_high"] - table["conf_low"])).any():
        notes.add(
            Kind.SUPPORT,
            f"The interval of {listing(names[unbounded], 3)} is unbounded: the assignments are too "
            "few, or the first stage too weak, to reject even a huge effect at this level.",
            urgent=True,
        )
    nulls = {name: _NULLS[name].format(f"{null:g}") for name in table["effect"].unique()}
    remarks = [f"Null for {name}: {words}." for name, words in nulls.items()]
    remarks += [f"There is no randomization test of {listing(untested)}."] * bool(untested)
    table.attrs = {"nulls": nulls, "remarks": remarks, "scale": "difference"}
