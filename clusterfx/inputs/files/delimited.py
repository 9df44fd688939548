"""Delimited text, as rows of cells."""

import csv
import io
import itertools
import re
from collections import Counter

from clusterfx import limits
from clusterfx.errors import ClusterfxError
from clusterfx.notes import Kind, Notes

Rows = list[tuple[int, list[str]]]
"""Each row's line in the file, counted from 1, and its cells."""

_SEPARATORS = "\t;|,"  # ties go to the one that is least likely to be part of a value


def split_rows(text: str, sep: str | None, notes: Notes) -> tuple[Rows, str]:
    """The rows, and the separator: as given, as Excel's first line declares it, or as it seems."""
    if re.match(r"\s*(<!doctype|<html|<table|<\?xml|<meta|<head|mime-version)", text[:500], re.I):
        raise ClusterfxError(
            "The file is a web page (HTML or XML), whatever its name says. Open it in a "
            "spreadsheet and save it as CSV, or read it with pandas.read_html."
        )
    lines = max(text.count("\n"), text.count("\r"))
    advice = "Read it with pandas or Polars, and pass the table."
    limits.require_within(lines, limits.FILE_LINES, "The file's number of lines", advice)
    if declared := re.match(r'"?sep=([^\r\n"])"?(?=[\r\n])', text):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = sep or _separator(text)
    limits.require_within(text.count(sep), limits.VALUES, "The file's number of cells", advice)
    reader, rows, line, spans = _reader(text, sep, strict=True), [], 0, {}
    try:
        for cells in reader:
            rows.append((line + 1, cells))
            if reader.line_num > line + 1:
                spans[line + 1] = reader.line_num
            line = reader.line_num
    except csv.Error as error:
        raise ClusterfxError(
            f"Line {line + 1} of the file can't be split at {sep!r} ({error}). Look there for a "
            "quotation mark that isn't closed, or give the separator with sep=."
        ) from None
    return (_unswallowed(rows, spans, text, sep, notes) if spans else rows), sep


def _unswallowed(rows: Rows, spans: dict[int, int], text: str, sep: str, notes: Notes) -> Rows:
    """Split again where quotation marks, such as ditto marks, have joined lines that are rows.

    `spans` maps the first line of each row that has several to its last.
    """
    widths = Counter(len(cells) for line, cells in rows[:1000] if line not in spans and cells)
    width, lines, mended = (
        max(widths, key=widths.__getitem__, default=0),
        re.split("\r\n|\r|\n", text),
        [],
    )
    for line, cells in rows:
        own = [
            (n, _split_line(lines[n - 1], sep)) for n in range(line, spans.get(line, line - 1) + 1)
        ]
        full = [len(parts) >= width > 1 for _, parts in own if any(parts)]
        if full and all(len(parts) == width > 1 for _, parts in own if any(parts)):
            notes.add(
                Kind.DATA,
                "Lone quotation marks were read as text, since the lines between are rows.",
            )
            mended += own
            continue
        if sum(full) > 1 and not any("may have swallowed" in note for note in notes.texts):
            notes.add(
                Kind.DATA,
                f"Lines {line} to {spans[line]} are read as one row, as a quotation runs across "
                "them. It may have swallowed rows: check those lines for a stray mark.",
            )
        mended.append((line, cells))
    return mended


def _split_line(line: str, sep: str) -> list[str]:
    try:
        return next(_reader(line, sep, strict=True), [])
    except csv.Error:
        return line.split(sep)


def _reader(text: str, sep: str, strict: bool) -> "csv._reader":  # type: ignore[name-defined]
    # Spaces after a closing quotation mark are padding, not a fault.
    padding = rf'"[ \xa0]+(?=[{re.escape(sep)}\r\n]|$)'
    text = re.sub(padding, '"', text) if sep != " " else text
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True, strict=strict
    )


def _separator(text: str) -> str:
    def agreeing(sep: str) -> int:
        rows = itertools.islice(filter(None, _reader(text[:100_000], sep, strict=False)), 200)
        return max(Counter(len(cells) for cells in rows if len(cells) > 1).values(), default=0)

    best = max(_SEPARATORS, key=agreeing)
    spaced = all(" " in line.strip() for line in text[:100_000].splitlines()[:50] if line.strip())
    return best if agreeing(best) else " " if spaced else ","
