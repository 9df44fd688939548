"""What the user said about a file, and what reading it gives."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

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

_PLAIN_NUMBER = re.compile(r"[-+]?((0|[1-9][0-9]{0,99})(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


def _texts(name: str, given: Any) -> list[str] | None:
    if given is None or (isinstance(given, list | tuple | set) and not given):
        return None
    return [str(value) for value in as_list(name, given)]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `read_data`."""

    sheet: str | int | None = None
    header: int | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    na_values: Any = None
    text: Any = None
    labels: bool = True

    def __post_init__(self) -> None:
        check_text("encoding", self.encoding, "a name such as 'cp1252'")
        check_flag("labels", self.labels)
        if self.header is not None:
            object.__setattr__(self, "header", check_count("header", self.header))
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.sep is not None and (
            not isinstance(self.sep, str) or len(self.sep) != 1 or self.sep in '"\r\n'
        ):
            raise ClusterfxError(f"sep must be one character, such as ';', not {show(self.sep)}.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                b"a".decode(self.encoding, "ignore")
            except (LookupError, ValueError):
                raise ClusterfxError(
                    f"encoding={show(self.encoding)} is unknown. Try 'utf-8' or 'cp1252'."
                ) from None
        object.__setattr__(self, "text", _texts("text", self.text))
        if isinstance(self.na_values, Mapping):
            by_column = {str(k): _texts("na_values", v) or [] for k, v in self.na_values.items()}
            object.__setattr__(self, "na_values", by_column)
        else:
            object.__setattr__(self, "na_values", _texts("na_values", self.na_values))

    def missing_in(self, column: str) -> list[str]:
        given = self.na_values or []
        return given.get(column, []) if isinstance(given, dict) else given

    @staticmethod
    def numbers(texts: Iterable[str]) -> list[float]:
        """Those that are plain numbers. Long integers keep their digits, and 007 is a label."""
        return [
            int(text) if text.lstrip("+-").isdigit() else float(text)
            for text in map(str.strip, texts)
            if _PLAIN_NUMBER.fullmatch(text)
        ]

    def require_columns(self, columns: Collection[str]) -> None:
        named = {
            "text": self.text or (),
            "na_values": self.na_values if isinstance(self.na_values, dict) else (),
        }
        for keyword, names in named.items():
            for name in names:
                if name not in columns:
                    raise ClusterfxError(
                        f"{keyword}= names {name!r}, which is no column.{suggest(name, columns)}"
                    )

    def given(self) -> list[str]:
        return [
            name for name, value in vars(self).items() if value is not None and value is not True
        ]


@dataclass(frozen=True)
class FileData:
    """A table, and what is wrong with some of its columns. That matters only if they are used."""

    frame: pd.DataFrame
    problems: dict[str, str] = field(default_factory=dict)
