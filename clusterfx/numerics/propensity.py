"""The probability of each cluster's treatment vector, fitted or known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from clusterfx.errors import ClusterfxError
from clusterfx.notes import Kind, Notes
from clusterfx.numerics import deletion
from clusterfx.numerics.arrays import BoolArray, FloatArray, expit
from clusterfx.numerics.basis import Basis, culprits, note_collinear, orthonormalize
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.gauss_hermite import Integrals
from clusterfx.numerics.glm import GlmFit, fit_glm, mean_and_slope
from clusterfx.numerics.mixed import MixedFit, fit_mixed
from clusterfx.numerics.quadrature import Likelihood

_NOTABLE_ERROR = 1e-4  # of the quadrature, in a parameter or a log probability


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
        parameters = self._parameters()
        transform = np.eye(len(parameters))
        transform[:count, :count] = self.basis.transform[self.basis.kept]
        covariance = transform @ np.linalg.inv(-self.integrals.hessian) @ transform.T
        return transform @ parameters, covariance

    def deletion_steps(self, clusters: Clusters, response: BoolArray) -> FloatArray:
        """How far leaving out each cluster moves the parameters: (clusters, parameters)."""
        scores = self.integrals.scores
        if self.sigma:
            likelihood = Likelihood(clusters, self.columns, response)
            information = likelihood.information(self._parameters(), self.integrals.nodes)
            return deletion.mixed_deletion_steps(scores, information, self.sigma)
        slope = mean_and_slope("binomial", self.coefficients @ self.columns)[1]
        information = deletion.cluster_information(
            self.columns, slope, clusters.codes, len(clusters)
        )
        return deletion.deletion_steps(scores, information, deletion.LONGEST_STEP)

    def _parameters(self) -> FloatArray:
        return np.append(self.coefficients, self.sigma) if self.sigma > 0 else self.coefficients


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
        on_basis = np.linalg.lstsq(basis.transform, start[:-1])[0]
        start = np.append(on_basis, start[-1])
    columns = basis.apply(columns)
    plain = fit_glm("binomial", columns, response)
    _refuse_separation(plain, names, spread, basis)
    if random_intercept and clusters.sizes[-1] == 1:
        _note_clusters_of_one(notes)
    elif random_intercept:
        _refuse_uniform_clusters(clusters, response)
        mixed = fit_mixed(clusters, columns, response, plain, nodes=nodes, start=start)
        if mixed is not None:
            _require_convergence(mixed)
            _note_rough_fit(mixed, notes)
            sigma = float(mixed.parameters[-1])
            return TreatmentModel(basis, columns, mixed.parameters[:-1], sigma, mixed.integrals)
        _note_sigma_of_zero(notes)
    integrals = independent_integrals(clusters, columns, plain.coefficients, response)
    integrals = replace(integrals, hessian=-plain.information)
    return TreatmentModel(basis, columns, plain.coefficients, 0.0, integrals)


def independent_integrals(
    clusters: Clusters,
    columns: FloatArray,
    coefficients: FloatArray,
    response: BoolArray,
    thinning: float = 1.0,
) -> Integrals:
    """Log probabilities and scores when there is no random intercept.

    Each person responds with chance r p, for r the `thinning` and p = expit(η). The log chance of
    what they did has slope 1 - p in η if they responded, and -r p (1 - p) / (1 - r p) if not.
    """
    predictor = coefficients @ columns
    p = expit(predictor)
    not_p = expit(-predictor)  # 1 - p would lose its digits
    as_observed = np.where(response, thinning * p, not_p + (1 - thinning) * p)
    slope = np.where(response, not_p, -thinning * p * not_p / as_observed)
    scores = np.array([clusters.sum(column * slope) for column in columns])
    scores = scores.reshape(-1, len(clusters)).T  # also when there are no columns
    return Integrals(clusters.sum(np.log(as_observed)), scores, hessian=np.zeros(0))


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
    _note_rough_integrals(change, notes)
    return integrals


def _refuse_separation(fit: GlmFit, names: Sequence[str], spread: FloatArray, basis: Basis) -> None:
    if fit.converged and fit.escape is None:
        return
    direction = fit.coefficients if fit.escape is None else fit.escape
    raise ClusterfxError(
        f"Separation in the propensity model: {culprits(names, spread, basis, direction)} "
        "predicts the treatment perfectly for some people, who thus have no chance of the "
        "other treatment. Remove or coarsen that covariate, or leave out their clusters."
    )


def _refuse_uniform_clusters(clusters: Clusters, response: BoolArray) -> None:
    counts = clusters.sum(response)
    if ((counts == 0) | (counts == clusters.sizes)).all():
        raise ClusterfxError(
            "The treatment is the same for everyone in each cluster, a separation that makes "
            "the random intercept infinite. If clusters were randomized, use "
            'design="blocked" with cluster=.'
        )


def _require_convergence(fit: MixedFit) -> None:
    if not fit.converged:
        raise ClusterfxError(
            f"The propensity model did not converge (sigma reached {fit.parameters[-1]:.3g}). "
            "The cluster and the covariates may all but determine the treatment, a kind of "
            "separation. Simplify the model, or leave out the random intercept."
        )


def _note_clusters_of_one(notes: Notes) -> None:
    notes.add(
        Kind.DESIGN,
        "Every cluster has one person, so the propensity model has no random intercept.",
    )


def _note_sigma_of_zero(notes: Notes) -> None:
    notes.add(
        Kind.ASSUMPTION,
        "The random intercept's sigma is estimated at 0, so the propensity model is a plain "
        "logistic regression.",
    )


def _note_rough_fit(fit: MixedFit, notes: Notes) -> None:
    if fit.quadrature_error > _NOTABLE_ERROR:
        notes.add(
            Kind.ASSUMPTION,
            f"With sigma as large as {fit.parameters[-1]:.3g}, the propensity model converged "
            f"only to about {fit.quadrature_error:.1g}.",
            urgent=True,
        )


def _note_rough_integrals(error: float, notes: Notes) -> None:
    if error > _NOTABLE_ERROR:
        notes.add(
            Kind.ASSUMPTION,
            f"Some propensities did not converge beyond a relative error of {error:.1g}.",
            urgent=True,
        )
