"""Columns such as `household/size` or `end-score`, which a formula takes only in backticks."""

import re
from collections.abc import Iterable

from clusterfx.errors import show
from clusterfx.inputs.formula.syntax import BACKTICKS, NAME, NUMBER, STRING

_QUOTATION = re.compile(f"{STRING}|{BACKTICKS}")
_NEEDS_NO_QUOTES = re.compile(f"{NAME}|{NUMBER}")
_CUTS_A_NAME = re.compile(r"\w[-/]\w")  # as ODK and KoboToolbox join a group and a field


def unquoted_names(text: str, columns: Iterable[str]) -> list[str]:
    """The columns that the text spells out, but which would be read as several terms."""
    bare = _QUOTATION.sub("``", text)
    return [
        name
        for name in columns
        if name.strip()
        and name in bare
        and not _NEEDS_NO_QUOTES.fullmatch(name)
        and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare)
    ]


def is_path(name: str) -> bool:
    """Whether it can pass for a formula's terms, and yet is unlikely to be meant so."""
    return bool(_CUTS_A_NAME.search(name)) and "(" not in name


def backtick_advice(names: list[str]) -> str:
    name = max(names, key=len)
    return f"If you mean the column {show(name)}, put its name in backticks: `{name}`."
