"""Randomization tests, on a fit's own estimator, blocks and clusters."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, Seed, check_choice, check_number, listing
from clusterfx.notes import Notes, Reporting, is_silent
from clusterfx.numerics.arrays import FloatArray, IntArray
from clusterfx.protocol import (
    EffectToTest,
    Estimates,
    SharpNull,
    Trial,
    TrialAnalysis,
)
from clusterfx.replication import checks, replicates
from clusterfx.replication.tester import RowTest, Tester
from clusterfx.results.display.frame import tidy
from clusterfx.results.results import Results
from clusterfx.results.rows import EffectRows

LONG_RUN = 60  # seconds

_PlacedEffect = tuple[IntArray, EffectToTest]  # with its rows' places in the table

_SIDES = {"two-sided": 0, "greater": 1, "less": -1}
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


def randomization_test(
    fit: Results,
    *,
    null: float = 0,
    statistic: str = "t",
    alternative: str = "two-sided",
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
    check_choice("statistic", statistic, ("t", "difference", "residual"))
    check_choice("alternative", alternative, tuple(_SIDES))
    tester = Tester(
        null=check_number("null", null),
        reps=replicates.check_reps(reps),
        n_jobs=replicates.check_jobs(n_jobs),
        studentized=statistic != "difference",
        level=fit._level,
        side=_SIDES[alternative],
    )
    means = fit._tables.default
    shown = fit._tables.shown
    has_null = np.isin(shown.effect, list(_NULLS))
    rows = shown[has_null]

    effects = list(_effects_to_test(analysis, means, rows, statistic == "residual"))
    planned = _plan(analysis.trial, effects, seed)
    unadjusted = np.zeros(len(rows), dtype=bool)
    for one in planned:
        unadjusted[one.places] = one.sharp_null.ignores_covariates
    with Reporting() as notes:  # which warns before the work begins
        checks.note_ignored_covariates(rows[unadjusted], notes)
        _note_time(tester, analysis.trial, effects, planned, notes)

    tests = [RowTest()] * len(rows)
    for places, sharp_null, rng in planned:
        for place, test in zip(places, tester.test(sharp_null, rows.complier[places[0]], rng)):
            tests[place] = test

    estimate = means.flat[rows.pairs.first] - means.flat[rows.pairs.second]
    columns = pd.DataFrame(tests, columns=RowTest._fields)
    table = tidy({**rows.keys, "estimate": estimate, **columns})
    rarer = _rarer_values(analysis, rows)
    table.attrs = _described(analysis, rows, tester.null, sorted(set(shown.effect[~has_null])))
    table.attrs["remarks"] += _remarks(alternative, rows[unadjusted], rarer is not None)
    with Reporting() as notes:
        checks.note_no_test(rows, table["p_value"].isna().to_numpy(), notes)
        infinite = np.isinf(table[["conf_low", "conf_high"]].to_numpy(float)).sum(axis=1)
        checks.note_unbounded(rows, infinite > abs(tester.side), notes)
        if statistic == "residual" and not tester.side:
            outside = (estimate < table["conf_low"]) | (estimate > table["conf_high"])
            checks.note_estimate_outside(rows, outside.to_numpy(), notes)
        if rarer is not None:
            checks.note_rare_values(rows, rarer, notes)
    return table


class _PlannedTest(NamedTuple):
    places: IntArray  # of its rows in the table
    sharp_null: SharpNull
    rng: np.random.Generator


def _plan(trial: Trial, effects: list[_PlacedEffect], seed: Seed) -> list[_PlannedTest]:
    """Each effect has a stream of its own."""
    planned = []
    for (places, effect), stream in zip(effects, replicates.streams(seed, len(effects))):
        rng = np.random.default_rng(stream)
        for sharp_null in trial.sharp_nulls(effect, rng):
            planned.append(_PlannedTest(places[list(sharp_null.rows)], sharp_null, rng))
    return planned


def _note_time(
    tester: Tester,
    trial: Trial,
    effects: list[_PlacedEffect],
    planned: list[_PlannedTest],
    notes: Notes,
) -> None:
    if is_silent() or not planned:
        return
    negligible = LONG_RUN / len(planned)
    seconds = sum(tester.seconds(one.sharp_null, negligible) for one in planned)
    if seconds > LONG_RUN:
        quicker = [(places, replace(effect, on_residuals=True)) for places, effect in effects]
        on_residuals = sum(tester.seconds(one.sharp_null) for one in _plan(trial, quicker, 0))
        checks.note_long_run(seconds, on_residuals, notes)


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


def _effects_to_test(
    analysis: TrialAnalysis, means: Estimates, rows: EffectRows, on_residuals: bool
) -> Iterator[_PlacedEffect]:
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
            on_residuals=on_residuals,
        )
        yield places, effect


def _described(
    analysis: TrialAnalysis, rows: EffectRows, null: float, untested: list[str]
) -> dict[str, object]:
    """The table's attrs, which it prints below itself."""
    nulls = {name: _NULLS[name].format(f"{null:g}") for name in rows.effect}
    if analysis.uptake is not None and analysis.uptake.is_dose:
        for name in set(rows.effect[rows.complier]):
            nulls[name] += " per unit"
    remarks = [f"Null for {name}: {words}." for name, words in nulls.items()]
    if untested:
        remarks.append(f"There is no randomization test of {listing(untested)}.")
    return {"nulls": nulls, "remarks": remarks, "scale": "difference"}


def _remarks(alternative: str, unadjusted: EffectRows, two_values: bool) -> list[str]:
    remarks = []
    if alternative != "two-sided":
        remarks.append(
            f"The tests are one-sided: the alternative is that the effect is {alternative}."
        )
    if len(unadjusted):
        effects = listing(dict.fromkeys(unadjusted.effect))
        remarks.append(
            f'The tests of {effects} ignore the covariates; statistic="residual" uses them.'
        )
    if two_values:
        remarks.append(
            "An outcome of two values can't change by the same amount for everyone, so the "
            "intervals are only approximate."
        )
    return remarks
