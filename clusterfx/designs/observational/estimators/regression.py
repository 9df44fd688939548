"""`reg`: the outcome model's mean prediction."""

from dataclasses import replace

import numpy as np

from clusterfx.designs.observational.estimators.base import (
    Estimator,
    Ingredients,
    OutcomeUse,
    Tags,
)
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import ClusterTerms, MeanEstimate
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray


class Regression(Estimator):
    """μ(a, α) = mean_i R_i, where R_i = mean_j Σ_k Binomial(k; n_i - 1, α) m(a, k, x_ij).

    m is fitted once, without weights, to everyone with an outcome (Liu and others).
    """

    tags = Tags(
        description="outcome regression",
        weighted=False,
        outcome_model=OutcomeUse.SHARED,
        only_predicts=True,
    )

    def __init__(self, population: Population, ingredients: Ingredients) -> None:
        super().__init__(population, ingredients)
        assert ingredients.model is not None
        self.matrix = ingredients.model.matrix
        self.model = ingredients.model.linearised
        self.surfaces = ingredients.model.surfaces(population)

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> MeanEstimate:
        assert arm is not None
        terms, gradient = self.terms(policy, arm, notes)
        estimate = self.variance.solve(self.population, terms)
        through_leverage = self.model.one_cluster(gradient / len(self.population))
        return replace(estimate, one_cluster=np.maximum(estimate.one_cluster, through_leverage))

    def terms(self, policy: Policy, arm: int, notes: Notes) -> tuple[ClusterTerms, FloatArray]:
        """The terms, and their sum's gradient in the outcome model."""
        law = policy.neighbour_law(self.matrix)
        return self.model.predicted(self.population, self.surfaces[arm], law, notes)
