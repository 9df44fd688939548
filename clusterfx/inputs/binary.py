"""Columns that say yes or no, such as the treatment, and what their labels say of them."""

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, listing, show
from clusterfx.inputs.data.labels import to_labels
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.data.value_labels import likely_control, pairs, side, to_codes
from clusterfx.inputs.formula.expressions import Expression
from clusterfx.inputs.formula.factors import evaluate_column
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import BoolArray

_TEXT_PAIRS = (
    ("no", "yes"),
    ("false", "true"),
    ("control", "treated"),
    ("control", "treatment"),
    ("0", "1"),
)


def read_treatment(atom: Expression, table: Table, rows: BoolArray) -> BoolArray:
    treated = read_binary(evaluate_column(atom, table, rows), atom.text, atom.column, table)
    by_label = "'" in atom.text or '"' in atom.text  # then its writer has seen them
    if atom.column is None and len(atom.reads) == 1 and not by_label:
        _note_labels(atom.reads[0], table.values(atom.reads[0], rows), treated, table, "treatment")
    return treated


def read_binary(
    values: pd.Series, text: str, column: str | None, table: Table, role: str = "treatment"
) -> BoolArray:
    """`to_binary`, for values that may be a labelled `column`."""
    labels = table.value_labels(column)
    if labels and values.dtype.kind in "iuf" and not values.isin([0, 1]).all():
        values = values.map(labels) if values.isin(list(labels)).all() else values
    flags = to_binary(values, text, role)
    if column is not None and values.dtype.kind in "iuf":
        _note_labels(column, values, flags, table, role)
    return flags


def to_binary(values: pd.Series, text: str, role: str = "treatment") -> BoolArray:
    """A 0/1, Boolean or plainly worded column as Booleans, with both values present."""
    if values.dtype.kind in "iufb":
        numbers = values.to_numpy()
        ones = numbers == 1
        if 0 < ones.sum() == np.count_nonzero(numbers) < len(ones):
            return ones
    labels = to_labels(text, values)
    levels = labels.levels.tolist()
    words = [str(level).strip().casefold() for level in levels]
    if (labels.codes < 0).any():
        raise ClusterfxError(f"The {role} {text!r} is undefined in some rows. Correct it.")
    if len(set(words)) == 1:
        raise ClusterfxError(
            f"The {role} {text!r} has only one value, {show(levels[0])}. "
            "An effect needs both treated and untreated people."
        )
    for pair in _TEXT_PAIRS:
        if set(words) == set(pair):
            return np.array([word == pair[1] for word in words])[labels.codes]
    raise ClusterfxError(
        f"The {role} {text!r} must be 0/1 or Boolean, but has {len(levels):,} values: "
        f"{listing(levels)}. {_advice(text, levels, role)}"
    )


def _advice(text: str, levels: list[object], role: str) -> str:
    """Never one that would count the controls as treated, or pool two arms."""
    spelt = {level: f'"{level}"' if isinstance(level, str) else show(level) for level in levels}
    control = likely_control(levels)
    if role != "treatment":
        return "Recode it as 0 and 1."
    advice = "Say which value the controls have, with control="
    advice += "VALUE." if control is None else f"{spelt[control]}."
    if len(levels) > 2:
        return f'{advice} Only design="blocked" takes more than two arms.'
    treated = next((spelt[v] for v in levels if control is not None and v != control), "TREATED")
    return f"{advice} Or write I({text} == {treated})."


def _note_labels(name: str, values: pd.Series, flags: BoolArray, table: Table, role: str) -> None:
    """Say which labels count as 1, and warn if they sound like the other side."""
    if not (labels := table.value_labels(name)):
        return
    codes = to_codes(values, labels)
    zeros, ones = (sorted(codes[own].unique().tolist()) for own in (~flags, flags))
    lowest, highest = (
        pick([side(labels[c]) for c in own if c in labels] or [0])
        for pick, own in ((min, zeros), (max, ones))
    )
    found = f"The {role} is taken to be {name!r} at {pairs(labels, ones)}"
    found += f", against {pairs(labels, zeros)}"
    if highest < lowest:
        reverse = f"I({name} == {zeros[0]:g})" if isinstance(zeros[0], int | float) else "its label"
        table.notes.add(
            Kind.DATA,
            f"{found}. Those labels say the opposite, so every effect may have the wrong sign. To "
            f"go by the labels, write {reverse}.",
            urgent=True,
        )
    elif highest == lowest:
        table.notes.add(Kind.DATA, f"{found}.")


def note_labelled_outcome(name: str, codes: pd.Series, table: Table) -> None:
    labels, present = table.value_labels(name), sorted(codes.unique().tolist())
    if not all(code in labels for code in present):
        return
    backwards = len(present) == 2 and side(labels[present[0]]) > side(labels[present[1]])
    if backwards or present != [0, 1]:
        table.notes.add(
            Kind.DATA,
            f"The outcome {name!r} is averaged as its codes: {pairs(labels, present)}."
            + f' For the share with the first, write I({name} == "{labels[present[0]]}").'
            * backwards,
            urgent=backwards,
        )
