"""Several splits into folds, as one set of estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import Contrasts, Estimates, Uncertainty


def median_of(repeats: Sequence[Estimates]) -> Estimates:
    if len(repeats) == 1:
        return repeats[0]
    values = np.median([own.values for own in repeats], axis=0)
    parts = [(own.uncertainty, (own.values - values).ravel()) for own in repeats]
    return replace(repeats[0], values=values, uncertainty=_OverRepeats(parts))


@dataclass(frozen=True)
class _OverRepeats(Uncertainty):
    """The median over repeats of variance + squared distance from the estimate.

    Jointly it is their mean, since a matrix of medians need be no covariance.
    """

    parts: list[tuple[Uncertainty, FloatArray]]

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        each = [own.variance(contrasts) + (contrasts @ gap) ** 2 for own, gap in self.parts]
        return np.median(each, axis=0)

    def df(self, contrasts: Contrasts) -> FloatArray:
        return np.median([own.df(contrasts) for own, _ in self.parts], axis=0)

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        each = (
            own.covariance(contrasts) + np.outer(*[contrasts @ gap] * 2) for own, gap in self.parts
        )
        return np.asarray(sum(each)) / len(self.parts)
