"""The files of Stata, SPSS and SAS."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from clusterfx.inputs.data.precision import as_typed
from clusterfx.inputs.files.readers import Typed, extra, note_left_out, require_moderate
from clusterfx.inputs.files.text import Decoder
from clusterfx.notes import Kind, Notes

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_BYTES = "latin1"  # which maps each byte to a character, and so can be undone

Reader = Callable[..., tuple[pd.DataFrame, Any]]


def read_statistical(
    path: str, head: bytes, kind: str, encoding: str | None, notes: Notes
) -> Typed:
    """As the file declares its text, or failing that from its bytes, column by column."""
    read: Reader = partial(getattr(extra("pyreadstat", kind), _READERS[kind]), path)
    about = read(metadataonly=True, encoding=_BYTES)[1]
    require_moderate(about.number_rows or 0, about.number_columns)
    # Before version 14, Stata didn't record an encoding.
    declared = kind != "Stata" or bool(re.search(rb"<release>1(1[89]|2)", head))
    if declared and encoding is None:
        try:
            frame, about = read()
            return _typed(frame, about.variable_value_labels)
        except MemoryError:
            raise
        except Exception:  # tried again below, more carefully
            pass
    read, decoder = partial(read, encoding=_BYTES), Decoder(encoding, notes)
    own = None if kind == "Stata" else _declared(partial(read, encoding=None))

    def repaired(value: Any) -> Any:
        if not isinstance(value, str) or value.isascii() or max(value) > "\xff":
            return value
        return decoder(value.encode(_BYTES), own)

    failures: dict[str, Exception] = {}
    parts = list(_readable(read, about.column_names, failures, notes))
    if not parts:
        raise next(iter(failures.values()))
    for name, error in failures.items():
        note_left_out(repaired(name), error, notes)
    frame = pd.concat(parts, axis=1)
    for name, values in frame.items():
        if pd.api.types.infer_dtype(values) == "string":
            frame[name] = values.map({text: repaired(text) for text in values.dropna().unique()})
    labels = {
        repaired(name): {repaired(code): repaired(label) for code, label in pairs.items()}
        for name, pairs in about.variable_value_labels.items()
    }
    return _typed(frame.rename(columns=repaired), labels)


def _declared(read: Reader) -> str | None:
    try:
        return read(metadataonly=True)[1].file_encoding
    except Exception:  # a stray byte among the names or labels
        return None


def _readable(
    read: Reader, names: list[str], failures: dict[str, Exception], notes: Notes
) -> Iterator[pd.DataFrame]:
    """Halve the columns until the ones that fail are alone."""
    try:
        yield read(**_only(names))[0][names]
    except MemoryError:
        raise
    except Exception as error:
        if not isinstance(
            error, OverflowError | ValueError
        ):  # not the fault of one column's values
            raise
        if len(names) > 1:
            for half in (names[: len(names) // 2], names[len(names) // 2 :]):
                yield from _readable(read, half, failures, notes)
            return
        try:
            yield read(disable_datetime_conversion=True, **_only(names))[0][names]
            notes.add(
                Kind.DATA,
                f"The column {names[0]!r} has a date out of range, so it is read as numbers.",
            )
        except (OverflowError, ValueError):
            failures[names[0]] = error


def _only(names: list[str]) -> dict[str, Any]:
    """The reader can't pick columns by names that aren't ASCII."""
    return {"usecols": names} if all(map(str.isascii, names)) else {}


def _typed(frame: pd.DataFrame, labels: dict[str, dict[Any, str]]) -> Typed:
    for name, values in frame.items():
        if values.dtype == float:
            frame[name] = as_typed(values.to_numpy())
    return Typed(frame, {name: pairs for name, pairs in labels.items() if name in frame})
