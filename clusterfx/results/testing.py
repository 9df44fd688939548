"""The tables of a fit's tests."""

import numpy as np
import pandas as pd
from scipy import sparse

from clusterfx.errors import ClusterfxError
from clusterfx.inference.contrasts import rounding_error
from clusterfx.inference.degrees_of_freedom import each_df
from clusterfx.inference.intervals import t_intervals
from clusterfx.inference.wald import ContradictionError, WaldTest, wald_test
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, IntArray
from clusterfx.protocol import WHOLE, Contrasts
from clusterfx.protocol.uncertainty import entry_counts, entry_rows
from clusterfx.results import checks
from clusterfx.results.compliers import ComplierTests
from clusterfx.results.display.frame import TidyTable
from clusterfx.results.hypotheses import fewest_hypotheses, read_hypotheses
from clusterfx.results.tables import Tables, require_moderate_covariance

_COLUMNS = ["statistic", "df_num", "df_denom", "p_value"]
_POOLED = (
    "The blocks are too few to estimate how this many arms covary, so their variances are pooled, "
    "as in a two-way analysis of variance."
)


def t_tests(tables: Tables, given: object, level: float, notes: Notes) -> pd.DataFrame:
    tables.require_effects("test")
    hypotheses = read_hypotheses(given, tables.shown.names())
    means = tables.default
    contrasts = _as_contrasts(tables, hypotheses.weights)
    estimate = contrasts @ means.flat
    error = np.where(np.isnan(estimate), np.nan, np.sqrt(means.uncertainty.variance(contrasts)))
    df = each_df(means, contrasts)
    unknown = np.isnan(error) | np.isnan(df)
    exact = error <= rounding_error(means, contrasts)
    checks.note_untestable(hypotheses.texts, unknown, "an effect has no estimate or error", notes)
    checks.note_untestable(hypotheses.texts, exact, "the fit leaves it no error at all", notes)
    error[exact] = np.nan
    intervals = t_intervals(estimate, error, df, level, null=hypotheses.values)
    checks.note_large_sample_test(means, contrasts, 1, notes)
    if compliers := _complier_tests(tables, level, notes):
        compliers.each(hypotheses.weights, hypotheses.values, intervals)
    return TidyTable({"hypothesis": hypotheses.texts, **vars(intervals)})


def joint_test(tables: Tables, given: object, level: float, notes: Notes) -> pd.DataFrame:
    tables.require_effects("test")
    rows = tables.shown
    names = rows.names()
    if given is None:
        given = np.array(names)[(rows.population == WHOLE) & ~rows.complier].tolist()
    require_moderate_covariance(fewest_hypotheses(given))
    hypotheses = read_hypotheses(given, names)
    require_moderate_covariance(len(hypotheses.values))
    test = _wald(tables, hypotheses.weights, hypotheses.values, level, notes)
    if np.isnan(test.statistic):
        checks.note_no_joint_test(notes)
    table = TidyTable([_numbers(test)], columns=_COLUMNS)
    if test.pooled:
        table.attrs["remarks"] = [_POOLED]
    return table


def subgroup_tests(tables: Tables, level: float, notes: Notes) -> pd.DataFrame:
    if len(tables.analysis.subgroups) < 3:
        raise ClusterfxError("test_subgroups() needs a fit with by= and two subgroups or more.")
    rows = tables.shown
    contrasts = rows.pairs.contrasts()
    known = np.isfinite(tables.shown_variance + contrasts @ tables.default.flat)
    in_whole_sample = tables.default.in_whole_sample(rows.pairs.sides)
    keys = [name for name in rows.keys if name != "subgroup"]
    records = []
    for whole in np.flatnonzero(rows.population == WHOLE):
        in_subgroups = (rows.population > WHOLE) & (rows.effect == rows.effect[whole])
        in_subgroups &= (in_whole_sample == in_whole_sample[:, [whole]]).all(axis=0)
        if not in_subgroups.any():
            continue
        checks.note_subgroups_left_out(rows[in_subgroups & ~known], notes)
        test = _test_equal(tables, np.flatnonzero(in_subgroups & known), level, notes)
        if np.isnan(test.statistic):
            checks.note_no_subgroup_test(rows[in_subgroups], notes)
        records.append((*(rows.keys[name][whole] for name in keys), *_numbers(test)))
    return TidyTable(records, columns=[*keys, *_COLUMNS])


def _test_equal(tables: Tables, rows: IntArray, level: float, notes: Notes) -> WaldTest:
    """That these shown effects are equal."""
    if len(rows) < 2:
        return WaldTest.missing(0)
    # Differences from the most precise are well conditioned.
    base = rows[tables.shown_variance[rows].argmin()]
    others = rows[rows != base]
    each = sparse.eye_array(len(tables.shown), format="csr")
    weights = each[others] - each[np.full(len(others), base)]
    return _wald(tables, weights, np.zeros(len(others)), level, notes)


def _wald(
    tables: Tables, weights: Contrasts, values: FloatArray, level: float, notes: Notes
) -> WaldTest:
    """That `weights` @ the shown effects = `values`."""
    contrasts = _as_contrasts(tables, weights)
    try:
        test = wald_test(tables.default, contrasts, values)
    except ContradictionError:
        raise ClusterfxError(
            "These hypotheses contradict one another: no effects satisfy them all."
        ) from None
    checks.note_large_sample_test(tables.default, contrasts, test.df_num, notes)
    compliers = _complier_tests(tables, level, notes)
    return compliers.jointly(weights, values, test) if compliers else test


def _numbers(test: WaldTest) -> list[float]:
    return [getattr(test, name) for name in _COLUMNS]


def _complier_tests(tables: Tables, level: float, notes: Notes) -> ComplierTests | None:
    if (uptake := tables.analysis.uptake) is None:
        return None
    return ComplierTests(uptake.joint, tables.default, tables.shown, level, notes)


def _as_contrasts(tables: Tables, weights: Contrasts) -> Contrasts:
    """Combinations of the shown effects, as contrasts of the means."""
    contrasts = weights @ tables.shown.pairs.contrasts()
    largest = abs(weights).max(axis=1).toarray().ravel()[entry_rows(contrasts)]
    contrasts.data[np.abs(contrasts.data) < 1e-13 * largest] = 0
    contrasts.eliminate_zeros()
    empty = entry_counts(contrasts) == 0
    if empty.any():
        raise ClusterfxError(
            f"The effects in hypothesis {empty.argmax() + 1} cancel by their definitions, so "
            "there is nothing to test."
        )
    return contrasts
