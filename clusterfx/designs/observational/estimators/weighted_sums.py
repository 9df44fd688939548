"""The clusters' weighted means of some values, which every weighted estimator starts from."""

import numpy as np

from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Terms, Variance
from clusterfx.designs.observational.weights import Weights
from clusterfx.numerics.arrays import FloatArray, divide


class WeightedSums:
    """g_i = mean_j w_ij v_ij 1(observed) / r_a, over the cluster's members.

    r_a is the response rate among the population's members with treatment a. `values=None` is 1.
    """

    def __init__(
        self,
        population: Population,
        weights: Weights,
        variance: Variance,
        values: FloatArray | None,
    ) -> None:
        self.population, self.weights = population, weights
        self.sums = self.by_arm(values)
        self.gradient = -self.sums[..., None] * weights.propensity.gradient[population.held]
        if weights.surplus is not None and not variance.models_known:
            for column, surplus in enumerate(weights.surplus):
                self.gradient[..., column] += self.by_arm(values, surplus)
        self.response = None
        if not population.all_observed:
            counts = (population.answered, population.assigned)
            self.response = variance.rate_steps(*map(population.scatter, counts))

    def by_arm(self, *values: FloatArray | None) -> FloatArray:
        """The sums for the product of these values, before the clusters' weights: (2, held)."""
        return self.population.by_arm(self.weights.factor, *values)

    def terms(self, policy: Policy, arm: int | None, weights: FloatArray) -> Terms:
        """`weights` (coverages, held) are the clusters' part of w."""
        population, arms = self.population, [0, 1] if arm is None else [arm]
        values = weights * self.sums[arms].sum(axis=0)
        steps = self.weights.propensity.steps
        carried = steps.carry_weighted(weights, self.gradient[arms].sum(axis=0), population.held)
        if self.response is not None:
            in_rates = np.zeros((len(population), 2))
            in_rates[:, arms] = -divide(self.sums.T, population.response_rate)[:, arms]
            carried += self.response.carry_weighted(weights, in_rates, population.held)
        return policy.with_own_steps(population, Terms(values, carried))
