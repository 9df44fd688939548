"""Inside a formula: a labelled column answers to its labels and to its codes alike."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import show
from clusterfx.inputs.data.precision import like_column
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.data.value_labels import pairs, to_codes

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
    """What one atom's code calls. `column` is the name of the one that gave the values, or None."""

    table: Table
    text: str

    def number(self, values: Any, column: str) -> Any:
        return self.table.as_number(column, values)

    def compare(self, kind: str, values: Any, other: Any, column: str | None) -> Any:
        if not isinstance(values, pd.Series):
            return OPERATORS[kind](values, other)
        labels = self.table.value_labels(column)
        if kind in ("Eq", "NotEq") and np.ndim(other) == 0:
            equal = self.isin(values, [other], column)
            return equal if kind == "Eq" else ~equal
        if labels and column:
            values = self.number(values, column)
            other = self._codes([other], labels)[0] if isinstance(other, str) else other
        if values.dtype == float:
            other = like_column(other, values.to_numpy())
        return self._checked(OPERATORS[kind](values, other), values, labels)

    def isin(self, values: Any, wanted: Any, column: str | None) -> Any:
        if not isinstance(values, pd.Series) or not pd.api.types.is_list_like(wanted):
            return values.isin(wanted)
        labels, wanted = self.table.value_labels(column), list(wanted)
        codes = to_codes(values, labels)
        wanted += self._codes(wanted, labels) if labels else []
        if codes.dtype == float:
            wanted += [like_column(number, codes.to_numpy()) for number in wanted]
        found = values == wanted[0] if len(wanted) == 1 else codes.isin(wanted)
        return self._checked(found, codes, labels)

    @staticmethod
    def _codes(wanted: list[Any], labels: Mapping[Any, str]) -> list[Any]:
        """The codes that have these labels; or the values themselves, if none has."""
        texts = {label.strip() for label in wanted if isinstance(label, str)}
        return [code for code, label in labels.items() if label.strip() in texts] or wanted

    def _checked(self, found: pd.Series, values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
        if len(found) and not found.any():
            distinct = sorted(
                values.dropna().unique().tolist(), key=lambda v: (isinstance(v, str), v)
            )
            there = pairs(labels, distinct)
            if len(distinct) > 8 and values.dtype.kind in "iuf":
                there = f"from {distinct[0]:g} to {distinct[-1]:g}"
            self.table.unmatched.append(
                f"In {show(self.text)} a comparison is true for nobody: the values are {there}."
            )
        return found
