"""A treatment in any coding, given the value that the controls have."""

from collections.abc import Hashable, Sequence

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError, listing, show
from clusterfx.inputs.data.labels import Labels, label_text, to_labels
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.data.value_labels import LabelSide, ValueLabels, side_of
from clusterfx.inputs.formula.expressions import Expression
from clusterfx.inputs.formula.factors import evaluate_column
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, narrow


def read_arms(atom: Expression, table: Table, rows: BoolArray, control: object) -> Labels:
    """The control has the code 0, and the other arms follow in their labels' order."""
    arms = to_labels(atom.text, evaluate_column(atom, table, rows), limits.ARMS)
    if (arms.codes < 0).any():
        raise ClusterfxError(f"The treatment {atom.text!r} is undefined in some rows. Correct it.")
    what = f"The number of values of the treatment {atom.text!r}"
    limits.require_within(len(arms), limits.ARMS, what, "Combine some into one arm.")

    levels = arms.levels.tolist()
    labels = table.value_labels(atom.column)
    is_code = label_text(control) in map(label_text, levels)
    if len(levels) > 2 or not is_code:  # several arms are named by their labels
        table.rely_on_labels(atom.column)
    control_place = find_arm("control", control, levels, labels)
    if len(levels) == 1:
        raise ClusterfxError(f"Everyone has the control's value of {atom.text!r}, {show(control)}.")
    names = [labels.get(level, level) for level in levels]
    _note_control_sounds_treated(control, names[control_place], table.notes)

    others = [place for place in range(len(levels)) if place != control_place]
    order = [control_place, *others]
    new_codes = narrow(np.argsort(order), len(order))
    return Labels(atom.text, new_codes.take(arms.codes), np.array(names, dtype=object)[order])


def _note_control_sounds_treated(control: object, label: Hashable, notes: Notes) -> None:
    given_by_code = label_text(control) != label_text(label)
    if given_by_code and side_of(label) is LabelSide.TREATED:
        notes.add(
            Kind.DESIGN,
            f"control={show(control)} is labelled {show(label)}, so every effect may have "
            "the wrong sign. To be sure, give the control's label.",
            urgent=True,
        )


def find_arm(
    argument: str, value: object, levels: Sequence[Hashable], labels: ValueLabels | None = None
) -> int:
    """The place of the arm that `value` names, as it is or by its value label or code."""
    if np.isscalar(value) and value in levels:
        return levels.index(value)
    level_texts = [label_text(level) for level in levels]
    for text in _spellings(value, labels or {}):
        if text in level_texts:
            return level_texts.index(text)
    raise ClusterfxError(
        f"{argument}={show(value)} is none of the treatment's values, which are "
        f"{listing(levels, limits.ARMS)}."
    )


def _spellings(value: object, labels: ValueLabels) -> list[str]:
    """A value as text, then its label if it is a code, then its codes if it is a label."""
    text = label_text(value)
    pairs = [(label_text(code), label_text(label)) for code, label in labels.items()]
    its_labels = [label for code, label in pairs if code == text]
    its_codes = [code for code, label in pairs if label == text]
    return [text, *its_labels, *its_codes]


def too_many_arms(arms: Labels) -> ClusterfxError:
    kept = ", ".join(map(show, arms.levels[:2]))
    return ClusterfxError(
        f"The treatment {arms.name!r} has {len(arms)} arms, {listing(arms.levels)}, and only "
        f'design="blocked" takes more than two. To compare two of them, keep their rows, as in '
        f"data[data[{arms.name!r}].isin([{kept}])]. Where people affect one another, that is sound "
        "only if it keeps clusters whole."
    )
