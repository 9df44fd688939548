"""`ipw`: inverse probability weighting."""

from clusterfx.designs.observational.estimators.base import Estimator, Parts
from clusterfx.designs.observational.estimators.weighted_sums import WeightedSums
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Estimate
from clusterfx.designs.observational.weights import exp_weights
from clusterfx.notes import Notes


class Ipw(Estimator):
    """μ(a, α) = mean_i mean_j w_ij(a, α) y_ij (Liu and others)."""

    def __init__(self, population: Population, parts: Parts) -> None:
        super().__init__(population, parts)
        assert parts.weights is not None
        self.weights = parts.weights
        self.outcomes, self.ones = (
            WeightedSums(population, parts.weights, parts.variance, values)
            for values in (population.sample.outcome, None)
        )

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> Estimate:
        return self._weighted(self.outcomes, policy, arm)

    def mean_of_one(self, policy: Policy, arm: int | None) -> Estimate:
        """How much the estimate moves if 1 is added to every outcome."""
        return self._weighted(self.ones, policy, arm)

    def _weighted(self, sums: WeightedSums, policy: Policy, arm: int | None) -> Estimate:
        weights = exp_weights(self.weights.logs(policy, arm, self.population))
        return self.variance.solve(self.population, sums.terms(policy, arm, weights))
