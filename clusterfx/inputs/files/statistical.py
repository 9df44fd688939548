"""The files of Stata, SPSS and SAS."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from clusterfx.inputs.data.precision import as_typed
from clusterfx.inputs.data.value_labels import ValueLabels
from clusterfx.inputs.files.readers import (
    Typed,
    import_extra,
    note_dates_as_numbers,
    note_left_out,
    require_moderate,
)
from clusterfx.inputs.files.text import Decoder
from clusterfx.notes import Kind, Notes

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_BYTES = "latin1"  # which maps each byte to a character, and so can be undone
_STATA_14_OR_LATER = re.compile(rb"<release>1(1[89]|2)")  # earlier ones record no encoding
_FORMAT_WIDTH = re.compile(r"[\d.]*$")  # as in REGION8.
_BAD_VALUE = (OverflowError, ValueError)  # the errors that one column's values can cause

_Value = TypeVar("_Value")

Reader = Callable[..., tuple[pd.DataFrame, Any]]
"""One of pyreadstat's functions, with the path given. It returns the table and its metadata."""


def read_statistical(
    path: str, head: bytes, kind: str, encoding: str | None, notes: Notes
) -> Typed:
    """As the file declares its text, or failing that from its bytes, column by column."""
    pyreadstat = import_extra("pyreadstat", kind)
    read: Reader = partial(getattr(pyreadstat, _READERS[kind]), path)
    _, metadata = read(metadataonly=True, encoding=_BYTES)
    require_moderate(metadata.number_rows or 0, metadata.number_columns)

    in_catalog = _catalog_labels(path, metadata, encoding, notes) if kind.startswith("SAS") else {}

    declares_encoding = kind != "Stata" or _STATA_14_OR_LATER.search(head)
    if declares_encoding and encoding is None:
        try:
            frame, metadata = read()
            return _typed(frame, metadata.variable_value_labels | in_catalog)
        except MemoryError:
            raise
        except Exception:  # tried again below, more carefully
            pass

    declared = None if kind == "Stata" else _declared_encoding(read)
    repair = partial(_repaired, decoder=Decoder(encoding, notes), declared=declared)
    frame = _read_bytes(read, metadata.column_names, repair, notes)
    labels = dict(in_catalog)
    for name, raw_labels in metadata.variable_value_labels.items():
        repaired_name = repair(name)
        labels[repaired_name] = {repair(code): repair(text) for code, text in raw_labels.items()}
    return _typed(frame.rename(columns=repair), labels)


def _catalog_labels(
    path: str, metadata: Any, encoding: str | None, notes: Notes
) -> dict[str, ValueLabels]:
    """SAS keeps value labels in a file of their own, and a column has only its format's name."""
    beside = (Path(path).with_suffix(".sas7bcat"), Path(path).with_name("formats.sas7bcat"))
    catalog = next((own for own in beside if own.is_file()), None)
    if catalog is None:
        return {}
    pyreadstat = import_extra("pyreadstat", "SAS")
    try:
        formats = pyreadstat.read_sas7bcat(str(catalog), encoding=encoding)[1].value_labels
    except (pyreadstat.ReadstatError, UnicodeError) as error:
        _note_unread_catalog(catalog.name, error, notes)
        return {}
    formats = {_FORMAT_WIDTH.sub("", name): labels for name, labels in formats.items()}
    return {
        name: formats[bare]
        for name, given in metadata.original_variable_types.items()
        if (bare := _FORMAT_WIDTH.sub("", given or "")) in formats
    }


def _note_unread_catalog(name: str, error: Exception, notes: Notes) -> None:
    notes.add(Kind.DATA, f"The value labels in {name!r} can't be read ({error}), so codes stay.")


def _declared_encoding(read: Reader) -> str | None:
    try:
        _, metadata = read(metadataonly=True, encoding=None)
        return metadata.file_encoding
    except Exception:  # a stray byte among the names or labels
        return None


def _repaired(value: _Value, decoder: Decoder, declared: str | None) -> _Value | str:
    """Text that was read byte for character, properly decoded. Anything else as it is."""
    if not isinstance(value, str) or value.isascii() or max(value) > "\xff":
        return value
    return decoder(value.encode(_BYTES), declared)


def _read_bytes(
    read: Reader, names: list[str], repair: Callable[[str], str], notes: Notes
) -> pd.DataFrame:
    """The columns that can be read, with their text repaired but not yet their names."""
    failures: dict[str, Exception] = {}
    parts = list(_readable_parts(partial(read, encoding=_BYTES), names, failures, notes))
    if not parts:
        raise next(iter(failures.values()))
    for name, error in failures.items():
        note_left_out(repair(name), error, notes)
    frame = pd.concat(parts, axis=1)
    for name, values in frame.items():
        if pd.api.types.infer_dtype(values) == "string":
            frame[name] = values.map({text: repair(text) for text in values.dropna().unique()})
    return frame


def _readable_parts(
    read: Reader, names: list[str], failures: dict[str, Exception], notes: Notes
) -> Iterator[pd.DataFrame]:
    """Halve the columns until the ones that fail are alone. Those are added to `failures`."""
    try:
        yield _read_columns(read, names)
    except _BAD_VALUE as error:
        if len(names) > 1:
            middle = len(names) // 2
            yield from _readable_parts(read, names[:middle], failures, notes)
            yield from _readable_parts(read, names[middle:], failures, notes)
            return
        try:
            yield _read_columns(partial(read, disable_datetime_conversion=True), names)
            note_dates_as_numbers(names[0], notes)
        except _BAD_VALUE:
            failures[names[0]] = error


def _read_columns(read: Reader, names: list[str]) -> pd.DataFrame:
    if all(name.isascii() for name in names):
        frame, _ = read(usecols=names)
    else:  # the reader can't pick columns by such names
        frame, _ = read()
    return frame[names]


def _typed(frame: pd.DataFrame, labels: Mapping[str, ValueLabels]) -> Typed:
    for name, values in frame.items():
        if values.dtype == float:
            frame[name] = as_typed(values.to_numpy())
    return Typed(frame, {name: labels[name] for name in labels if name in frame})
