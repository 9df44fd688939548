"""`dr`: the mean prediction, plus the weighted mean of the residuals."""

import numpy as np

from clusterfx.designs.observational.estimators.base import Parts
from clusterfx.designs.observational.estimators.regression import Regression
from clusterfx.designs.observational.estimators.weighted_sums import WeightedSums
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Terms
from clusterfx.designs.observational.weights import exp_weights
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray


class DoublyRobust(Regression):
    """μ(a, α) = mean_i [R_i + mean_j w_ij(a, α) (y_ij - m_ij)] (Liu and others).

    It is consistent if either the propensity or the outcome model is right.
    """

    def __init__(self, population: Population, parts: Parts) -> None:
        super().__init__(population, parts)
        assert parts.model is not None and parts.weights is not None
        self.weights = parts.weights
        self.residuals = WeightedSums(
            population, parts.weights, parts.variance, parts.model.residual
        )
        self.gradient = -parts.model.gradient_sums(self.residuals.by_arm)  # (2, held, columns)

    def terms(self, policy: Policy, arm: int, notes: Notes) -> tuple[Terms, FloatArray]:
        population, (predicted, gradient) = self.population, super().terms(policy, arm, notes)
        weights = exp_weights(self.weights.logs(policy, arm, population))
        terms = predicted + self.residuals.terms(policy, arm, weights)
        carried = self.model.steps.carry_weighted(weights, self.gradient[arm], population.held)
        np.add(carried, terms.carried, out=carried)
        return Terms(terms.values, carried), gradient + weights @ self.gradient[arm]
