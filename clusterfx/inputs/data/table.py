"""One view of the user's data, whichever library holds it. Columns are converted on demand."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, listing, show, suggest
from clusterfx.inputs.data.columns import as_frame, decoded, from_other_library, plain
from clusterfx.inputs.data.labels import Labels, combine, to_labels
from clusterfx.inputs.data.value_labels import ATTRIBUTE, stray_codes, to_codes
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray


class Table:
    """Named columns with a plain row index. It never writes to the data that it wraps."""

    def __init__(self, data: Any, what: str, problems: Mapping[str, str]) -> None:
        """`problems` holds, for a file's columns that couldn't be read, the reason."""
        self.what = what
        self._problems = problems
        self._frame = as_frame(data, what)
        self.names = [str(name) for name in self._frame.columns]
        self._known = set(self.names)
        self._columns: dict[str, pd.Series] = {}
        self._labels = getattr(self._frame, "attrs", {}).get(ATTRIBUTE, {})
        self.notes = Notes()
        self.unmatched: list[str] = []  # comparisons that nobody met, which may explain an error
        self._gaps: dict[str, IntArray] = {}
        # For peers(): the rows that a study keeps, and their clusters.
        self.clusters: tuple[BoolArray, IntArray] | None = None
        if not len(self) or not self.names:
            raise ClusterfxError(f"There are no rows in {what}: it is empty.")

    def __len__(self) -> int:
        return len(self._frame)

    def __contains__(self, name: object) -> bool:
        return name in self._known

    def unknown(self, name: str) -> ClusterfxError:
        """The error for a column that is not here."""
        if name in getattr(getattr(self._frame, "index", None), "names", ()):
            advice = " It is in the index: call reset_index() first."
        else:
            advice = suggest(name, self.names) or f" The columns are {listing(self.names, 12)}."
        return ClusterfxError(f"There is no column {show(name)} in {self.what}.{advice}")

    def column(self, name: str) -> pd.Series:
        if name not in self._columns:
            if name not in self:
                raise self.unknown(name)
            if name in self._problems:
                raise ClusterfxError(f"{self._problems[name]} Those are keywords of read_data.")
            if self.names.count(name) > 1:
                raise ClusterfxError(f"Two columns of {self.what} are named {name!r}. Rename one.")
            if isinstance(self._frame, pd.DataFrame):
                values = self._frame[self._frame.columns[self.names.index(name)]]
            else:
                values = from_other_library(self._frame.get_column(name))
            values = values.reset_index(drop=True)
            values.attrs = {}
            self._columns[name] = decoded(values)
        return self._columns[name]

    def value_labels(self, name: str | None) -> Mapping[Any, str]:
        """What the column's codes stand for, if it came from a file that says."""
        labels = self._labels.get(name, {}) if isinstance(self._labels, Mapping) else {}
        if labels and name and self.column(name).dtype.kind in "iuf":  # JSON makes text of codes
            with contextlib.suppress(ValueError):
                return {float(code): label for code, label in labels.items()}
        return labels

    def as_number(self, name: str, values: pd.Series) -> pd.Series:
        """A column's values where a number is wanted: its codes, if it is labelled."""
        if labels := self.value_labels(name):
            values = plain(to_codes(values, labels))
            if stray_codes(name, values, labels):
                whole = plain(to_codes(self.column(name).dropna(), labels))
                self.notes.add(Kind.DATA, str(stray_codes(name, whole, labels)), urgent=True)
        return values

    def gaps(self, names: Iterable[str]) -> BoolArray:
        """The rows that lack a value in any of these columns."""
        lacking = np.zeros(len(self), dtype=bool)
        for name in names:
            if name not in self._gaps:
                self._gaps[name] = np.flatnonzero(self.column(name).isna().to_numpy())
            lacking[self._gaps[name]] = True
        return lacking

    def values(self, name: str, rows: BoolArray) -> pd.Series:
        """A column on rows where it has no gaps, with numbers in a full-width NumPy dtype."""
        values = self.column(name)
        return plain(values if rows.all() else values[rows].reset_index(drop=True))

    def split(self, names: str) -> list[str]:
        """The columns meant by 'a:b'. A column that has this very name comes first."""
        parts = [names] if names in self else [part.strip(" `") for part in names.split(":")]
        for part in parts:
            self.column(part)
        return parts

    def labels(self, names: Iterable[str], rows: BoolArray) -> Labels:
        return self.groups([to_labels(name, self.values(name, rows)) for name in names])

    def groups(self, parts: list[Labels]) -> Labels:
        """The combinations of some identifiers, with a warning if rounding may have merged any."""
        for part in parts:
            if part.rounded:
                self.notes.add(
                    Kind.DATA,
                    f"{part.name!r} holds identifiers too long for its floating-point type, so "
                    "different ones may have been rounded to one. Store them as integers or text; "
                    "to combine columns, write a:b.",
                    urgent=True,
                )
        return combine(parts, ":")

    def numbers(self, name: str, rows: BoolArray, role: str) -> FloatArray:
        return to_numbers(self.as_number(name, self.values(name, rows)), f"{role} {name!r}", rows)

    def complete(self, names: Iterable[str]) -> BoolArray:
        """Every row, after refusing any gap in these columns."""
        for name in names:
            lacking = self.gaps([name])
            if lacking.any():
                raise ClusterfxError(
                    f"{name!r} is missing in row {lacking.argmax() + 1} of {self.what}. "
                    "Fill it in, or remove the row."
                )
        return np.ones(len(self), dtype=bool)

    def complete_labels(self, names: str) -> Labels:
        """Every row's label in a column, or in columns written 'a:b', which may have no gap."""
        parts = self.split(names)
        return self.labels(parts, self.complete(parts))

    def require_free(self, names: Iterable[str]) -> None:
        if taken := [name for name in names if name in self]:
            raise ClusterfxError(
                f"There is already a column {taken[0]!r} in {self.what}, which would be "
                "overwritten. Rename or drop it first."
            )

    def to_pandas(self) -> pd.DataFrame:
        """A copy of the whole table."""
        if isinstance(self._frame, pd.DataFrame):
            return self._frame.copy()
        return pd.DataFrame({name: self.column(name) for name in self.names})


def to_numbers(values: pd.Series, what: str, rows: BoolArray) -> FloatArray:
    """Finite floats, or an error that shows the first value that isn't one, and its row."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain(values.astype(object))
    if values.dtype.kind not in "iufb":
        words = pd.to_numeric(values.astype(str), errors="coerce").isna().to_numpy()
        raise ClusterfxError(
            f"{what} must be numeric or Boolean, but holds text or another type: "
            f"{cite(values, words, rows)}. Convert it to numbers, or write a condition with I(...)."
        )
    numbers = values.to_numpy(float)
    check_finite(numbers, what, rows)
    return numbers


def check_finite(numbers: FloatArray, what: str, rows: BoolArray) -> None:
    finite = np.isfinite(numbers)
    if not finite.all():
        kind = "infinite" if np.isinf(numbers[finite.argmin()]) else "undefined"
        raise ClusterfxError(
            f"{what} is {kind}, and must be finite: {cite(numbers, ~finite, rows)}. "
            "Correct the value or the expression, or mark the value as missing."
        )


def cite(values: Any, wrong: BoolArray, rows: BoolArray) -> str:
    """The first wrong value and its row in the user's table, counted from 1."""
    first = int(wrong.argmax())
    value = values.iloc[first] if isinstance(values, pd.Series) else values[first]
    return f"{show(value)} in row {np.flatnonzero(rows)[first] + 1}"
