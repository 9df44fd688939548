"""What the estimators share that refit the outcome model for each treatment and coverage."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from clusterfx.designs.observational.estimators.base import Estimator, Ingredients
from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix
from clusterfx.designs.observational.outcome.surface import Predictor
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import ClusterTerms, MeanEstimate
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, offsets
from clusterfx.numerics.basis import orthonormalize


class Refit(NamedTuple):
    """At one coverage: the terms, and `Linearised.one_cluster` for their sum."""

    terms: ClusterTerms
    one_cluster: FloatArray


class Responders:
    """A population's members who have one treatment and an outcome."""

    def __init__(
        self, population: Population, matrix: OutcomeMatrix, outcome: FloatArray, treatment: int
    ) -> None:
        sample = population.sample
        members = np.arange(len(sample.treated))[population.rows]
        used = (sample.treated[members] == treatment) & sample.observed[members]
        self.treatment = treatment
        self.rows = members[used]
        self.codes = population.codes[used].astype(int)  # their clusters, among those present
        self.clusters = sample.clusters.codes[self.rows].astype(int)  # and among all
        self.outcome = outcome[self.rows]
        self.share = 1 / population.divisor[self.codes]  # of their cluster's term
        # Some columns, as the treatment's own, are collinear here whatever the weights.
        columns = matrix.observed(sample, self.rows)
        self.basis = orthonormalize(columns, self.share)
        self.columns = columns[self.basis.kept]
        self.latest: FloatArray | None = None  # coefficients from which a fit can start
        counts = population.answered[treatment].astype(int)
        self.has_any = counts > 0  # for each cluster that is present
        self._starts = offsets(counts)[:-1][self.has_any]

    @cached_property
    def orthonormal(self) -> FloatArray:
        return self.basis.transform[self.basis.kept].T @ self.columns

    def sum(self, values: FloatArray) -> FloatArray:
        """From (k, people) to (k, present)."""
        sums = np.zeros((len(values), len(self.has_any)))
        sums[:, self.has_any] = np.add.reduceat(values, self._starts, axis=1)
        return sums


class Refitted(Estimator):
    def __init__(self, population: Population, ingredients: Ingredients) -> None:
        super().__init__(population, ingredients)
        assert ingredients.weights is not None and ingredients.matrix is not None
        self.outcome = ingredients.outcome
        self.weights = ingredients.weights
        self.predictor = Predictor(ingredients.matrix, population, ingredients.family)

    @abstractmethod
    def refit(
        self, people: Responders, alpha: float, logs: FloatArray, law: FloatArray, notes: Notes
    ) -> Refit | None:
        """Given the clusters' log weights and the count's law; None if there is no fit."""

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> MeanEstimate:
        assert arm is not None
        population = self.population
        logs = self.weights.logs(policy, arm, population)
        law = policy.neighbour_law(self.predictor.matrix)
        values = np.full(logs.shape, np.nan)
        nuisance = np.full((len(logs), len(population.sample.clusters)), np.nan)
        through_leverage = np.zeros(len(logs))
        if population.answered[arm].any():
            people = Responders(population, self.predictor.matrix, self.outcome, arm)
            for place, alpha in enumerate(policy.alphas):
                if refit := self.refit(people, alpha, logs[place], law[[place]], notes):
                    values[place] = refit.terms.values
                    nuisance[place] = refit.terms.nuisance
                    through_leverage[place] = refit.one_cluster[0] / len(population)
        estimate = self.variance.solve(population, ClusterTerms(values, nuisance))
        return replace(estimate, one_cluster=np.maximum(estimate.one_cluster, through_leverage))

    def through_weights(self, sums: FloatArray) -> FloatArray:
        """What the propensity's steps do to sums (k, present) that are proportional to 1/f."""
        propensity = self.weights.propensity
        present = self.population.present
        return propensity.steps.propagate_weighted(sums, -propensity.gradient[present], present)
