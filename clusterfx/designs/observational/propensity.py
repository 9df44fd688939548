"""The probability of each cluster's treatment vector, known or fitted."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from clusterfx.designs.observational.sample import Sample
from clusterfx.designs.observational.variance import StackVariance, Steps
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.propensity import accurate_integrals, fit_treatment_model
from clusterfx.protocol import ModelFit


@dataclass(frozen=True)
class PropensityData:
    """What the propensity comes from: a model's columns and response, or known chances."""

    names: list[str]
    columns: FloatArray
    response: BoolArray
    known: FloatArray | None = None

    @classmethod
    def of_log_odds(cls, sample: Sample, log_odds: FloatArray | None) -> "PropensityData":
        """A learner has no random intercept, so its log odds are this model's covariate."""
        columns = {"Intercept": np.ones(len(sample.treated))}
        if log_odds is not None:
            columns["learned log odds"] = log_odds
        return cls(list(columns), np.array(list(columns.values())), sample.treated)

    def take(self, rows: IntArray) -> "PropensityData":
        known = None if self.known is None else self.known[rows]
        return PropensityData(self.names, self.columns[:, rows], self.response[rows], known)


@dataclass(frozen=True)
class Propensity:
    """f_i = ∫ Π_j p_ij^A_ij (1 - p_ij)^(1 - A_ij) dΦ(b), with logit p_ij = x_ij'β + σb.

    The parameters are β, on the data's columns, and then σ if it is positive. Known probabilities
    have none.
    """

    data: PropensityData
    coefficients: FloatArray
    sigma: float
    log_probability: FloatArray
    gradient: FloatArray  # of log f: (clusters, parameters)
    steps: Steps
    report: ModelFit | None = None
    transform: FloatArray | None = None  # from the user's columns to the data's

    def predictor(self) -> FloatArray:
        """Each person's log odds of treatment at a random intercept of 0."""
        if self.data.known is not None:
            return special.logit(self.data.known)
        return self.coefficients @ self.data.columns


def find_propensity(
    sample: Sample,
    data: PropensityData,
    variance: StackVariance,
    notes: Notes,
    *,
    random_intercept: bool,
    randomization: float | None,
) -> Propensity:
    """A model's columns are overwritten by their orthonormal basis.

    With `randomization`, the model is of taking part, and that share of participants is treated.
    """
    clusters = sample.clusters
    if data.known is not None:
        as_observed = np.where(sample.treated, data.known, 1 - data.known)
        no_parameters = np.zeros((len(clusters), 0))
        steps = Steps(no_parameters, variance.leave_out)
        log_probability = clusters.sum(np.log(as_observed))
        return Propensity(data, np.zeros(0), 0.0, log_probability, no_parameters, steps)
    model = fit_treatment_model(
        clusters, data.columns, data.names, data.response, notes, random_intercept=random_intercept
    )
    report = ModelFit.of_treatment(model, data.names)
    integrals = model.integrals
    steps = variance.model_steps(
        integrals.scores, -integrals.hessian, lambda: model.deletion_steps(clusters, data.response)
    )
    if randomization is not None and randomization != 1:
        parameters = (model.coefficients, model.sigma)
        integrals = accurate_integrals(
            clusters, model.columns, *parameters, sample.treated, randomization, notes
        )
    return Propensity(
        data=PropensityData(report.names[: len(model.columns)], model.columns, data.response),
        coefficients=model.coefficients,
        sigma=model.sigma,
        log_probability=integrals.log_probability,
        gradient=integrals.scores,
        steps=steps,
        report=report,
        transform=model.basis.transform[model.basis.kept],
    )
