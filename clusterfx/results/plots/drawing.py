"""Axes, legends and histograms in one style. Labels are never read as mathematics."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray
from clusterfx.results.display.escaping import one_line

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's colour-blind-safe palette. Dashes and markers vary too, for print in grey."""

_DASHES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v")

_MINE = "clusterfx"  # marks each series' line, so that a later plot on its axes finds it

GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "zorder": 0}
ASIDE: dict[str, Any] = {"color": "0.35", "fontsize": "x-small", "fontstyle": "italic"}


def style(number: int, name: str) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 5,
        "label": one_line(name),
        "gid": f"{_MINE}-{number}",
    }


def drawn(ax: Axes) -> list[Any]:
    """The series that are on these axes already."""
    return [line for line in ax.lines if str(line.get_gid()).startswith(_MINE)]


def joined(*parts: Any) -> list[str]:
    """Columns of text, or single texts, joined row by row."""
    columns = np.broadcast_arrays(*(np.asarray(part, dtype=object) for part in parts))
    return [", ".join(filter(None, texts)) for texts in zip(*columns)]


def name_series(figure: Figure, axes: Sequence[Axes], *, own_figure: bool) -> None:
    """One legend under a figure of ours, and on the user's axes one for each."""
    for owner, among in [(figure, axes)] if own_figure else [(ax, [ax]) for ax in axes]:
        named = {str(line.get_label()): line for ax in among for line in drawn(ax)}
        named = {
            name: line for name, line in named.items() if not re.fullmatch(r"(_child\d+)?", name)
        }
        place = {
            "loc": "outside lower center",
            "ncols": min(len(named), 4 if max(map(len, named), default=0) < 22 else 2),
        }
        if named:
            legend(owner, list(named.values()), list(named), **place if own_figure else {})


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
    ax.set_xlabel(wrapped(x, 50), parse_math=False)
    ax.set_ylabel("\n(".join(wrapped(part, 34) for part in y.rsplit(" (", 1)), parse_math=False)
    ax.set_title(wrapped(title, 40), fontsize="medium", parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def legend(
    owner: Axes | Figure, handles: Sequence[Any], names: Sequence[str], **options: Any
) -> None:
    box = owner.legend(handles, ["x"] * len(names), frameon=False, fontsize="small", **options)
    for text, name in zip(box.get_texts(), names):
        text.set(text=wrapped(name, 40), parse_math=False)


def histogram(values: FloatArray, edges: FloatArray, axis: str, noun: str, ax: Any) -> Figure:
    figure, (axes,) = panels(1, ax)
    axes.hist(values, edges.tolist(), color=COLOURS[0], edgecolor="white")
    axes.locator_params(axis="y", integer=True)
    label(axes, axis, f"{noun.capitalize()}s")
    return figure


def weight_histograms(alphas: Any, weights: FloatArray, bins: Any, ax: Any, **bars: Any) -> Figure:
    figure, axes = panels(len(alphas), ax)
    shared, handles = len(axes) < len(alphas), []
    for i, (alpha, values) in enumerate(zip(alphas, weights)):
        own, colour = axes[i % len(axes)], COLOURS[i % len(COLOURS) * shared]
        try:
            look: Any = {"histtype": "step"} if shared else {"edgecolor": "white", "linewidth": 0.4}
            handles.append(own.hist(values, bins, **{"color": colour} | look | bars)[2][0])  # type: ignore[index]
        except (TypeError, ValueError) as error:
            raise ClusterfxError(f"The histogram's bins can't be used: {error}") from None
        own.axvline(1, color="0.4", linewidth=0.8)
        own.yaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
        label(own, "Cluster weight", "Clusters", "" if shared else f"Coverage {alpha:g}")
    if shared:
        legend(axes[0], handles, [f"Coverage {alpha:g}" for alpha in alphas])
    return figure


def wrapped(text: str, width: int, lines: int = 3) -> str:
    """What is too long loses its middle, since labels tend to differ at their ends."""
    text, half = one_line(text), (width - 8) * lines // 2
    return textwrap.fill(
        text if len(text) <= 2 * half + 5 else f"{text[:half]} ... {text[-half:]}", width
    )
