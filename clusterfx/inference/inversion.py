"""A randomization test's p-value for any constant effect, and the effects that it accepts."""

from collections.abc import Callable

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.protocol import JointEffects

_TIE = 1e-9  # the relative difference under which two statistics are equal
_HALVINGS = 36
_GRID = np.r_[np.linspace(0, 6, 49), np.geomspace(6.5, 1e5, 40)]  # in standard deviations


class RandomizationDistribution:
    """The statistic T(θ) = effect(y - θ · dose), over its error or not, under each assignment.

    `effects` are those on y and on the dose, by assignment. The observed one comes first. It is
    counted among the rest if they are random, but not if they are all there are (`exact`).
    `side` is 1 for the alternative that the effect is greater than θ, -1 for less, and 0 for both.
    """

    def __init__(
        self, effects: JointEffects, studentized: bool, exact: bool, side: int = 0
    ) -> None:
        usable: BoolArray = np.isfinite(effects.estimates).all(axis=1)
        if studentized:
            usable &= np.isfinite(effects.covariance).all(axis=(1, 2))
        self._usable = usable
        self.testable = bool(usable[0])
        self.assignments = int(usable[1:].sum())
        self._effects = JointEffects(effects.estimates[usable], effects.covariance[usable])
        self._studentized = studentized
        self._exact = exact
        self._side = side
        self._counted = slice(1 if exact else 0, None)
        # The sizes against which rounding is judged, for y and for the dose.
        self._largest_effects = np.abs(self._effects.estimates).max(axis=0, initial=0)
        self._largest_variances = np.abs(self._effects.covariance).max(axis=0, initial=0).diagonal()

    def statistics(self, theta: float) -> FloatArray:
        """What is within rounding of 0 is 0, so that assignments which tie do so exactly."""
        effect = self._effects.estimates @ [1, -theta]
        effect[np.abs(effect) <= 1e-12 * (self._largest_effects @ [1, abs(theta)])] = 0
        if not self._studentized:
            return effect
        variance = self._effects.variance([1, -theta])
        variance[variance <= 1e-13 * (self._largest_variances @ [1, theta**2])] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(effect == 0, 0, effect / np.sqrt(variance))

    def p_value(self, theta: float) -> float:
        """The share of assignments with T at least as far to that side as the observed one."""
        extremes, least = self._extremes(theta)
        return float(np.mean(extremes[self._counted] >= least))

    def tail(self, theta: float) -> tuple[FloatArray, float]:
        """How far to that side T is in each assignment, and how far it must be to count.

        It is NaN in an assignment that can't be analysed.
        """
        extremes, least = self._extremes(theta)
        in_every_draw = np.full(len(self._usable), np.nan)
        in_every_draw[self._usable] = extremes
        return in_every_draw[self._counted], least

    def _extremes(self, theta: float) -> tuple[FloatArray, float]:
        statistics = self.statistics(theta)
        # Where the offer lowers uptake, a greater effect lowers T.
        direction = self._side * (-1 if self._effects.estimates[0, 1] < 0 else 1)
        extremes = direction * statistics if direction else np.abs(statistics)
        return extremes, extremes[0] * (1 - np.sign(extremes[0]) * _TIE)

    def p_value_of_dose(self) -> float:
        """That of no effect on the dose, which is the limit of `p_value` for a huge θ."""
        estimates = self._effects.estimates[:, ::-1]
        covariance = self._effects.covariance[:, ::-1, ::-1]
        swapped = JointEffects(estimates, covariance)
        return RandomizationDistribution(swapped, self._studentized, self._exact).p_value(0)

    def interval(self, level: float) -> tuple[float, float]:
        """From the least to the greatest θ whose p-value exceeds 1 - level."""
        on_outcome, on_dose = self._effects.estimates[0]
        if abs(on_dose) < 1e-12:
            return -np.inf, np.inf
        estimate = on_outcome / on_dose
        spread = np.std(self._effects.estimates @ [1, -estimate]) / abs(on_dose)
        steps = _GRID * (spread or 1e-9 * (abs(estimate) or 1))

        def accepts(theta: float) -> bool:
            return self.p_value(theta) > 1 - level + 1e-12

        if not self._side:
            low = _last_accepted(estimate - steps, accepts)
            return low, _last_accepted(estimate + steps, accepts)
        # From the far side, since at a low level the estimate itself may be rejected.
        limit = _last_accepted(estimate - self._side * np.r_[-steps[:0:-1], steps], accepts)
        return (limit, np.inf) if self._side > 0 else (-np.inf, limit)


def _last_accepted(grid: FloatArray, accepts: Callable[[float], bool]) -> float:
    """The end of the interval, along a grid that leads away from the estimate.

    p is a step function that need not fall steadily. So the grid is searched from its far end, and
    only then is the last step halved.
    """
    last = next((i for i in reversed(range(len(grid))) if accepts(grid[i])), 0)
    if last == len(grid) - 1:
        return np.inf * np.sign(grid[-1] - grid[0])
    inside, outside = grid[last], grid[last + 1]
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        if accepts(middle):
            inside = middle
        else:
            outside = middle
    return float(inside)
