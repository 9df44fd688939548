"""`dr`: the mean prediction, plus the weighted mean of the residuals."""

from clusterfx.designs.observational.estimators.base import Ingredients, OutcomeUse, Tags
from clusterfx.designs.observational.estimators.regression import Regression
from clusterfx.designs.observational.estimators.weighted_sums import WeightedSums
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import ClusterTerms
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray


class DoublyRobust(Regression):
    """μ(a, α) = mean_i [R_i + mean_j w_ij(a, α) (y_ij - m_ij)] (Liu and others).

    It is consistent if either the propensity or the outcome model is right.
    """

    tags = Tags(
        description="doubly robust (regression plus weighted residuals)",
        outcome_model=OutcomeUse.SHARED,
    )

    def __init__(self, population: Population, ingredients: Ingredients) -> None:
        super().__init__(population, ingredients)
        assert ingredients.model is not None
        self.residuals = WeightedSums(population, ingredients, ingredients.model.residual)
        # Of those sums in the outcome model: (2, present, columns).
        self.residual_gradient = -ingredients.model.gradient_sums(self.residuals.by_arm)

    def terms(self, policy: Policy, arm: int, notes: Notes) -> tuple[ClusterTerms, FloatArray]:
        predictions, prediction_gradient = super().terms(policy, arm, notes)
        weights = self.residuals.cluster_weights(policy, arm)
        terms = predictions + self.residuals.terms(policy, arm, weights)
        gradient = self.residual_gradient[arm]
        nuisance = self.model.steps.propagate_weighted(weights, gradient, self.population.present)
        nuisance += terms.nuisance
        return ClusterTerms(terms.values, nuisance), prediction_gradient + weights @ gradient
