"""Columns of text as numbers, Booleans or labels."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clusterfx.errors import ClusterfxError, Notes, show, suggest
from clusterfx.inputs.files.grid import Grid
from clusterfx.inputs.files.settings import FileData, Settings

_MISSING = {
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
_SPACES = " \u00a0\u202f\u2009'’"
_CURRENCIES = "$€£¥₹"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    marks, point = f"[{re.escape(thousands + _SPACES)}]", re.escape(decimal)
    grouped = (
        rf"(?:[1-9][0-9]{{0,2}}(?:{marks}[0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+{marks}[0-9]{{3}})"
    )
    plain = rf"(?:[0-9]+(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    number = rf"(?:{plain}|{grouped}(?:{point}[0-9]*)?)"
    amount = rf"(?:[{_CURRENCIES}] ?)?{number}(?: ?[%{_CURRENCIES}])?"
    # Accountants write negative amounts as (5) or 5-.
    return re.compile(
        rf"[{_CURRENCIES}]?[-+−]?(?:{amount}|[Ii]nf(?:inity)?)|\({amount}\)|{amount}-"
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEAN = {
    mark: str.maketrans(
        {**dict.fromkeys(other + _SPACES + _CURRENCIES + "%)"), mark: ".", "−": "-", "(": "-"}
    )
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class _Column:
    """Distinct texts, each row's place among them (-1 if missing), and which are numbers."""

    name: str
    texts: list[str]
    codes: NDArray[Any]
    numeric: dict[str, NDArray[np.bool_]]  # by decimal mark

    def marks(self) -> list[str]:
        """The decimal marks under which every value is a number."""
        return [mark for mark, fits in self.numeric.items() if fits.all()]

    def spread(self, values: Any, dtype: Any) -> pd.Series:
        return pd.Series(pd.array(values, dtype=dtype).take(self.codes, allow_fill=True))

    def as_text(self) -> pd.Series:
        return pd.Series(np.array([*self.texts, np.nan], dtype=object)[self.codes].tolist())


def convert(grid: Grid, settings: Settings, sep: str | None, notes: Notes) -> FileData:
    """`sep` is None for a workbook."""
    for name in settings.text or ():
        if name not in grid.columns:
            raise ClusterfxError(
                f"text= names {name!r}, which is no column.{suggest(name, grid.columns)}"
            )
    columns = [_column(name, cells, settings) for name, cells in grid.columns.items()]
    shown = {marks[0] for column in columns if len(marks := column.marks()) == 1}
    values, problems = {}, {}
    for column in columns:
        try:
            values[column.name] = _values(column, shown, sep, grid.lines, notes)
        except ClusterfxError as error:
            values[column.name], problems[column.name] = column.as_text(), str(error)
    return FileData(pd.DataFrame(values), problems)


def _tidy(cell: str) -> str:
    """Without differences that nobody can see."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u00a0", " ").replace("\u200b", "")
    return cell.strip()


def _column(name: str, cells: NDArray[Any], settings: Settings) -> _Column:
    is_text = name in (settings.text or ())
    missing = {*({""} if is_text else _MISSING), *(settings.na_values or ())}
    codes, raw = pd.factorize(cells)
    trimmed = [None if (text := _tidy(cell)) in missing else text for cell in raw]
    merged, distinct = pd.factorize(np.array(trimmed, dtype=object))
    texts, numeric = distinct.tolist(), {}
    if not is_text and not any(re.fullmatch("0[0-9]+", text) for text in texts if text[0] == "0"):
        for mark in settings.decimal or ".,":
            numeric[mark] = np.array(
                list(map(bool, map(_NUMBER[mark].fullmatch, texts))), dtype=bool
            )
    return _Column(name, texts, merged[codes], numeric)


def _values(
    column: _Column, shown: set[str], sep: str | None, lines: list[int], notes: Notes
) -> pd.Series:
    def cite(text: int) -> str:
        row = int((column.codes == text).argmax())
        return f"{show(column.texts[text])} in row {row + 1} (line {lines[row]} of the file)"

    if marks := column.marks():
        unsure = (
            [i for i, text in enumerate(column.texts) if "." in text or "," in text]
            if marks[1:]
            else []
        )
        if unsure and len(shown) == 1:
            marks = list(shown)
        elif unsure and (shown or sep == ";" or (sep != "," and "," in column.texts[unsure[0]])):
            raise ClusterfxError(
                f"Column {column.name!r} holds {cite(unsure[0])}, whose mark could be decimal or "
                'one of thousands. Say which is the decimal mark: decimal="." or decimal=",".'
            )
        return _numbers(column, marks[0], notes)
    if not column.numeric:
        return column.as_text()
    if all(text.lower() in ("true", "false") for text in column.texts):
        flags = column.spread([text.lower() == "true" for text in column.texts], "boolean")
        return flags if flags.hasnans else flags.astype(bool)
    counts = np.bincount(column.codes + 1, minlength=len(column.texts) + 1)[1:]
    fits = max(column.numeric.values(), key=lambda fits: counts[fits].sum())
    # Labels such as 12A can stand among whole numbers.
    labels = all(re.fullmatch(r"[\w+-]*[0-9][\w+-]*", text) for text in column.texts)
    mixed = np.any(list(column.numeric.values()), axis=0).all()
    if mixed or (counts[fits].sum() >= 0.7 * counts.sum() and not labels):
        stray = int(fits.argmin())
        raise ClusterfxError(
            f"Column {column.name!r} is numeric but for {cite(stray)}. Correct it; or if it means "
            f"missing, give na_values=[{show(column.texts[stray])}]; or if these are labels, "
            f"text=[{column.name!r}]."
        )
    return column.as_text()


def _numbers(column: _Column, mark: str, notes: Notes) -> pd.Series:
    cleaned = [text.translate(_CLEAN[mark]) for text in column.texts]
    cleaned = ["-" + text[:-1] if text[-1] == "-" else text for text in cleaned]
    percent = np.array(["%" in text for text in column.texts], dtype=bool)
    if cleaned and not percent.any() and all(text.lstrip("+-").isdigit() for text in cleaned):
        if max(map(len, cleaned)) > 18:  # identifiers that no number type holds
            return column.as_text()
        whole = column.spread(list(map(int, cleaned)), "Int64")
        if not whole.hasnans or whole.abs().max() > 2**53:
            return whole if whole.hasnans else whole.astype(np.int64)
    numbers = np.array(list(map(float, cleaned))) / np.where(percent, 100, 1)
    padded = {text + "0" for text in cleaned if "." in text and not text.endswith("0")}
    if alike := sorted(padded.intersection(cleaned)):
        notes.add(
            f"In column {column.name!r}, {alike[0][:-1]} and {alike[0]} are read as one number. "
            f"If they are labels, give text=[{column.name!r}]."
        )
    return pd.Series(np.append(numbers, np.nan)[column.codes])
