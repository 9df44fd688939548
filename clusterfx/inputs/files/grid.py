"""Finding the table in rows of cells: its header, and the rows that are data."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from clusterfx.errors import ClusterfxError, counted, listing, show
from clusterfx.inputs.files.delimited import Rows
from clusterfx.notes import Kind, Notes

TYPED = "\ue000"
"""Ends the text of a workbook's fractional number, whose decimal mark is therefore known."""

MISSING = {
    "",
    ".",
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "#NA",
    "<NA>",
    "NaN",
    "nan",
    "NULL",
    "null",
    "#NULL!",
}
_NUMERIC = re.compile(rf"\s*[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?{TYPED}?\s*")


@dataclass(frozen=True)
class Grid:
    """Columns of text by name, and each row's line in the file."""

    columns: dict[str, NDArray[np.object_]]
    lines: list[int]


def find_table(rows: Rows, header: int | None, notes: Notes) -> Grid:
    rows = [row for row in rows if "".join(row[1]).strip()]
    if len(rows) < 2:
        raise ClusterfxError("The file is empty: it needs a header, and rows of data under it.")
    first = _header_row(rows, notes) if header is None else _row_at(rows, header)
    (line, names), body = rows[first], rows[first + 1 :]
    names = [" ".join(name.removesuffix(TYPED).split()) for name in names]
    if body and names[-1] and all(_extent(cells) == len(names) + 1 for _, cells in body[:50]):
        names = _with_row_names(names, body, line)
    while len(body) > 1 and len(names) > 2 and _is_remark(body[-1][1]):
        notes.add(
            Kind.DATA, f"Line {body[-1][0]} is taken for a footnote: {show(body.pop()[1][0])}."
        )
    if not body:
        raise ClusterfxError(f"The file is empty under its header, in line {line}.")
    cells = np.array(_squared(body, names, line, notes), dtype=object).T
    columns: dict[str, NDArray[np.object_]] = {}
    for i, (name, column) in enumerate(zip(names, cells)):
        if name in columns:
            raise ClusterfxError(
                f"Two columns in line {line} are named {name!r}. Rename one, or if the names are "
                "in another line, give it with header=."
            )
        if name or "".join(column).strip():
            columns[name or f"Unnamed: {i}"] = column
    return Grid(columns, [number for number, _ in body])


def _extent(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _row_at(rows: Rows, line: int) -> int:
    for i, (number, _) in enumerate(rows):
        if number == line:
            return i
    raise ClusterfxError(f"header={line}, but that line of the file is empty. Lines count from 1.")


def _header_row(rows: Rows, notes: Notes) -> int:
    """The fullest row without numbers, among the wide ones above the first that is like data.

    A column of row names needs no name, so the first cell doesn't count towards fullness.
    """
    filled = [[cell for cell in cells if cell.strip()] for _, cells in rows[:200]]
    width = Counter(map(len, filled[len(filled) // 2 :])).most_common(1)[0][0]
    wide = [i for i, cells in enumerate(filled) if len(cells) > max(width / 2, width > 1)]
    counts = [sum(bool(_NUMERIC.fullmatch(cell)) for cell in filled[i]) for i in wide]
    if not wide:
        return 0
    if counts[0] == len(filled[wide[0]]):
        raise ClusterfxError(
            f"Line {rows[wide[0]][0]} holds numbers where the columns' names should be. Add a row "
            "of names, or give its line with header=."
        )
    typical = Counter(counts[1:] or [0]).most_common(1)[0][0]
    above = range(next((k for k, count in enumerate(counts) if k and count >= typical), 1))

    def merit(k: int) -> tuple[bool, bool, int]:
        cells = [cell.strip() for cell in rows[wide[k]][1]]
        below = (own for _, own in rows[wide[k] + 1 : 200] if own != rows[wide[k]][1])
        recurs = any(a and a == b.strip() for own in below for a, b in zip(cells, own))
        like_data = k > 0 and (recurs or not (MISSING - {""}).isdisjoint(cells))
        return not like_data, counts[k] == 0, sum(map(bool, cells[1:]))

    best = max(above, key=merit)
    if best:
        notes.add(
            Kind.DATA,
            f"Line {rows[wide[best]][0]} is taken for the header, and the lines above it are "
            "skipped. If the names are in another line, give it with header=.",
        )
    return wide[best]


def _with_row_names(names: list[str], body: Rows, line: int) -> list[str]:
    """R's write.table gives its row names no heading."""
    firsts = [cells[0] for _, cells in body]
    if len(set(firsts)) < len(firsts):
        raise ClusterfxError(
            f"The rows have one more value than the header, in line {line}, has names. Name every "
            "column, or if decimal commas clash with the separator, save the file with semicolons."
        )
    return ["", *names]


def _is_remark(cells: list[str]) -> bool:
    words = len(cells[0].split()) > 2 or cells[0].startswith("#")
    return words and _extent(cells) == 1


def _squared(body: Rows, names: list[str], header: int, notes: Notes) -> list[list[str]]:
    width, short = len(names), []
    for line, cells in body:
        if len(cells) != width:
            if _extent(cells) > width:
                raise ClusterfxError(
                    f"Line {line} has {_extent(cells)} values, but the header in line {header} has "
                    f"{width} names. Put a value that holds the separator in quotation marks, or "
                    "give sep= or header=."
                )
            short += [line] * (len(cells) < _extent(names))
            cells[:] = (cells + [""] * width)[:width]
    if short:
        notes.add(
            Kind.DATA,
            f"Fewer values than names in {counted(len(short), 'line')} ({listing(short)}): the "
            "last columns are taken as missing there. Check that the file is whole.",
        )
    return [cells for _, cells in body]
