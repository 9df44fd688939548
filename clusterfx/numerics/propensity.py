"""The probability of each cluster's treatment vector, fitted or known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clusterfx.errors import ClusterfxError
from clusterfx.notes import Kind, Notes
from clusterfx.numerics import deletion
from clusterfx.numerics.arrays import BoolArray, FloatArray, expit
from clusterfx.numerics.basis import Basis, culprits, note_collinear, orthonormalize
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.glm import fit_glm, mean_and_slope
from clusterfx.numerics.mixed import fit_mixed
from clusterfx.numerics.quadrature import Integrals, Likelihood


@dataclass(frozen=True)
class TreatmentModel:
    """A logistic model on orthonormal `columns`. Sigma is a parameter only if it is positive."""

    basis: Basis
    columns: FloatArray
    coefficients: FloatArray
    sigma: float
    integrals: Integrals

    def on_original_scale(self) -> tuple[FloatArray, FloatArray]:
        """The parameters for the kept columns as they were given, and their covariance."""
        count = len(self.coefficients)
        transform = np.eye(count + (self.sigma > 0))
        transform[:count, :count] = self.basis.transform[self.basis.kept]
        parameters = np.append(self.coefficients, self.sigma)[: len(transform)]
        covariance = transform @ np.linalg.inv(-self.integrals.hessian) @ transform.T
        return transform @ parameters, covariance

    def deletion_steps(self, clusters: Clusters, response: BoolArray) -> FloatArray:
        """How far leaving out each cluster moves the parameters: (clusters, parameters)."""
        scores = self.integrals.scores
        if self.sigma:
            likelihood = Likelihood(clusters, self.columns, response)
            at = np.append(self.coefficients, self.sigma)
            information = likelihood.information(at, self.integrals.nodes)
            return deletion.mixed_deletion_steps(scores, information, self.sigma)
        slope = mean_and_slope("binomial", self.coefficients @ self.columns)[1]
        information = deletion.cluster_information(
            self.columns, slope, clusters.codes, len(clusters)
        )
        return deletion.deletion_steps(scores, information, deletion.LONGEST_STEP)


def fit_treatment_model(
    clusters: Clusters,
    columns: FloatArray,
    names: Sequence[str],
    response: BoolArray,
    notes: Notes,
    *,
    random_intercept: bool,
    nodes: int | None = None,
    start: FloatArray | None = None,
) -> TreatmentModel:
    """Fit the model, or say why it can't be. `columns` is overwritten."""
    spread = np.array([np.ptp(column) for column in columns])
    basis = orthonormalize(columns)
    note_collinear("the propensity model", names, basis.kept, notes)
    if start is not None:
        start = np.append(np.linalg.lstsq(basis.transform, start[:-1])[0], start[-1])
    columns = basis.apply(columns)
    plain = fit_glm("binomial", columns, response)
    if plain.escape is not None or not plain.converged:
        direction = plain.coefficients if plain.escape is None else plain.escape
        raise ClusterfxError(
            f"Separation in the propensity model: {culprits(names, spread, basis, direction)} "
            "predicts the treatment perfectly for some people, who thus have no chance of the "
            "other treatment. Remove or coarsen that covariate, or leave out their clusters."
        )
    if random_intercept and clusters.sizes[-1] == 1:
        notes.add(
            Kind.ASSUMPTION,
            "Every cluster has one person, so the propensity model has no random intercept.",
        )
    elif random_intercept:
        counts = clusters.sum(response)
        if ((counts == 0) | (counts == clusters.sizes)).all():
            raise ClusterfxError(
                "The treatment is the same for everyone in each cluster, a separation that makes "
                "the random intercept infinite. If clusters were randomized, use "
                'design="blocked" with cluster=.'
            )
        fit = fit_mixed(clusters, columns, response, plain, nodes=nodes, start=start)
        if fit is not None and not fit.converged:
            raise ClusterfxError(
                f"The propensity model did not converge (sigma reached {fit.parameters[-1]:.3g}). "
                "The cluster and the covariates may all but determine the treatment, a kind of "
                "separation. Simplify the model, or leave out the random intercept."
            )
        if fit is not None:
            sigma = float(fit.parameters[-1])
            if fit.doubt > 1e-4:
                notes.add(
                    Kind.ASSUMPTION,
                    f"With sigma as large as {sigma:.3g}, the propensity model converged only to "
                    f"about {fit.doubt:.1g}.",
                    urgent=True,
                )
            return TreatmentModel(basis, columns, fit.parameters[:-1], sigma, fit.integrals)
        notes.add(
            Kind.ASSUMPTION,
            "The random intercept's sigma is estimated at 0, so the propensity model is a plain "
            "logistic regression.",
        )
    integrals = independent_integrals(clusters, columns, plain.coefficients, response)
    integrals = Integrals(integrals.log_probability, integrals.scores, -plain.information)
    return TreatmentModel(basis, columns, plain.coefficients, 0.0, integrals)


def independent_integrals(
    clusters: Clusters,
    columns: FloatArray,
    coefficients: FloatArray,
    response: BoolArray,
    thinning: float = 1.0,
) -> Integrals:
    """Log probabilities and scores when there is no random intercept."""
    predictor = coefficients @ columns
    chance, against = expit(predictor), expit(-predictor)
    own = np.where(response, thinning * chance, against + (1 - thinning) * chance)
    slope = np.where(response, against, -thinning * chance * against / own)
    scores = np.array([clusters.sum(column * slope) for column in columns])
    return Integrals(clusters.sum(np.log(own)), scores.reshape(-1, len(clusters)).T, np.zeros(0))


def accurate_integrals(
    clusters: Clusters,
    columns: FloatArray,
    coefficients: FloatArray,
    sigma: float,
    response: BoolArray,
    thinning: float,
    notes: Notes,
) -> Integrals:
    """Log probabilities and scores at given parameters, each chance multiplied by `thinning`."""
    if sigma == 0:
        return independent_integrals(clusters, columns, coefficients, response, thinning)
    likelihood = Likelihood(clusters, columns, response, thinning)
    integrals, change = likelihood.converged(np.append(coefficients, sigma))
    if change > 1e-4:
        notes.add(
            Kind.ASSUMPTION,
            f"Some propensities did not converge beyond a relative error of {change:.1g}.",
            urgent=True,
        )
    return integrals
