"""Picking effects out of a result, and looking at its weights."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import ClusterfxError, as_list, check_number, listing, show
from clusterfx.inferference.arguments import undotted
from clusterfx.inferference.result import COLUMNS, Interference
from clusterfx.numerics.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 5
_SAME_ALLOCATION = 1e-6

# The arguments of R's hist, and matplotlib's names for them.
_BARS = {"col": "color", "border": "edgecolor"}
_TEXTS = {"main": "title", "xlab": "xlabel", "ylab": "ylabel"}
_LIMITS = ("xlim", "ylim")


def direct_effect(
    fit: Interference, allocation: ArrayLike | None = None, trt_lvl1: int = 0, **dotted: object
) -> pd.DataFrame:
    """The outcome at treatment `trt_lvl1` minus that at the other, at each allocation.

    Parameters
    ----------
    fit : Interference
    allocation : float or sequence, optional
        By default all that were fitted.
    trt_lvl1 : {0, 1}

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.vaccine_study(seed=1).data
    >>> formula = "infected | vaccinated ~ age + (1|village) | village"
    >>> fit = cfx.inferference.interference(formula, [0.4, 0.6], data)
    >>> cfx.inferference.direct_effect(fit, 0.4)[["trt1", "trt2"]].values.tolist()
    [[0.0, 1.0]]
    """
    level = undotted(dotted, "direct_effect()", ["trt_lvl1"]).get("trt_lvl1", trt_lvl1)
    return _select(fit, "direct", allocation, allocation, level)


def indirect_effect(
    fit: Interference,
    allocation1: ArrayLike,
    allocation2: ArrayLike | None = None,
    trt_lvl: int = 0,
    **dotted: object,
) -> pd.DataFrame:
    """The outcome at `allocation1` minus that at `allocation2`, at treatment `trt_lvl`.

    Parameters
    ----------
    fit : Interference
    allocation1, allocation2 : float or sequence
        The second is by default all that were fitted.
    trt_lvl : {0, 1}

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.vaccine_study(seed=1).data
    >>> formula = "infected | vaccinated ~ age + (1|village) | village"
    >>> fit = cfx.inferference.interference(formula, [0.4, 0.6], data)
    >>> cfx.inferference.ie(fit, 0.4)["alpha2"].tolist()
    [0.4, 0.6]
    """
    level = undotted(dotted, "indirect_effect()", ["trt_lvl"]).get("trt_lvl", trt_lvl)
    return _select(fit, "indirect", allocation1, allocation2, level)


def total_effect(
    fit: Interference,
    allocation1: ArrayLike,
    allocation2: ArrayLike | None = None,
    trt_lvl1: int = 0,
    **dotted: object,
) -> pd.DataFrame:
    """The outcome at `allocation1` and `trt_lvl1`, minus that at `allocation2` and the other.

    The parameters are as for `indirect_effect`.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.vaccine_study(seed=1).data
    >>> formula = "infected | vaccinated ~ age + (1|village) | village"
    >>> fit = cfx.inferference.interference(formula, [0.4, 0.6], data)
    >>> cfx.inferference.te(fit, 0.4, 0.6).shape
    (1, 8)
    """
    level = undotted(dotted, "total_effect()", ["trt_lvl1"]).get("trt_lvl1", trt_lvl1)
    return _select(fit, "total", allocation1, allocation2, level)


def overall_effect(
    fit: Interference, allocation1: ArrayLike, allocation2: ArrayLike | None = None
) -> pd.DataFrame:
    """Everyone's outcome at `allocation1` minus that at `allocation2`, by default each fitted.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.vaccine_study(seed=1).data
    >>> formula = "infected | vaccinated ~ age + (1|village) | village"
    >>> fit = cfx.inferference.interference(formula, [0.4, 0.6], data)
    >>> bool(cfx.inferference.oe(fit, 0.4, 0.6)["estimate"].iloc[0] > 0)
    True
    """
    return _select(fit, "overall", allocation1, allocation2, None)


def diagnose_weights(
    fit: Interference,
    allocations: ArrayLike | None = None,
    breaks: int | str | Sequence[float] = 30,
    **hist: object,
) -> "Figure":
    """Histograms of the groups' weights.

    Parameters
    ----------
    fit : Interference
    allocations : float or sequence, optional
        By default all that were fitted, or five spread over them if there are more.
    breaks : int, sequence or {"Sturges", "Scott", "FD"}
        The number of bins, their edges, or a rule for them.
    **hist
        Of R's ``hist``: ``col, border, freq, probability, main, xlab, ylab, xlim, ylim``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.vaccine_study(seed=1).data
    >>> formula = "infected | vaccinated ~ age + (1|village) | village"
    >>> fit = cfx.inferference.interference(formula, [0.4, 0.6], data)
    >>> len(cfx.inferference.diagnose_weights(fit).axes)
    2
    """
    from clusterfx.results.plots.drawing import weight_histograms

    alphas = _match(fit, allocations)
    if allocations is None:
        spread_out = np.linspace(0, len(alphas) - 1, _MOST_PANELS).round().astype(int)
        alphas = alphas[np.unique(spread_out)]
    hist = undotted(hist, "diagnose_weights", [*_BARS, *_TEXTS, *_LIMITS, "freq", "probability"])
    bars = {_BARS[name]: value for name, value in hist.items() if name in _BARS}
    density = bool(hist.get("probability", not hist.get("freq", True)))
    bins = breaks.lower() if isinstance(breaks, str) else breaks
    weights = fit.weights[alphas].to_numpy().T
    figure = weight_histograms(alphas, weights, bins, None, density=density, **bars)
    for ax in figure.axes:
        if density:
            ax.set_ylabel("Density")
            ax.locator_params(axis="y", integer=False)
        _set_texts_and_limits(ax, hist)
    return figure


def _set_texts_and_limits(ax: "Axes", hist: Mapping[str, object]) -> None:
    for name, value in hist.items():
        if name in _TEXTS:
            getattr(ax, f"set_{_TEXTS[name]}")(value, parse_math=False)
        elif name in _LIMITS:
            getattr(ax, f"set_{name}")(value)


def _match(fit: Interference, given: ArrayLike | None) -> FloatArray:
    """The fitted allocations that were asked for: all of them if none was given."""
    if not isinstance(fit, Interference):
        raise ClusterfxError(f"Expected the result of interference(), not a {type(fit).__name__}.")
    fitted = np.array(fit.summary["allocations"])
    if given is None:
        return fitted
    matched = []
    for value in as_list("allocation", given):
        gaps = np.abs(fitted - check_number("allocation", value))
        if gaps.min() > _SAME_ALLOCATION:
            raise ClusterfxError(
                f"The allocation {show(value)} was not fitted; those that were are "
                f"{listing(fitted, 12)}. Add it to allocations=."
            )
        matched.append(fitted[gaps.argmin()])
    return np.array(matched)


def _select(
    fit: Interference, effect: str, first: ArrayLike | None, second: ArrayLike | None, level: object
) -> pd.DataFrame:
    alpha1 = _match(fit, first)
    alpha2 = _match(fit, second)
    table = fit.estimates
    rows = (table["effect"] == effect) & table["alpha1"].isin(alpha1) & table["alpha2"].isin(alpha2)
    if effect != "overall":
        if level not in (0, 1):
            raise ClusterfxError(f"A treatment level is 0 or 1, not {show(level)}.")
        rows &= table["trt1"] == level
    return table.loc[rows, COLUMNS].reset_index(drop=True)
