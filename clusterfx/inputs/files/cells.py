"""Columns of text as numbers, Booleans, dates or labels."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.data.precision import EXACT_IN_DOUBLE
from clusterfx.inputs.files.dates import parse_dates
from clusterfx.inputs.files.grid import Grid
from clusterfx.inputs.files.numerals import (
    DECIMAL_MARKS,
    NUMBER_PATTERNS,
    SURELY_DECIMAL_COMMA,
    parse_number,
    plain_numbers,
    python_spelling,
)
from clusterfx.inputs.files.rows import FLOAT_TAG, MISSING_WORDS, untagged
from clusterfx.inputs.files.settings import FileData, Settings
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, IntArray

_LEADING_ZERO = re.compile("0[0-9]+")
_INTEGER = re.compile(r"[-+]?[0-9]+")
_INTEGER_WITH_POINT = re.compile(r"[-+]?[0-9]+(\.0*)?")
_LABEL_WITH_DIGIT = re.compile(r"[\w+-]*[0-9][\w+-]*")  # such as 12A
_ANY_MARK = re.compile("[.,]")

_MOSTLY = 0.7  # the share of numbers from which a column's words are taken for mistakes
_INT64_DIGITS = 18
_CHOOSE_MARK = 'Say which is the decimal mark: decimal="." or decimal=",".'


@dataclass(frozen=True)
class _TextColumn:
    """A column's distinct texts, and each row's place among them, or -1 if it is missing."""

    name: str
    texts: list[str]
    codes: IntArray
    lines: list[int]  # each row's, in the file
    is_number: dict[str, BoolArray]  # of each text, by decimal mark; empty if it must stay text

    def marks(self) -> list[str]:
        """The decimal marks under which every value is a number."""
        return [mark for mark, is_number in self.is_number.items() if is_number.all()]

    def cite(self, place: int) -> str:
        """One of the texts, and where it first occurs."""
        row = int((self.codes == place).argmax())
        text = show(untagged(self.texts[place]))
        return f"{text} in row {row + 1} (line {self.lines[row]} of the file)"

    def by_row(self, values: Sequence[int], dtype: str) -> pd.Series:
        """From a value for each text to one for each row, in a nullable type."""
        return pd.Series(pd.array(values, dtype=dtype).take(self.codes, allow_fill=True))

    def as_text(self) -> pd.Series:
        texts = [untagged(text) for text in self.texts]
        return pd.Series(np.array([*texts, np.nan], dtype=object)[self.codes].tolist())

    def without(self, is_missing: list[bool]) -> "_TextColumn":
        """The column, with some of its texts made missing."""
        kept = ~np.array(is_missing, dtype=bool)
        new_places = np.where(kept, np.cumsum(kept) - 1, -1)
        return replace(
            self,
            texts=list(itertools.compress(self.texts, kept)),
            codes=np.append(new_places, -1)[self.codes],
            is_number={mark: is_number[kept] for mark, is_number in self.is_number.items()},
        )


@dataclass(frozen=True)
class _MarkClues:
    """What the whole file says about its decimal mark."""

    sep: str | None
    needed: set[str]  # the marks that some column can't be read without
    comma_is_certain: bool  # otherwise the commas that are needed may only part lists, as in 1,3


def convert(grid: Grid, settings: Settings, sep: str | None, notes: Notes) -> FileData:
    """`sep` is None for a workbook."""
    settings.require_columns(grid.columns)
    columns = [
        _text_column(name, cells, grid.lines, settings) for name, cells in grid.columns.items()
    ]
    clues = _mark_clues(columns, sep)
    values = {}
    problems = {}
    for column in columns:
        missing_numbers = set(plain_numbers(settings.missing_in(column.name)))
        try:
            if column.marks():
                values[column.name] = _read_numbers(column, missing_numbers, clues, notes)
            else:
                values[column.name] = _read_words(column, missing_numbers)
        except ClusterfxError as error:
            values[column.name] = column.as_text()
            problems[column.name] = str(error)
    return FileData(pd.DataFrame(values), problems)


def _text_column(
    name: str, cells: NDArray[np.object_], lines: list[int], settings: Settings
) -> _TextColumn:
    stays_text = settings.keeps_as_text(name)
    missing = {"", *settings.missing_in(name)}
    if not stays_text:
        missing |= MISSING_WORDS

    # Only the distinct cells are tidied. Some become equal by that, so they are coded again.
    raw_codes, raw_texts = pd.factorize(cells)
    tidied = [None if untagged(text) in missing else text for text in map(_tidy, raw_texts)]
    codes, distinct = pd.factorize(np.array(tidied, dtype=object))
    texts = distinct.tolist()

    is_number = {}
    if not stays_text and not _has_leading_zeros(texts):
        is_float = np.array([text.endswith(FLOAT_TAG) for text in texts], dtype=bool)
        for mark in [settings.decimal] if settings.decimal else DECIMAL_MARKS:
            matches = map(NUMBER_PATTERNS[mark].fullmatch, texts)
            is_number[mark] = is_float | np.array(list(map(bool, matches)), dtype=bool)
    return _TextColumn(name, texts, codes[raw_codes], lines, is_number)


def _tidy(cell: str) -> str:
    """Without differences that nobody can see."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u00a0", " ").replace("\u200b", "")
    return cell.strip()


def _has_leading_zeros(texts: list[str]) -> bool:
    return any(_LEADING_ZERO.fullmatch(text) for text in texts if text[0] == "0")


def _mark_clues(columns: list[_TextColumn], sep: str | None) -> _MarkClues:
    needed = set()
    comma_is_certain = False
    for column in columns:
        marks = column.marks()
        if len(marks) == 1:
            needed.add(marks[0])
        if marks == [","] and any(map(SURELY_DECIMAL_COMMA.search, column.texts)):
            comma_is_certain = True
    return _MarkClues(sep, needed, comma_is_certain)


def _decimal_mark(column: _TextColumn, clues: _MarkClues, notes: Notes) -> str:
    """A column such as 1.234 can be read either way. Other columns settle it, if they agree."""
    marks = column.marks()
    place = _first_with_mark(column.texts) if len(marks) > 1 else None
    if place is None:
        return marks[0]
    example = f"Column {column.name!r} holds {column.cite(place)}"
    has_comma = "," in column.texts[place]
    if _point_is_decimal(clues, has_comma):
        return "."
    if clues.needed == {","} and (has_comma or clues.sep != ","):
        if clues.comma_is_certain:
            return ","
        if clues.sep == ";":
            _note_decimal_comma(example, notes)
            return ","
    raise ClusterfxError(
        f"{example}, whose mark could be decimal or one of thousands. {_CHOOSE_MARK}"
    )


def _first_with_mark(texts: list[str]) -> int | None:
    for place, text in enumerate(texts):
        if _ANY_MARK.search(text) and not text.endswith(FLOAT_TAG):
            return place
    return None


def _point_is_decimal(clues: _MarkClues, has_comma: bool) -> bool:
    """`has_comma` says whether the value in doubt is like 1,234 or like 1.234."""
    if clues.sep == "," and not has_comma and not clues.comma_is_certain:
        return True
    if clues.needed:
        return clues.needed == {"."}
    if clues.sep == ";":  # which is usual where decimal commas are
        return False
    return clues.sep == "," or not has_comma


def _note_decimal_comma(example: str, notes: Notes) -> None:
    notes.add(
        Kind.DATA,
        f"{example}, which is read with a decimal comma, as other columns have. {_CHOOSE_MARK}",
    )


def _read_numbers(
    column: _TextColumn, missing_numbers: set[float], clues: _MarkClues, notes: Notes
) -> pd.Series:
    """For a column in which every value is a number."""
    mark = _decimal_mark(column, clues, notes)
    if missing_numbers:
        is_missing = [parse_number(text, mark) in missing_numbers for text in column.texts]
        column = column.without(is_missing)
    spellings = [python_spelling(text, mark) for text in column.texts]
    is_percent = np.array(["%" in text for text in column.texts], dtype=bool)
    numbers = np.array(list(map(float, spellings))) / np.where(is_percent, 100, 1)

    # Identifiers too long for a float stay whole even if some are written 1.0.
    integer = _INTEGER_WITH_POINT if (np.abs(numbers) >= EXACT_IN_DOUBLE).any() else _INTEGER
    if spellings and not is_percent.any() and all(map(integer.fullmatch, spellings)):
        whole = _read_integers(column, spellings)
        if whole is not None:
            return whole
    _note_merged_labels(column.name, spellings, notes)
    return pd.Series(np.append(numbers, np.nan)[column.codes])


def _read_integers(column: _TextColumn, spellings: list[str]) -> pd.Series | None:
    """None if the column has gaps and floats hold it exactly, so that those will do."""
    digits = [spelling.partition(".")[0] for spelling in spellings]
    if max(map(len, digits)) > _INT64_DIGITS:  # identifiers that no number type holds
        return column.as_text()
    integers = column.by_row(list(map(int, digits)), "Int64")
    if not integers.hasnans:
        return integers.astype(np.int64)
    return integers if integers.abs().max() >= EXACT_IN_DOUBLE else None


def _note_merged_labels(name: str, spellings: list[str], notes: Notes) -> None:
    """1.1 and 1.10 in one column suggest labels, such as a question's number."""
    padded = {text + "0" for text in spellings if "." in text and not text.endswith("0")}
    if alike := padded.intersection(spellings):
        longer = min(alike)
        notes.add(
            Kind.DATA,
            f"In column {name!r}, {longer[:-1]} and {longer} are read as one number. "
            f"If they are labels, give text=[{name!r}].",
        )


def _read_words(column: _TextColumn, missing_numbers: set[float]) -> pd.Series:
    """Booleans, dates or labels, for a column in which some value is not a number."""
    if missing_numbers:
        numbers = (plain_numbers([untagged(text)]) for text in column.texts)
        column = column.without([not missing_numbers.isdisjoint(number) for number in numbers])
    if not column.is_number:
        return column.as_text()
    if all(text.lower() in ("true", "false") for text in column.texts):
        flags = column.by_row([text.lower() == "true" for text in column.texts], "boolean")
        return flags if flags.hasnans else flags.astype(bool)
    if (dates := parse_dates(column.texts)) is not None:
        return pd.Series(dates.take(column.codes, allow_fill=True, fill_value=pd.NaT))
    _refuse_stray_word(column)
    return column.as_text()


def _refuse_stray_word(column: _TextColumn) -> None:
    """Refuse a column that is mostly numbers, or all numbers but with both decimal marks."""
    counts = np.bincount(column.codes + 1, minlength=len(column.texts) + 1)[1:]
    by_mark = list(column.is_number.values())
    is_number = max(by_mark, key=lambda flags: counts[flags].sum())
    mostly_numbers = counts[is_number].sum() >= _MOSTLY * counts.sum()
    could_be_labels = all(map(_LABEL_WITH_DIGIT.fullmatch, column.texts))
    mixes_marks = np.any(by_mark, axis=0).all()
    if mixes_marks or (mostly_numbers and not could_be_labels):
        stray = int(is_number.argmin())
        raise ClusterfxError(
            f"Column {column.name!r} is numeric but for {column.cite(stray)}. Correct it; or if it "
            f"means missing, give na_values=[{show(column.texts[stray])}]; or if these are labels, "
            f"text=[{column.name!r}]."
        )
