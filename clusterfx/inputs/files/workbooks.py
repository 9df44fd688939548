"""Excel's and OpenDocument's workbooks, as rows of text."""

import io
import re
import zipfile
from typing import Any

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.files.delimited import Rows
from clusterfx.inputs.files.grid import TYPED
from clusterfx.inputs.files.readers import choose, extra

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def workbook_rows(raw: bytes, sheet: str | int | None) -> Rows:
    if raw.startswith(b"PK"):
        _require_moderate(raw)
    book = extra("python_calamine", "Excel").CalamineWorkbook.from_filelike(io.BytesIO(raw))
    names = dict(zip(book.sheet_names, book.sheet_names))
    if sheet is not None:
        return _rows(book.get_sheet_by_name(choose(names, sheet, "sheets")))
    filled = {name: rows for name in names if (rows := _rows(book.get_sheet_by_name(name)))}
    # A sheet of remarks has a single column.
    tables = {name: rows for name, rows in filled.items() if min(len(rows), _width(rows)) > 1}
    return choose(tables or filled, None, "sheets")


def _require_moderate(raw: bytes) -> None:
    """The reader holds every cell up to a sheet's last, and would crash if it couldn't."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(part.file_size for part in archive.infolist())
        limits.require_within(
            size, limits.FILE_BYTES, "The workbook's expanded size", "Save it as CSV."
        )
        if not any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist()):
            raise ClusterfxError("The file is a ZIP archive, and not a workbook. Unpack it first.")
        for name in archive.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                row, letters = 0, b""
                for cell in _FILLED_CELL.finditer(archive.read(name)):
                    row = max(row, int(cell[2]))
                    letters = max(letters, cell[1], key=lambda text: (len(text), text))
                width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
                advice = (
                    f"Its cells reach column {letters.decode()} and row {row:,}. Delete any stray "
                    "ones, or save the table as CSV."
                )
                limits.require_within(row * width, limits.SHEET_CELLS, "A sheet's area", advice)


def _rows(sheet: Any) -> Rows:
    if not sheet.height:
        return []
    margin, rows = [""] * sheet.start[1], []
    for line, cells in enumerate(sheet.iter_rows(), 1):
        if cells.count("") < len(cells) and "".join(texts := list(map(_text, cells))).strip():
            rows.append((line, margin + texts))
    return rows


def _width(rows: Rows) -> int:
    return len({i for _, cells in rows[:200] for i, cell in enumerate(cells) if cell})


def _text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return (np.format_float_positional(cell) if 1e-10 < abs(cell) < 1 else repr(cell)) + TYPED
