"""Numbers as people write them: 1.234,5 or $1,250 or (5) or 12%. A `mark` is the decimal one."""

import re
from collections.abc import Iterable

from clusterfx.inputs.files.rows import FLOAT_TAG

DECIMAL_MARKS = (".", ",")

_OTHER_MARK = {".": ",", ",": "."}
_GROUPING_SPACES = " \u00a0\u202f\u2009'’"
_CURRENCIES = "$€£¥₹"


def _number_pattern(mark: str) -> re.Pattern[str]:
    point = re.escape(mark)
    separator = f"[{re.escape(_OTHER_MARK[mark] + _GROUPING_SPACES)}]"
    in_thousands = rf"[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+"
    in_lakhs = rf"[1-9][0-9]?(?:,[0-9]{{2}})+{separator}[0-9]{{3}}"  # as in 1,23,456
    grouped = rf"(?:{in_thousands}|{in_lakhs})(?:{point}[0-9]*)?"
    ungrouped = rf"(?:[0-9]+(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    amount = rf"(?:[{_CURRENCIES}] ?)?(?:{ungrouped}|{grouped})(?: ?[%{_CURRENCIES}])?"
    signed = rf"[{_CURRENCIES}]?[-+−]?(?:{amount}|[Ii]nf(?:inity)?)"
    accountants_negative = rf"\({amount}\)|{amount}-"
    return re.compile(f"{signed}|{accountants_negative}")


def _cleaning_table(mark: str) -> dict[int, str | None]:
    dropped = _OTHER_MARK[mark] + _GROUPING_SPACES + _CURRENCIES + "%)"
    replacements: dict[str, str | None] = {mark: ".", "−": "-", "(": "-"}
    return str.maketrans(dict.fromkeys(dropped) | replacements)


NUMBER_PATTERNS = {mark: _number_pattern(mark) for mark in DECIMAL_MARKS}

SURELY_DECIMAL_COMMA = re.compile(r"^[-−]|^0,|[. ].*,|,[0-9]{4}|,0|[%€]")
"""Signs that a number with a comma is not a list of codes, as 1,3 may be."""

_CLEANING_TABLES = {mark: _cleaning_table(mark) for mark in DECIMAL_MARKS}
_WHOLE_NUMBER = re.compile(r"([-+]?[0-9]{1,99})(\.0*)?")
_PLAIN_NUMBER = re.compile(r"[-+]?((0|[1-9][0-9]{0,99})(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


def python_spelling(text: str, mark: str) -> str:
    """A number as `float` can read it. A percentage loses its %, and isn't yet divided."""
    if text[-1] == FLOAT_TAG:
        return text[:-1]
    text = text.translate(_CLEANING_TABLES[mark])
    return "-" + text[:-1] if text[-1] == "-" else text


def parse_number(text: str, mark: str) -> float:
    """A whole number keeps all its digits."""
    spelling = python_spelling(text, mark)
    if "%" in text:
        return float(spelling) / 100
    if whole := _WHOLE_NUMBER.fullmatch(spelling):
        return int(whole[1])
    return float(spelling)


def plain_numbers(texts: Iterable[str]) -> list[float]:
    """Those that are numbers with no ornament. Integers keep their digits, and 007 is a label."""
    return [
        int(text) if text.lstrip("+-").isdigit() else float(text)
        for text in map(str.strip, texts)
        if _PLAIN_NUMBER.fullmatch(text)
    ]
