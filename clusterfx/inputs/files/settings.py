"""What the user said about a file, and what reading it gives."""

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
)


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
        for name in ("na_values", "text"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(
                    self, name, [str(v) for v in as_list(name, given)] if given != [] else None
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
