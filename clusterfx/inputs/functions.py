"""The functions that a formula can call without the user defining them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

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


def _categorical(data: Any, contrasts: Any = None, levels: Any = None) -> Categorical:
    return Categorical(data.values if isinstance(data, Categorical) else data, contrasts, levels)


def _factor(data: Any, levels: Any = None) -> Categorical:
    return _categorical(data, levels=levels)


@stateful_transform
def _spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    # An outcome model is evaluated at every possible share, not only at those seen.
    if _state:
        options.setdefault("extrapolation", "extend")
    return basis_spline(x, *args, _state=_state, **options)


def as_float(value: Any) -> Any:
    """Integer and Boolean columns as floats: sums of flags count, and powers can't overflow."""
    if isinstance(value, pd.Series | np.ndarray) and value.dtype.kind in "iub":
        return value.astype(float)
    return value


@stateful_transform
def _polynomial(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    return TRANSFORMS["poly"](as_float(x), *args, _state=_state, **options)


FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    "C": _categorical,
    "bs": _spline,
    "poly": _polynomial,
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
