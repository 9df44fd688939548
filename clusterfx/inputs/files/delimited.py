"""Delimited text, as rows of cells."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

from clusterfx import limits
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.files.rows import NumberedRows
from clusterfx.notes import Kind, Notes

if TYPE_CHECKING:
    import _csv

_SEPARATORS = "\t;|,"  # ties go to the one that is least likely to be part of a value
_WEB_PAGE = re.compile(r"\s*(<!doctype|<html|<table|<\?xml|<meta|<head|mime-version)", re.I)
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^\r\n"])"?(?=[\r\n])')
_LINE_BREAK = re.compile("\r\n|\r|\n")
_ADVICE = "Read it with pandas or Polars, and pass the table."

# How much of the file each guess looks at.
_CHARACTERS_FOR_WEB_PAGE = 500
_CHARACTERS_FOR_SEPARATOR = 100_000
_ROWS_FOR_SEPARATOR = 200
_LINES_FOR_SPACES = 50
_ROWS_FOR_WIDTH = 1000


def split_rows(text: str, sep: str | None, notes: Notes) -> tuple[NumberedRows, str]:
    """The rows, and the separator: as given, as Excel's first line declares it, or as it seems."""
    if _WEB_PAGE.match(text[:_CHARACTERS_FOR_WEB_PAGE]):
        raise ClusterfxError(
            "The file is a web page (HTML or XML), whatever its name says. Open it in a "
            "spreadsheet and save it as CSV, or read it with pandas.read_html."
        )
    line_count = max(text.count("\n"), text.count("\r"))
    limits.require_within(line_count, limits.FILE_LINES, "The file's number of lines", _ADVICE)
    if declared := _DECLARED_SEPARATOR.match(text):
        sep = sep or declared[1]
        text = text[declared.end() :]
    sep = sep or _guess_separator(text)
    limits.require_within(text.count(sep), limits.VALUES, "The file's number of cells", _ADVICE)
    with _cells_of_any_length():
        rows, last_lines = _parse(text, sep)
        if last_lines:
            rows = _undo_false_quotations(rows, last_lines, text, sep, notes)
    return rows, sep


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """The csv module's limit is the whole program's, so it is put back."""
    usual = csv.field_size_limit(limits.FILE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _parse(text: str, sep: str) -> tuple[NumberedRows, dict[int, int]]:
    """The rows; and for each that takes several lines, its last line by its first."""
    reader = _reader(text, sep, strict=True)
    rows: NumberedRows = []
    last_lines = {}
    lines: list[str] = []  # split only if one of them fails
    line = 1
    while True:
        try:
            for cells in reader:
                rows.append((line, cells))
                if reader.line_num > line:
                    last_lines[line] = reader.line_num
                line = reader.line_num + 1
            return rows, last_lines
        except csv.Error as error:
            # Free text may begin with a quotation, as in: "Fine" is all he said
            lines = lines or _LINE_BREAK.split(text)
            cells = lines[line - 1].split(sep)
            is_whole_row = bool(rows) and len(cells) == len(rows[-1][1])
            if reader.line_num > line or not is_whole_row or lines[line - 1].count('"') % 2:
                raise ClusterfxError(
                    f"Line {line} of the file can't be split at {sep!r} ({error}). Look there for "
                    "a quotation mark that isn't closed, or give the separator with sep=."
                ) from None
            rows.append((line, [_unquoted(cell) for cell in cells]))
            line += 1


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _undo_false_quotations(
    rows: NumberedRows, last_lines: dict[int, int], text: str, sep: str, notes: Notes
) -> NumberedRows:
    """Split again where quotation marks, such as ditto marks, have joined lines that are rows."""
    width = _usual_width(rows, last_lines)
    if width < 2:  # any line would pass for a row
        return rows
    lines = _LINE_BREAK.split(text)
    mended = []
    for first, cells in rows:
        if first not in last_lines:
            mended.append((first, cells))
            continue
        last = last_lines[first]
        apart = [(line, _split_line(lines[line - 1], sep)) for line in range(first, last + 1)]
        widths = [len(parts) for _, parts in apart if any(parts)]
        if set(widths) == {width}:
            _note_lone_quotation_marks(notes)
            mended += apart
        else:
            if sum(count >= width for count in widths) > 1:
                _note_swallowed_rows(first, last, notes)
            mended.append((first, cells))
    return mended


def _usual_width(rows: NumberedRows, last_lines: dict[int, int]) -> int:
    """The commonest number of cells in the rows that take one line."""
    sample = rows[:_ROWS_FOR_WIDTH]
    widths = Counter(len(cells) for line, cells in sample if cells and line not in last_lines)
    return widths.most_common(1)[0][0] if widths else 0


def _note_lone_quotation_marks(notes: Notes) -> None:
    notes.add(
        Kind.DATA, "Lone quotation marks were read as text, since the lines between are rows."
    )


def _note_swallowed_rows(first: int, last: int, notes: Notes) -> None:
    """Only the first such place is noted."""
    if not any("may have swallowed" in text for text in notes.texts):
        notes.add(
            Kind.DATA,
            f"Lines {first} to {last} are read as one row, as a quotation runs across "
            "them. It may have swallowed rows: check those lines for a stray mark.",
        )


def _split_line(line: str, sep: str) -> list[str]:
    try:
        return next(_reader(line, sep, strict=True), [])
    except csv.Error:
        return line.split(sep)


def _reader(text: str, sep: str, strict: bool) -> "_csv.Reader":
    if sep != " ":
        # Spaces after a closing quotation mark are padding, not a fault.
        padded_quote = rf'"[ \xa0]+(?=[{re.escape(sep)}\r\n]|$)'
        text = re.sub(padded_quote, '"', text)
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True, strict=strict
    )


def _guess_separator(text: str) -> str:
    """The one that gives the most rows of equal width."""
    sample = text[:_CHARACTERS_FOR_SEPARATOR]
    best = max(_SEPARATORS, key=lambda sep: _rows_of_equal_width(sample, sep))
    if _rows_of_equal_width(sample, best):
        return best
    lines = [line.strip() for line in sample.splitlines()[:_LINES_FOR_SPACES]]
    return " " if all(" " in line for line in lines if line) else ","


def _rows_of_equal_width(sample: str, sep: str) -> int:
    """Rows of one cell don't count."""
    rows = (cells for cells in _reader(sample, sep, strict=False) if cells)
    widths = [len(cells) for cells in itertools.islice(rows, _ROWS_FOR_SEPARATOR)]
    counts = Counter(width for width in widths if width > 1)
    return max(counts.values(), default=0)
