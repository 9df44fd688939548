"""A DataFrame that shows its estimates and intervals in a terminal."""

import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.results.display.escaping import html_text, one_line
from clusterfx.results.scales import Scale

WIDTH = 80
_SPARED_FIRST = ("df", "statistic", "assignments", "std_error", "se_of_log", "exact", "p_value")

_SPARED_NEXT = ("p_value_", "std_error_", "se_of_log_")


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
        shown, hidden, remarks = self._named().dropna(axis=1, how="all"), [], []
        spared = [name for name in _SPARED_FIRST if name in shown]
        spared += [name for name in shown if str(name).startswith(_SPARED_NEXT)]
        while spared and _too_wide(shown):
            hidden.append(spared.pop(0))
            shown = shown.drop(columns=hidden[-1])
        for name in ("reference", "alpha", "arm", "effect"):
            if name in shown and shown[name].nunique(dropna=False) == 1 and _too_wide(shown):
                remarks.append(f"In every row, {name} is {shown.pop(name).iloc[0]}.")
        longest = next((most for most in (40, 26, 18, 12) if not _too_wide(shown, most)), None)
        text = _text(shown, longest) if longest else _text(shown, 26, line_width=WIDTH - 4)
        remarks += [f"Not shown: {', '.join(hidden)}."] * bool(hidden) + self._remarks()
        return "\n".join([text, *(textwrap.fill(one_line(line), WIDTH) for line in remarks)])

    def _repr_html_(self) -> str | None:
        page = self._named()._repr_html_()
        remarks = (f"<p>{html_text(line)}</p>" for line in self._remarks())
        return page and page + "".join(remarks)

    def _named(self) -> pd.DataFrame:
        """On a ratio scale, the error is headed as what it is."""
        plain = pd.DataFrame(self)
        if not Scale.of(self).is_ratio:
            return plain
        return plain.rename(columns=lambda name: re.sub("^std_error", "se_of_log", str(name)))

    def _remarks(self) -> list[str]:
        scale, remarks = Scale.of(self), list(self.attrs.get("remarks", []))
        if scale.is_ratio and any(str(name).startswith("std_error") for name in self):
            remarks.append(f"se_of_log is the column std_error: that of the {scale.logged}.")
        return remarks + [f"Estimates are{scale.unit}."] * bool(scale.unit)


def _too_wide(table: pd.DataFrame, longest: int = 40) -> bool:
    return max(map(len, _text(table, longest).splitlines())) > WIDTH


def _text(table: pd.DataFrame, longest: int, **options: Any) -> str:
    most = pd.get_option("display.max_rows")
    labels = {
        name: table[name].map(lambda value: _label(value, longest))
        for name in table
        if table[name].dtype.kind == "O"
    }
    return table.assign(**{k: v for k, v in labels.items() if isinstance(k, str)}).to_string(
        float_format=_number,
        na_rep="",
        max_rows=most,
        min_rows=pd.get_option("display.min_rows"),
        show_dimensions="truncate",
        **options,
    )


def _label(value: Any, longest: int) -> str:
    text = "" if pd.api.types.is_scalar(value) and pd.isna(value) else one_line(value)
    half = longest // 2 - 1
    return text if len(text) <= longest else f"{text[:half]}..{text[-half:]}"


def _number(value: float) -> str:
    return f"{value:z.0f}" if 1e4 <= abs(value) < 1e8 else f"{value:z.{3 + (abs(value) >= 0.1)}g}"


def tidy(columns: dict[str, Any]) -> Table:
    """`subgroup` has one dtype with or without by=, so that labels keep their own types."""
    frame = Table(columns)
    if "subgroup" in frame and frame["subgroup"].dtype != object:
        labels = np.broadcast_to(np.asarray(columns["subgroup"], dtype=object), len(frame))
        frame["subgroup"] = pd.Series(labels.copy(), dtype=object)
    return frame
