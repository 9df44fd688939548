"""A treatment in any coding, given the value that the controls have."""

from typing import Any

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError, listing, show
from clusterfx.inputs.data.labels import Labels, label_text, to_labels
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.data.value_labels import side
from clusterfx.inputs.formula.expressions import Expression
from clusterfx.inputs.formula.factors import evaluate_column
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import BoolArray, narrow


def read_arms(atom: Expression, table: Table, rows: BoolArray, control: Any) -> Labels:
    """The control has the code 0, and the other arms follow in their labels' order."""
    found = to_labels(atom.text, evaluate_column(atom, table, rows), limits.ARMS)
    if (found.codes < 0).any():
        raise ClusterfxError(f"The treatment {atom.text!r} is undefined in some rows. Correct it.")
    what = f"The number of values of the treatment {atom.text!r}"
    limits.require_within(len(found), limits.ARMS, what, "Combine some into one arm.")
    levels, labels = found.levels.tolist(), table.value_labels(atom.column)
    first = find_arm("control", control, levels, labels)
    if len(levels) == 1:
        raise ClusterfxError(f"Everyone has the control's value of {atom.text!r}, {show(control)}.")
    names = [labels.get(level, level) for level in levels]
    if label_text(control) != label_text(names[first]) and side(names[first]) > 0:
        table.notes.add(
            Kind.DATA,
            f"control={show(control)} is labelled {show(names[first])}, so every effect may have "
            "the wrong sign. To be sure, give the control's label.",
            urgent=True,
        )
    order = [first, *(i for i in range(len(levels)) if i != first)]
    codes = narrow(np.argsort(order), len(order)).take(found.codes)
    return Labels(atom.text, codes, np.array(names, dtype=object)[order])


def find_arm(argument: str, value: Any, levels: list[Any], labels: Any = None) -> int:
    """The place of the arm that `value` names, as it is or by its value label or code."""
    pairs = [(label_text(code), label_text(label)) for code, label in (labels or {}).items()]
    text, texts = label_text(value), [label_text(level) for level in levels]
    if np.isscalar(value) and value in levels:
        return levels.index(value)
    for wanted in (text, *(b for a, b in pairs if a == text), *(a for a, b in pairs if b == text)):
        if wanted in texts:
            return texts.index(wanted)
    raise ClusterfxError(
        f"{argument}={show(value)} is none of the treatment's values, which are "
        f"{listing(levels, limits.ARMS)}."
    )


def too_many_arms(arms: Labels) -> ClusterfxError:
    kept = ", ".join(map(show, arms.levels[:2]))
    return ClusterfxError(
        f"The treatment {arms.name!r} has {len(arms)} arms, {listing(arms.levels)}, and only "
        f'design="blocked" takes more than two. To compare two of them, keep their rows, as in '
        f"data[data[{arms.name!r}].isin([{kept}])]. Where people affect one another, that is sound "
        "only if it keeps clusters whole."
    )
