"""Generalized linear models with canonical links, by Newton's method on orthonormal columns."""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, chunks, expit

FAMILIES = ("gaussian", "binomial", "poisson")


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
        mean = np.exp(np.minimum(predictor, 300.0))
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
    total = len(response) if weights is None else weights.sum()
    level = float(np.average(response, weights=weights)) if family == "poisson" else 1.0
    coefficients = (
        _start(family, columns, response, weights, total, level) if start is None else start
    )
    data = (family, columns, response, weights)
    score, information = _derivatives(*data, coefficients)
    for _ in range(100):
        ridge = 1e-15 * total * level * np.eye(len(score))
        step = np.linalg.solve(information + ridge, score).astype(float)
        if family == "gaussian":
            return GlmFit(coefficients + step, information, True)
        if score @ step <= 1e-13 * total * level:
            escaping = np.linalg.norm(step) > 1e-4 and np.abs(step @ columns).max() > 0.1
            return GlmFit(coefficients + step, information, True, step if escaping else None)
        for _ in range(40):
            score, information = _derivatives(*data, coefficients + step)
            # By concavity a step climbs if it ends uphill. So does a short one of Newton's.
            if score @ step >= 0 or np.abs(step @ columns).max() < 1.5:
                break
            before, after = (log_likelihood(*data, coefficients + s) for s in (0 * step, step))
            if after >= before - 1e-10 * abs(before):
                break
            step = step / 2
        coefficients = coefficients + step
    return GlmFit(coefficients, information, False)


def _start(
    family: str,
    columns: FloatArray,
    response: FloatArray | BoolArray,
    weights: FloatArray | None,
    total: float,
    level: float,
) -> FloatArray:
    """A constant mean for Poisson's family. For the binomial, Newton's first step from 0."""
    if family == "gaussian" or level <= 0:
        return np.zeros(len(columns))
    working = 4.0 * response - 2 if family == "binomial" else np.full(len(response), np.log(level))
    return columns @ (working if weights is None else working * weights) / total


def log_likelihood(
    family: str,
    columns: FloatArray,
    response: FloatArray | BoolArray,
    weights: FloatArray | None,
    coefficients: FloatArray,
) -> float:
    """Of a binomial or Poisson model, without the terms that are free of the coefficients."""
    total = 0.0
    for part in chunks(len(response), 4):
        predictor = coefficients @ columns[:, part]
        if family == "binomial":
            cumulant = np.maximum(predictor, 0) + np.log(1 + np.exp(-np.abs(predictor)))
        else:
            cumulant = mean_and_slope(family, predictor)[0]
        terms = response[part] * predictor - cumulant
        total += float(terms.sum() if weights is None else terms @ weights[part])
    return total


def _derivatives(
    family: str,
    columns: FloatArray,
    response: FloatArray | BoolArray,
    weights: FloatArray | None,
    coefficients: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    count = len(columns)
    score, information = np.zeros(count), np.zeros((count, count))
    for part in chunks(len(response), min(2 * count + 4, 32)):
        x = columns[:, part]
        mean, slope = mean_and_slope(family, coefficients @ x)
        residual = response[part] - mean
        if weights is not None:
            residual, slope = residual * weights[part], slope * weights[part]
        score += x @ residual
        information += (x * slope) @ x.T
    return score, information
