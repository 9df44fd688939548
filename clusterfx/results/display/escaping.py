"""Users' text, made safe for LaTeX, CSV and figures."""

import csv
import html
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_UNPRINTABLE = r"\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff"
_MATH = dict(
    zip(
        "≤≥≠≈≡∼±×÷·−∞∑∏√∂∈→←↔↑↓′µ∆Ω",
        [
            r"\leq",
            r"\geq",
            r"\neq",
            r"\approx",
            r"\equiv",
            r"\sim",
            r"\pm",
            r"\times",
            r"\div",
            r"\cdot",
            r"-",
            r"\infty",
            r"\sum",
            r"\prod",
            r"\surd",
            r"\partial",
            r"\in",
            r"\rightarrow",
            r"\leftarrow",
            r"\leftrightarrow",
            r"\uparrow",
            r"\downarrow",
            r"'",
            r"\mu",
            r"\Delta",
            r"\Omega",
        ],
    )
)
for _letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].lower().replace("lamda", "lambda")
    _MATH[_letter] = "\\" + (_name.title() if _letter.isupper() else _name)
_MATH |= {raised: f"^{digit}" for digit, raised in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_MATH |= {lowered: f"_{digit}" for digit, lowered in enumerate("₀₁₂₃₄₅₆₇₈₉")} | {"°": r"^\circ"}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\u00a0": "~",
    **{symbol: f"${command}$" for symbol, command in _MATH.items()},
}
# What pdfLaTeX sets with no package: these, and Latin letters under these accents.
_PLAIN = "ßæœøłıÆŒØŁ¡¿–—‘’“”…§¶©®£€¥"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"


def one_line(cell: Any) -> str:
    return re.sub(rf"[{_UNPRINTABLE}\t\r\n]+", " ", str(cell))


def printable(cell: Any) -> str:
    """Tabs and line breaks stay."""
    return re.sub(f"[{_UNPRINTABLE}]+", " ", str(cell))


def latex_text(text: Any) -> str:
    """Other scripts stay as they are for XeLaTeX and LuaLaTeX, and pdfLaTeX shows their codes."""
    parts = []
    for known, run in itertools.groupby(unicodedata.normalize("NFC", one_line(text)), _is_known):
        own = list(run)
        if known:
            parts += [_LATEX.get(character, character) for character in own]
        else:
            codes = " ".join(f"U+{ord(character):04X}" for character in own)
            parts.append(rf"{{\ifdefined\Umathchar {''.join(own)}\else ({codes})\fi}}")
    return re.sub("-(?=-)", "-{}", "".join(parts))


def _is_known(character: str) -> bool:
    base, *marks = list(unicodedata.normalize("NFD", character))
    accented = character < "\u0180" and base.isascii() and all(mark in _ACCENTS for mark in marks)
    return accented or character in _LATEX or character in _PLAIN


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Numbers in full. Text that a spreadsheet would run gets an apostrophe in front."""

    def safe(cell: Any) -> Any:
        if not isinstance(cell, str):
            return "" if cell is None or cell != cell else cell
        cell = printable(cell)
        runs = re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"-\d+\.?\d*", cell)
        return ("'" if runs else "") + re.sub("\r\n?", "\n", cell)

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([safe(cell) for cell in row] for row in rows)
    return out.getvalue()


def html_text(value: Any) -> str:
    return html.escape(printable(value))


def markdown_text(value: Any) -> str:
    """An underscore between letters starts no emphasis, and is left as it is."""
    text = re.sub(r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(value))
    return html.escape(text, quote=False)
