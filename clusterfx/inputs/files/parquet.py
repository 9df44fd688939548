"""Parquet files."""

from typing import Any

import pandas as pd

from clusterfx import limits
from clusterfx.inputs.data.columns import from_arrow
from clusterfx.inputs.data.precision import EXACT_IN_DOUBLE
from clusterfx.inputs.files.readers import Typed, extra, note_left_out, require_moderate
from clusterfx.inputs.files.text import Decoder
from clusterfx.notes import Notes


def read_parquet(path: str, encoding: str | None, notes: Notes) -> Typed:
    parquet = extra("pyarrow.parquet", "Parquet")
    with open(path, "rb") as file:
        about = parquet.read_metadata(file)
        require_moderate(about.num_rows, about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.require_within(
            size, 8 * limits.VALUES, "The file's expanded size", "Save fewer columns."
        )
        table = parquet.read_table(file, use_threads=False)
    decoder, apart = Decoder(encoding, notes), dict[str, pd.Series]()
    order = table.column_names
    for name, column in zip(order, table.columns):
        try:
            if (own := _with_care(column, decoder)) is None:
                continue
            apart[name] = own
        except (ValueError, OverflowError) as error:
            note_left_out(name, error, notes)
        table = table.drop_columns([name])
    frame = table.to_pandas()
    frame = frame.reset_index(drop=not any(frame.index.names) or frame.index.name in frame)
    for name, values in apart.items():
        frame.insert(min(order.index(name), frame.shape[1]), name, values)
    frame.attrs = {}
    return Typed(frame)


def _with_care(column: Any, decoder: Decoder) -> pd.Series | None:
    """The column, if pyarrow's own conversion would fail or lose digits."""
    import pyarrow as pa

    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_temporal(kind):
        column.to_pandas()  # which fails for a date out of range
    elif pa.types.is_integer(kind) and column.null_count:
        exact = from_arrow(column)
        return exact if exact.abs().ge(EXACT_IN_DOUBLE).any() else None
    elif kind in (pa.string(), pa.large_string()) or (decoder.encoding and kind == pa.binary()):
        try:
            column.validate(full=True)
            if decoder.encoding is None:
                return None
        except pa.ArrowInvalid:
            pass
        chunks = (c.dictionary_decode() if kind != column.type else c for c in column.chunks)
        raws = (raw for chunk in chunks for raw in chunk.cast(pa.large_binary()).to_pylist())
        return pd.Series([None if raw is None else decoder(raw) for raw in raws])
    return None
