"""Users' text, made safe for CSV, HTML, Markdown and figures."""

import csv
import html
import io
import re
from collections.abc import Iterable

_UNPRINTABLE = r"\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff"


def one_line(cell: object) -> str:
    return re.sub(rf"[{_UNPRINTABLE}\t\r\n]+", " ", str(cell))


def printable(cell: object) -> str:
    """Tabs and line breaks stay."""
    return re.sub(f"[{_UNPRINTABLE}]+", " ", str(cell))


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Numbers in full. Text that a spreadsheet would run gets an apostrophe in front."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerows(map(_csv_cell, row) for row in rows)
    return out.getvalue()


def _csv_cell(cell: object) -> object:
    if not isinstance(cell, str):
        is_missing = cell is None or cell != cell  # only NaN differs from itself
        return "" if is_missing else cell
    text = printable(cell)
    starts_formula = re.match(r"\s*[=+\-@]|[\t\r]", text)
    if starts_formula and not re.fullmatch(r"-\d+\.?\d*", text):  # a negative number is harmless
        text = "'" + text
    return re.sub("\r\n?", "\n", text)


def html_text(value: object) -> str:
    return html.escape(printable(value))


def markdown_text(value: object) -> str:
    """An underscore between letters starts no emphasis, and is left as it is."""
    text = re.sub(r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(value))
    return html.escape(text, quote=False)
