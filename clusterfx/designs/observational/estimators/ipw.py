"""`ipw`: inverse probability weighting."""

from clusterfx.designs.observational.estimators.base import Estimator, Ingredients, Tags
from clusterfx.designs.observational.estimators.weighted_sums import WeightedSums
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import MeanEstimate
from clusterfx.notes import Notes


class Ipw(Estimator):
    """μ(a, α) = mean_i mean_j w_ij(a, α) y_ij (Liu and others)."""

    tags = Tags(description="inverse probability weighting", normalized=False, any_policy=True)

    def __init__(self, population: Population, ingredients: Ingredients) -> None:
        super().__init__(population, ingredients)
        self.outcomes = WeightedSums(population, ingredients, ingredients.outcome)

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> MeanEstimate:
        weights = self.outcomes.cluster_weights(policy, arm)
        return self.variance.solve(self.population, self.outcomes.terms(policy, arm, weights))
