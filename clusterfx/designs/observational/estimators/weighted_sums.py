"""The clusters' weighted means of some values, which every weighted estimator starts from."""

import numpy as np

from clusterfx.designs.observational.estimators.base import Ingredients
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import ClusterTerms
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol import TREATED, UNTREATED


class WeightedSums:
    """g_i = mean_j w_ij v_ij 1(observed) / r_a, over the cluster's members.

    r_a is the response rate among the population's members with treatment a. `values=None` is 1.
    """

    def __init__(
        self, population: Population, ingredients: Ingredients, values: FloatArray | None
    ) -> None:
        weights = ingredients.weights
        variance = ingredients.variance
        assert weights is not None
        self.population = population
        self.weights = weights
        self.sums = self.by_arm(values)
        # In the propensity's parameters: (2, present, parameters).
        self._gradient = -self.sums[..., None] * weights.propensity.gradient[population.present]
        if weights.person_gradient is not None and not variance.models_known:
            for parameter, gradient in enumerate(weights.person_gradient):
                self._gradient[..., parameter] += self.by_arm(values, gradient)
        self._response_steps = None
        if not population.all_observed:
            answered = population.scatter(population.answered)
            assigned = population.scatter(population.assigned)
            self._response_steps = variance.rate_steps(answered, assigned)

    def by_arm(self, *values: FloatArray | None) -> FloatArray:
        """The sums for the product of these values, before the clusters' weights: (2, present)."""
        return self.population.by_arm(self.weights.factor, *values)

    def cluster_weights(self, policy: Policy, arm: int | None) -> FloatArray:
        """The clusters' part of w, (coverages, present)."""
        return self.weights.of_clusters(policy, arm, self.population)

    def terms(self, policy: Policy, arm: int | None, weights: FloatArray) -> ClusterTerms:
        """`weights` are the `cluster_weights`, or a multiple of them."""
        population = self.population
        arms = [UNTREATED, TREATED] if arm is None else [arm]
        values = weights * self.sums[arms].sum(axis=0)
        gradient = self._gradient[arms].sum(axis=0)
        steps = self.weights.propensity.steps
        nuisance = steps.propagate_weighted(weights, gradient, population.present)
        if self._response_steps is not None:
            in_rates = np.zeros((len(population), 2))
            in_rates[:, arms] = -divide(self.sums.T, population.response_rate)[:, arms]
            nuisance += self._response_steps.propagate_weighted(
                weights, in_rates, population.present
            )
        return policy.with_own_steps(population, ClusterTerms(values, nuisance))
