"""Columns of any library and storage as pandas columns, with every gap and digit kept."""

import contextlib
from collections.abc import Container, Iterable, Iterator, Mapping
from decimal import Decimal
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.precision import EXACT_IN_DOUBLE, as_typed
from clusterfx.numerics.arrays import FloatArray, IntArray

if TYPE_CHECKING:
    import narwhals as nw
    import pyarrow as pa

# The type that `plain` gives, by NumPy's kind, and by what pandas infers of Python objects.
_TYPE_OF_KIND = {"i": np.int64, "u": np.int64, "f": float, "b": bool}
_TYPE_OF_OBJECTS = {
    "integer": np.int64,
    "boolean": bool,
    "floating": float,
    "mixed-integer-float": float,
    "decimal": float,
}
_TEXT_TYPES = ("String", "Categorical", "Enum")  # as narwhals names them
_BEYOND_INT64 = 2**63


def as_frame(data: Any, what: str) -> "pd.DataFrame | nw.DataFrame":
    """A pandas frame, or another library's in narwhals' wrapper."""
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, Mapping) and not _is_record_array(data):
        return _wrapped(data, what)
    try:
        if isinstance(data, Mapping):
            data = {name: _unrounded(values) for name, values in data.items()}
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise ClusterfxError(f"The columns of {what} don't make a table: {error}.") from None


def _is_record_array(data: object) -> bool:
    dtype = getattr(data, "dtype", None)
    return bool(getattr(dtype, "names", None))


def _wrapped(data: object, what: str) -> "nw.DataFrame":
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


def _unrounded(values: object) -> object:
    """pandas would make floats of a list of long identifiers that has a gap."""
    if isinstance(values, list | tuple) and any(map(_is_long, values)):
        return np.array(values, dtype=object)
    return values


def _is_long(value: Any) -> bool:
    """Whether it is an exact number that a float may round."""
    is_exact = isinstance(value, Integral | Decimal) and value == value  # a Decimal can be NaN
    return is_exact and not -EXACT_IN_DOUBLE < value < EXACT_IN_DOUBLE


def from_arrow(column: "pa.Array | pa.ChunkedArray") -> pd.Series:
    """Dictionaries are decoded, since their entries can be null too."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_integer(column.type) and column.null_count:
        nullable = "UInt64" if column.type == pa.uint64() else "Int64"
        return pd.Series(pd.array(column.to_pylist(), nullable))
    return column.to_pandas()


def kinds_of(frame: "pd.DataFrame | nw.DataFrame") -> list[str]:
    """Each column's kind, as NumPy's letter: "O" for text or categories, and "f" for numbers."""
    if isinstance(frame, pd.DataFrame):
        return [dtype.kind.replace("U", "O") for dtype in frame.dtypes]
    return [
        "f" if dtype.is_numeric() else "O" if str(dtype).startswith(_TEXT_TYPES) else "V"
        for dtype in frame.schema.values()
    ]


def some_rows(
    frame: "pd.DataFrame | nw.DataFrame", rows: IntArray, names: Container[str]
) -> Iterator[tuple[str, pd.Series]]:
    """Those rows of these columns, without converting any whole column."""
    if isinstance(frame, pd.DataFrame):
        few = pd.DataFrame(frame, copy=False).take(rows)  # which leaves its attrs behind
        yield from ((str(name), values) for name, values in few.items() if str(name) in names)
        return
    for column in frame[rows.tolist()].iter_columns():
        if column.name in names:
            yield column.name, from_other_library(column)


def as_identifiers(values: pd.Series) -> tuple[IntArray, int] | None:
    """Codes, with -1 for a gap, and their number. None for fractions, or what can't be labels."""
    stored = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if values.dtype.kind == "f":
        stored = (
            stored if isinstance(stored, np.ndarray) else values.to_numpy(float, na_value=np.nan)
        )
        if (stored > np.floor(stored)).any():
            return None
    try:
        codes, levels = pd.factorize(stored)
    except (TypeError, ValueError, NotImplementedError):
        return None
    return codes, len(levels)


def as_floats(values: "pd.Series | pd.api.extensions.ExtensionArray") -> FloatArray:
    """Numbers or Booleans in any storage, with NaN for a gap."""
    if not (gaps := np.asarray(values.isna())).any():
        return values.to_numpy(float)
    floats = np.full(len(values), np.nan)
    floats[~gaps] = values[~gaps].to_numpy(float)
    return floats


def from_other_library(column: "nw.Series") -> pd.Series:
    if column.implementation.is_pyarrow():
        return from_arrow(column.to_native())
    # A library's own conversion takes integers through floats if they have gaps, or 128 bits.
    may_round = column.dtype.is_integer() and (column.null_count() or "128" in str(column.dtype))
    if not may_round:
        # Polars needs pyarrow for this, and a type that pyarrow has.
        with contextlib.suppress(ImportError, ValueError, TypeError):
            return column.to_pandas()
    return pd.Series(_unrounded(column.to_list()))


def decoded(values: pd.Series) -> pd.Series:
    """Undo storage formats in which NaN is not a gap, or numbers don't look as they were typed."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return decoded(values.sparse.to_dense())
    if dtype == np.float64:  # which needs no copy
        return pd.Series(as_typed(values.to_numpy()), copy=False)
    if dtype.kind == "f":
        return pd.Series(as_typed(values.to_numpy(float, na_value=np.nan)), copy=False)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "O":
        return from_arrow(values.array.__arrow_array__())
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind == "f":
        return values.cat.rename_categories(as_typed(dtype.categories.to_numpy(float)))
    return values


def plain(values: pd.Series) -> pd.Series:
    """Narrow, nullable and boxed numbers as int64, float64 or bool. Text stays as it is."""
    if values.dtype == object:
        return _unboxed(values)
    kind = values.dtype.kind
    if kind == "u" and len(values) and values.max() >= _BEYOND_INT64:
        return _converted(values, np.uint64)
    return _converted(values, _TYPE_OF_KIND.get(kind))


def _unboxed(values: pd.Series) -> pd.Series:
    inferred = pd.api.types.infer_dtype(values)
    if inferred in ("decimal", "mixed-integer-float") and _are_long_and_whole(values):
        integers = pd.Series(list(map(int, values)), dtype=object)
        return _converted(integers, np.int64)
    return _converted(values, _TYPE_OF_OBJECTS.get(inferred))


def _converted(values: pd.Series, dtype: type | None) -> pd.Series:
    """The values in that type, if there is one and it can hold them. Otherwise as they are."""
    if dtype is None or values.dtype == dtype:
        return values
    try:
        return values.astype(dtype)
    except (OverflowError, TypeError, ValueError):
        return values


def _are_long_and_whole(values: Iterable[float | Decimal]) -> bool:
    if not any(map(_is_long, values)):
        return False
    return all(np.isfinite(float(value)) and value == int(value) for value in values)
