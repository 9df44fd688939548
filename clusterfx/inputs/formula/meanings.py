"""Inside a formula: a labelled column answers to its labels and to its codes alike."""

import datetime
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import show
from clusterfx.inputs.data.precision import like_column
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.data.value_labels import (
    MOST_CODES_SHOWN,
    ValueLabels,
    describe_codes,
    to_codes,
)

# By the names of their nodes in a syntax tree.
OPERATORS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
MIRRORED = {"Lt": "Gt", "LtE": "GtE", "Gt": "Lt", "GtE": "LtE"}


@dataclass(frozen=True)
class Meanings:
    """What an atom's code calls once `Rewriter` has changed it. `text` is the atom as typed.

    In each method, `column` names the column that the values are, or is None if they were computed.
    """

    table: Table
    text: str

    def number(self, values: pd.Series, column: str) -> pd.Series:
        return self.table.as_number(column, values)

    def compare(self, kind: str, values: Any, other: Any, column: str | None) -> object:
        """`values` against `other`, by the operator that `kind` names in `OPERATORS`."""
        if not isinstance(values, pd.Series):
            return OPERATORS[kind](values, other)
        if kind in ("Eq", "NotEq") and np.ndim(other) == 0:
            equal = self.isin(values, [other], column)
            return equal if kind == "Eq" else ~equal
        labels = self.table.value_labels(column)
        if column:
            values = self.number(values, column)
        if isinstance(other, str):
            self.table.rely_on_labels(column)
            other = _codes_of([other], labels)[0]
        if values.dtype.kind == "M":
            other = _as_time(other)
        if values.dtype == float:
            other = like_column(other, values.to_numpy())
        matches = OPERATORS[kind](values, other)
        self._record_if_unmatched(matches, values, labels)
        return matches

    def isin(self, values: pd.Series, wanted: Any, column: str | None) -> pd.Series:
        if not isinstance(values, pd.Series) or not pd.api.types.is_list_like(wanted):
            return values.isin(wanted)
        labels = self.table.value_labels(column)
        codes = to_codes(values, labels)
        wanted = list(wanted)
        if any(isinstance(one, str) for one in wanted):
            self.table.rely_on_labels(column)
        if values.dtype.kind == "M":
            wanted = [_as_time(one) for one in wanted]
        if labels:
            wanted += _codes_of(wanted, labels)
        if codes.dtype == float:
            wanted += [like_column(number, codes.to_numpy()) for number in wanted]
        matches = values == wanted[0] if len(wanted) == 1 else codes.isin(wanted)
        self._record_if_unmatched(matches, codes, labels)
        return matches

    def _record_if_unmatched(
        self, matches: pd.Series, values: pd.Series, labels: ValueLabels
    ) -> None:
        if len(matches) and not matches.any():
            self.table.doubt(
                f"In {show(self.text)} a comparison is true for nobody: the values are "
                f"{_describe_values(values, labels)}."
            )


def _as_time(value: object) -> object:
    """pandas would find a column of times unequal to any date, and to text in a list."""
    return pd.Timestamp(value) if isinstance(value, str | datetime.date) else value


def _codes_of(wanted: Sequence[object], labels: ValueLabels) -> Sequence[object]:
    """The codes that have these labels; or the values themselves, if none has."""
    texts = {label.strip() for label in wanted if isinstance(label, str)}
    codes = [code for code, label in labels.items() if label.strip() in texts]
    return codes or wanted


def _describe_values(values: pd.Series, labels: ValueLabels) -> str:
    distinct = values.dropna().unique().tolist()
    distinct.sort(key=lambda value: (isinstance(value, str), value))  # numbers before text
    if len(distinct) > MOST_CODES_SHOWN and values.dtype.kind in "iuf":
        return f"from {distinct[0]:g} to {distinct[-1]:g}"
    return describe_codes(distinct, labels)
