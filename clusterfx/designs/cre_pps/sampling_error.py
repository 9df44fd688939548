"""What the sample of clusters adds to the error, beyond the arms' own spread.

The target is the population, so whatever stands in for one of its traits is an estimate too: the
covariates' mean, a subgroup's shares of the strata, and the subgroups' shares of the people. Each
is linearised in the clusters' totals.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.designs.cre_pps.sample import Sampled
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.rates import Rates
from clusterfx.numerics.regression import Cells


@dataclass(frozen=True)
class SamplingError:
    """Each cluster's influence on each mean, (means, clusters), by way of those estimates."""

    by_covariates: sparse.csr_array
    by_shares: sparse.csr_array

    @classmethod
    def of_covariates(cls, by_population: FloatArray) -> "SamplingError":
        """x̄ β̂ is common to a population's two means, and so cancels in its effect."""
        by_mean = sparse.csr_array(np.repeat(by_population, 2, axis=0))
        return cls(by_mean, sparse.csr_array(by_mean.shape))

    @classmethod
    def of_rates(cls, rates: Rates, on_events: FloatArray, on_time: FloatArray) -> "SamplingError":
        """The same, from each population's x̄ β̂ for the events and for the time."""
        by_arm = rates[:, :, None].linearised(on_events[:, None], on_time[:, None])
        by_mean = sparse.csr_array(by_arm.reshape(rates.value.size, -1))
        return cls(by_mean, sparse.csr_array(by_mean.shape))

    def above(self, other: "SamplingError") -> "SamplingError":
        return SamplingError(
            sparse.vstack([self.by_covariates, other.by_covariates], "csr"),
            sparse.vstack([self.by_shares, other.by_shares], "csr"),
        )

    def with_average(
        self, means: FloatArray, weight: FloatArray, of_weight: FloatArray
    ) -> "SamplingError":
        """The subgroups' rows, and then those of their average μ = Σ W_k μ_k / Σ W_k.

        A cluster whose influence on W_k is `of_weight` moves μ by Σ_k that · (μ_k - μ) / Σ W_k.
        """
        shares = divide(weight, weight.sum())
        means = np.nan_to_num(means)
        deviations = (means - shares @ means) * (weight > 0)[:, None]
        through_weights = sparse.csr_array(divide(deviations.T @ of_weight, weight.sum()))
        average = sparse.csr_array(np.kron(shares, np.eye(2)))
        by_shares = average @ self.by_shares + through_weights
        return self.above(SamplingError(average @ self.by_covariates, by_shares))


def influence_on_totals(values: FloatArray, sample: Sampled, usable: BoolArray) -> FloatArray:
    """On the sum over clusters of each row of `values`, whose variance is Σ_b s_b S²_b.

    S²_b is the sample variance of the values of stratum b's s_b clusters.
    """
    stratum = sample.strata.codes
    drawn = Cells.of(stratum, len(sample.strata), usable.astype(float))
    return drawn.centre(values) * np.sqrt(drawn.total / (drawn.total - 1))[stratum] * usable
