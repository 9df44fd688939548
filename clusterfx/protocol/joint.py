"""Several outcomes that were analysed on one fit, and their joint covariance."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol.estimates import Coverages, Estimates
from clusterfx.protocol.uncertainty import Contrasts, row_squares


class JointEffects(NamedTuple):
    """The same effects on each of several outcomes. The leading axes are the effects'."""

    estimates: FloatArray  # (..., outcomes)
    covariance: FloatArray  # (..., outcomes, outcomes)

    def variance(self, weights: Sequence[FloatArray | float]) -> FloatArray:
        """Of the effect on the outcome Σ_i weights_i y_i."""
        variance = np.zeros(self.estimates.shape[:-1])
        for i, j in itertools.combinations_with_replacement(range(len(weights)), 2):
            times = 1 if i == j else 2
            variance += times * weights[i] * weights[j] * self.covariance[..., i, j]
        return np.maximum(variance, 0)


@dataclass(frozen=True)
class JointEstimates(ABC):
    """The means of each outcome, all laid out alike."""

    outcomes: Sequence[Estimates]

    def effects(self, contrasts: Contrasts, *, delta: bool = False) -> JointEffects:
        """Each row on every outcome, with the variances that `Uncertainty.variance` gives it."""
        estimates = np.column_stack([contrasts @ means.flat for means in self.outcomes])
        variances = [means.uncertainty.variance(contrasts, delta=delta) for means in self.outcomes]
        covariance = np.empty((*estimates.shape, len(variances)))
        for i, variance in enumerate(variances):
            covariance[:, i, i] = variance
        for i, j in itertools.combinations(range(len(variances)), 2):
            cross = self._cross_variance(i, j, contrasts, variances, delta)
            covariance[:, i, j] = covariance[:, j, i] = cross
        return JointEffects(estimates, covariance)

    @abstractmethod
    def covariance(self, contrasts: Sequence[Contrasts]) -> FloatArray:
        """Of the rows of Σ_i C_i μ_i jointly, given a matrix C_i for each outcome's means μ_i."""

    @abstractmethod
    def _cross_variance(
        self, i: int, j: int, contrasts: Contrasts, variances: Sequence[FloatArray], delta: bool
    ) -> FloatArray:
        """Each row's covariance between two outcomes, given every outcome's own variances."""


JointMeans = Callable[[Coverages], JointEstimates]
"""What gives several outcomes' means at any coverages, with no refit."""


@dataclass(frozen=True)
class JointByInfluence(JointEstimates):
    """For covariances that are sums over independent clusters: Cov(μ_i, μ_j) = Φ_i Φ_jᵀ."""

    def covariance(self, contrasts: Sequence[Contrasts]) -> FloatArray:
        parts = [means.uncertainty.influence(c) for means, c in zip(self.outcomes, contrasts)]
        influence = np.sum(parts, axis=0)
        return influence @ influence.T

    def _cross_variance(
        self, i: int, j: int, contrasts: Contrasts, variances: Sequence[FloatArray], delta: bool
    ) -> FloatArray:
        """By way of the correlation, as a median over repeated splits is no sum of squares."""
        first = self.outcomes[i].uncertainty.influence(contrasts)
        second = self.outcomes[j].uncertainty.influence(contrasts)
        norms = np.sqrt(row_squares(first) * row_squares(second))
        correlation = divide(np.einsum("ij,ij->i", first, second), norms)
        return correlation * np.sqrt(variances[i] * variances[j])


@dataclass(frozen=True)
class JointBySums(JointEstimates):
    """For variances that are quadratic in the outcome, as a trial's are. For any c,

        2c Cov(y_i, y_j) = Var(y_i + c y_j) - Var(y_i) - c² Var(y_j)

    So each pair's sum is analysed too, and no variance needs code of its own for a covariance.
    """

    sums: dict[tuple[int, int], tuple[float, Estimates]]  # for i < j: c, and the sum's means

    @classmethod
    def of(
        cls,
        estimate: Callable[[Sequence[FloatArray]], Sequence[Estimates]],
        outcomes: Sequence[FloatArray],
    ) -> "JointBySums":
        """Each c makes its two terms alike in size, so that neither is lost in rounding."""
        ranges = [float(np.nanmax(values) - np.nanmin(values)) for values in outcomes]
        pairs = list(itertools.combinations(range(len(outcomes)), 2))
        scales = [(ranges[i] / 4 or 1.0) / (ranges[j] or 1.0) for i, j in pairs]
        sums = [outcomes[i] + c * outcomes[j] for (i, j), c in zip(pairs, scales)]
        means = estimate([*outcomes, *sums])
        of_sums = zip(scales, means[len(outcomes) :])
        return cls(means[: len(outcomes)], dict(zip(pairs, of_sums)))

    def covariance(self, contrasts: Sequence[Contrasts]) -> FloatArray:
        stacked = sparse.vstack(contrasts, "csr")
        count = contrasts[0].shape[0]
        rows = [slice(i * count, (i + 1) * count) for i in range(len(contrasts))]
        alone = [means.uncertainty.covariance(stacked) for means in self.outcomes]
        influence = [means.uncertainty.influence(stacked) for means in self.outcomes]
        covariance = np.sum([matrix[own, own] for matrix, own in zip(alone, rows)], axis=0)
        for (i, j), (c, summed) in self.sums.items():
            of_sum = summed.uncertainty.covariance(stacked)
            symmetric = _cross_term(of_sum, alone[i], alone[j], c)[rows[i], rows[j]]
            # Sums give only the symmetric part of Cov(μ_i, μ_j). The influences give the rest.
            forward = influence[i][rows[i]] @ influence[j][rows[j]].T
            backward = influence[j][rows[i]] @ influence[i][rows[j]].T
            cross = np.asarray(symmetric + (forward - backward) / 2)
            covariance += cross + cross.T
        return covariance

    def _cross_variance(
        self, i: int, j: int, contrasts: Contrasts, variances: Sequence[FloatArray], delta: bool
    ) -> FloatArray:
        c, summed = self.sums[i, j]
        of_sum = summed.uncertainty.variance(contrasts, delta=delta)
        cross = _cross_term(of_sum, variances[i], variances[j], c)
        largest = np.sqrt(variances[i] * variances[j])
        return np.clip(cross, -largest, largest)


def _cross_term(of_sum: FloatArray, first: FloatArray, second: FloatArray, c: float) -> FloatArray:
    return (of_sum - first - c**2 * second) / (2 * c)
