"""One view of the user's data, whichever library holds it. Columns are converted on demand."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, listing, show, suggest
from clusterfx.inputs.files.settings import FileData, Settings
from clusterfx.inputs.labels import Labels, combine, to_labels
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray

_NUMERIC_OBJECTS = {
    "integer": np.int64,
    "boolean": bool,
    "floating": float,
    "mixed-integer-float": float,
    "decimal": float,
}


class Table:
    """Named columns with a plain row index. It never writes to the data that it wraps."""

    def __init__(self, data: Any, what: str = "the data") -> None:
        self.what = what
        if isinstance(data, str | os.PathLike):
            from clusterfx.inputs.files.reading import read_file

            data = read_file(data, Settings())
        self._problems = data.problems if isinstance(data, FileData) else {}
        self._frame = _as_frame(data.frame if isinstance(data, FileData) else data, what)
        self.names = [str(name) for name in self._frame.columns]
        self._known = set(self.names)
        self._columns: dict[str, pd.Series] = {}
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
                values = _foreign_column(self._frame.get_column(name))
            self._columns[name] = _decoded(values.reset_index(drop=True))
        return self._columns[name]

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
        return combine([to_labels(name, self.values(name, rows)) for name in names], ":")

    def numbers(self, name: str, rows: BoolArray, role: str) -> FloatArray:
        return to_numbers(self.values(name, rows), f"{role} {name!r}", rows)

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


def plain(values: pd.Series) -> pd.Series:
    """Narrow, nullable and boxed numbers as int64, float64 or bool. Text stays as it is."""
    kind = values.dtype.kind
    if values.dtype == object:
        target = _NUMERIC_OBJECTS.get(pd.api.types.infer_dtype(values))
    elif kind == "u" and len(values) and values.max() >= 2**63:
        target = np.uint64
    else:
        target = {"i": np.int64, "u": np.int64, "f": float, "b": bool}.get(kind)
    if target is None or values.dtype == target:
        return values
    try:
        return values.astype(target)
    except (OverflowError, TypeError, ValueError):
        return values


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


def _as_frame(data: Any, what: str) -> Any:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except (TypeError, ValueError) as error:
            raise ClusterfxError(f"The columns of {what} don't make a table: {error}.") from None
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise ClusterfxError(
            f"Expected a data frame, a dict of columns or a file's path for {what}, "
            f"not a {type(data).__name__}."
        )
    return frame


def _foreign_column(column: Any) -> pd.Series:
    if column.dtype.is_integer() and column.null_count():
        # Floats would merge long identifiers.
        return pd.Series(pd.array(column.to_list()))
    try:
        return column.to_pandas()
    except ImportError:  # Polars needs pyarrow for that
        return pd.Series(column.to_list())


def _decoded(values: pd.Series) -> pd.Series:
    """Undo storage formats in which NaN is not a gap, or numbers don't look like numbers."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if not isinstance(dtype, np.dtype) and dtype.kind == "f":
        return pd.Series(values.to_numpy(float, na_value=np.nan))
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "O":
        return values.astype(object)
    return values
