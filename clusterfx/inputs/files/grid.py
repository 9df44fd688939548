"""The table in rows of cells: its columns' names, and the rows that are data."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from clusterfx.errors import ClusterfxError, counted, listing, show
from clusterfx.inputs.files.header import distinct_names, find_header, without_descriptions
from clusterfx.inputs.files.rows import NumberedRows, untagged
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray

_SAMPLE_ROWS = 50  # which are looked at for row names


@dataclass(frozen=True)
class Grid:
    """Columns of text by name, and each row's line in the file."""

    columns: dict[str, NDArray[np.object_]]
    lines: list[int]

    def only(self, rows: BoolArray) -> "Grid":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return Grid(columns, list(itertools.compress(self.lines, rows)))


def find_table(rows: NumberedRows, header: int | None, notes: Notes) -> Grid:
    """`header` is the line of the columns' names, if the user gave it."""
    rows = [row for row in rows if "".join(row[1]).strip()]
    if len(rows) < 2:
        raise ClusterfxError("The file is empty: it needs a header, and rows of data under it.")
    rows = without_descriptions(rows, header)
    place = find_header(rows, header, notes)
    header_line, header_cells = rows[place]
    body = rows[place + 1 :]
    if not body:
        raise ClusterfxError(f"The file is empty under its header, in line {header_line}.")

    names = [" ".join(untagged(cell).split()) for cell in header_cells]
    if _lacks_one_name(names, body):
        _require_row_names(body, header_line)
        names = ["", *names]
    while len(body) > 1 and len(names) > 2 and _is_remark(body[-1][1]):
        line, cells = body.pop()
        _note_footnote(line, cells[0], notes)

    short_lines = _make_rectangular(body, names, header_line)
    _note_short_lines(short_lines, notes)
    return Grid(_named_columns(body, names), [line for line, _ in body])


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    return max((place + 1 for place, cell in enumerate(cells) if cell.strip()), default=0)


def _lacks_one_name(names: list[str], body: NumberedRows) -> bool:
    """Whether the rows are one value longer than the header, as those of R's write.table are."""
    if not names[-1]:
        return False
    return all(_extent(cells) == len(names) + 1 for _, cells in body[:_SAMPLE_ROWS])


def _require_row_names(body: NumberedRows, header_line: int) -> None:
    """A first column may go without a name only if it can be R's row names, which are distinct."""
    if len({cells[0] for _, cells in body}) < len(body):
        raise ClusterfxError(
            f"The rows have one more value than the header, in line {header_line}, has names. Name "
            "every column, or if decimal commas clash with the separator, save the file with "
            "semicolons."
        )


def _is_remark(cells: list[str]) -> bool:
    is_prose = len(cells[0].split()) > 2 or cells[0].startswith("#")
    return is_prose and _extent(cells) == 1


def _note_footnote(line: int, text: str, notes: Notes) -> None:
    notes.add(Kind.DATA, f"Line {line} is taken for a footnote: {show(text)}.")


def _make_rectangular(body: NumberedRows, names: list[str], header_line: int) -> list[int]:
    """Pad or trim rows in place, to a cell for each name. Return the lines that were short."""
    width = len(names)
    named_width = _extent(names)
    short_lines = []
    for line, cells in body:
        if len(cells) == width:
            continue
        if _extent(cells) > width:
            raise ClusterfxError(
                f"Line {line} has {_extent(cells)} values, but the header in line {header_line} "
                f"has {width} names. Put a value that holds the separator in quotation marks, or "
                "give sep= or header=."
            )
        if len(cells) < named_width:
            short_lines.append(line)
        cells[:] = (cells + [""] * width)[:width]
    return short_lines


def _note_short_lines(lines: list[int], notes: Notes) -> None:
    if lines:
        notes.add(
            Kind.DATA,
            f"Fewer values than names in {counted(len(lines), 'line')} ({listing(lines)}): the "
            "last columns are taken as missing there. Check that the file is whole.",
        )


def _named_columns(body: NumberedRows, names: list[str]) -> dict[str, NDArray[np.object_]]:
    """A column that has neither a name nor a value is left out."""
    by_row = np.array([cells for _, cells in body], dtype=object)
    columns = {}
    for place, (name, column) in enumerate(zip(distinct_names(names), by_row.T)):
        if name:
            columns[name] = column
        elif "".join(column).strip():
            columns[f"Unnamed: {place}"] = column
    return columns
