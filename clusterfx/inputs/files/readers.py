"""What the readers of binary formats share."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import TypeVar

import pandas as pd

from clusterfx import limits
from clusterfx.errors import ClusterfxError, listing, show, suggest
from clusterfx.inputs.data.value_labels import ValueLabels
from clusterfx.notes import Kind, Notes

_Choice = TypeVar("_Choice")


@dataclass(frozen=True)
class Typed:
    """Columns that have their types already, and the labels of their codes."""

    frame: pd.DataFrame
    labels: Mapping[str, ValueLabels] = field(default_factory=dict)


def import_extra(module: str, kind: str) -> ModuleType:
    """The optional library that reads this kind of file."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise ClusterfxError(
            f"Reading {kind} files needs {package}. Install it with: pip install {package} "
            "(the extra clusterfx[io] has every reader)."
        ) from None


def choose(tables: Mapping[str, _Choice], sheet: str | int | None, noun: str) -> _Choice:
    """The table that `sheet` names or numbers. It may be None if there is only one."""
    names = list(tables)
    if not names:
        raise ClusterfxError(f"The file is empty: it has no {noun} with data.")
    if sheet is None and len(names) > 1:
        raise ClusterfxError(
            f"The file has several {noun}: {listing(names, 12)}. Choose with sheet=."
        )
    if sheet is None:
        return tables[names[0]]
    if isinstance(sheet, str) and sheet in tables:
        return tables[sheet]
    if isinstance(sheet, str) and sheet.isdecimal():
        sheet = int(sheet)  # as from the command line
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return tables[names[sheet]]
    raise ClusterfxError(
        f"sheet={show(sheet)} is not among {listing(names, 12)}.{suggest(sheet, names)}"
    )


def require_moderate(rows: int, columns: int) -> None:
    advice = "Save the columns that you need in a smaller file."
    limits.require_within(rows * columns, limits.VALUES, "The file's rows times columns", advice)


def note_left_out(name: str, reason: str | Exception, notes: Notes) -> None:
    notes.add(Kind.DATA, f"The column {name!r} is left out, as it can't be read: {reason}.")


def note_dates_as_numbers(name: str, notes: Notes) -> None:
    notes.add(Kind.DATA, f"The column {name!r} has a date out of range, so it is read as numbers.")
