"""Parquet files."""

from typing import TYPE_CHECKING

import pandas as pd

from clusterfx import limits
from clusterfx.inputs.data.columns import from_arrow
from clusterfx.inputs.data.precision import EXACT_IN_DOUBLE
from clusterfx.inputs.files.header import distinct_names
from clusterfx.inputs.files.readers import Typed, import_extra, note_left_out, require_moderate
from clusterfx.inputs.files.text import Decoder
from clusterfx.notes import Notes

if TYPE_CHECKING:
    import pyarrow as pa


def read_parquet(path: str, encoding: str | None, notes: Notes) -> Typed:
    """pyarrow converts the table, but for the columns that it would fail on or round."""
    table = _read_table(path)
    names = table.column_names
    decoder = Decoder(encoding, notes)
    converted = {}
    for name, column in zip(names, table.columns):
        try:
            values = _converted_with_care(column, decoder)
            if values is None:
                continue
            converted[name] = values
        except (ValueError, OverflowError) as error:
            note_left_out(name, error, notes)
        table = table.drop_columns([name])

    frame = table.to_pandas()
    index_is_data = any(frame.index.names) and frame.index.name not in frame
    frame = frame.reset_index(drop=not index_is_data)
    for name, values in converted.items():
        frame.insert(min(names.index(name), frame.shape[1]), name, values)
    frame.attrs = {}
    return Typed(frame)


def _read_table(path: str) -> "pa.Table":
    parquet = import_extra("pyarrow.parquet", "Parquet")
    with open(path, "rb") as file:
        metadata = parquet.read_metadata(file)
        require_moderate(metadata.num_rows, metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        size = sum(group.total_byte_size for group in groups)
        limit = limits.PARQUET_BYTES
        limits.require_within(size, limit, "The file's expanded size", "Save fewer columns.")
        table = parquet.ParquetFile(file).read(use_threads=False)
    names = distinct_names(table.column_names)
    return table if names == table.column_names else table.rename_columns(names)


def _converted_with_care(column: "pa.ChunkedArray", decoder: Decoder) -> pd.Series | None:
    """The column, or None if pyarrow's own conversion will do. It raises if neither can."""
    import pyarrow as pa

    is_dictionary = pa.types.is_dictionary(column.type)
    value_type = column.type.value_type if is_dictionary else column.type
    if pa.types.is_temporal(value_type):
        column.to_pandas()  # which fails for a date out of range
        return None
    if pa.types.is_integer(value_type) and column.null_count:
        integers = from_arrow(column)
        return integers if integers.abs().ge(EXACT_IN_DOUBLE).any() else None

    is_text = value_type in (pa.string(), pa.large_string())
    if decoder.encoding is None:
        needs_decoding = is_text and not _is_valid(column)
    else:
        needs_decoding = is_text or value_type == pa.binary()
    return _decoded(column, decoder) if needs_decoding else None


def _is_valid(column: "pa.ChunkedArray") -> bool:
    import pyarrow as pa

    try:
        column.validate(full=True)  # which checks that text is UTF-8
    except pa.ArrowInvalid:
        return False
    return True


def _decoded(column: "pa.ChunkedArray", decoder: Decoder) -> pd.Series:
    import pyarrow as pa

    texts = []
    for chunk in column.chunks:
        values = chunk.dictionary_decode() if pa.types.is_dictionary(chunk.type) else chunk
        for raw in values.cast(pa.large_binary()).to_pylist():
            texts.append(None if raw is None else decoder(raw))
    return pd.Series(texts)
