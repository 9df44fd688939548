"""Estimates against coverage, for one fit or several."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.protocol import Analysis, HasCurves
from clusterfx.results.keys import is_missing
from clusterfx.results.plots import drawing
from clusterfx.results.plots.ranges import choose_axis, within_reason
from clusterfx.results.scales import Scale

COVERAGE = "Coverage (share treated)"

_POINTS = 41
_MOST_MARKERS = 7


def default_coverages(analyses: Sequence[Analysis]) -> FloatArray:
    """The middle 80% of the observed coverage, and the coverages that the summaries show."""
    references = np.array([analysis.reference for analysis in analyses], dtype=float)
    alphas = [alpha for analysis in analyses for alpha in analysis.alphas]
    shown = np.append(np.array(alphas, dtype=float), references)
    low, high = np.quantile(analyses[0].observed_coverage(), [0.1, 0.9])
    low = min(max(low, 0.02), shown.min())
    high = max(min(high, 0.98), shown.max())
    if high - low < 0.1:
        low -= min(0.05, low / 2)
        high += min(0.05, (1 - high) / 2)
    return np.unique(np.append(np.linspace(low, high, _POINTS), references).round(12))


def draw_curves(
    table: pd.DataFrame,
    analyses: Sequence[Analysis],
    axis: str,
    scale: Scale | None,
    ax: Axes | Sequence[Axes] | None,
) -> Figure:
    """A panel for each `panel` of the table, and a curve for each `series`.

    Effects have a `scale`, whose null gets a line. Means have none, and their panels share a range.
    """
    panels = list(table.groupby("panel", sort=False))
    figure, all_axes = drawing.panels(len(panels), ax)
    if len(all_axes) < len(panels):
        panels = [("", table.assign(series=drawing.joined(table["panel"], table["series"])))]
    names = list(dict.fromkeys(name for _, rows in panels for name in rows["series"]))
    alphas = np.unique(table["alpha"])
    curved = [analysis for analysis in analyses if isinstance(analysis, HasCurves)]
    thin = np.any([analysis.thin_support(tuple(alphas)) for analysis in curved], axis=0)
    for axes, (title, rows) in zip(all_axes, panels):
        earlier = len(drawing.drawn(axes))
        log = choose_axis(axes, "y", scale)
        limits = rows[["conf_low", "conf_high"]].to_numpy(float).T
        rows = rows.assign(sets_range=within_reason(*limits, log=log))
        for name, curve in rows.groupby("series", sort=False):
            _curve(axes, curve.sort_values("alpha"), str(name), earlier + names.index(name))
        _shade(axes, alphas, thin)
        across = _coverage_label(rows)
        if not earlier:
            _rug(axes, analyses[0].observed_coverage())
        elif axes.get_xlabel() != across:
            across = COVERAGE
        drawing.label(axes, across, axis, str(title))
        if not rows["sets_range"].all():
            _say_band_is_cut(axes, rows)
        if scale is not None:
            axes.axhline(scale.null, **drawing.GUIDE)
        elif ax is None and axes is not all_axes[0]:
            axes.sharey(all_axes[0])
            axes.autoscale(axis="y")
    drawing.finish(figure, all_axes, own_figure=ax is None)
    return figure


def _coverage_label(rows: pd.DataFrame) -> str:
    """It names the reference, if there is just one."""
    references = rows["reference"].unique() if "reference" in rows else []
    references = [value for value in references if not is_missing(value)]
    return f"Coverage (against {references[0]:g})" if len(references) == 1 else COVERAGE


def _curve(axes: Axes, table: pd.DataFrame, name: str, number: int) -> None:
    style = drawing.style(number, name)
    alpha, estimate, low, high = (
        table[["alpha", "estimate", "conf_low", "conf_high"]].to_numpy(float).T
    )
    before = axes.dataLim.frozen()
    if len(table) > 1:
        axes.fill_between(alpha, low, high, color=style["color"], alpha=0.14, linewidth=0)
    else:
        axes.vlines(alpha, low, high, color=style["color"])
    if len(table) > _MOST_MARKERS:
        style["marker"] = ""
    axes.plot(alpha, estimate, **style)
    if (held := table["sets_range"].to_numpy()).any():
        axes.dataLim.intervaly = before.intervaly
        axes.update_datalim(
            np.column_stack([np.tile(alpha[held], 2), np.r_[low[held], high[held]]])
        )
    axes.margins(y=0.1)


def _say_band_is_cut(axes: Axes, rows: pd.DataFrame) -> None:
    has_band = rows.loc[~rows["sets_range"], "conf_low"].notna().any()
    words = "the widest intervals run off the axis" if has_band else "some points have no interval"
    axes.text(0.02, 0.07, words, transform=axes.transAxes, **drawing.ASIDE)


def _shade(axes: Axes, alphas: FloatArray, thin: BoolArray) -> None:
    """Each run of thin coverages, out to halfway to its neighbours."""
    edges = np.r_[alphas[0], (alphas[1:] + alphas[:-1]) / 2, alphas[-1]]
    changes = np.flatnonzero(np.diff(np.r_[0, thin, 0]))
    runs = edges[changes].reshape(-1, 2)
    for start, end in runs:
        axes.axvspan(start, end, color="0.5", alpha=0.18, linewidth=0, zorder=0)
    if len(runs):
        middle = runs[np.diff(runs).argmax()].mean()
        place = axes.get_xaxis_transform()
        axes.text(
            middle, 0.98, "thin\nsupport", transform=place, ha="center", va="top", **drawing.ASIDE
        )


def _rug(axes: Axes, coverage: FloatArray) -> None:
    low, high = axes.get_xlim()
    inside = coverage[(coverage >= low) & (coverage <= high)]
    values, counts = np.unique(inside.round(3), return_counts=True)
    heights = 0.015 + 0.035 * counts / counts.max(initial=1)
    place = axes.get_xaxis_transform()
    axes.vlines(values, 0, heights, transform=place, color="0.35", linewidth=0.7)
    axes.set_xlim(low, high, auto=None)
