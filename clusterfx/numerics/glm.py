"""Generalized linear models with canonical links, by Newton's method on orthonormal columns."""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, chunks, expit

FAMILIES = ("gaussian", "binomial", "poisson")

_MOST_STEPS = 100
_MOST_HALVINGS = 40
_LARGEST_LOG_MEAN = 300.0  # so that a mean's square is finite
_SHORT_STEP = 1.5  # in anyone's linear predictor

# These are relative to the size of the information.
_RIDGE = 1e-15
_TOLERANCE = 1e-13  # of the Newton decrement


@dataclass(frozen=True)
class GlmFit:
    """`escape` is None at a true maximum.

    Under separation it is the direction in which the likelihood keeps rising; the fitted means
    have then converged, and the coefficients have not.
    """

    coefficients: FloatArray
    information: FloatArray
    converged: bool
    escape: FloatArray | None = None


def mean_and_slope(family: str, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The inverse link and its derivative."""
    if family == "binomial":
        mean = expit(predictor)
        return mean, mean - mean * mean
    if family == "poisson":
        mean = np.exp(np.minimum(predictor, _LARGEST_LOG_MEAN))
        return mean, mean
    return predictor, np.ones_like(predictor)


def fit_glm(
    family: str,
    columns: FloatArray,
    response: FloatArray | BoolArray,
    weights: FloatArray | None = None,
    start: FloatArray | None = None,
) -> GlmFit:
    """`columns` has shape (columns, people), and is orthonormal under the weights."""
    model = _Glm(family, columns, response, weights)
    coefficients = model.start() if start is None else start
    score, information = model.derivatives(coefficients)
    ridge = _RIDGE * model.total_weight * model.scale * np.eye(len(score))
    tolerance = _TOLERANCE * model.total_weight * model.scale
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(information + ridge, score).astype(float)
        if family == "gaussian":
            return GlmFit(coefficients + step, information, converged=True)
        if score @ step <= tolerance:
            # Under separation the likelihood has stopped rising, but the steps are still long.
            separated = np.linalg.norm(step) > 1e-4 and model.largest_change(step) > 0.1
            escape = step if separated else None
            return GlmFit(coefficients + step, information, converged=True, escape=escape)
        for _ in range(_MOST_HALVINGS):
            score, information = model.derivatives(coefficients + step)
            if model.climbs(coefficients, step, score):
                break
            step = step / 2
        coefficients = coefficients + step
    return GlmFit(coefficients, information, converged=False)


def log_likelihood(
    family: str,
    columns: FloatArray,
    response: FloatArray | BoolArray,
    weights: FloatArray | None,
    coefficients: FloatArray,
) -> float:
    """Σ w (y η - b(η)), for the cumulant b of the binomial or the Poisson family."""
    total = 0.0
    for part in chunks(len(response), 4):
        predictor = coefficients @ columns[:, part]
        if family == "binomial":  # log(1 + exp(η)), without overflow
            cumulant = np.maximum(predictor, 0) + np.log(1 + np.exp(-np.abs(predictor)))
        else:
            cumulant = mean_and_slope(family, predictor)[0]
        terms = response[part] * predictor - cumulant
        total += float(terms.sum() if weights is None else terms @ weights[part])
    return total


class _Glm:
    """A model with its data. The information is about `total_weight * scale` times the identity."""

    def __init__(
        self,
        family: str,
        columns: FloatArray,
        response: FloatArray | BoolArray,
        weights: FloatArray | None,
    ) -> None:
        self.family = family
        self.columns = columns
        self.response = response
        self.weights = weights
        self.total_weight = len(response) if weights is None else weights.sum()
        self.scale = float(np.average(response, weights=weights)) if family == "poisson" else 1.0

    def start(self) -> FloatArray:
        """A constant mean for Poisson's family. For the binomial, Newton's first step from 0."""
        if self.family == "gaussian" or self.scale <= 0:
            return np.zeros(len(self.columns))
        if self.family == "binomial":
            working_response = 4.0 * self.response - 2
        else:
            working_response = np.full(len(self.response), np.log(self.scale))
        if self.weights is not None:
            working_response = working_response * self.weights
        return self.columns @ working_response / self.total_weight

    def derivatives(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The score Σ w (y - μ) x and the information Σ w μ' x xᵀ, by parts that fit the cache."""
        count = len(self.columns)
        score = np.zeros(count)
        information = np.zeros((count, count))
        for part in chunks(len(self.response), min(2 * count + 4, 32)):
            x = self.columns[:, part]
            mean, slope = mean_and_slope(self.family, coefficients @ x)
            residual = self.response[part] - mean
            if self.weights is not None:
                residual = residual * self.weights[part]
                slope = slope * self.weights[part]
            score += x @ residual
            information += (x * slope) @ x.T
        return score, information

    def largest_change(self, step: FloatArray) -> float:
        """The most that a step moves anyone's linear predictor."""
        return np.abs(step @ self.columns).max()

    def climbs(self, coefficients: FloatArray, step: FloatArray, score_after: FloatArray) -> bool:
        """Whether a Newton step raises the likelihood, which is computed only if need be."""
        # By concavity a step climbs if it ends uphill. So does a short one of Newton's.
        if score_after @ step >= 0 or self.largest_change(step) < _SHORT_STEP:
            return True
        before = self._log_likelihood(coefficients)
        after = self._log_likelihood(coefficients + step)
        return after >= before - 1e-10 * abs(before)

    def _log_likelihood(self, coefficients: FloatArray) -> float:
        return log_likelihood(self.family, self.columns, self.response, self.weights, coefficients)
