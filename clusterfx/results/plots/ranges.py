"""The range of an axis of effects: a log scale for ratios, and no room for a runaway interval."""

from typing import Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.results.plots.drawing import drawn
from clusterfx.results.scales import Scale

_TOO_WIDE = 20  # times a typical interval
_MOST_TICKS = 7
_TICKS_IN_DECADE = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))


def on_axis(values: FloatArray | float, *, log: bool) -> FloatArray:
    """Where values fall along the axis. A ratio of 0 is infinitely far to the left."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(values) if log else np.asarray(values)


def within_reason(low: FloatArray, high: FloatArray, *, log: bool) -> BoolArray:
    """The intervals that the axis should hold: those not vastly wider than the median."""
    with np.errstate(invalid="ignore"):
        widths = on_axis(high, log=log) - on_axis(low, log=log)
    bounded = np.isfinite(widths)
    usual = np.sort(widths[bounded & (widths > 0)])
    if not len(usual):
        return bounded
    return bounded & (widths <= _TOO_WIDE * usual[(len(usual) - 1) // 2])


def choose_axis(axes: Axes, which: Literal["x", "y"], scale: Scale | None) -> bool:
    """Make it a log axis while it holds only ratios, and return whether it is one."""
    axis, set_scale = (
        (axes.xaxis, axes.set_xscale) if which == "x" else (axes.yaxis, axes.set_yscale)
    )
    is_of_ratios = isinstance(axis.get_major_locator(), _RoundRatios)
    if scale is None or not scale.has_log_axis:
        if is_of_ratios:
            set_scale("linear")
        return False
    if drawn(axes) and axis.get_scale() != "log":
        return False
    set_scale("log")
    axis.set_major_locator(_RoundRatios())  # 0.5, 1 and 2, and not powers of ten
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
    return True


class _RoundRatios(ticker.LogLocator):
    """As many round ratios as will fit. Over a short range they are evenly spaced."""

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        low, high = sorted((vmin, vmax))
        if not low > 0 or high / low < 3:
            even = ticker.MaxNLocator(_MOST_TICKS - 1, steps=[1, 2, 5, 10]).tick_values(low, high)
            return [tick for tick in even if tick > 0]
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        for steps in _TICKS_IN_DECADE:
            ticks = [tick for tick in np.outer(decades, steps).ravel() if low <= tick <= high]
            if len(ticks) <= _MOST_TICKS:
                return ticks
        return list(super().tick_values(low, high))
