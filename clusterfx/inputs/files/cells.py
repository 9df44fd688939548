"""Columns of text as numbers, Booleans or labels."""

import itertools
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.data.precision import EXACT_IN_DOUBLE
from clusterfx.inputs.files.grid import MISSING, TYPED, Grid
from clusterfx.inputs.files.settings import FileData, Settings
from clusterfx.notes import Kind, Notes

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
# Unlike 1,3, these can't be lists of codes.
_SURELY_A_COMMA = re.compile(r"^[-−]|^0,|[. ].*,|,[0-9]{4}|,0|[%€]")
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
        texts = [text.removesuffix(TYPED) for text in self.texts]
        return pd.Series(np.array([*texts, np.nan], dtype=object)[self.codes].tolist())

    def without(self, gone: list[bool]) -> "_Column":
        kept = ~np.array(gone, dtype=bool)
        codes = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[self.codes]
        texts = list(itertools.compress(self.texts, kept))
        return _Column(self.name, texts, codes, {m: fits[kept] for m, fits in self.numeric.items()})


def convert(grid: Grid, settings: Settings, sep: str | None, notes: Notes) -> FileData:
    """`sep` is None for a workbook."""
    settings.require_columns(grid.columns)
    columns = [_column(name, cells, settings) for name, cells in grid.columns.items()]
    shown: dict[
        str, bool
    ] = {}  # each decimal mark that some column needs, and whether beyond doubt
    for column in columns:
        if len(marks := column.marks()) == 1:
            sure = marks[0] == "." or any(map(_SURELY_A_COMMA.search, column.texts))
            shown[marks[0]] = shown.get(marks[0], False) or sure
    values, problems = {}, {}
    for column in columns:
        try:
            values[column.name] = _values(column, shown, sep, grid.lines, settings, notes)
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
    missing = {*({""} if is_text else MISSING), *settings.missing_in(name)}
    codes, raw = pd.factorize(cells)
    trimmed = [
        None if (text := _tidy(cell)).removesuffix(TYPED) in missing else text for cell in raw
    ]
    merged, distinct = pd.factorize(np.array(trimmed, dtype=object))
    texts, numeric = distinct.tolist(), {}
    if not is_text and not any(re.fullmatch("0[0-9]+", text) for text in texts if text[0] == "0"):
        typed = np.array([text.endswith(TYPED) for text in texts], dtype=bool)
        for mark in settings.decimal or ".,":
            numeric[mark] = typed | np.array(
                list(map(bool, map(_NUMBER[mark].fullmatch, texts))), dtype=bool
            )
    return _Column(name, texts, merged[codes], numeric)


def _values(
    column: _Column,
    shown: dict[str, bool],
    sep: str | None,
    lines: list[int],
    settings: Settings,
    notes: Notes,
) -> pd.Series:
    def cite(text: int) -> str:
        row = int((column.codes == text).argmax())
        spelt = show(column.texts[text].removesuffix(TYPED))
        return f"{spelt} in row {row + 1} (line {lines[row]} of the file)"

    absent = set(Settings.numbers(settings.missing_in(column.name)))
    if marks := column.marks():
        unsure = (
            [i for i, t in enumerate(column.texts) if re.search("[.,]", t) and t[-1] != TYPED]
            if marks[1:]
            else []
        )
        mark = marks[0]
        if unsure:
            found = f"Column {column.name!r} holds {cite(unsure[0])}"
            mark = _decimal_mark(found, "," in column.texts[unsure[0]], shown, sep, notes)
        if absent:
            column = column.without([_number(text, mark) in absent for text in column.texts])
        return _numbers(column, mark, notes)
    if absent:
        column = column.without(
            [not absent.isdisjoint(Settings.numbers([t.removesuffix(TYPED)])) for t in column.texts]
        )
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


def _decimal_mark(
    found: str, has_comma: bool, shown: dict[str, bool], sep: str | None, notes: Notes
) -> str:
    """For a column such as 1.234, which could be read either way.

    Other columns settle it if they agree. But their commas may only part lists, such as 1,3.
    """
    choose = 'Say which is the decimal mark: decimal="." or decimal=",".'
    if sep == "," and not has_comma and not shown.get(","):
        return "."
    if list(shown) == ["."] or (not shown and sep != ";" and (sep == "," or not has_comma)):
        return "."
    if list(shown) == [","] and (has_comma or sep != ","):
        if not shown[","] and sep == ";":
            notes.add(
                Kind.DATA,
                f"{found}, which is read with a decimal comma, as other columns have. {choose}",
            )
        if shown[","] or sep == ";":
            return ","
    raise ClusterfxError(f"{found}, whose mark could be decimal or one of thousands. {choose}")


def _plain(text: str, mark: str) -> str:
    if text[-1] == TYPED:
        return text[:-1]
    text = text.translate(_CLEAN[mark])
    return "-" + text[:-1] if text[-1] == "-" else text


def _number(text: str, mark: str) -> float:
    """A whole number keeps all its digits."""
    plain = _plain(text, mark)
    if "%" not in text and (whole := re.fullmatch(r"([-+]?[0-9]{1,99})(\.0*)?", plain)):
        return int(whole[1])
    return float(plain) / (100 if "%" in text else 1)


def _numbers(column: _Column, mark: str, notes: Notes) -> pd.Series:
    cleaned = [_plain(text, mark) for text in column.texts]
    percent = np.array(["%" in text for text in column.texts], dtype=bool)
    numbers = np.array(list(map(float, cleaned))) / np.where(percent, 100, 1)
    # Identifiers too long for a float stay whole even if some are written 1.0.
    form = r"[-+]?[0-9]+(\.0*)?" if (np.abs(numbers) >= EXACT_IN_DOUBLE).any() else r"[-+]?[0-9]+"
    if cleaned and not percent.any() and all(map(re.compile(form).fullmatch, cleaned)):
        digits = [text.partition(".")[0] for text in cleaned]
        if max(map(len, digits)) > 18:  # identifiers that no number type holds
            return column.as_text()
        whole = column.spread(list(map(int, digits)), "Int64")
        if not whole.hasnans or whole.abs().max() >= EXACT_IN_DOUBLE:
            return whole if whole.hasnans else whole.astype(np.int64)
    padded = {text + "0" for text in cleaned if "." in text and not text.endswith("0")}
    if alike := sorted(padded.intersection(cleaned)):
        notes.add(
            Kind.DATA,
            f"In column {column.name!r}, {alike[0][:-1]} and {alike[0]} are read as one number. "
            f"If they are labels, give text=[{column.name!r}].",
        )
    return pd.Series(np.append(numbers, np.nan)[column.codes])
