"""Randomization tests, on a fit's own estimator, blocks and clusters."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, Seed, check_choice, check_number
from clusterfx.notes import Notes, Reporting, is_silent, warn
from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import TrialAnalysis
from clusterfx.replication import checks, remarks, replicates
from clusterfx.replication.plans import OutcomeToTest, PlannedTest, plan_apart, plan_together
from clusterfx.replication.tester import RowTest, Tester
from clusterfx.results.display.frame import tidy
from clusterfx.results.outcomes import Outcomes, stacked
from clusterfx.results.results import Results
from clusterfx.results.rows import EffectRows

LONG_RUN = 60  # seconds

_SIDES = {"two-sided": 0, "greater": 1, "less": -1}
_LIMITS = ["conf_low", "conf_high"]

_Value = TypeVar("_Value")


def randomization_test(
    fit: Results | Outcomes,
    *,
    null: float = 0,
    statistic: str = "t",
    alternative: str = "two-sided",
    reps: int = 9999,
    seed: Seed = None,
    n_jobs: int = 1,
    p_adjust: str | None = None,
) -> pd.DataFrame:
    """Test a trial's effects by redrawing its assignment, and invert the tests for intervals.

    Each assignment keeps the numbers in every block and arm, and y - null · z is analysed afresh.
    The p-value is the share of assignments with a statistic T as far from 0 as the
    observed one. It is exact if the effect is `null` for everyone. With ``statistic="t"`` it also
    holds in large samples for an average effect.

    Parameters
    ----------
    fit : Results or Outcomes
        Of a ``blocked``, ``cre_pps`` or ``two_stage`` trial. Its level is the intervals'.
    null : float
        The effect to test. For a rate, a risk or a restricted mean it must be 0.
    statistic : {"t", "difference", "residual"}
        T is the estimate less `null`, over its standard error or not. ``"residual"`` regresses
        y - null · z on the covariates and blocks once, without the treatment, and takes the t of
        the residuals (Rosenbaum 2002). It is exact too, and with covariates far quicker.
    alternative : {"two-sided", "greater", "less"}
        Whether the effect may be on either side of `null`, or only on one, as in SciPy. A
        one-sided test has a one-sided interval.
    reps : int
        How many assignments to draw. If there are no more than that, all are enumerated.
    seed : int or numpy.random.Generator, optional
    n_jobs : int
        How many processes to use; -1 for all. It changes no number.
    p_adjust : {"westfall_young"}, optional
        Adds ``p_adjusted``, by Westfall and Young's step-down on the largest t. Each effect's
        subgroups and outcomes are a family, and share their draws. Several outcomes always get it.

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
    if not isinstance(fit, Results | Outcomes):
        raise ClusterfxError("randomization_test takes the result of cfx.fit.")
    fits = list(fit.values()) if isinstance(fit, Outcomes) else [fit]
    each = [_outcome_to_test(own) for own in fits]
    check_choice("statistic", statistic, ("t", "difference", "residual"))
    check_choice("alternative", alternative, tuple(_SIDES))
    if p_adjust is not None:
        check_choice("p_adjust", p_adjust, ("westfall_young",))
    tester = Tester(
        null=check_number("null", null),
        reps=replicates.check_reps(reps),
        n_jobs=replicates.check_jobs(n_jobs),
        studentized=statistic != "difference",
        level=fit._level,
        side=_SIDES[alternative],
        adjusts=p_adjust is not None or isinstance(fit, Outcomes),
    )
    _require_testable(tester, each)
    plan = partial(plan_together, each) if tester.adjusts else partial(plan_apart, each[0])
    planned = plan(on_residuals=statistic == "residual", seed=seed)

    ignores_covariates = _ignoring_covariates(each, planned)
    with Reporting() as notes:  # which warns before the work begins
        for outcome, ignored in zip(each, _by_outcome(each, ignores_covariates)):
            checks.note_ignored_covariates(outcome.rows[np.array(ignored, dtype=bool)], notes)
        _note_time(tester, planned, partial(plan, on_residuals=True, seed=0), notes)

    notes_of = [Notes() for _ in each]
    tests = _by_outcome(each, _run(tester, each, planned))
    tables = [_table(*own, tester, statistic) for own in zip(each, tests, notes_of)]
    if isinstance(fit, Outcomes):
        warn(fit._merged(dict(zip(fit, notes_of))).urgent)
        table = stacked(dict(zip(fit, tables))).reset_index(drop=True)
    else:
        warn(notes_of[0].urgent)
        (table,) = tables

    nulls = remarks.nulls_of(each[0], tester.null)
    untested = sorted({*fits[0]._tables.shown.effect} - {*remarks.NULLS})
    unadjusted = list(itertools.compress(table["effect"], ignores_covariates))
    texts = remarks.of_tests(nulls, untested, alternative, unadjusted)
    texts += table.attrs.get("remarks", [])
    if tester.adjusts:
        texts.append(remarks.of_families(table, [one.places for one in planned]))
    table.attrs = {"nulls": nulls, "remarks": texts, "scale": "difference"}
    return table


def _run(
    tester: Tester, outcomes: list[OutcomeToTest], planned: list[PlannedTest]
) -> list[RowTest]:
    """A test for each row of all the outcomes."""
    tests = [RowTest()] * sum(len(outcome.rows) for outcome in outcomes)
    for one in planned:
        for place, test in zip(one.places, tester.test(one.sharp_null, one.on_compliers, one.rng)):
            tests[place] = test
    return tests


def _ignoring_covariates(outcomes: list[OutcomeToTest], planned: list[PlannedTest]) -> list[bool]:
    """For each row of all the outcomes, whether its test does."""
    ignores = np.zeros(sum(len(outcome.rows) for outcome in outcomes), dtype=bool)
    for one in planned:
        ignores[one.places] = one.sharp_null.ignores_covariates
    return ignores.tolist()


def _by_outcome(outcomes: list[OutcomeToTest], by_row: list[_Value]) -> list[list[_Value]]:
    values = iter(by_row)
    return [list(itertools.islice(values, len(outcome.rows))) for outcome in outcomes]


def _outcome_to_test(fit: Results) -> OutcomeToTest:
    tables = fit._tables
    if not isinstance(tables.analysis, TrialAnalysis):
        raise ClusterfxError(
            "An observational study has no randomization to redraw. For intervals that don't "
            "rest on the sandwich, use cfx.bootstrap."
        )
    rows = tables.shown[np.isin(tables.shown.effect, list(remarks.NULLS))]
    return OutcomeToTest(tables.analysis, tables.default, rows)


def _require_testable(tester: Tester, outcomes: list[OutcomeToTest]) -> None:
    if tester.adjusts and not tester.studentized:
        raise ClusterfxError(
            'statistic="difference" can\'t apply to adjusted p-values. They compare the tests of a '
            'family, which needs one unit for all. Use "t" or "residual", or test one outcome.'
        )
    for outcome in outcomes:
        if outcome.analysis.follow_up is not None and tester.null != 0:
            raise ClusterfxError(
                f"null={tester.null:g} can't be tested for {outcome.analysis.formula.outcome}: an "
                "effect of that size doesn't say what each person's follow-up would have been. "
                "Only null=0 does."
            )
        if outcome.analysis.follow_up is not None and outcome.analysis.follow_up.is_within_uptake:
            raise ClusterfxError(
                f"{outcome.analysis.formula.outcome} has no randomization test: its curves go by "
                "uptake, which another assignment would change. Take that out of within=."
            )


def _note_time(
    tester: Tester,
    planned: list[PlannedTest],
    on_residuals: Callable[[], list[PlannedTest]],
    notes: Notes,
) -> None:
    if is_silent() or not planned:
        return
    negligible = LONG_RUN / len(planned)
    seconds = sum(tester.seconds(one.sharp_null, negligible) for one in planned)
    if seconds > LONG_RUN:
        quicker = sum(tester.seconds(one.sharp_null) for one in on_residuals())
        checks.note_long_run(seconds, quicker, notes)


def _table(
    outcome: OutcomeToTest, tests: list[RowTest], notes: Notes, tester: Tester, statistic: str
) -> pd.DataFrame:
    """One outcome's, with any remark on its kind."""
    rows, means = outcome.rows, outcome.means
    estimate = means.flat[rows.pairs.first] - means.flat[rows.pairs.second]
    columns = pd.DataFrame(tests, columns=RowTest._fields)
    if not tester.adjusts:
        del columns["p_adjusted"]
    table = tidy({**rows.keys, "estimate": estimate, **columns})
    checks.note_no_test(rows, table["p_value"].isna().to_numpy(), notes)
    if outcome.analysis.follow_up is not None:
        table[_LIMITS] = np.nan
        table.attrs["remarks"] = [remarks.OF_FOLLOW_UP]
        return table
    infinite = np.isinf(table[_LIMITS].to_numpy(float)).sum(axis=1)
    checks.note_unbounded(rows, infinite > abs(tester.side), notes)
    if statistic == "residual" and not tester.side:
        outside = (estimate < table["conf_low"]) | (estimate > table["conf_high"])
        checks.note_estimate_outside(rows, outside.to_numpy(), notes)
    if (rarer := _rarer_values(outcome.analysis, rows)) is not None:
        checks.note_rare_values(rows, rarer, notes)
        table.attrs["remarks"] = [remarks.OF_TWO_VALUES]
    return table


def _rarer_values(analysis: TrialAnalysis, rows: EffectRows) -> FloatArray | None:
    """If the outcome has two values, how many have the rarer in each row's poorer arm."""
    trial = analysis.trial
    least, greatest = analysis.outcome_range
    if least == greatest or ((trial.outcome > least) & (trial.outcome < greatest)).any():
        return None
    means = analysis.estimates
    if (least, greatest) != (0, 1):
        (means,) = trial.estimate([(trial.outcome - least) / (greatest - least)])
    sides = rows.pairs.in_one_outcome(means.values.size).sides
    return means.event_counts(sides).rarer.min(axis=0)
