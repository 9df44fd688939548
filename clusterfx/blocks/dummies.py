"""Whether some of a trial's covariates are further arms, written as 0/1 columns."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from clusterfx.errors import listing
from clusterfx.inputs.binary import are_no_and_yes
from clusterfx.inputs.call import FitCall, as_atom, as_code
from clusterfx.inputs.data.columns import as_floats
from clusterfx.inputs.study import Study
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import BoolArray, IntArray, per_code, totals

SIGNIFICANT = 0.001
SIGNIFICANT_IF_ARM_SIZED = 0.01  # since three arms of ten clusters can give no less than 0.006
_SCREENED = 200  # rows, which clear nearly every covariate


def note_arms_as_dummies(
    study: Study, unit: IntArray | None, block: IntArray, *, takes_arms: bool
) -> None:
    """Look for 0/1 covariates that are never 1 with the treatment, or with one another.

    `unit` and `block` are each person's, the first None if people were randomized.
    """
    dummies = {}
    in_an_arm = study.treated
    columns = {name: _where_one(study, name) for name in study.request.covariates.columns}
    binary = {name: ones for name, ones in columns.items() if ones is not None}
    for name, ones in binary.items():
        if (ones & in_an_arm).any():
            continue
        chance, is_arm_sized = _chance_of_no_overlap(ones, study.treated, unit, block)
        if chance < (SIGNIFICANT_IF_ARM_SIZED if is_arm_sized else SIGNIFICANT / len(binary)):
            dummies[name] = ones
            in_an_arm = in_an_arm | ones
    if not dummies or in_an_arm.all():
        return
    request = study.request
    call = request.call.with_covariates(request.covariates.text_without(dummies))
    if not call.formula.covariates:
        call = call.setting(adjust=None)
    advice = (_advise_one_treatment if takes_arms else _advise_fewer_rows)(study, call, dummies)
    study.notes.add(
        Kind.DESIGN,
        f"The treatment {request.treatment.text!r} is never 1 together with {listing(dummies)}. If "
        "those are further arms and not covariates, the means mix them in, and ratios are wrong. "
        f"{advice}",
        urgent=True,
    )


def _where_one(study: Study, name: str) -> BoolArray | None:
    """Where a column is 1, if it has no other values than 0 and 1, or no and yes."""
    table = study.request.table
    column = table.column(name)
    if table.value_labels(name):
        column = table.as_codes(name, column)
    if column.dtype.kind not in "biuf":
        return _where_yes(column, study.rows) if column.dtype.kind in "OU" else None
    for values in (column.array[:_SCREENED], column.array):
        numbers = as_floats(values)
        if not ((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all():
            return None
    return (numbers == 1)[study.rows]


def _where_yes(column: pd.Series, rows: BoolArray) -> BoolArray | None:
    try:
        if column[:_SCREENED].nunique() > 2 or len(words := column.dropna().unique()) != 2:
            return None
    except TypeError:  # such values are refused where the covariates are built
        return None
    for no, yes in (words, words[::-1]):
        if are_no_and_yes(no, yes):
            return column.isin([yes]).to_numpy()[rows]
    return None


def _chance_of_no_overlap(
    ones: BoolArray, treated: BoolArray, unit: IntArray | None, block: IntArray
) -> tuple[float, bool]:
    """Π_blocks C(m - k, t) / C(m, t), where t of a block's m units are treated and k have a 1.

    Also whether about as many units have a 1 as are treated.
    """
    if unit is not None:
        count = int(unit.max()) + 1
        ones = totals(unit, ones, count) > 0
        treated, block = per_code(unit, treated, count), per_code(unit, block, count)
    m, k, t = (np.bincount(block, flags) for flags in (None, ones, treated))
    log_ways = special.gammaln(np.array([m - k, m - t, m - k - t, m]) + 1).sum(axis=1)
    return float(np.exp(log_ways @ [1, 1, -1, -1])), bool(abs(k.sum() - t.sum()) <= t.sum() / 4)


def _advise_one_treatment(study: Study, call: FitCall, dummies: dict[str, BoolArray]) -> str:
    treatment = study.request.treatment
    first = treatment.text
    if treatment.column is not None:
        first = _indicator(study, treatment.column, study.treated)
    others = [
        f"{code} * {_indicator(study, name, ones)}"
        for code, (name, ones) in enumerate(dummies.items(), 2)
    ]
    formula = replace(call.formula, treatment=f"I({' + '.join([first, *others])})")
    return f"Give the arms as one treatment: {replace(call, formula=formula).setting(control=0)}."


def _advise_fewer_rows(study: Study, call: FitCall, dummies: dict[str, BoolArray]) -> str:
    if not study.request.is_pandas:
        return f"Remove the rows of those arms from the data, and write {call}."
    conditions = [
        f"(data[{as_code(name)}] != {as_code(_value(study, name, ones))})"
        for name, ones in dummies.items()
    ]
    kept = f"data[{' & '.join(conditions)}]"
    return f"Leave those arms out: {replace(call, data=kept)}."


def _indicator(study: Study, name: str, ones: BoolArray) -> str:
    """What is 1 in those rows, and else 0, as a formula writes it."""
    value = _value(study, name, ones)
    is_numeric = study.request.table.column(name).dtype.kind in "biuf"
    return as_atom(name) if is_numeric and value == 1 else f"({as_atom(name)} == {as_code(value)})"


def _value(study: Study, name: str, ones: BoolArray) -> object:
    return study.request.table.column(name)[np.flatnonzero(study.rows)[ones.argmax()]]
