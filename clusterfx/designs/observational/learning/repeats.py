"""Several splits into folds, as one set of estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import EVERYONE, TREATED, UNTREATED, Contrasts, Estimates, Uncertainty


def median_of(repeats: Sequence[Estimates], *, mixed: bool = True) -> Estimates:
    """Each treatment's mean is the median. Everyone's is their mix, so that effects add up.

    Everyone's rate is not `mixed` so, and is a median too.
    """
    if len(repeats) == 1:
        return repeats[0]
    values = np.median([repeat.values for repeat in repeats], axis=0)
    if mixed:
        alphas = np.array(repeats[0].coverages)
        mix = (1 - alphas) * values[:, :, UNTREATED] + alphas * values[:, :, TREATED]
        inside = (alphas > 0) & (alphas < 1)  # at either end, one treatment's mean may be missing
        values[:, :, EVERYONE, inside] = mix[..., inside]
    uncertainty = _OverRepeats(
        each=[repeat.uncertainty for repeat in repeats],
        distances=[(repeat.values - values).ravel() for repeat in repeats],
    )
    return replace(repeats[0], values=values, uncertainty=uncertainty)


@dataclass(frozen=True)
class _OverRepeats(Uncertainty):
    """The median over repeats of variance + squared distance from the estimate.

    Jointly it is their mean, since a matrix of medians need be no covariance.
    """

    each: list[Uncertainty]
    distances: list[FloatArray]

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        variances = [
            repeat.variance(contrasts) + (contrasts @ distance) ** 2
            for repeat, distance in zip(self.each, self.distances)
        ]
        return np.median(variances, axis=0)

    def df(self, contrasts: Contrasts) -> FloatArray:
        return np.median([repeat.df(contrasts) for repeat in self.each], axis=0)

    def influence(self, contrasts: Contrasts) -> FloatArray:
        """Every repeat's clusters side by side, and its distance as one more."""
        columns = [repeat.influence(contrasts) for repeat in self.each]
        columns += [contrasts @ distance for distance in self.distances]
        return np.column_stack(columns) / np.sqrt(len(self.each))

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        total = np.zeros((contrasts.shape[0], contrasts.shape[0]))
        for repeat, distance in zip(self.each, self.distances):
            total += repeat.covariance(contrasts)
            total += np.outer(contrasts @ distance, contrasts @ distance)
        return total / len(self.each)
