"""The integral of a user's function of b over the whole line, and the gradient of its log.

With b = sinh(t), it is ∫ f(sinh t) cosh t dt. That falls off so fast that the trapezoid rule in t
serves a density of any scale.
"""

from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import ArrayLike

from clusterfx.errors import ClusterfxError, show
from clusterfx.numerics.arrays import FloatArray

OfIntercept = Callable[[FloatArray | float, FloatArray], ArrayLike]
"""One group's integrand, as a function of b and the parameters."""

_FIRST_STEP = 0.25
_FIRST_POINTS = 24  # on each side of 0, which reaches b = ±200
_MOST_HALVINGS = 9
_TOLERANCE = 1e-6  # of the integral's relative change
_NEGLIGIBLE = 1e-18  # of the largest value
_LARGEST_END = 1e-8  # of the integral: a larger value at an end means a tail was cut off
_TAIL = 10  # of |b|


def log_integral_and_gradient(
    function: OfIntercept, parameters: FloatArray, steps: FloatArray, group: Hashable
) -> FloatArray:
    """In one vector. The gradient is by central differences of these `steps`, on one rule."""
    integrand = _OnArrays(function, parameters)
    t, integral = _integrate(integrand, parameters, group)
    if t is None:
        return np.append(np.inf, 0 * parameters)
    b = np.sinh(t)
    weights = np.cosh(t)
    ratios = []
    for step in np.diag(steps):
        above = integrand(b, parameters + step) @ weights
        below = integrand(b, parameters - step) @ weights
        ratios.append(above / below)
    return np.append(np.log(integral), np.log(ratios) / (2 * steps))


class _OnArrays:
    """Passes many values of b at once if that gives what one at a time does."""

    def __init__(self, function: OfIntercept, parameters: FloatArray) -> None:
        self.function = function
        self.at_once = self._takes_arrays(parameters)

    def __call__(self, b: FloatArray, parameters: FloatArray) -> FloatArray:
        values = self._together(b, parameters) if self.at_once else self._one_by_one(b, parameters)
        return np.where(np.isnan(values) & (np.abs(b) > _TAIL), 0.0, values)  # as from 0 * inf

    def _takes_arrays(self, parameters: FloatArray) -> bool:
        b = np.array([-0.7, -0.2, 0.0, 0.1, 0.4, 0.9, 1.3])
        try:
            values = self._together(b, parameters)
            if not np.allclose(values[3:4], self._one_by_one(b[3:4], parameters), 1e-9, 0):
                return False
            # A second length, since one could broadcast against the group's people by accident.
            return np.allclose(values[:2], self._together(b[:2], parameters), 1e-9, 0)
        except (TypeError, ValueError, IndexError):
            return False

    def _together(self, b: FloatArray, parameters: FloatArray) -> FloatArray:
        return np.asarray(self.function(b, parameters), dtype=float).reshape(b.shape)

    def _one_by_one(self, b: FloatArray, parameters: FloatArray) -> FloatArray:
        return np.array([self._at_point(point, parameters) for point in b])

    def _at_point(self, b: float, parameters: FloatArray) -> float:
        try:
            value = self.function(b, parameters)
        except (TypeError, IndexError):  # it insists on an array
            value = self.function(np.array([b]), parameters)
        except OverflowError:
            return np.nan
        return np.asarray(value, dtype=float).item()


def _integrate(
    integrand: _OnArrays, parameters: FloatArray, group: Hashable
) -> tuple[FloatArray | None, float]:
    """Halve the step until the integral settles: the points t then, and the integral.

    There are no points if it is infinite, as when an allocation of 0 or 1 rules the group out.
    """

    def in_t(t: FloatArray) -> FloatArray:
        return integrand(np.sinh(t), parameters) * np.cosh(t)

    step = _FIRST_STEP
    t = step * np.arange(-_FIRST_POINTS, _FIRST_POINTS + 1)
    values = in_t(t)
    for _ in range(_MOST_HALVINGS):
        coarser = values.sum() * step
        if np.isinf(coarser):
            return None, np.inf
        window = _support(values)
        t = t[window]
        values = values[window]

        step /= 2
        midpoints = t[:-1] + step
        between = np.arange(1, len(t))
        values = np.insert(values, between, in_t(midpoints))
        t = np.insert(t, between, midpoints)
        integral = values.sum() * step
        has_settled = abs(integral - coarser) < _TOLERANCE * integral
        if has_settled and max(values[0], values[-1]) < _LARGEST_END * integral:
            return t, integral
    raise ClusterfxError(
        f"The integrand's integral over b fails in group {show(group)}: it is 0, undefined or "
        "does not settle. It must include the density of b. In large groups a product can "
        'underflow; "logit_integrand" works in logs.'
    )


def _support(values: FloatArray) -> slice:
    """From just before the first value that matters to just after the last; all, if none does."""
    notable = np.flatnonzero(values > _NEGLIGIBLE * values.max())
    if not len(notable):
        return slice(None)
    return slice(max(notable[0] - 1, 0), notable[-1] + 2)
