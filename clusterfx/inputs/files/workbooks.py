"""Excel's and OpenDocument's workbooks, as rows of text."""

import io
import re
import zipfile
from typing import TYPE_CHECKING

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.files.readers import choose, import_extra
from clusterfx.inputs.files.rows import FLOAT_TAG, NumberedRows

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

# In a sheet's XML. It gives the cell's column, as letters, and its row.
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_SAMPLE_ROWS = 200  # which are looked at to tell a table from a sheet of remarks

# The range in which numbers are spelt without an exponent, as they were likely typed.
_SMALLEST_IN_FULL = 1e-10
_LARGEST_IN_FULL = 1e16


def workbook_rows(raw: bytes, sheet: str | int | None) -> NumberedRows:
    """The rows of the sheet that is named, or else of the only one that holds a table."""
    if raw.startswith(b"PK"):
        _check_archive(raw)
    calamine = import_extra("python_calamine", "Excel")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if sheet is not None:
        name = choose({name: name for name in book.sheet_names}, sheet, "sheets")
        return _rows(book.get_sheet_by_name(name))
    sheets = {name: _rows(book.get_sheet_by_name(name)) for name in book.sheet_names}
    filled = {name: rows for name, rows in sheets.items() if rows}
    tables = {name: rows for name, rows in filled.items() if _is_table(rows)}
    return choose(tables or filled, None, "sheets")


def _check_archive(raw: bytes) -> None:
    """Refuse a ZIP archive that is no workbook, or is too large a one."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(part.file_size for part in archive.infolist())
        limits.require_within(
            size, limits.FILE_BYTES, "The workbook's expanded size", "Save it as CSV."
        )
        names = archive.namelist()
        if not any(name.startswith("xl/") or name == "content.xml" for name in names):
            raise ClusterfxError("The archive holds another archive. Unpack it first.")
        for name in names:
            if "worksheets/" in name and name.endswith(".xml"):
                _require_moderate_area(archive.read(name))


def _require_moderate_area(sheet_xml: bytes) -> None:
    """The reader holds every cell up to a sheet's last, and would crash if it couldn't."""
    last_row = 0
    columns = set()
    for cell in _FILLED_CELL.finditer(sheet_xml):
        columns.add(cell[1])
        last_row = max(last_row, int(cell[2]))
    last_column = max(columns, key=_column_number, default=b"")
    advice = (
        f"Its cells reach column {last_column.decode()} and row {last_row:,}. Delete any stray "
        "ones, or save the table as CSV."
    )
    area = last_row * _column_number(last_column)
    limits.require_within(area, limits.SHEET_CELLS, "A sheet's area", advice)


def _column_number(letters: bytes) -> int:
    """1 for A, 26 for Z, 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _rows(sheet: "CalamineSheet") -> NumberedRows:
    """The rows that aren't blank."""
    if not sheet.height or sheet.start is None:
        return []
    _, first_column = sheet.start
    margin = [""] * first_column
    rows = []
    for line, cells in enumerate(sheet.iter_rows(), 1):
        if cells.count("") == len(cells):  # a quick test, as a stray cell can leave many such rows
            continue
        texts = list(map(_text, cells))
        if "".join(texts).strip():
            rows.append((line, margin + texts))
    return rows


def _is_table(rows: NumberedRows) -> bool:
    """A sheet of remarks has a single row, or a single column."""
    used_columns = {
        place for _, cells in rows[:_SAMPLE_ROWS] for place, cell in enumerate(cells) if cell
    }
    return len(rows) > 1 and len(used_columns) > 1


def _text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer() and abs(cell) < _LARGEST_IN_FULL:
        return str(int(cell))
    if _SMALLEST_IN_FULL < abs(cell) < 1:
        return np.format_float_positional(cell) + FLOAT_TAG
    return repr(cell) + FLOAT_TAG
