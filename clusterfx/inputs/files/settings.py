"""What the user said about a file, and what reading it gives."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields

import pandas as pd

from clusterfx.errors import (
    ClusterfxError,
    as_list,
    check_choice,
    check_count,
    check_flag,
    check_text,
    show,
    suggest,
)


@dataclass(kw_only=True)
class Settings:
    """The keywords of `read_data`."""

    sheet: str | int | None = None
    header: int | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    na_values: object = None
    text: object = None
    labels: bool = True

    def __post_init__(self) -> None:
        check_text("encoding", self.encoding, "a name such as 'cp1252'")
        check_flag("labels", self.labels)
        if self.header is not None:
            self.header = check_count("header", self.header)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.sep is not None:
            _check_separator(self.sep)
        if self.encoding is not None:
            _check_encoding(self.encoding)

        self._text_columns = _as_texts("text", self.text)
        if not self._text_columns:
            self.text = None  # an empty list counts as not given

        self._missing_everywhere: list[str] = []
        self._missing_by_column: dict[str, list[str]] = {}
        if isinstance(self.na_values, Mapping):
            for column, values in self.na_values.items():
                self._missing_by_column[str(column)] = _as_texts("na_values", values)
        else:
            self._missing_everywhere = _as_texts("na_values", self.na_values)

    def keeps_as_text(self, column: str) -> bool:
        return column in self._text_columns

    def missing_in(self, column: str) -> list[str]:
        """The `na_values` for a column, as text."""
        return self._missing_by_column.get(column, self._missing_everywhere)

    def require_columns(self, columns: Collection[str]) -> None:
        """Refuse a keyword that names any column but these."""
        _require_among("text", self._text_columns, columns)
        _require_among("na_values", self._missing_by_column, columns)

    def given(self) -> list[str]:
        """The keywords that aren't at their defaults, which are all None or True."""
        values = {keyword.name: getattr(self, keyword.name) for keyword in fields(self)}
        return [name for name, value in values.items() if value is not None and value is not True]


@dataclass(frozen=True)
class FileData:
    """A table, and what is wrong with some of its columns. That matters only if they are used.

    `remarks` are of rows that were left out, and belong among a fit's notes.
    """

    frame: pd.DataFrame
    problems: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def _check_separator(sep: object) -> None:
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise ClusterfxError(f"sep must be one character, such as ';', not {show(sep)}.")


def _check_encoding(encoding: str) -> None:
    try:
        "".encode(encoding)
        b"a".decode(encoding, "ignore")
    except (LookupError, ValueError):
        raise ClusterfxError(
            f"encoding={show(encoding)} is unknown. Try 'utf-8' or 'cp1252'."
        ) from None


def _as_texts(keyword: str, given: object) -> list[str]:
    """A keyword that takes no value, one or several, as a list of text."""
    is_empty = isinstance(given, list | tuple | set) and not given
    if given is None or is_empty:
        return []
    return [str(value) for value in as_list(keyword, given)]


def _require_among(keyword: str, names: Iterable[str], columns: Collection[str]) -> None:
    unknown = [name for name in names if name not in columns]
    if unknown:
        raise ClusterfxError(
            f"{keyword}= names {unknown[0]!r}, which is no column.{suggest(unknown[0], columns)}"
        )
