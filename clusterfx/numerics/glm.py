"""Generalized linear models with canonical links, by Newton's method on orthonormal columns."""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, chunks, expit

FAMILIES = ("gaussian", "binomial", "poisson")


@dataclass(frozen=True)
class GlmFit:
    """`llf` leaves out terms free of the coefficients.

    `escape` is None at a true maximum. Under separation it is the direction in which the
    likelihood keeps rising; the fitted means have then converged, and the coefficients have not.
    """

    coefficients: FloatArray
    information: FloatArray
    llf: float
    converged: bool
    escape: FloatArray | None = None


def mean_and_slope(family: str, predictor: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The inverse link and its derivative."""
    if family == "binomial":
        mean = expit(predictor)
        return mean, mean - mean * mean
    if family == "poisson":
        mean = np.exp(np.minimum(predictor, 300.0))
        return mean, mean
    return predictor, np.ones_like(predictor)


def fit_glm(
    family: str,
    columns: FloatArray,
    response: FloatArray | BoolArray,
    weights: FloatArray | None = None,
) -> GlmFit:
    """`columns` has shape (columns, people), and is orthonormal under the weights."""
    total = len(response) if weights is None else weights.sum()
    level = float(np.average(response, weights=weights)) if family == "poisson" else 1.0
    start = np.zeros(len(columns))
    if family == "poisson" and level > 0:
        start = np.log(level) * (columns.sum(axis=1) if weights is None else columns @ weights)
        start /= total
    coefficients = start
    llf, score, information = _derivatives(family, columns, response, weights, coefficients)
    for _ in range(100):
        ridge = 1e-15 * total * level * np.eye(len(score))
        step = np.linalg.solve(information + ridge, score).astype(float)
        if family == "gaussian":
            return GlmFit(step, information, llf + float(score @ step) / 2, True)
        if score @ step <= 1e-13 * total * level:
            escaping = np.linalg.norm(step) > 1e-4 and np.abs(step @ columns).max() > 0.1
            return GlmFit(coefficients + step, information, llf, True, step if escaping else None)
        for _ in range(40):
            trial = _derivatives(family, columns, response, weights, coefficients + step)
            if trial[0] >= llf - 1e-10 * abs(llf):
                break
            step = step / 2
        coefficients = coefficients + step
        llf, score, information = trial
    return GlmFit(coefficients, information, llf, False)


def _derivatives(
    family: str,
    columns: FloatArray,
    response: FloatArray | BoolArray,
    weights: FloatArray | None,
    coefficients: FloatArray,
) -> tuple[float, FloatArray, FloatArray]:
    count = len(columns)
    llf, score, information = 0.0, np.zeros(count), np.zeros((count, count))
    for part in chunks(len(response), min(count + 4, 32)):
        x, y = columns[:, part], response[part].astype(float, copy=False)
        predictor = coefficients @ x
        mean, slope = mean_and_slope(family, predictor)
        if family == "binomial":
            terms = y * predictor - np.maximum(predictor, 0) + np.log(np.maximum(mean, 1 - mean))
        else:
            terms = y * predictor - mean if family == "poisson" else -((y - mean) ** 2) / 2
        residual = y - mean
        if weights is not None:
            terms, residual, slope = (values * weights[part] for values in (terms, residual, slope))
        llf += float(terms.sum())
        score += x @ residual
        information += (x * slope) @ x.T
    return llf, score, information
