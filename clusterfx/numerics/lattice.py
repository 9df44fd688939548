"""Integrals over a normal random intercept, by the trapezoid rule on an evenly spaced lattice.

Unlike adaptive quadrature, one lattice serves every count of treated people at once. The rule's
error falls exponentially for integrands as smooth as these.
"""

import numpy as np

from clusterfx.numerics.arrays import CACHE, FloatArray, bounded_exp, chunks, sum_of_logs
from clusterfx.numerics.clusters import Batch, Clusters

REACH = 9.0  # standard deviations


def points_over(low: float, high: float, step: float) -> FloatArray:
    """The multiples of `step` that just cover a range."""
    return step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)


def shifted_rules(
    shifts: FloatArray, sigma: float, size: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Points b for the intercepts b = shift + sigma z; their weights and z, (shifts, points)."""
    if not sigma:
        weights = np.eye(len(shifts))
        return shifts, weights, np.zeros_like(weights)
    step = _spacing(size, sigma)
    reach = REACH * sigma
    around_each = [points_over(shift - reach, shift + reach, step) for shift in shifts]
    points = np.unique(np.concatenate(around_each))
    z = (points - shifts[:, None]) / sigma
    weights = np.exp(-(z**2) / 2) * step / (sigma * np.sqrt(2 * np.pi))
    return points, weights, z


def wide_rule(
    predictor: FloatArray, sigma: float, size: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Points b = sigma z that serve even the least likely count, their log weights, and z."""
    if not sigma:
        return np.zeros(1), np.zeros(1), np.zeros(1)
    # No count's integrand peaks further out than either of these.
    by_prior = sigma**2 * size
    by_likelihood = max(np.abs(predictor).max() + np.log(sigma**2 * size), 1.0)
    reach = min(by_prior, by_likelihood) + REACH * sigma
    step = _spacing(size, sigma)
    points = points_over(-reach, reach, step)
    z = points / sigma
    log_weights = np.log(step / (sigma * np.sqrt(2 * np.pi))) - z**2 / 2
    return points, log_weights, z


def _spacing(size: int, sigma: float) -> float:
    """Less than the least standard deviation that the intercept's posterior can have."""
    return min(0.5, 0.8 / np.sqrt(size / 4 + 1 / sigma**2))


def sums_at_points(
    clusters: Clusters, batch: Batch, predictor: FloatArray, columns: FloatArray, points: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Sums over each cluster of a batch of one size, with p_j = expit(η_j + b) at each point b.

    The first is Σ log(1 + exp(η_j + b)), (points, clusters). The second holds Σ p_j x_j and then
    Σ p_j, (points, clusters, columns + 1).
    """
    odds = bounded_exp(clusters.pad(batch, predictor))  # (clusters, people)
    x = np.concatenate([clusters.pad(batch, columns), np.ones((*odds.shape, 1))], axis=2)
    log_norm = np.empty((len(points), len(odds)))
    expected = np.empty((len(points), len(odds), x.shape[2]))
    for part in chunks(len(points), odds.size, CACHE // 2):  # two arrays share the cache
        shifted = odds[:, None] * bounded_exp(points[part])[:, None]  # (clusters, points, people)
        norm = 1 + shifted
        expected[part] = (np.divide(shifted, norm, out=shifted) @ x).swapaxes(0, 1)
        log_norm[part] = sum_of_logs(norm).T
    return log_norm, expected
