"""A DataFrame that shows its estimates and intervals in a terminal."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.results.escaping import html_text, one_line

WIDTH = 80
_SPARED_FIRST = ("df", "statistic", "assignments", "std_error", "exact", "p_value")


class Table(pd.DataFrame):
    """It prints in 80 columns, without its empty columns, and is otherwise any DataFrame.

    If it is still too wide, the columns that matter least are left out too, and named below it.
    """

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def __repr__(self) -> str:
        if self.empty or not self.columns.is_unique or self.columns.nlevels > 1:
            return super().__repr__()
        shown = pd.DataFrame(self).dropna(axis=1, how="all")
        spared = [name for name in _SPARED_FIRST if name in shown]
        spared += [name for name in shown if str(name).startswith(("p_value_", "std_error_"))]
        hidden, text = [], _text(shown)
        while spared and max(map(len, text.splitlines())) > WIDTH:
            hidden.append(spared.pop(0))
            text = _text(shown.drop(columns=hidden))
        if max(map(len, text.splitlines())) > WIDTH:
            text = _text(shown.drop(columns=hidden), line_width=WIDTH)
        remarks = [f"Not shown: {', '.join(hidden)}."] * bool(hidden) + self.attrs.get(
            "remarks", []
        )
        return "\n".join([text, *(textwrap.fill(one_line(line), WIDTH) for line in remarks)])

    def _repr_html_(self) -> str | None:
        page = pd.DataFrame(self)._repr_html_()
        remarks = (f"<p>{html_text(line)}</p>" for line in self.attrs.get("remarks", []))
        return page and page + "".join(remarks)


def _text(table: pd.DataFrame, **options: Any) -> str:
    most = pd.get_option("display.max_rows")
    labels = {name: table[name].map(_label) for name in table if table[name].dtype.kind == "O"}
    return table.assign(**{k: v for k, v in labels.items() if isinstance(k, str)}).to_string(
        float_format=_number,
        na_rep="",
        max_rows=most,
        min_rows=pd.get_option("display.min_rows"),
        show_dimensions="truncate",
        **options,
    )


def _label(value: Any) -> str:
    text = "" if pd.api.types.is_scalar(value) and pd.isna(value) else one_line(value)
    return text if len(text) <= 26 else text[:23] + "..."


def _number(value: float) -> str:
    return f"{value:z.0f}" if 1e4 <= abs(value) < 1e8 else f"{value:z.{3 + (abs(value) >= 0.1)}g}"


def tidy(columns: dict[str, Any]) -> Table:
    """`subgroup` has one dtype with or without by=, so that labels keep their own types."""
    frame = Table(columns)
    if "subgroup" in frame and frame["subgroup"].dtype != object:
        labels = np.broadcast_to(np.asarray(columns["subgroup"], dtype=object), len(frame))
        frame["subgroup"] = pd.Series(labels.copy(), dtype=object)
    return frame
