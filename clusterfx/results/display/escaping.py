"""Users' text, made safe for LaTeX, CSV, HTML, Markdown and figures."""

import csv
import html
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable

_UNPRINTABLE = r"\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff"
_SYMBOLS = {
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "≡": r"\equiv",
    "∼": r"\sim",
    "±": r"\pm",
    "×": r"\times",
    "÷": r"\div",
    "·": r"\cdot",
    "−": "-",
    "∞": r"\infty",
    "∑": r"\sum",
    "∏": r"\prod",
    "√": r"\surd",
    "∂": r"\partial",
    "∈": r"\in",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "↔": r"\leftrightarrow",
    "↑": r"\uparrow",
    "↓": r"\downarrow",
    "′": "'",
    "µ": r"\mu",
    "∆": r"\Delta",
    "°": r"^\circ",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def _greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return "\\" + (name.title() if letter.isupper() else name)


_MATH = {
    **_SYMBOLS,
    **{letter: _greek_command(letter) for letter in _GREEK},
    **{raised: f"^{digit}" for digit, raised in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{lowered: f"_{digit}" for digit, lowered in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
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
_END_OF_LATIN = "\u0180"  # after Latin Extended-A


def one_line(cell: object) -> str:
    return re.sub(rf"[{_UNPRINTABLE}\t\r\n]+", " ", str(cell))


def printable(cell: object) -> str:
    """Tabs and line breaks stay."""
    return re.sub(f"[{_UNPRINTABLE}]+", " ", str(cell))


def latex_text(text: object) -> str:
    """Other scripts stay as they are for XeLaTeX and LuaLaTeX, and pdfLaTeX shows their codes."""
    composed = unicodedata.normalize("NFC", one_line(text))
    parts = []
    for is_known, run in itertools.groupby(composed, _pdflatex_knows):
        characters = "".join(run)
        if is_known:
            parts += [_LATEX.get(character, character) for character in characters]
        else:
            codes = " ".join(f"U+{ord(character):04X}" for character in characters)
            parts.append(rf"{{\ifdefined\Umathchar {characters}\else ({codes})\fi}}")
    return re.sub("-(?=-)", "-{}", "".join(parts))  # or two hyphens would make a dash


def _pdflatex_knows(character: str) -> bool:
    if character in _LATEX or character in _PLAIN:
        return True
    base, *marks = list(unicodedata.normalize("NFD", character))
    return character < _END_OF_LATIN and base.isascii() and all(mark in _ACCENTS for mark in marks)


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Numbers in full. Text that a spreadsheet would run gets an apostrophe in front."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerows(map(_csv_cell, row) for row in rows)
    return out.getvalue()


def _csv_cell(cell: object) -> object:
    if not isinstance(cell, str):
        is_missing = cell is None or cell != cell  # only NaN differs from itself
        return "" if is_missing else cell
    text = printable(cell)
    starts_formula = re.match(r"\s*[=+\-@]|[\t\r]", text)
    if starts_formula and not re.fullmatch(r"-\d+\.?\d*", text):  # a negative number is harmless
        text = "'" + text
    return re.sub("\r\n?", "\n", text)


def html_text(value: object) -> str:
    return html.escape(printable(value))


def markdown_text(value: object) -> str:
    """An underscore between letters starts no emphasis, and is left as it is."""
    text = re.sub(r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(value))
    return html.escape(text, quote=False)
