"""Columns that say yes or no, such as the treatment, and what their labels say of them."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, listing, show
from clusterfx.inputs.data.labels import label_text, to_labels
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.data.value_labels import (
    LabelSide,
    ValueLabels,
    describe_codes,
    likely_control,
    side_of,
    to_codes,
)
from clusterfx.inputs.formula.expressions import Expression
from clusterfx.inputs.formula.factors import evaluate_column
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import BoolArray, how_many

_RECODE = "Recode it as 0 and 1."
_WORDS_FOR_0_AND_1 = (
    ("no", "yes"),
    ("false", "true"),
    ("control", "treated"),
    ("control", "treatment"),
    ("0", "1"),
)


def are_no_and_yes(first: object, second: object) -> bool:
    words = tuple(label_text(value).strip().casefold() for value in (first, second))
    return words in _WORDS_FOR_0_AND_1


def read_treatment(atom: Expression, table: Table, rows: BoolArray) -> BoolArray:
    treated = read_binary(evaluate_column(atom, table, rows), atom.text, atom.column, table)
    is_condition_on_one_column = atom.column is None and len(atom.reads) == 1
    quotes_a_label = "'" in atom.text or '"' in atom.text  # then its writer has seen the labels
    if is_condition_on_one_column and not quotes_a_label:
        name = atom.reads[0]
        _note_labels(name, table.values(name, rows), treated, table, "treatment")
    return treated


def read_binary(
    values: pd.Series,
    text: str,
    column: str | None,
    table: Table,
    role: str = "treatment",
    advice: str = _RECODE,
) -> BoolArray:
    """`to_binary`, for values that may be a labelled `column`."""
    labels = table.value_labels(column)
    if labels and _needs_its_labels(values, labels):
        table.rely_on_labels(column)
        values = values.map(labels)
    flags = to_binary(values, text, role, advice)
    if column is not None and values.dtype.kind in "iuf":
        _note_labels(column, values, flags, table, role)
    return flags


def _needs_its_labels(values: pd.Series, labels: ValueLabels) -> bool:
    """Whether it holds codes other than 0 and 1, which all have a label."""
    if values.dtype.kind not in "iuf" or values.isin([0, 1]).all():
        return False
    return bool(values.isin(list(labels)).all())


def to_binary(
    values: pd.Series, text: str, role: str = "treatment", advice: str = _RECODE
) -> BoolArray:
    """A 0/1, Boolean or plainly worded column as Booleans, with both values present."""
    if values.dtype.kind in "iufb":
        numbers = values.to_numpy()
        ones = numbers == 1
        count = how_many(ones)
        others_are_zero = count == np.count_nonzero(numbers)
        if others_are_zero and 0 < count < len(ones):
            return ones

    labels = to_labels(text, values)
    if (labels.codes < 0).any():
        raise ClusterfxError(f"The {role} {text!r} is undefined in some rows. Correct it.")
    levels = labels.levels.tolist()
    words = [str(level).strip().casefold() for level in levels]
    if len(set(words)) == 1:
        raise ClusterfxError(
            f"The {role} {text!r} has only one value, {show(levels[0])}. "
            "An effect needs both treated and untreated people."
        )
    for no, yes in _WORDS_FOR_0_AND_1:
        if set(words) == {no, yes}:
            return np.array([word == yes for word in words])[labels.codes]
    advice = _control_advice(text, levels) if role == "treatment" else advice
    raise ClusterfxError(
        f"The {role} {text!r} must be 0/1 or Boolean, but has {len(levels):,} values: "
        f"{listing(levels)}. {advice}"
    )


def _control_advice(text: str, levels: Sequence[Hashable]) -> str:
    """How to name the controls. It never counts them as treated, or pools two arms."""
    control = likely_control(levels)
    control_text = "VALUE" if control is None else _as_code(control)
    advice = f"Say which value the controls have, with control={control_text}."
    if len(levels) > 2:
        return f'{advice} Only design="blocked" takes more than two arms.'
    if control is None:
        return f"{advice} Or write I({text} == TREATED)."
    treated = next(level for level in levels if level != control)
    return f"{advice} Or write I({text} == {_as_code(treated)})."


def _as_code(level: Hashable) -> str:
    """A value as it is written in Python."""
    return f'"{level}"' if isinstance(level, str) else show(level)


def _note_labels(name: str, values: pd.Series, flags: BoolArray, table: Table, role: str) -> None:
    """Say which labels count as 1 unless they sound like it, and warn if they sound like 0."""
    labels = table.value_labels(name)
    if not labels:
        return
    codes = to_codes(values, labels)
    zeros = sorted(codes[~flags].unique().tolist())
    ones = sorted(codes[flags].unique().tolist())
    side_of_zeros = min(_sides(zeros, labels))
    side_of_ones = max(_sides(ones, labels))
    reading = (
        f"The {role} is taken to be {name!r} at {describe_codes(ones, labels)}, "
        f"against {describe_codes(zeros, labels)}."
    )
    if side_of_ones < side_of_zeros:
        table.rely_on_labels(name)
        reverse = f"I({name} == {zeros[0]:g})" if isinstance(zeros[0], int | float) else "its label"
        table.notes.add(
            Kind.DESIGN,
            f"{reading} Those labels say the opposite, so every effect may have the wrong sign. To "
            f"go by the labels, write {reverse}.",
            urgent=True,
        )
    elif side_of_ones == side_of_zeros:
        table.notes.add(Kind.DATA, reading)


def _sides(codes: Sequence[Hashable], labels: ValueLabels) -> list[LabelSide]:
    sides = [side_of(labels[code]) for code in codes if code in labels]
    return sides or [LabelSide.UNCLEAR]


def note_labelled_outcome(name: str, codes: pd.Series, table: Table) -> None:
    """Say that an outcome's codes are averaged, and warn if "yes" has the lower of two."""
    labels = table.value_labels(name)
    if not labels:
        return
    present = sorted(codes.unique().tolist())
    if not all(code in labels for code in present):
        return
    text = f"The outcome {name!r} is averaged as its codes: {describe_codes(present, labels)}."
    if len(present) == 2 and side_of(labels[present[0]]) > side_of(labels[present[1]]):
        advice = f'For the share with the first, write I({name} == "{labels[present[0]]}").'
        table.notes.add(Kind.DATA, f"{text} {advice}", urgent=True)
    elif present != [0, 1]:
        table.notes.add(Kind.DATA, text)
