"""Estimates against coverage, for one fit or several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clusterfx.protocol import Analysis
from clusterfx.results.plots import drawing
from clusterfx.results.rows import is_missing

COVERAGE = "Coverage (share treated)"


def span(analyses: Sequence[Analysis]) -> Any:
    """The middle 80% of the observed coverage, and the coverages that the summaries show."""
    low, high = np.quantile(analyses[0].observed_coverage(), [0.1, 0.9])
    references = [analysis.reference for analysis in analyses]
    shown = [*(alpha for analysis in analyses for alpha in analysis.alphas), *references]
    low, high = min(max(low, 0.02), *shown), max(min(high, 0.98), *shown)
    if high - low < 0.1:
        low, high = low - min(0.05, low / 2), high + min(0.05, (1 - high) / 2)
    return np.unique(np.append(np.linspace(low, high, 41), references).round(12))


def draw_curves(
    table: pd.DataFrame, analyses: Sequence[Analysis], axis: str, null: float | None, ax: Any
) -> Figure:
    """A panel for each `panel` of the table, and a curve for each `series`.

    Effects have a `null`, which gets a line. Means have none, and their panels share a scale.
    """
    panels = list(table.groupby("panel", sort=False))
    figure, axes = drawing.panels(len(panels), ax)
    shared = len(axes) < len(panels)
    if shared:
        panels = [("", table.assign(series=drawing.joined(table["panel"], table["series"])))]
    names = list(dict.fromkeys(name for _, rows in panels for name in rows["series"]))
    alphas = np.unique(table["alpha"])
    thin = np.any([analysis.thin_support(tuple(alphas)) for analysis in analyses], axis=0)
    for own, (title, rows) in zip(axes, panels):
        before = len(drawing.drawn(own))
        for name, curve in rows.groupby("series", sort=False):
            _curve(own, curve.sort_values("alpha"), str(name), before + names.index(name))
        _shade(own, alphas, thin)
        if not before:
            _rug(own, analyses[0].observed_coverage())
        references = [r for r in rows.get("reference", pd.Series()).unique() if not is_missing(r)]
        across = f"Coverage (against {references[0]:g})" if len(references) == 1 else COVERAGE
        across = COVERAGE if before and own.get_xlabel() != across else across
        drawing.label(own, across, axis, str(title))
        if null is not None:
            own.axhline(null, **drawing.GUIDE)
        elif ax is None and own is not axes[0]:
            own.sharey(axes[0])
            own.autoscale(axis="y")
    drawing.name_series(figure, axes, own_figure=ax is None)
    return figure


def _curve(ax: Axes, table: pd.DataFrame, name: str, number: int) -> None:
    style = drawing.style(number, name)
    x, low, high = table["alpha"], table["conf_low"], table["conf_high"]
    if len(table) > 1:
        ax.fill_between(x, low, high, color=style["color"], alpha=0.14, linewidth=0)
    else:
        ax.vlines(x, low, high, color=style["color"])
    if len(table) >= 8:
        style["marker"] = ""
    ax.plot(x, table["estimate"], **style)
    ax.margins(y=0.1)


def _shade(ax: Axes, alphas: Any, thin: Any) -> None:
    """Each run of thin coverages, out to halfway to its neighbours."""
    edges = np.r_[alphas[0], (alphas[1:] + alphas[:-1]) / 2, alphas[-1]]
    runs = edges[np.flatnonzero(np.diff(np.r_[0, thin, 0]))].reshape(-1, 2)
    for start, end in runs:
        ax.axvspan(start, end, color="0.5", alpha=0.18, linewidth=0, zorder=0)
    if len(runs):
        middle, place = runs[np.diff(runs).argmax()].mean(), ax.get_xaxis_transform()
        ax.text(
            middle, 0.98, "thin\nsupport", transform=place, ha="center", va="top", **drawing.ASIDE
        )


def _rug(ax: Axes, coverage: Any) -> None:
    low, high = ax.get_xlim()
    seen = coverage[(coverage >= low) & (coverage <= high)]
    values, counts = np.unique(seen.round(3), return_counts=True)
    heights = 0.015 + 0.035 * counts / counts.max(initial=1)
    ax.vlines(values, 0, heights, transform=ax.get_xaxis_transform(), color="0.35", linewidth=0.7)
    ax.set_xlim(low, high, auto=None)
