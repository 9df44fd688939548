"""Estimates as points with their intervals, in named rows, and the plot of balance."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clusterfx.errors import ClusterfxError
from clusterfx.results.display.escaping import one_line
from clusterfx.results.plots import drawing
from clusterfx.results.plots.outliers import draw_outlier
from clusterfx.results.plots.ranges import choose_axis, on_axis, within_reason
from clusterfx.results.scales import Scale

_RowKey = tuple[str, str | None]
"""A heading and a row under it, or None for the heading's own line."""

_ROWS_ATTRIBUTE = "_clusterfx_rows"  # on the axes, so that a later plot there finds its rows
_NAME_WIDTH = 48  # characters
_BALANCED = 0.1  # the customary bound on a standardized difference

# In rows.
_SERIES_SPAN = 0.7
_DODGE = 0.16

# In inches.
WIDTH = 7.4
_MARGINS = 1.4
_ROW_HEIGHT = 0.28
_SERIES_HEIGHT = 0.15
_MOST_HEIGHT = 100


def draw_forest(
    table: pd.DataFrame, axis: str, side: str, scale: Scale | None, ax: object
) -> Figure:
    """A line for each `row`, under its `heading` if any, and a colour for each `series`.

    Effects have a `scale`, and means have none.
    """
    if table.empty:
        raise ClusterfxError("There is no effect to draw: alpha must differ from the reference.")
    estimate, low, high = table[["estimate", "conf_low", "conf_high"]].to_numpy(float).T
    names = list(dict.fromkeys(table["series"]))
    figure, panel, places = _named_rows(table, len(names), ax)
    earlier = len(drawing.drawn(panel))
    styles = {name: _point_style(earlier + i, str(name)) for i, name in enumerate(names)}
    offsets = [_offset(names.index(name), len(names)) + _dodge(earlier) for name in table["series"]]
    y = [places[key] for key in zip(table["heading"], table["row"])]
    table = table.assign(y=np.add(y, offsets))

    log = choose_axis(panel, "x", scale)
    sets_range = within_reason(low, high, log=log)
    for name, style in styles.items():
        _points(panel, table[sets_range & (table["series"] == name)], style)
    # An estimate with no interval is as good as any other, and so is a lone one with a wide one.
    is_held = np.isfinite(on_axis(estimate, log=log)) & (np.isnan(low) | ~sets_range.any())
    panel.update_datalim(np.column_stack([estimate, table["y"]])[is_held], updatey=False)
    if scale is not None:
        panel.axvline(scale.null, **drawing.GUIDE)
    panel.autoscale_view(scaley=False)
    for _, row in table[~sets_range].iterrows():
        draw_outlier(panel, row, styles[row["series"]], log=log)
    drawing.label(panel, axis, side)
    drawing.finish(figure, [panel], own_figure=ax is None)
    return figure


def draw_balance(table: pd.DataFrame, ax: object) -> Figure:
    """For each covariate, a line from its difference before weighting to that after."""
    series = list(table.groupby("series", sort=False))
    covariates = table.assign(heading="", row=table["covariate"])
    figure, panel, places = _named_rows(covariates, len(series), ax)
    for i, (name, rows) in enumerate(series):
        y = np.array([places["", covariate] for covariate in rows["covariate"]], dtype=float)
        y += _offset(i, len(series))
        style = _point_style(len(drawing.drawn(panel)), str(name))
        before = rows["raw_difference"]
        after = rows["difference"]
        panel.hlines(y, before, after, color=style["color"], linewidth=0.6)
        panel.plot(before, y, **drawing.hollow(style))
        panel.plot(after, y, **style)
    panel.axvline(0, **drawing.GUIDE)
    for edge in (-_BALANCED, _BALANCED):
        panel.axvline(edge, linestyle=":", **drawing.GUIDE)
    axis = "Difference from the whole sample, in standard deviations (hollow: before weighting)"
    drawing.label(panel, axis, "Covariate")
    drawing.finish(figure, [panel], own_figure=ax is None)
    return figure


def rows_height(ax: Axes) -> float:
    """The inches that the rows on these axes need; 0 if it has no forest."""
    return len(getattr(ax, _ROWS_ATTRIBUTE, [])) * _row_height(len(drawing.drawn(ax)))


def _row_height(series: int) -> float:
    return max(_ROW_HEIGHT, _SERIES_HEIGHT * series)


def _offset(i: int, series: int) -> float:
    """How far from its row the i-th series stands. They are spread evenly about it."""
    return _SERIES_SPAN / max(series, 2) * (i - (series - 1) / 2)


def _dodge(earlier: int) -> float:
    """Later plots on the same axes go below and above the first, by turns."""
    distance = _DODGE * ((earlier + 1) // 2)
    return distance if earlier % 2 else -distance


def _named_rows(
    table: pd.DataFrame, series: int, ax: object
) -> tuple[Figure, Axes, dict[_RowKey, int]]:
    """The axes with their rows named, and each row's place. Rows that are there already stay."""
    keys = _row_keys(table)
    height = min(_MARGINS + len(keys) * _row_height(series), _MOST_HEIGHT)
    figure, (panel,) = drawing.panels(1, ax, height, WIDTH)
    if drawing.drawn(panel):
        keys = list(dict.fromkeys([*getattr(panel, _ROWS_ATTRIBUTE, []), *keys]))
    setattr(panel, _ROWS_ATTRIBUTE, keys)
    names = [_row_name(heading if row is None else row) for heading, row in keys]
    panel.set_yticks(range(len(keys)), names, parse_math=False)
    for text, (_, row) in zip(panel.get_yticklabels(), keys):
        text.set(fontweight="bold" if row is None else "normal", fontsize="small")
    panel.set_ylim(len(keys) - 0.4, -0.6)  # the first row is at the top
    panel.tick_params(axis="y", length=0)
    return figure, panel, {key: i for i, key in enumerate(keys)}


def _row_name(text: str) -> str:
    """One that needs two lines is broken at its last comma, if it can be."""
    first, _, last = one_line(text).rpartition(", ")
    if len(text) > _NAME_WIDTH and first and max(len(first), len(last)) <= _NAME_WIDTH:
        return f"{first},\n{last}"
    return drawing.wrapped(text, _NAME_WIDTH, 2)


def _row_keys(table: pd.DataFrame) -> list[_RowKey]:
    keys: list[_RowKey] = []
    for heading, rows in table.groupby("heading", sort=False):
        if heading:
            keys.append((heading, None))
        keys += [(heading, row) for row in rows["row"].unique()]
    return keys


def _points(ax: Axes, table: pd.DataFrame, style: dict[str, Any]) -> None:
    """The rows that set the axis' range."""
    ax.hlines(
        table["y"], table["conf_low"], table["conf_high"], color=style["color"], linewidth=1.4
    )
    ax.plot(table["estimate"].to_numpy(float), table["y"].to_numpy(float), **style)


def _point_style(number: int, name: str) -> dict[str, Any]:
    return drawing.style(number, name) | {"linestyle": ""}
