"""`reg`: the outcome model's mean prediction."""

from dataclasses import replace

import numpy as np

from clusterfx.designs.observational.estimators.base import Estimator, Parts
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Estimate, Terms
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray


class Regression(Estimator):
    """μ(a, α) = mean_i R_i, where R_i = mean_j Σ_k Binomial(k; n_i - 1, α) m(a, k, x_ij).

    m is fitted once, without weights, to everyone with an outcome (Liu and others).
    """

    shares_model = True

    def __init__(self, population: Population, parts: Parts) -> None:
        super().__init__(population, parts)
        assert parts.model is not None
        self.matrix = parts.model.matrix
        self.model, self.surfaces = parts.model.linearised, parts.model.surfaces(population)

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> Estimate:
        assert arm is not None
        terms, gradient = self.terms(policy, arm, notes)
        estimate = self.variance.solve(self.population, terms)
        hidden = self.model.one_cluster(gradient / len(self.population))
        return replace(estimate, one_cluster=np.maximum(estimate.one_cluster, hidden))

    def terms(self, policy: Policy, arm: int, notes: Notes) -> tuple[Terms, FloatArray]:
        """The terms, and their sum's gradient in the outcome model."""
        law = policy.neighbour_law(self.matrix)
        return self.model.predicted(self.population, self.surfaces[arm], law, notes)
