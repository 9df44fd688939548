"""The functions that a formula can call without the user defining them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from clusterfx import limits
from clusterfx.errors import listing, show

EXPOSURES = ("share", "count", "coverage")
"""Functions of the treatment in the rest of the cluster, for outcome models."""

RESERVED = ("C", "I", "Q", *EXPOSURES)
"""Names that the caller's own functions can't replace."""

REFUSED = {
    "te": "te(), patsy's tensor product, is not supported. Write cr(x, df=4):cr(z, df=4) instead.",
    "lag": "lag() is not supported, as it depends on row order. Add the lagged column to the data.",
    "offset": "offset() is not supported. Use the term as a covariate, or model the rate.",
    "s": "s(), mgcv's smooth, is not supported. Write bs(x, df=5) instead.",
    "ns": "ns() is not supported. Write cr(x, df=4) for a natural cubic spline.",
}


@dataclass(frozen=True)
class Categorical:
    """Values marked as categories, with the coding that the user asked for."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def _categorical(
    data: Any, contrasts: Any = None, levels: Any = None, _labels: Any = None
) -> Categorical:
    """Of a labelled column, the levels and the reference may be given by label or by code."""
    data = data.values if isinstance(data, Categorical) else data
    if _labels:
        named = isinstance(data.dtype, pd.CategoricalDtype)
        own = _labels if named else {label: code for code, label in _labels.items()}
        levels = None if levels is None else [own.get(level, level) for level in levels]
        if isinstance(contrasts, Coding):
            contrasts = replace(contrasts, level=own.get(contrasts.level, contrasts.level))
    return Categorical(data, contrasts, levels)


def _factor(data: Any, levels: Any = None, _labels: Any = None) -> Categorical:
    return _categorical(data, levels=levels, _labels=_labels)


_categorical.takes_labels = _factor.takes_labels = True  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Coding:
    """patsy's Treatment(reference) or Sum(omit). A `level` that is no level is a place."""

    sums: bool
    level: Any

    def matrix(self, levels: list[Any]) -> tuple[list[str], Any]:
        place = levels.index(self.level) if self.level in levels else self.level
        if (
            isinstance(place, bool)
            or not isinstance(place, int)
            or not -len(levels) <= place < len(levels)
        ):
            raise ValueError(f"{show(self.level)} is not one of {listing(levels)}")
        others = np.delete(np.arange(len(levels)), place)
        coding = np.eye(len(levels))[:, others]
        coding[place] = -1.0 * self.sums
        return [f"{'S' if self.sums else 'T'}.{levels[i]}" for i in others], coding


def _treatment(reference: Any = None) -> Coding | None:
    return None if reference is None else Coding(False, reference)


def _sum(omit: Any = None) -> Any:
    return TRANSFORMS["Sum"]() if omit is None else Coding(True, omit)


def _bounded(name: str) -> Callable[..., Any]:
    """One of formulaic's bases, which is refused before it is built if it would be too large."""
    basis = TRANSFORMS[name]

    @stateful_transform
    def bounded(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        given = inspect.signature(basis).bind(x, *arguments, **options).arguments
        degree, knots = given.get("degree", 3), given.get("knots")
        width = max(given.get("df") or 0, degree + (0 if knots is None else len(knots)))
        limits.require_within(degree, limits.DEGREE, f"The degree of {name}()", "Use a lower one.")
        limits.require_within(
            width, limits.COLUMNS, f"The number of columns of {name}()", "Use fewer."
        )
        require_moderate_matrix(len(x), width)
        if name == "bs" and _state:  # an outcome model is evaluated at shares that nobody had
            options.setdefault("extrapolation", "extend")
        return basis(as_float(x), *arguments, _state=_state, **options)

    return bounded


def require_moderate_matrix(rows: int, columns: int) -> None:
    advice = "Use fewer terms, or coarser categories."
    limits.require_within(rows * columns, limits.VALUES, "A model's rows times columns", advice)


def as_float(value: Any) -> Any:
    """Integer and Boolean columns as floats: sums of flags count, and powers can't overflow."""
    if isinstance(value, pd.Series | np.ndarray) and value.dtype.kind in "iub":
        return value.astype(float)
    return value


FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    "C": _categorical,
    **{name: _bounded(name) for name in ("bs", "cr", "cs", "cc", "poly")},
    "Treatment": _treatment,
    "Sum": _sum,
    "exp10": functools.partial(np.power, 10.0),  # formulaic's computes x**10
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "pd": pd,
    # R's spellings
    "factor": _factor,
    "as.factor": _factor,
    "as.numeric": as_float,
    "ifelse": np.where,
    "c": lambda *values: list(values),
    "TRUE": True,
    "FALSE": False,
}

_NUMERIC = [FUNCTIONS[name] for name in ("exp10", "as.numeric")] + [
    abs,
    round,
    pd.cut,
    pd.qcut,
    np.clip,
]


def is_numeric(function: Any) -> bool:
    """Whether its first argument must be numbers, so that a labelled column gives its codes."""
    learns = getattr(function, "__is_stateful_transform__", False)
    return learns is True or isinstance(function, np.ufunc) or any(function is f for f in _NUMERIC)
