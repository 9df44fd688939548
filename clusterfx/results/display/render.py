"""Tables as text, HTML, LaTeX and CSV. Whatever is in a cell stays text in each."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from clusterfx.results.display.escaping import (
    csv_text,
    html_text,
    markdown_text,
    one_line,
)
from clusterfx.results.display.latex import latex_text

WIDTH = 100
_NAME_WIDTH = 8  # the least that a column of names gets
_LEAST_WIDTH = 78  # of a report
_LEAST_GAP = 2  # between columns
_WIDEST_GAP = 5
_LONGEST_NUMBER = 10  # characters, beyond which it keeps three digits

# Styles are inline, so that a table looks the same in any page, and follows its colours.
_PAGE_CSS = "max-width:62em;overflow-x:auto;font-family:system-ui,sans-serif"
_TABLE_CSS = "border-collapse:collapse;margin:0.7em 0;font-variant-numeric:tabular-nums"
_OUTER_RULES_CSS = "border-top:2px solid;border-bottom:2px solid"
_CELL_CSS = "padding:0.15em 0.7em;vertical-align:top;"
_RULE_CSS = "border-top:1px solid;"


@dataclass(frozen=True)
class Number:
    """`style` is a format specification, and `around` a template such as "({})"."""

    value: float
    style: str
    around: str = "{}"

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "nan"
        # "z" drops the sign of a negative zero, and is refused for a count.
        style = self.style if self.style == "," else "z" + self.style
        text = format(self.value, style)
        if len(text) > _LONGEST_NUMBER:
            text = format(self.value, ".3g")
        return self.around.format(text)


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
    rows: Sequence[Sequence[object]]
    footer: int = 0  # how many of the last rows are set off by a rule

    def lines(self) -> Sequence[Sequence[object]]:
        return [self.header, *self.rows] if self.header else self.rows

    def widths(self) -> list[int]:
        widths = [max(len(one_line(cell)) for cell in column) for column in zip(*self.lines())]
        return [max(widths[0], _NAME_WIDTH), *widths[1:]] if self.header else widths

    def natural_width(self) -> int:
        widths = self.widths()
        return min(sum(widths) + _LEAST_GAP * (len(widths) - 1), WIDTH)

    def as_text(self, width: int) -> str:
        if not self.lines():
            return ""
        return self._table_text(width) if self.header else self._sentences_text(width)

    def _sentences_text(self, width: int) -> str:
        indent = self.widths()[0] + _LEAST_GAP
        return "\n".join(
            _wrap(sentence, width, one_line(label).ljust(indent), " " * indent)
            for label, sentence in self.rows
        )

    def _table_text(self, width: int) -> str:
        """Spare room widens the gaps between numbers, and then the column of names."""
        longest_name, *number_widths = self.widths()
        spare = width - longest_name - sum(number_widths)
        gap = max(min(spare // len(number_widths), _WIDEST_GAP), _LEAST_GAP)
        widths = [number_width + gap for number_width in number_widths]
        name_width = max(width - sum(widths), _NAME_WIDTH)
        out = []
        for first_cell, *cells in self.lines():
            name = one_line(first_cell)
            if len(name) > name_width:  # it goes above its numbers
                out += textwrap.wrap(name, width)
                name = ""
            numbers = "".join(one_line(cell).rjust(room) for cell, room in zip(cells, widths))
            out.append(name.ljust(name_width) + numbers)
        rule = "-" * width
        if self.footer:
            out.insert(-self.footer, rule)
        out.insert(1, rule)
        return "\n".join(out)

    def as_html(self) -> str:
        lines = self.lines()
        if self.header:
            css = f"{_TABLE_CSS};{_OUTER_RULES_CSS}"
            ruled = (1, len(lines) - self.footer)
            rows = [
                _html_row(line, "td" if i else "th", "right;white-space:nowrap", ruled=i in ruled)
                for i, line in enumerate(lines)
            ]
        else:
            css = _TABLE_CSS
            rows = [_html_row(line, "td", "left", ruled=False) for line in lines]
        return "\n".join([f'<table class="simpletable" style="{css}">', *rows, "</table>"])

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
        return [" ".join(self.remarks), *numbered] if self.remarks else numbered

    def as_text(self) -> str:
        width = max(_LEAST_WIDTH, *(sheet.natural_width() for sheet in self.sheets))
        out = [one_line(self.title).center(width).rstrip(), "=" * width]
        for sheet in self.sheets:
            if sheet.lines():
                out += [sheet.as_text(width), "=" * width]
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
        start = f'<div class="tex2jax_ignore mathjax_ignore" style="{_PAGE_CSS}">'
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


def _html_row(line: Sequence[object], tag: str, alignment: str, *, ruled: bool) -> str:
    name, *others = line
    css = _CELL_CSS + _RULE_CSS if ruled else _CELL_CSS
    cells = [f'<th style="{css}text-align:left;font-weight:normal">{html_text(name)}</th>']
    for cell in others:
        cells.append(f'<{tag} style="{css}text-align:{alignment}">{html_text(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _latex(cell: object) -> str:
    if not isinstance(cell, Number | Interval):
        return latex_text(cell)
    text = re.sub(r"(?<!e)-", "$-$", str(cell))  # a minus sign, but not an exponent's
    text = text.replace("inf", r"$\infty$")
    text = re.sub(r"\*+", r"$^{\g<0>}$", text)
    return text.replace("[", "{[}")  # or a line break before it would take it for an option


def _csv(rows: Iterable[Iterable[object]]) -> str:
    return csv_text(
        [cell.value if isinstance(cell, Number | Unprinted) else str(cell) for cell in row]
        for row in rows
    )


def _wrap(text: object, width: int, first_indent: str, later_indent: str) -> str:
    return textwrap.fill(
        one_line(text),
        width,
        initial_indent=first_indent,
        subsequent_indent=later_indent,
        break_on_hyphens=False,
    )
