"""Inverse probability weights, and the part of the sandwich that comes from estimating them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from clusterfx.designs.observational.options import Observational
from clusterfx.designs.observational.sample import Estimate, Population, Sample
from clusterfx.errors import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.counts import log_bernoulli
from clusterfx.numerics.propensity import accurate_integrals, fit_treatment_model
from clusterfx.protocol import ModelFit

NEVER = -1e50
"""Log weights below this stand for a weight of exactly 0."""


@dataclass(frozen=True)
class Assignment:
    """What the propensity comes from: a model's columns and response, or known chances."""

    names: list[str]
    columns: FloatArray
    response: BoolArray
    known: FloatArray | None = None

    def take(self, rows: IntArray) -> "Assignment":
        known = None if self.known is None else self.known[rows]
        return Assignment(self.names, self.columns[:, rows], self.response[rows], known)


class Weighting:
    """The probability of each cluster's treatment vector, with its gradient.

    `gradient` (clusters, parameters) is that of its log. `influence` (parameters, clusters) is
    that of the clusters on the parameters.
    """

    def __init__(
        self, sample: Sample, assignment: Assignment, design: Observational, notes: Notes
    ) -> None:
        self.sample = sample
        self.assignment = assignment
        self.naive = design.variance == "naive"
        self.model: ModelFit | None = None
        self.sigma = 0.0
        clusters = sample.clusters
        if assignment.known is not None:
            own = np.where(sample.treated, assignment.known, 1 - assignment.known)
            self.log_propensity = clusters.sum(np.log(own))
            self.gradient = np.zeros((len(clusters), 0))
            self.influence = self.gradient.T
            return
        fit = fit_treatment_model(
            clusters,
            assignment.columns,
            assignment.names,
            assignment.response,
            notes,
            random_intercept=design.random_intercept,
        )
        self.model = ModelFit.of_treatment(fit, assignment.names)
        names = self.model.names[: len(fit.columns)]
        self.assignment = Assignment(names, fit.columns, assignment.response)
        self.coefficients, self.sigma = fit.coefficients, fit.sigma
        integrals = fit.integrals
        self.influence = np.linalg.inv(-integrals.hessian / len(clusters)) @ integrals.scores.T
        if design.randomization not in (None, 1):
            arguments = (fit.coefficients, fit.sigma, sample.treated, design.randomization)
            integrals = accurate_integrals(clusters, fit.columns, *arguments, notes)
        self.log_propensity, self.gradient = integrals.log_probability, integrals.scores

    def predictor(self) -> FloatArray:
        """Each person's log odds of treatment at a random intercept of 0."""
        if self.assignment.known is not None:
            return special.logit(self.assignment.known)
        return self.coefficients @ self.assignment.columns

    def log_weights(self, alphas: FloatArray, arm: int | None = None) -> FloatArray:
        """For the people of one arm, or for the cluster as a whole: (coverages, clusters)."""
        untreated, treated = self.sample.arm_sizes
        logs = log_bernoulli(alphas, treated - (arm == 1), untreated - (arm == 0))
        logs -= self.log_propensity
        if arm is not None:
            logs[:, self.sample.arm_sizes[arm] == 0] = 2 * NEVER
        return logs

    def average(self, population: Population, arm: int, terms: FloatArray) -> Estimate:
        """The mean of terms that were divided by the propensity and by the arm's response rate."""
        estimate = population.average(terms)
        if self.naive:
            return estimate
        influence = self.through_propensity(population, terms)
        if not self.sample.observed.all():
            response = self.sample.response
            influence -= np.outer(estimate.value / response.value[arm], response.influence[arm])
        return estimate.plus(influence)

    def through_propensity(self, population: Population, terms: FloatArray) -> FloatArray:
        """The influence, by way of the fitted model, on a mean of terms proportional to 1/f."""
        return terms @ self.gradient[population.held] / -len(population) @ self.influence


def exp_weights(logs: FloatArray) -> FloatArray:
    return np.exp(np.minimum(logs, 150.0))  # beyond that, one cluster is the whole estimate anyway


def relative_weights(logs: FloatArray, usable: BoolArray | bool = True) -> FloatArray:
    """Weights over the largest usable one, for estimators in which their scale cancels."""
    logs = np.where(usable, logs, 2 * NEVER)
    return np.exp(logs - logs.max(axis=-1, keepdims=True, initial=NEVER))
