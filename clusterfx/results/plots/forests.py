"""Estimates as points with their intervals, in named rows, and the plot of balance."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clusterfx.errors import ClusterfxError
from clusterfx.results.plots import drawing


def draw_forest(table: pd.DataFrame, axis: str, side: str, null: float | None, ax: Any) -> Figure:
    """A line for each `row`, under its `heading` if any, and a colour for each `series`."""
    if table.empty:
        raise ClusterfxError("There is no effect to draw: alpha must differ from the reference.")
    series = list(table.groupby("series", sort=False))
    figure, own, places = _rows(table, len(series), ax)
    before = len(drawing.drawn(own))
    for i, (name, part) in enumerate(series):
        step = 0.7 / max(len(series), 2)
        shift = step * (i - (len(series) - 1) / 2) + _dodge(before)
        y = np.array([places[key] for key in zip(part["heading"], part["row"])]) + shift
        _points(own, part, y, drawing.style(before + i, str(name)) | {"linestyle": ""})
    if null is not None:
        own.axvline(null, **drawing.GUIDE)
    drawing.label(own, axis, side)
    drawing.name_series(figure, [own], own_figure=ax is None)
    return figure


def _dodge(before: int) -> float:
    """Later plots on the same axes go below and above the first, by turns."""
    return 0.16 * ((before + 1) // 2) * (-1) ** (before + 1)


def _rows(table: pd.DataFrame, series: int, ax: Any) -> tuple[Figure, Axes, dict[Any, int]]:
    """The axes with their rows named, and each row's place. Rows that are there already stay."""
    keys = []
    for heading, part in table.groupby("heading", sort=False):
        keys += [(heading, None)] * bool(heading) + [(heading, row) for row in part["row"].unique()]
    height = min(1.4 + len(keys) * max(0.28, 0.15 * series), 100)
    figure, (own,) = drawing.panels(1, ax, height, 7.4)
    if drawing.drawn(own):
        keys = list(dict.fromkeys([*getattr(own, "_clusterfx_rows", []), *keys]))
    own._clusterfx_rows = keys  # type: ignore[attr-defined]
    names = [drawing.wrapped(heading if row is None else row, 48, 2) for heading, row in keys]
    own.set_yticks(range(len(keys)), names, parse_math=False)
    for text, (_, row) in zip(own.get_yticklabels(), keys):
        text.set(fontweight="bold" if row is None else "normal", fontsize="small")
    own.set_ylim(len(keys) - 0.4, -0.6)
    own.tick_params(axis="y", length=0)
    return figure, own, {key: i for i, key in enumerate(keys)}


def _points(ax: Axes, table: pd.DataFrame, y: Any, style: dict[str, Any]) -> None:
    """An estimate with no interval is hollow, and says so."""
    estimate, low, high = table[["estimate", "conf_low", "conf_high"]].to_numpy(float).T
    bounded = np.isfinite(low) & np.isfinite(high)
    ax.hlines(y[bounded], low[bounded], high[bounded], color=style["color"], linewidth=1.4)
    ax.plot(estimate[bounded], y[bounded], **style)
    if (lone := ~bounded & ~np.isnan(estimate)).any():
        ax.plot(estimate[lone], y[lone], **_hollow(style))
    for i in np.flatnonzero(~bounded):
        if lone[i]:
            words = "no interval" if np.isnan(low[i]) else "unbounded interval"
            offset: Any = {"xytext": (6, 0), "textcoords": "offset points"}
            ax.annotate(words, (estimate[i], y[i]), va="center", **offset, **drawing.ASIDE)
        else:
            place = ax.get_yaxis_transform()
            ax.text(0.01, y[i], "no estimate", transform=place, va="center", **drawing.ASIDE)


def _hollow(style: dict[str, Any]) -> dict[str, Any]:
    return style | {"markerfacecolor": "white", "gid": None, "label": None}


def draw_balance(table: pd.DataFrame, ax: Any) -> Figure:
    series = list(table.groupby("series", sort=False))
    rows = table.assign(heading="", row=table["covariate"])
    figure, own, places = _rows(rows, len(series), ax)
    for i, (name, part) in enumerate(series):
        y = np.array([places["", row] for row in part["covariate"]], dtype=float)
        y += 0.7 / max(len(series), 2) * (i - (len(series) - 1) / 2)
        style: Any = drawing.style(len(drawing.drawn(own)), str(name)) | {"linestyle": ""}
        own.hlines(
            y, part["raw_difference"], part["difference"], color=style["color"], linewidth=0.6
        )
        own.plot(part["raw_difference"], y, **_hollow(style))
        own.plot(part["difference"], y, **style)
    own.axvline(0, **drawing.GUIDE)
    for edge in (-0.1, 0.1):
        own.axvline(edge, linestyle=":", **drawing.GUIDE)
    axis = "Difference from the whole sample, in standard deviations (hollow: before weighting)"
    drawing.label(own, axis, "Covariate")
    drawing.name_series(figure, [own], own_figure=ax is None)
    return figure
