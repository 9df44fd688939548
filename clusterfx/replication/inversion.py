"""A randomization test's p-value for any constant effect, and the effects that it accepts."""

import numpy as np

from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import Pair

_TIE = 1e-9


class Distribution:
    """The statistic T(θ) = effect(y - θ · dose), over its error or not, under each assignment.

    The observed assignment comes first, and is counted among the rest only if they are random.
    """

    def __init__(self, pair: Pair, studentized: bool, exact: bool) -> None:
        needed = np.hstack(pair) if studentized else pair.effects
        usable = np.isfinite(needed).all(axis=1)
        self.testable, self.skipped = bool(usable[0]), int(exact)
        self.pair, self.studentized = Pair(*(part[usable] for part in pair)), studentized
        self.largest = [np.abs(part).max(axis=0, initial=0) for part in self.pair]
        self.count = int(usable[1:].sum())

    def statistics(self, theta: float) -> FloatArray:
        """What is within rounding of 0 is 0, so that assignments which tie do so exactly."""
        gap, (effects, moments) = self.pair.effects @ [1, -theta], self.largest
        gap[np.abs(gap) <= 1e-12 * (effects @ [1, abs(theta)])] = 0
        if not self.studentized:
            return gap
        variance = self.pair.variance(theta)
        variance[variance <= 1e-13 * (moments @ [1, 0, theta**2])] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(gap == 0, 0, gap / np.sqrt(variance))

    def p_value(self, theta: float) -> float:
        sizes = np.abs(self.statistics(theta))
        return float(np.mean(sizes[self.skipped :] >= sizes[0] * (1 - _TIE)))

    def interval(self, level: float) -> tuple[float, float]:
        """From the least to the greatest θ whose p-value exceeds 1 - level.

        p is a step function that need not fall steadily. So each end is found on a grid that
        widens from the estimate, and then by halving the last step that was accepted.
        """
        on_outcome, on_dose = self.pair.effects[0]
        if abs(on_dose) < 1e-12:
            return -np.inf, np.inf
        centre = on_outcome / on_dose
        spread = np.std(self.pair.effects @ [1, -centre]) / abs(on_dose)
        steps = np.r_[np.linspace(0, 6, 49), np.geomspace(6.5, 1e5, 40)]
        steps *= spread or 1e-9 * (abs(centre) or 1)

        def accepted(theta: float) -> bool:
            return self.p_value(theta) > 1 - level + 1e-12

        def end(grid: FloatArray) -> float:
            last = next((i for i in reversed(range(len(grid))) if accepted(grid[i])), 0)
            if last == len(grid) - 1:
                return np.inf * np.sign(grid[-1] - grid[0])
            inside, outside = grid[last : last + 2]
            for _ in range(36):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if accepted(middle) else (inside, middle)
            return float(inside)

        return end(centre - steps), end(centre + steps)
