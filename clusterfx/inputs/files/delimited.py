"""Delimited text: from bytes to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter

from clusterfx.errors import ClusterfxError, Notes, show

Rows = list[tuple[int, list[str]]]
"""Each row's line in the file, counted from 1, and its cells."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "cp949",
    "cp950",
    "gb18030",
]
_SEPARATORS = "\t;|,"  # ties go to the one that is least likely to be part of a value


def decode(raw: bytes, encoding: str | None, notes: Notes) -> str:
    encoding = encoding or _encoding(raw, notes)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ClusterfxError(
            f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeError as error:
        raise ClusterfxError(
            f"The file is not {encoding} text ({error}). Say what it is with encoding=."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise ClusterfxError(
            "The file is not text, nor of a known format. Save it as CSV, or give encoding=."
        )
    return text


def split_rows(text: str, sep: str | None) -> tuple[Rows, str]:
    """The rows, and the separator: as given, as Excel's first line declares it, or as it seems."""
    if declared := re.match(r'"?sep=([^\r\n"])"?(?=[\r\n])', text):
        sep, text = sep or declared[1], text[declared.end() :]
    sep = sep or _separator(text)
    reader, rows, line = _reader(text, sep, strict=True), [], 0
    try:
        for cells in reader:
            rows.append((line + 1, cells))
            line = reader.line_num
    except csv.Error as error:
        raise ClusterfxError(
            f"Line {line + 1} of the file can't be split at {sep!r} ({error}). Look there for a "
            "quotation mark that isn't closed, or give the separator with sep=."
        ) from None
    return rows, sep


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


def _encoding(raw: bytes, notes: Notes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:4000]
    for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > len(high) / 2:
            return name
    try:
        raw.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        lenient = raw.decode("utf-8", "replace")
        if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
            raise ClusterfxError(
                f"The file is UTF-8 but for a damaged character in line "
                f"{raw.count(10, 0, error.start) + 1}. Correct it, or give encoding=."
            ) from None
    # Western text has single accented letters in plain words; other scripts come in runs.
    runs, guess = re.findall(rb"[\x80-\xff]+", raw), "cp1252"
    if sum(map(len, runs)) > 1.7 * len(runs):
        import charset_normalizer

        best = charset_normalizer.from_bytes(raw, cp_isolation=_CODE_PAGES).best()
        guess = best.encoding if best else guess
    place = re.search(rb"[\x80-\xff]", raw).start()  # type: ignore[union-attr]
    word = re.search(
        rb"[\w\x80-\xff]*[\x80-\xff][\w\x80-\xff]*", raw[max(place - 20, 0) : place + 30]
    )
    notes.add(
        f"The file is not UTF-8, and was read as {guess}, which gives "
        f"{show(word[0].decode(guess, 'replace') if word else '')} in line "
        f"{raw.count(10, 0, place) + 1}. If that looks wrong, give encoding=."
    )
    return guess
