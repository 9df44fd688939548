"""Tables as text, HTML, LaTeX and CSV. Whatever is in a cell stays text in each."""

import math
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from clusterfx.results.display.escaping import (
    csv_text,
    html_text,
    latex_text,
    markdown_text,
    one_line,
)

WIDTH = 100
_NAME_WIDTH = 8  # the least that a column of names gets


@dataclass(frozen=True)
class Number:
    value: float
    style: str
    around: str = "{}"

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "nan"
        text = format(self.value, self.style if self.style == "," else "z" + self.style)
        return self.around.format(text if len(text) <= 10 else format(self.value, ".3g"))


@dataclass(frozen=True)
class Interval:
    low: Number
    high: Number

    def __str__(self) -> str:
        return f"[{self.low}, {self.high}]"


@dataclass(frozen=True)
class Unprinted:
    """A row's name that only CSV needs."""

    value: str

    def __str__(self) -> str:
        return ""


@dataclass(frozen=True)
class Sheet:
    """With a header, a name and numbers in each row. Without, a label and a sentence."""

    header: list[str] | None
    rows: list[list[Any]]
    footer: int = 0  # how many of the last rows are set off by a rule

    def lines(self) -> list[list[Any]]:
        return [self.header, *self.rows] if self.header else self.rows

    def widths(self) -> list[int]:
        widths = [max(len(one_line(cell)) for cell in column) for column in zip(*self.lines())]
        return [max(widths[0], _NAME_WIDTH), *widths[1:]] if self.header else widths

    def natural_width(self) -> int:
        return min(sum(self.widths()) + 2 * len(self.widths()) - 2, WIDTH)

    def as_text(self, width: int) -> str:
        if not self.lines():
            return ""
        first, *others = self.widths()
        if not self.header:
            hanging = " " * (first + 2)
            pairs = ((one_line(label).ljust(first + 2), text) for label, text in self.rows)
            return "\n".join(_wrap(text, width, label, hanging) for label, text in pairs)
        spare = width - first - sum(others)
        gap = max(min(spare // len(others), 5), 2)
        first = max(width - sum(others) - gap * len(others), _NAME_WIDTH)
        out = []
        for name, *cells in self.lines():
            name = one_line(name)
            *above, last = [name] if len(name) <= first else [*textwrap.wrap(name, width), ""]
            numbers = "".join(one_line(cell).rjust(w + gap) for cell, w in zip(cells, others))
            out += [*above, last.ljust(first) + numbers]
        if self.footer:
            out.insert(-self.footer, "-" * width)
        return "\n".join([out[0], "-" * width, *out[1:]])

    def as_html(self) -> str:
        """Styles are inline, so that it looks the same in any page, and follows its colours."""
        lines, rows = self.lines(), []
        for i, (name, *rest) in enumerate(lines):
            heads = bool(self.header) and i == 0
            ruled = bool(self.header) and i in (1, len(lines) - self.footer)
            cell = "padding:0.15em 0.7em;vertical-align:top;" + "border-top:1px solid;" * ruled
            side = "right;white-space:nowrap" if self.header else "left"
            tag, stub = "th" if heads else "td", f"{cell}text-align:left;font-weight:normal"
            tail = (f'<{tag} style="{cell}text-align:{side}">{html_text(c)}</{tag}>' for c in rest)
            rows.append(f'<tr><th style="{stub}">{html_text(name)}</th>{"".join(tail)}</tr>')
        look = "border-collapse:collapse;margin:0.7em 0;font-variant-numeric:tabular-nums"
        look += ";border-top:2px solid;border-bottom:2px solid" * bool(self.header)
        return "\n".join([f'<table class="simpletable" style="{look}">', *rows, "</table>"])

    def as_markdown(self) -> str:
        lines = [[markdown_text(cell) for cell in line] for line in self.lines()]
        if not self.header:
            return "\n".join(f"- {label} {text}" for label, text in lines)
        lines.insert(1, [":--", *["--:"] * (len(self.header) - 1)])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def as_latex(self) -> str:
        columns = "l" + "r" * (len(self.header) - 1) if self.header else r"lp{0.65\linewidth}"
        rows = [" & ".join(map(_latex, cells)) + r" \\" for cells in self.lines()]
        if self.footer:
            rows.insert(-self.footer, r"\hline")
        if self.header:
            rows = [r"\hline", rows[0], r"\hline", *rows[1:], r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *rows, r"\end{tabular}"])

    def as_csv(self) -> str:
        return _csv(self.lines())


@dataclass
class Report:
    title: str
    sheets: list[Sheet]
    notes: list[str]
    remarks: list[str] = field(default_factory=list)

    def paragraphs(self) -> list[str]:
        numbered = [f"[{i}] {note}" for i, note in enumerate(self.notes, 1)]
        return ([" ".join(self.remarks)] if self.remarks else []) + numbered

    def as_text(self) -> str:
        width = max(78, *(sheet.natural_width() for sheet in self.sheets))
        out = [one_line(self.title).center(width).rstrip(), "=" * width]
        for sheet in self.sheets:
            out += [sheet.as_text(width), "=" * width] if sheet.lines() else []
        paragraphs = self.paragraphs()
        if self.remarks:
            out.append(_wrap(paragraphs.pop(0), width, "", ""))
        if paragraphs:
            out += ["", "Notes:", *(_wrap(text, width, "", "    ") for text in paragraphs)]
        return "\n".join(out)

    def as_html(self) -> str:
        parts = [f"<p><strong>{html_text(self.title)}</strong></p>"]
        parts += [sheet.as_html() for sheet in self.sheets]
        parts += [f'<p style="font-size:90%">{html_text(text)}</p>' for text in self.paragraphs()]
        # These classes keep notebooks from typesetting what stands between dollar signs.
        look = "max-width:62em;overflow-x:auto;font-family:system-ui,sans-serif"
        start = f'<div class="tex2jax_ignore mathjax_ignore" style="{look}">'
        return "\n".join([start, *parts, "</div>"])

    def as_markdown(self) -> str:
        parts = [f"**{markdown_text(self.title)}**", *(s.as_markdown() for s in self.sheets)]
        return "\n\n".join([*parts, *map(markdown_text, self.paragraphs())]) + "\n"

    def as_latex(self) -> str:
        parts = [rf"\textbf{{{latex_text(self.title)}}}", *(s.as_latex() for s in self.sheets)]
        body = "\n\n\\medskip\n".join(parts)
        notes = "\n\n".join(rf"\noindent {latex_text(text)}" for text in self.paragraphs())
        return f"\\begin{{center}}\n{body}\n\\end{{center}}\n{notes}\n"

    def as_csv(self) -> str:
        rows = [[self.title], *(line for sheet in self.sheets for line in sheet.lines())]
        return _csv([*rows, *([text] for text in self.paragraphs())])


def _latex(cell: Any) -> str:
    if not isinstance(cell, Number | Interval):
        return latex_text(cell)
    text = re.sub(r"(?<!e)-", "$-$", str(cell)).replace("inf", r"$\infty$")
    return re.sub(r"\*+", r"$^{\g<0>}$", text).replace("[", "{[}")


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    return csv_text(
        [cell.value if isinstance(cell, Number | Unprinted) else str(cell) for cell in row]
        for row in rows
    )


def _wrap(text: str, width: int, first: str, later: str) -> str:
    options: dict[str, Any] = {"initial_indent": first, "subsequent_indent": later}
    return textwrap.fill(one_line(text), width, break_on_hyphens=False, **options)
