"""What the estimators share that refit the outcome model for each treatment and coverage."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from clusterfx.designs.observational.estimators.base import Estimator, Parts
from clusterfx.designs.observational.outcome.surface import Predictor
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Estimate, Terms
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, offsets
from clusterfx.numerics.basis import orthonormalize

Refit = tuple[Terms, FloatArray]
"""The terms at one coverage, and `Linearised.one_cluster` for their sum."""


class Responders:
    """The members with one treatment and an outcome. `codes` number the held clusters."""

    def __init__(self, population: Population, parts: Parts, treatment: int) -> None:
        assert parts.matrix is not None
        sample, self.treatment = population.sample, treatment
        members = np.arange(len(sample.treated))[population.rows]
        used = (sample.treated[members] == treatment) & sample.observed[members]
        self.rows, self.codes = members[used], population.codes[used].astype(int)
        self.clusters = sample.clusters.codes[self.rows].astype(int)
        self.outcome, self.share = sample.outcome[self.rows], 1 / population.divisor[self.codes]
        # Some columns, as the treatment's own, are collinear here whatever the weights.
        columns = parts.matrix.observed(sample, self.rows)
        self.basis = orthonormalize(columns, self.share)
        self.columns = columns[self.basis.kept]
        self.latest: FloatArray | None = None  # coefficients from which a fit can start
        self.present = population.answered[treatment] > 0
        self._starts = offsets(population.answered[treatment].astype(int))[:-1][self.present]

    @cached_property
    def orthonormal(self) -> FloatArray:
        return self.basis.transform[self.basis.kept].T @ self.columns

    def sum(self, values: FloatArray) -> FloatArray:
        """From (k, people) to (k, held)."""
        sums = np.zeros((len(values), len(self.present)))
        sums[:, self.present] = np.add.reduceat(values, self._starts, axis=1)
        return sums


class Refitted(Estimator):
    def __init__(self, population: Population, parts: Parts) -> None:
        super().__init__(population, parts)
        assert parts.weights is not None and parts.matrix is not None
        self.parts, self.weights = parts, parts.weights
        self.predictor = Predictor(parts.matrix, population, parts.family)

    @abstractmethod
    def refit(
        self, people: Responders, alpha: float, logs: FloatArray, law: FloatArray, notes: Notes
    ) -> Refit | None:
        """Given the clusters' log weights and the count's law; None if there is no fit."""

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> Estimate:
        assert arm is not None
        population = self.population
        logs = self.weights.logs(policy, arm, population)
        law = policy.neighbour_law(self.predictor.matrix)
        values, hidden = np.full(logs.shape, np.nan), np.zeros(len(logs))
        carried = np.full((len(logs), len(population.sample.clusters)), np.nan)
        people = Responders(population, self.parts, arm) if population.answered[arm].any() else None
        for i, alpha in enumerate(policy.alphas):
            if found := people and self.refit(people, alpha, logs[i], law[i : i + 1], notes):
                values[i], carried[i], hidden[i] = found[0].values, found[0].carried, found[1][0]
        estimate = self.variance.solve(population, Terms(values, carried))
        one_cluster = np.maximum(estimate.one_cluster, hidden / len(population))
        return replace(estimate, one_cluster=one_cluster)

    def through_weights(self, sums: FloatArray) -> FloatArray:
        """What the propensity carries into sums (k, held) that are proportional to 1/f."""
        propensity, held = self.weights.propensity, self.population.held
        return propensity.steps.carry_weighted(sums, -propensity.gradient[held], held)
