"""Curves, forests and histograms in one style. Labels are never read as mathematics."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray
from clusterfx.results.escaping import one_line

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's colour-blind-safe palette. Dashes and markers vary too, for print in grey."""

_DASHES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v")

Series = Sequence[tuple[str, pd.DataFrame]]
"""Named tables with the columns estimate, conf_low and conf_high."""


def panels(
    count: int, ax: Any, height: float = 3.0, width: float = 3.4
) -> tuple[Figure, list[Axes]]:
    """New axes, or the user's: one for each panel, or one for all."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if len(given) not in (1, count) or not all(isinstance(one, Axes) for one in given):
            raise ClusterfxError(f"ax must be one matplotlib Axes, or a list of {count}.")
        return given[0].figure.figure, given
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (max(width * columns, 4.8), max(height * rows, 3.4 if height == 3 else 0))
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(_wrapped(x, 50), parse_math=False)
    ax.set_ylabel("\n(".join(_wrapped(part, 34) for part in y.rsplit(" (", 1)), parse_math=False)
    ax.set_title(_wrapped(title, 40), fontsize="medium", parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def legend(
    owner: Axes | Figure, handles: Sequence[Any], names: Sequence[str], **options: Any
) -> None:
    box = owner.legend(handles, ["x"] * len(names), frameon=False, fontsize="small", **options)
    for text, name in zip(box.get_texts(), names):
        text.set(text=_wrapped(name, 40), parse_math=False)


def curves(ax: Axes, series: Series, coverage: FloatArray, styles: Sequence[int]) -> list[Any]:
    """Estimates against alpha, with bands, above a rug of the clusters' coverage."""
    lines = []
    for (_, table), style in zip(series, styles):
        table, colour = table.sort_values("alpha"), COLOURS[style % len(COLOURS)]
        x, low, high = table["alpha"], table["conf_low"], table["conf_high"]
        if len(table) > 1:
            ax.fill_between(x, low, high, color=colour, alpha=0.16, linewidth=0)
        else:
            ax.vlines(x, low, high, color=colour)
        marker = _MARKERS[style % 5] if len(table) < 8 else ""
        lines += ax.plot(x, table["estimate"], color=colour, ls=_DASHES[style % 4], marker=marker)
    low, high = ax.get_xlim()
    values, counts = np.unique(
        coverage[(coverage >= low) & (coverage <= high)].round(3), return_counts=True
    )
    heights = 0.015 + 0.035 * counts / counts.max(initial=1)
    ax.vlines(values, 0, heights, transform=ax.get_xaxis_transform(), color="0.35", linewidth=0.7)
    ax.set_xlim(low, high)
    ax.margins(y=0.1)
    return lines


def forest(ax: Axes, names: Sequence[str], series: Series) -> list[Any]:
    """One row for each name. A table's column `row` says which row an estimate is on."""
    points, spacing = [], 0.7 / max(len(series), 2)
    for i, ((_, table), colour) in enumerate(zip(series, itertools.cycle(COLOURS))):
        y = table["row"] + spacing * (i - (len(series) - 1) / 2)
        ax.hlines(y, table["conf_low"], table["conf_high"], color=colour, linewidth=1.4)
        points += ax.plot(table["estimate"], y, _MARKERS[i % 5], color=colour, markersize=5)
    ax.set_yticks(range(len(names)), [_wrapped(name, 60) for name in names], parse_math=False)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    return points


def forest_axes(rows: int, series: int, ax: Any) -> tuple[Figure, Axes]:
    height = min(1.4 + rows * max(0.3, 0.16 * series), 100)
    figure, (axes,) = panels(1, ax, height, 7.2)
    return figure, axes


def no_effect(ax: Axes, scale: str, vertical: bool) -> None:
    line = ax.axvline if vertical else ax.axhline
    line(float(scale == "ratio"), color="0.4", linewidth=0.8, zorder=0)


def weight_histograms(alphas: Any, weights: FloatArray, bins: Any, ax: Any) -> Figure:
    figure, axes = panels(len(alphas), ax)
    shared, handles = len(axes) < len(alphas), []
    for i, (alpha, values) in enumerate(zip(alphas, weights)):
        own, colour = axes[i % len(axes)], COLOURS[i % len(COLOURS) * shared]
        try:
            style: Any = (
                {"histtype": "step"} if shared else {"edgecolor": "white", "linewidth": 0.4}
            )
            handles.append(own.hist(values, bins, color=colour, **style)[2][0])  # type: ignore[index]
        except (TypeError, ValueError) as error:
            raise ClusterfxError(f"The histogram's bins can't be used: {error}") from None
        own.axvline(1, color="0.4", linewidth=0.8)
        own.yaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
        label(own, "Cluster weight", "Clusters", "" if shared else f"Coverage {alpha:g}")
    if shared:
        legend(axes[0], handles, [f"Coverage {alpha:g}" for alpha in alphas])
    return figure


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(one_line(text), width, max_lines=3, placeholder="...")
