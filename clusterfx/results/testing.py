"""The tables of a fit's tests."""

from dataclasses import astuple, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from clusterfx.errors import ClusterfxError, listing
from clusterfx.notes import Kind, Notes
from clusterfx.protocol import WHOLE, Contrasts
from clusterfx.results.display.frame import Table
from clusterfx.results.hypotheses import read_hypotheses
from clusterfx.results.inference import critical_value, p_values, rounding_error, t_values
from clusterfx.results.rows import row_names
from clusterfx.results.tables import Tables
from clusterfx.results.wald import WaldTest, contrast_df, wald_test

_COLUMNS = [field.name for field in fields(WaldTest)]


def t_tests(tables: Tables, given: Any, level: float, notes: Notes) -> pd.DataFrame:
    hypotheses = read_hypotheses(given, row_names(tables.shown.keys()))
    means, contrasts = tables.default, _of_means(tables, hypotheses.weights)
    estimate, df = contrasts @ means.values.ravel(), contrast_df(means, contrasts)
    error = np.sqrt(means.uncertainty.variance(contrasts)) + 0 * estimate
    if (lacking := np.isnan(error) | np.isnan(df)).any():
        texts = listing(np.array(hypotheses.texts)[lacking], 3)
        notes.add(
            Kind.SUPPORT,
            f"There is no test of {texts}: an effect has no estimate or error.",
            urgent=True,
        )
    if (exact := error <= rounding_error(means, contrasts)).any():
        texts = listing(np.array(hypotheses.texts)[exact], 3)
        notes.add(
            Kind.SUPPORT,
            f"There is no test of {texts}: the fit leaves it no error at all.",
            urgent=True,
        )
        error[exact] = np.nan
    margin = critical_value(level, df) * error
    return Table(
        {
            "hypothesis": hypotheses.texts,
            "estimate": estimate,
            "std_error": error,
            "df": df,
            "p_value": p_values(t_values(estimate - hypotheses.values, error), df),
            "conf_low": estimate - margin,
            "conf_high": estimate + margin,
        }
    )


def joint_test(tables: Tables, given: Any, notes: Notes) -> pd.DataFrame:
    names = row_names(tables.shown.keys())
    if given is None:
        given = np.array(names)[
            (tables.shown.population == WHOLE) & ~tables.shown.complier
        ].tolist()
    hypotheses = read_hypotheses(given, names)
    tables.require_moderate(len(hypotheses.values))
    test = wald_test(tables.default, _of_means(tables, hypotheses.weights), hypotheses.values)
    if np.isnan(test.statistic):
        notes.add(
            Kind.SUPPORT,
            "The test is missing: an effect has no estimate or error, or there are too few "
            "clusters, or too little variation, to test this many hypotheses at once.",
            urgent=True,
        )
    return Table([astuple(test)], columns=_COLUMNS)


def subgroup_tests(tables: Tables, notes: Notes) -> pd.DataFrame:
    if len(tables.analysis.subgroups) < 3:
        raise ClusterfxError("test_subgroups() needs a fit with by= and two subgroups or more.")
    rows, means, records = tables.shown, tables.default, []
    contrasts, variance = rows.contrasts(), tables.shown_variance
    known = np.isfinite(variance + contrasts @ means.values.ravel())
    keys = {name: values for name, values in rows.keys().items() if name != "subgroup"}
    first, second = (means.in_whole_sample(side) for side in (rows.first, rows.second))
    for whole in np.flatnonzero(rows.population == WHOLE):
        peers = (rows.effect == rows.effect[whole]) & (rows.population > WHOLE)
        peers &= (first == first[whole]) & (second == second[whole])
        if not peers.any():
            continue
        if lacking := rows.subgroup[peers & ~known].tolist():
            notes.add(
                Kind.SUPPORT,
                f"The test leaves out subgroups with no estimate or error: {listing(lacking)}.",
                urgent=True,
            )
        test, chosen = WaldTest(np.nan, 0, np.nan, np.nan), np.flatnonzero(peers & known)
        if len(chosen) > 1:
            # Differences from the most precise subgroup are well conditioned.
            base = chosen[variance[chosen].argmin()]
            others = chosen[chosen != base]
            differences = contrasts[others] - contrasts[np.full(len(others), base)]
            test = wald_test(means, differences, np.zeros(len(others)))
        if np.isnan(test.statistic):
            notes.add(
                Kind.SUPPORT,
                "A test is missing: there are too few clusters, or too little variation, to "
                "compare this many subgroups.",
                urgent=True,
            )
        records.append((*(values[whole] for values in keys.values()), *astuple(test)))
    return Table(records, columns=[*keys, *_COLUMNS])


def _of_means(tables: Tables, weights: np.ndarray) -> Contrasts:
    """Combinations of the shown effects, as contrasts of the means."""
    contrasts = sparse.csr_array(weights) @ tables.shown.contrasts()
    sizes = np.repeat(np.abs(weights).max(axis=1), np.diff(contrasts.indptr))
    contrasts.data[np.abs(contrasts.data) < 1e-13 * sizes] = 0
    contrasts.eliminate_zeros()
    if (identical := np.diff(contrasts.indptr) == 0).any():
        raise ClusterfxError(
            f"The effects in hypothesis {identical.argmax() + 1} cancel by their definitions, so "
            "there is nothing to test."
        )
    return contrasts
