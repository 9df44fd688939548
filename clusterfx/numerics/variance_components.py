"""The variance between clusters and within them, by the analysis of variance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import FloatArray, IntArray, totals
from clusterfx.numerics.basis import orthonormalize


@dataclass(frozen=True)
class VarianceComponents:
    """The values that give two sums of squares their expectations. `between` can be negative.

    With no covariates these are `within` = MSW and `between` = (MSB - MSW) / n₀, where `size` is
    n₀ = (N - Σn² / N) / (clusters - 1).
    """

    between: float
    within: float
    size: float
    df_between: float
    df_within: float
    rank: int  # of the covariates

    @classmethod
    def of(cls, outcome: FloatArray, cluster: IntArray, covariates: FloatArray) -> Self | None:
        """Of the residuals from least squares; None if too few df are left.

        Let S be the clusters' totals of an orthonormal basis of the columns, D hold the sizes, and
        B = SᵀD⁻¹S. For variances τ between clusters and σ within, the squares have the means

            between clusters:  σ (clusters - tr B) + τ (N - 2 tr SᵀS + tr B SᵀS)
            in all:            σ (N - rank)        + τ (N - tr SᵀS)
        """
        people = len(outcome)
        sizes = np.bincount(cluster)
        centred = covariates - covariates.mean(axis=1, keepdims=True)
        norms = np.sqrt(np.mean(covariates**2, axis=1))
        slopes = orthonormalize(centred, norms=norms).apply(centred)
        basis = np.vstack([np.ones(people), slopes]) / np.sqrt(people)
        deviation = outcome - outcome.mean()
        residual = deviation - basis @ deviation @ basis

        summed = totals(cluster, basis, len(sizes))
        products = summed @ summed.T
        share_between = summed / sizes @ summed.T
        df_between = len(sizes) - np.trace(share_between)
        df_within = people - len(basis) - df_between
        if min(df_between, df_within) < 0.5:
            return None
        weight_between = people - 2 * np.trace(products) + np.sum(share_between * products)
        weight_within = people - np.trace(products) - weight_between

        means = totals(cluster, residual, len(sizes)) / sizes
        squares = [sizes @ means**2, np.sum((residual - means[cluster]) ** 2)]
        expectations = [[weight_between, df_between], [weight_within, df_within]]
        between, within = np.linalg.solve(expectations, squares)
        size = weight_between / df_between
        return cls(between, max(within, 0.0), size, df_between, df_within, len(slopes))

    @property
    def total(self) -> float:
        return self.between + self.within

    @property
    def icc(self) -> float:
        return self.between / self.total

    def between_at(self, icc: float) -> float:
        """The variance between clusters that would give this correlation."""
        return self.within * icc / (1 - icc) if icc < 1 else np.inf

    def icc_interval(self, level: float) -> tuple[float, float]:
        """(F - 1) / (F + n₀ - 1), where F is MSB / MSW over a quantile of its distribution.

        That is exact for normal outcomes in equal clusters (Donner 1986).
        """
        quantiles = special.fdtri(
            self.df_between, self.df_within, [(1 + level) / 2, (1 - level) / 2]
        )
        mean_square = (self.within + self.size * self.between) / quantiles
        low, high = (mean_square - self.within) / (mean_square + (self.size - 1) * self.within)
        return float(low), float(high)
