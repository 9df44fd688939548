"""`hajek`: inverse probability weighting, normalized."""

import numpy as np

from clusterfx.designs.observational.estimators.base import Estimator, Ingredients, Tags
from clusterfx.designs.observational.estimators.weighted_sums import WeightedSums
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import ClusterTerms, MeanEstimate
from clusterfx.designs.observational.weights import relative_weights
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, divide


class Hajek(Estimator):
    """μ(a, α) solves Σ_i mean_j w_ij(a, α) (y_ij - μ) = 0, so a constant in y cancels."""

    tags = Tags(description="normalized inverse probability weighting")

    def __init__(self, population: Population, ingredients: Ingredients) -> None:
        super().__init__(population, ingredients)
        self.outcomes = WeightedSums(population, ingredients, ingredients.outcome)
        self.ones = WeightedSums(population, ingredients, None)

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> MeanEstimate:
        assert arm is not None
        weights = self._normalized_weights(policy, arm)
        outcomes = self.outcomes.terms(policy, arm, weights)
        ones = self.ones.terms(policy, arm, weights)
        value = outcomes.values.mean(axis=1, keepdims=True)
        terms = ClusterTerms(outcomes.values, outcomes.nuisance - value * ones.nuisance)
        return self.variance.solve(self.population, terms, ones.values)

    def _normalized_weights(self, policy: Policy, arm: int) -> FloatArray:
        """The clusters' weights, scaled so that the terms of an outcome of 1 have a mean of 1."""
        sums = self.ones.sums[arm]
        logs = self.ones.weights.logs(policy, arm, self.population)
        weights = relative_weights(logs, usable=sums > 0)
        return divide(weights, weights @ sums[:, None] / len(sums), np.nan)
