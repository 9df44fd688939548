"""Estimators for the independent policy that share one set of working models."""

from abc import ABC, abstractmethod

import numpy as np

from clusterfx.designs.observational.outcome_matrix import OutcomeMatrix
from clusterfx.designs.observational.outcome_model import UNIDENTIFIED, OutcomeModel
from clusterfx.designs.observational.sample import Estimate, Population
from clusterfx.designs.observational.surface import Surface, neighbour_law
from clusterfx.designs.observational.weighting import Weighting, exp_weights, relative_weights
from clusterfx.errors import Notes
from clusterfx.numerics.arrays import FloatArray, divide

ARMS = (0, 1)


class Estimator(ABC):
    """The means of one population, under the independent policy."""

    @abstractmethod
    def arm_means(self, alphas: FloatArray, notes: Notes) -> list[Estimate]:
        """The mean when untreated, and when treated."""

    def means(self, alphas: FloatArray, notes: Notes) -> list[Estimate]:
        """Those two, and everyone's."""
        untreated, treated = self.arm_means(alphas, notes)
        return [untreated, treated, untreated.times(1 - alphas) + treated.times(alphas)]


class Ipw(Estimator):
    """The weighted mean of the outcome, or of other `values`."""

    def __init__(self, population: Population, weighting: Weighting, values: FloatArray) -> None:
        self.population, self.weighting = population, weighting
        self.sums = population.by_arm(values)

    def log_weights(self, alphas: FloatArray, arm: int) -> FloatArray:
        return self.weighting.log_weights(alphas, arm)[:, self.population.held]

    def arm_means(self, alphas: FloatArray, notes: Notes) -> list[Estimate]:
        return [self.weighted(exp_weights(self.log_weights(alphas, arm)), arm) for arm in ARMS]

    def weighted(self, weights: FloatArray, arm: int) -> Estimate:
        return self.weighting.average(self.population, arm, weights * self.sums[arm])


class Hajek(Ipw):
    """The weighted mean of the outcome over that of 1."""

    def __init__(self, population: Population, weighting: Weighting, values: FloatArray) -> None:
        super().__init__(population, weighting, values)
        self.shares = population.by_arm(None)

    def arm_means(self, alphas: FloatArray, notes: Notes) -> list[Estimate]:
        means = []
        for arm, (sums, shares) in enumerate(zip(self.sums, self.shares)):
            weights = relative_weights(self.log_weights(alphas, arm), shares > 0)
            weights = divide(weights, weights @ shares[:, None] / len(shares), np.nan)
            value = weights @ sums / len(shares)
            residuals = weights * (sums - value[:, None] * shares)
            centred = self.weighting.average(self.population, arm, residuals)
            means.append(Estimate(value, centred.influence, weights * sums))
        return means


class Regression(Estimator):
    """The outcome model's mean prediction under the policy."""

    def __init__(
        self, population: Population, matrix: OutcomeMatrix, model: OutcomeModel, naive: bool
    ) -> None:
        self.population, self.matrix, self.naive = population, matrix, naive
        self.basis, self.influence = model.basis, model.influence  # not its rows, which are many
        coefficients = model.basis.transform @ model.coefficients
        self.surface = Surface(matrix, population, model.family, coefficients, ARMS)

    def arm_means(self, alphas: FloatArray, notes: Notes) -> list[Estimate]:
        terms, gradients = self.surface.under(neighbour_law(self.matrix, alphas))
        basis = self.basis
        if not basis.kept.all() and not all(map(basis.identifies, np.vstack(list(gradients)))):
            notes.add(UNIDENTIFIED, urgent=True)
        return [
            self.through_model(
                self.population.average(terms[arm]), gradients[arm] @ basis.transform
            )
            for arm in ARMS
        ]

    def through_model(self, estimate: Estimate, gradient: FloatArray) -> Estimate:
        return estimate if self.naive else estimate.plus(gradient @ self.influence)


class DoublyRobust(Estimator):
    """The mean prediction, plus the weighted mean of the residuals."""

    def __init__(self, regression: Regression, model: OutcomeModel, weighting: Weighting) -> None:
        population = regression.population
        self.regression = regression
        self.residuals = Ipw(population, weighting, model.residual)
        # The residuals' gradient: (arms, held, columns).
        self.gradient = -np.stack([population.by_arm(x, model.slope) for x in model.columns], 2)

    def arm_means(self, alphas: FloatArray, notes: Notes) -> list[Estimate]:
        means = self.regression.arm_means(alphas, notes)
        for arm in ARMS:
            weights = exp_weights(self.residuals.log_weights(alphas, arm))
            gradient = weights @ self.gradient[arm] / weights.shape[1]
            correction = self.residuals.weighted(weights, arm)
            means[arm] += self.regression.through_model(correction, gradient)
        return means
