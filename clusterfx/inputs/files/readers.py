"""What the readers of binary formats share."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from clusterfx import limits
from clusterfx.errors import ClusterfxError, listing, show, suggest
from clusterfx.notes import Kind, Notes


@dataclass(frozen=True)
class Typed:
    """Columns that have their types already, and the labels of their codes."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)


def extra(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise ClusterfxError(
            f"Reading {kind} files needs {package}. Install it with: pip install {package} "
            "(the extra clusterfx[io] has every reader)."
        ) from None


def choose(tables: Mapping[str, Any], sheet: str | int | None, noun: str) -> Any:
    names = list(tables)
    if not names:
        raise ClusterfxError(f"The file is empty: it has no {noun} with data.")
    if sheet is None and len(names) > 1:
        raise ClusterfxError(
            f"The file has several {noun}: {listing(names, 12)}. Choose with sheet=."
        )
    if isinstance(sheet, str) and sheet.isdecimal() and sheet not in names:
        sheet = int(sheet)  # as from the command line
    if sheet is None or (isinstance(sheet, int) and 0 <= sheet < len(names)):
        return tables[names[sheet or 0]]
    if not isinstance(sheet, str) or sheet not in names:
        raise ClusterfxError(
            f"sheet={show(sheet)} is not among {listing(names, 12)}.{suggest(sheet, names)}"
        )
    return tables[sheet]


def require_moderate(rows: int, columns: int) -> None:
    advice = "Save the columns that you need in a smaller file."
    limits.require_within(rows * columns, limits.VALUES, "The file's rows times columns", advice)


def note_left_out(name: str, reason: Any, notes: Notes) -> None:
    notes.add(Kind.DATA, f"The column {name!r} is left out, as it can't be read: {reason}.")
