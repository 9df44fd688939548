"""The functions that a formula can call without the user defining them."""

import functools
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from clusterfx import limits
from clusterfx.inputs.data.value_labels import ValueLabels
from clusterfx.inputs.formula.contrasts import Coding

EXPOSURES = ("share", "count", "coverage")
"""Functions of the treatment in the rest of the cluster, for outcome models."""

RESERVED = ("C", "I", "Q", *EXPOSURES)
"""Names that the caller's own functions can't replace."""

REFUSED = {
    "te": "te(), patsy's tensor product, is not supported. Write cr(x, df=4):cr(z, df=4) instead.",
    "lag": "lag() is not supported, as it depends on row order. Add the lagged column to the data.",
    "offset": "offset() is not supported. For events over person-time, write rate(events, time) ~.",
    "Surv": "Surv() is not supported. Write risk(time, event, at=HORIZON) ~, or likewise rmst().",
    **{
        name: f"{name}() must be a whole outcome of cfx.fit, and can't be part of another term. To "
        "change its unit, use per= in effects(), or rescale the time inside it."
        for name in ("rate", "risk", "rmst")
    },
    "s": "s(), mgcv's smooth, is not supported. Write bs(x, df=5) instead.",
    "ns": "ns() is not supported. Write cr(x, df=4) for a natural cubic spline.",
}

_DEFAULT_DEGREE = 3  # of a spline
_NOT_TAKEN_FROM_FORMULAIC = ("lag", "hashed", "Q")


@dataclass(frozen=True)
class Categorical:
    """Values marked as categories, with the coding that the user asked for."""

    values: object
    contrasts: object = None
    levels: Iterable[Hashable] | None = None


def _categorical(
    data: pd.Series | Categorical,
    contrasts: object = None,
    levels: Iterable[Hashable] | None = None,
    _labels: ValueLabels | None = None,
) -> Categorical:
    """C(). Of a labelled column, the levels and the reference may be given by label or by code."""
    values = data.values if isinstance(data, Categorical) else data
    if _labels:
        as_stored = _translation(values, _labels)
        if levels is not None:
            levels = [as_stored.get(level, level) for level in levels]
        if isinstance(contrasts, Coding):
            contrasts = replace(contrasts, level=as_stored.get(contrasts.level, contrasts.level))
    return Categorical(values, contrasts, levels)


def _translation(values: pd.Series, labels: ValueLabels) -> Mapping[Hashable, Hashable]:
    """From codes to labels if the column holds labels, and otherwise from labels to codes."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return labels
    return {label: code for code, label in labels.items()}


def _factor(
    data: pd.Series, levels: Iterable[Hashable] | None = None, _labels: ValueLabels | None = None
) -> Categorical:
    return _categorical(data, levels=levels, _labels=_labels)


def _treatment(reference: Hashable | None = None) -> Coding | None:
    return None if reference is None else Coding(sums=False, level=reference)


def _sum(omit: Hashable | None = None) -> object:
    return TRANSFORMS["Sum"]() if omit is None else Coding(sums=True, level=omit)


def _bounded(name: str) -> Callable[..., object]:
    """One of formulaic's bases, which is refused before it is built if it would be too large."""
    basis = TRANSFORMS[name]

    @stateful_transform
    def bounded(x: pd.Series, *arguments: object, _state: Any = None, **options: object) -> object:
        given = inspect.signature(basis).bind(x, *arguments, **options).arguments
        _require_moderate_basis(name, given, len(x))
        if name == "bs" and _state:  # an outcome model is evaluated at shares that nobody had
            options.setdefault("extrapolation", "extend")
        values = as_float(x)
        if name == "poly" and not given.get("raw"):
            values = _in_moderate_units(values, _state)
        return basis(values, *arguments, _state=_state, **options)

    return bounded


def _in_moderate_units(x: Any, state: dict[str, Any]) -> Any:
    """With a range of 2 to 4, in which high powers neither overflow nor vanish.

    Orthonormal polynomials are free of the unit, and a power of two changes none of their digits.
    """
    if "exponent" not in state:
        _, state["exponent"] = np.frexp(np.nanmax(x) - np.nanmin(x))
    return np.ldexp(x, 2 - state["exponent"])


def _require_moderate_basis(name: str, arguments: Mapping[str, Any], rows: int) -> None:
    degree = arguments.get("degree", _DEFAULT_DEGREE)
    knots = arguments.get("knots")
    knot_count = 0 if knots is None else len(knots)
    width = max(arguments.get("df") or 0, degree + knot_count)
    limits.require_within(degree, limits.DEGREE, f"The degree of {name}()", "Use a lower one.")
    limits.require_within(width, limits.COLUMNS, f"The number of columns of {name}()", "Use fewer.")
    require_moderate_matrix(rows, width)


def require_moderate_matrix(rows: int, columns: int) -> None:
    advice = "Use fewer terms, or coarser categories."
    limits.require_within(rows * columns, limits.VALUES, "A model's rows times columns", advice)


def as_float(value: object) -> object:
    """Integer and Boolean columns as floats: sums of flags count, and powers can't overflow."""
    if isinstance(value, pd.Series | np.ndarray) and value.dtype.kind in "iub":
        return value.astype(float)
    return value


FUNCTIONS: dict[str, object] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in _NOT_TAKEN_FROM_FORMULAIC},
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

_OF_NUMBERS = (FUNCTIONS["exp10"], as_float, abs, round, pd.cut, pd.qcut, np.clip)


def is_stateful(function: object) -> bool:
    """Whether it learns from the data, as scale() learns a mean."""
    return getattr(function, "__is_stateful_transform__", False) is True


def takes_numbers(function: object) -> bool:
    """Whether its first argument must be numbers, so that a labelled column gives its codes."""
    if is_stateful(function) or isinstance(function, np.ufunc):
        return True
    return any(function is known for known in _OF_NUMBERS)


def takes_labels(function: object) -> bool:
    """Whether it is given its column's value labels, as `_labels`."""
    return function is _categorical or function is _factor
