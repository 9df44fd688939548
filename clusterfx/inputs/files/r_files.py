"""R's files. rdata parses their data, and only the data frame that is wanted is converted."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.value_labels import ValueLabels
from clusterfx.inputs.files.r_parsing import Node, parse
from clusterfx.inputs.files.readers import (
    Typed,
    choose,
    note_dates_as_numbers,
    note_left_out,
    require_moderate,
)
from clusterfx.inputs.files.text import Decoder
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray

_SECONDS_IN_DAY = 86_400
_FIRST_SECOND = -62_135_596_800  # of the year 1
_LAST_SECOND = 253_402_300_799  # of the year 9999
_TIME_PARTS = {
    "year": "year",
    "month": "mon",
    "day": "mday",
    "hour": "hour",
    "minute": "min",
    "second": "sec",
}


def read_r(
    raw: bytes, stem: str, sheet: str | int | None, encoding: str | None, notes: Notes
) -> Typed:
    """`stem` is the name of a data frame that was saved alone, and so has none of its own."""
    objects = parse(raw, stem, Decoder(encoding, notes))
    frames = {name: node for name, node in objects.items() if node.inherits("data.frame")}
    if not frames:
        raise ClusterfxError(
            "The R file holds no data frame. Save one, as with saveRDS(data, path)."
        )
    frame = choose(frames, sheet, "data frames")

    labels: dict[str, ValueLabels] = {}
    names = []
    columns = []
    for name, column in _columns(frame, "", labels, notes):
        names.append(name)
        columns.append(column)
    if len({len(column) for column in columns}) != 1:
        raise ClusterfxError("The R data frame has no columns, or columns of different lengths.")
    require_moderate(len(columns[0]), len(columns))
    return Typed(pd.concat(columns, axis=1).set_axis(names, axis=1), labels)


def _columns(
    frame: Node, prefix: str, labels: dict[str, ValueLabels], notes: Notes
) -> Iterator[tuple[str, pd.Series]]:
    """Each column's name and values. Its value labels, if it has any, are added to `labels`.

    A matrix, or a frame within the frame, gives `name.column`, as R's own as.data.frame does.
    """
    for inner_name, node in frame.pairs():
        name = prefix + inner_name
        if node.inherits("data.frame"):
            yield from _columns(node, f"{name}.", labels, notes)
        elif node.inherits("POSIXlt"):
            yield name, _clock_times(node)
        elif not node.is_atomic:
            reason = "it is a list, or of another type that isn't numbers or text"
            note_left_out(name, reason, notes)
        elif rows := _rows_of_matrix(node):
            yield from _matrix_columns(node, name, rows)
        else:
            # As haven names them, or as foreign does.
            if codes := node.attribute("labels") or node.attribute("value.labels"):
                labels[name] = _value_labels(codes)
            yield name, _column(node, name, notes)


def _column(node: Node, name: str, notes: Notes) -> pd.Series:
    """R counts a date in days from 1970, and a time in seconds."""
    values = _vector(node)
    is_time = node.inherits("Date") or node.inherits("POSIXct")
    if not is_time or node.kind == "STR":
        return values
    seconds = values.to_numpy(float, na_value=np.nan)
    if node.inherits("Date"):
        seconds = np.floor(seconds) * _SECONDS_IN_DAY
    seconds = np.where(np.isinf(seconds), np.nan, seconds)  # as min() gives for no dates
    if ((seconds < _FIRST_SECOND) | (seconds > _LAST_SECOND)).any():
        note_dates_as_numbers(name, notes)
        return values
    times = pd.Series(np.rint(1e6 * seconds).astype("timedelta64[us]") + np.datetime64("1970"))
    zone = node.attribute("tzone")
    with contextlib.suppress(KeyError, ValueError):  # a zone that is unknown here
        if zone is not None and (names := zone.values()) and names[0]:
            return times.dt.tz_localize("UTC").dt.tz_convert(names[0]).dt.tz_localize(None)
    return times


def _clock_times(node: Node) -> pd.Series:
    """POSIXlt, which strptime() gives, is a list of a time's parts."""
    fields = node.items()
    parts = pd.DataFrame({ours: _vector(fields[theirs]) for ours, theirs in _TIME_PARTS.items()})
    parts = parts.astype(float)
    parts["year"] += 1900
    parts["month"] += 1
    return pd.to_datetime(parts.dropna(), errors="coerce").reindex(parts.index)


def _rows_of_matrix(node: Node) -> int | None:
    """Its number of rows, if it is a matrix of several columns."""
    shape = node.attribute("dim")
    if shape is None:
        return None
    length = len(node.values())
    rows = shape.values()[0]
    return int(rows) if 0 < rows < length else None


def _matrix_columns(node: Node, name: str, rows: int) -> Iterator[tuple[str, pd.Series]]:
    values = _vector(node)  # column after column
    count = len(values) // rows
    suffixes = []
    if dimnames := node.attribute("dimnames"):
        _, column_names = list(dimnames.pairs())[-1]
        suffixes = column_names.values()
    if len(suffixes) != count:
        suffixes = list(range(1, count + 1))
    for place, suffix in enumerate(suffixes):
        start = place * rows
        yield f"{name}.{suffix}", values[start : start + rows].reset_index(drop=True)


def _value_labels(codes: Node) -> ValueLabels:
    """R keeps them as a vector of codes, whose names are the labels."""
    names = codes.attribute("names")
    return dict(zip(_vector(codes).tolist(), names.values() if names else ()))


def _vector(node: Node) -> pd.Series:
    column = _stored_values(node)
    levels = node.attribute("levels") if node.inherits("factor") else None
    if levels is not None:
        return _factor(column, levels, ordered=node.inherits("ordered"))
    # SPSS's declared missing values, as haven keeps them.
    if missing_values := node.attribute("na_values"):
        column = column.mask(column.isin(_vector(missing_values)))
    if missing_range := node.attribute("na_range"):
        column = column.mask(column.between(*missing_range.values()).fillna(False))
    return column


def _stored_values(node: Node) -> pd.Series:
    values = node.values()
    if node.kind == "STR":
        return pd.Series(values, dtype="string")
    if node.kind == "REAL" and node.inherits("integer64"):
        return _integer64(values)
    if node.kind == "REAL":
        return pd.Series(values)
    nullable = pd.arrays.BooleanArray if node.kind == "LGL" else pd.arrays.IntegerArray
    return pd.Series(nullable(np.ma.getdata(values), np.ma.getmaskarray(values)))


def _factor(r_codes: pd.Series, levels: Node, ordered: bool) -> pd.Series:
    """R's codes count from 1. NA can be a level as well as a code, and either is missing."""
    level_codes, categories = pd.factorize(np.array(levels.values(), dtype=object))
    codes = np.append(-1, level_codes)[r_codes.fillna(0).to_numpy(int)]
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=ordered))


def _integer64(doubles: FloatArray) -> pd.Series:
    """bit64 keeps its integers in the bytes of doubles, and the lowest stands for NA."""
    integers = np.ascontiguousarray(doubles, dtype=float).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
