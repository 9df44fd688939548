"""Columns of any library and storage as pandas columns, with every gap and digit kept."""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.precision import as_typed

_NUMERIC_OBJECTS = {
    "integer": np.int64,
    "boolean": bool,
    "floating": float,
    "mixed-integer-float": float,
    "decimal": float,
}
EXACT = 2**53
"""Doubles hold every whole number below this."""


def as_frame(data: Any, what: str) -> Any:
    """A pandas frame, or another library's in narwhals' wrapper."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            if isinstance(data, Mapping):
                return pd.DataFrame({name: _unrounded(values) for name, values in data.items()})
            return pd.DataFrame(data)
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


def _unrounded(values: Any) -> Any:
    """pandas would make floats of a list of long identifiers that has a gap."""
    if isinstance(values, list | tuple) and any(map(_is_long, values)):
        return np.array(values, dtype=object)
    return values


def _is_long(value: Any) -> bool:
    exact = isinstance(value, numbers.Integral | Decimal)
    return bool(exact and value == value and not -EXACT < value < EXACT)


def from_arrow(column: Any) -> pd.Series:
    """A pyarrow array. Dictionaries are decoded, since their entries can be null too."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_integer(column.type) and column.null_count:
        return pd.Series(
            pd.array(column.to_pylist(), "UInt64" if column.type == pa.uint64() else "Int64")
        )
    return column.to_pandas()


def from_other_library(column: Any) -> pd.Series:
    """A narwhals series."""
    if column.implementation.is_pyarrow():
        return from_arrow(column.to_native())
    if not column.dtype.is_integer() or not (column.null_count() or "128" in str(column.dtype)):
        try:
            return column.to_pandas()
        except (ImportError, ValueError, TypeError):  # Polars needs pyarrow, and a type that it has
            pass
    return pd.Series(_unrounded(column.to_list()))


def decoded(values: pd.Series) -> pd.Series:
    """Undo storage formats in which NaN is not a gap, or numbers don't look as they were typed."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return decoded(values.sparse.to_dense())
    if dtype.kind == "f":
        numbers = (
            values.to_numpy() if dtype == np.float64 else values.to_numpy(float, na_value=np.nan)
        )
        return pd.Series(as_typed(numbers), copy=False)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "O":
        return from_arrow(values.array.__arrow_array__())
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind == "f":
        return values.cat.rename_categories(as_typed(dtype.categories.to_numpy(float)))
    return values


def plain(values: pd.Series) -> pd.Series:
    """Narrow, nullable and boxed numbers as int64, float64 or bool. Text stays as it is."""
    kind = values.dtype.kind
    if values.dtype == object:
        inferred = pd.api.types.infer_dtype(values)
        target = _NUMERIC_OBJECTS.get(inferred)
        if inferred in ("decimal", "mixed-integer-float") and _are_long_and_whole(values):
            values, target = pd.Series(list(map(int, values)), dtype=object), np.int64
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


def _are_long_and_whole(values: pd.Series) -> bool:
    return any(map(_is_long, values)) and all(np.isfinite(float(v)) and v == int(v) for v in values)
