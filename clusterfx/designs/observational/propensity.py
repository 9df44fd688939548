"""The probability of each cluster's treatment vector, known or fitted."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from clusterfx.designs.observational.options import Observational
from clusterfx.designs.observational.sample import Sample
from clusterfx.designs.observational.variance import Steps, Variance
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.propensity import accurate_integrals, fit_treatment_model
from clusterfx.protocol import ModelFit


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


@dataclass(frozen=True)
class Propensity:
    """f_i = ∫ Π_j p_ij^A_ij (1 - p_ij)^(1 - A_ij) dΦ(b), with logit p_ij = x_ij'β + σb.

    The parameters are β, on the assignment's columns, and then σ if it is positive. Known
    probabilities have none.
    """

    assignment: Assignment
    coefficients: FloatArray
    sigma: float
    log_probability: FloatArray
    gradient: FloatArray  # of log f: (clusters, parameters)
    steps: Steps
    report: ModelFit | None = None
    transform: FloatArray | None = None  # from the user's columns to the assignment's

    def predictor(self) -> FloatArray:
        """Each person's log odds of treatment at a random intercept of 0."""
        if self.assignment.known is not None:
            return special.logit(self.assignment.known)
        return self.coefficients @ self.assignment.columns


def find_propensity(
    sample: Sample, assignment: Assignment, design: Observational, variance: Variance, notes: Notes
) -> Propensity:
    """A model's columns are overwritten by their orthonormal basis."""
    clusters = sample.clusters
    if assignment.known is not None:
        own = np.where(sample.treated, assignment.known, 1 - assignment.known)
        none = np.zeros((len(clusters), 0))
        steps = Steps(none, variance.leave_out)
        return Propensity(assignment, np.zeros(0), 0.0, clusters.sum(np.log(own)), none, steps)
    model = fit_treatment_model(
        clusters,
        assignment.columns,
        assignment.names,
        assignment.response,
        notes,
        random_intercept=design.random_intercept,
    )
    report, integrals = ModelFit.of_treatment(model, assignment.names), model.integrals
    steps = variance.model_steps(
        integrals.scores,
        -integrals.hessian,
        lambda: model.deletion_steps(clusters, assignment.response),
    )
    if design.randomization not in (None, 1):
        arguments = (model.coefficients, model.sigma, sample.treated, design.randomization)
        integrals = accurate_integrals(clusters, model.columns, *arguments, notes)
    return Propensity(
        Assignment(report.names[: len(model.columns)], model.columns, assignment.response),
        model.coefficients,
        model.sigma,
        integrals.log_probability,
        integrals.scores,
        steps,
        report,
        model.basis.transform[model.basis.kept],
    )


def from_log_odds(sample: Sample, log_odds: FloatArray | None) -> Assignment:
    """A learner knows nothing of the random intercept, so its log odds become the one covariate."""
    columns = [np.ones(len(sample.treated)), *([] if log_odds is None else [log_odds])]
    return Assignment(
        ["Intercept", "learned log odds"][: len(columns)], np.array(columns), sample.treated
    )
