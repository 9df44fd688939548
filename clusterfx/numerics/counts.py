"""How many are treated in a cluster, under a logistic model with a random intercept.

These integrals are needed for every count at once, so they use the trapezoid rule on an evenly
spaced lattice of intercepts. Its error falls exponentially for integrands as smooth as these.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import (
    CACHE,
    FloatArray,
    IntArray,
    chunks,
    expit,
    offsets,
    spans,
    sum_of_logs,
)
from clusterfx.numerics.clusters import Batch, Clusters
from clusterfx.numerics.symmetric import symmetric_sums

_REACH = 9.0  # standard deviations


@dataclass(frozen=True)
class CountLaw:
    """`probability` has shape (shifts, entries), an entry being a cluster and a count.

    `gradient` (shifts, states, parameters) is summed over clusters of one size, a state being a
    size and a count. Its parameters are the coefficients, sigma and the shift.

    If the clusters have steps, `along_steps` is each entry's derivative in the direction of its
    cluster's step, and `in_shift` that in the shift. Otherwise both are empty.
    """

    probability: FloatArray
    gradient: FloatArray
    along_steps: FloatArray
    in_shift: FloatArray


class Counts:
    """The law of each cluster's count when the model's intercept is shifted."""

    def __init__(
        self, clusters: Clusters, columns: FloatArray, predictor: FloatArray, sigma: float
    ) -> None:
        self.clusters = clusters
        self.columns = columns
        self.predictor = predictor
        self.sigma = sigma
        self.sums = symmetric_sums(clusters, predictor, columns)
        self.entry_starts = offsets(clusters.sizes + 1)
        sizes, kind = np.unique(clusters.sizes, return_inverse=True)
        self.state_sizes = np.repeat(sizes, sizes + 1)
        self.state_counts = spans(np.zeros_like(sizes), sizes + 1)
        self.state_starts = offsets(sizes + 1)[kind]

    def shift_for(self, coverages: FloatArray) -> FloatArray:
        """The shifts of the intercept at which the mean cluster coverage takes these values."""
        weights = 1 / (len(self.clusters) * self.clusters.sizes)[self.clusters.codes]
        grid, mass = _condense(self.predictor, weights)
        z = _lattice(-_REACH, _REACH, 0.5 / max(self.sigma, 1)) if self.sigma else np.zeros(1)
        density = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
        points, mass = np.add.outer(grid, self.sigma * z).ravel(), np.outer(mass, density).ravel()
        return np.array([_solve_shift(points, mass, coverage) for coverage in coverages])

    def law(self, shifts: FloatArray, steps: FloatArray | None = None) -> CountLaw:
        """`steps` (clusters, parameters) are in the coefficients, and in sigma if it is not 0."""
        gradient = np.zeros((len(shifts), len(self.state_sizes), len(self.columns) + 2))
        probability = np.empty((len(shifts), self.entry_starts[-1]))
        along, in_shift = np.empty((2, len(shifts), 0 if steps is None else self.entry_starts[-1]))
        for batch in self.clusters.equal_batches(4_000):
            part = self._batch_law(batch, shifts, None if steps is None else steps[batch.clusters])
            start = self.state_starts[batch.clusters.start]
            gradient[:, start : start + batch.size + 1] += part.gradient
            entries = slice(*self.entry_starts[[batch.clusters.start, batch.clusters.stop]])
            probability[:, entries] = part.probability
            along[:, entries], in_shift[:, entries] = part.along_steps, part.in_shift
        return CountLaw(probability, gradient, along, in_shift)

    def _batch_law(self, batch: Batch, shifts: FloatArray, steps: FloatArray | None) -> CountLaw:
        if self.sigma:
            step, reach = _spacing(batch.size, self.sigma), _REACH * self.sigma
            points = np.unique(
                np.concatenate([_lattice(s - reach, s + reach, step) for s in shifts])
            )
            z = (points - shifts[:, None]) / self.sigma
            density = np.exp(-(z**2) / 2) * step / (self.sigma * np.sqrt(2 * np.pi))
        else:
            points, density = shifts, np.eye(len(shifts))
            z = np.zeros_like(density)
        entries = slice(*self.entry_starts[[batch.clusters.start, batch.clusters.stop]])
        count = np.arange(batch.size + 1)
        log_total = self.sums.log_total[entries].reshape(-1, len(count))
        log_norm, expected = _at_points(self.clusters, batch, self.predictor, self.columns, points)
        probability = np.zeros((len(shifts), log_total.size))
        gradient = np.zeros((len(shifts), len(count), len(self.columns) + 2))
        along, in_shift = np.zeros((2, len(shifts), 0 if steps is None else log_total.size))
        for part in chunks(len(points), log_total.size):
            # The law given the intercept, which every shift shares: (points, clusters, counts).
            given = log_total + np.outer(points[part], count)[:, None] - log_norm[part, :, None]
            given = np.exp(given, out=given)
            probability += density[:, part] @ given.reshape(len(given), -1)
            weighted = given.swapaxes(1, 2) @ expected[part]
            surplus = count * given.sum(axis=1) - weighted[..., -1]
            gradient[..., :-2] -= np.tensordot(density[:, part], weighted[..., :-1], 1)
            gradient[..., -2] += (density * z)[:, part] @ surplus
            gradient[..., -1] += density[:, part] @ surplus
            if steps is not None:
                moved = (expected[part, :, :-1] * steps[:, : len(self.columns)]).sum(axis=2)
                along -= density[:, part] @ (given * moved[..., None]).reshape(len(given), -1)
                own = (given * (count - expected[part, :, -1:])).reshape(len(given), -1)
                in_shift += density[:, part] @ own
                if self.sigma:
                    along += (density * z)[:, part] @ own * np.repeat(steps[:, -1], len(count))
        means = self.sums.mean[entries].reshape(*log_total.shape, len(self.columns))
        by_count = probability.reshape(-1, *log_total.shape).transpose(2, 0, 1)
        gradient[..., :-2] += (by_count @ means.swapaxes(0, 1)).swapaxes(0, 1)
        if steps is not None:
            along += probability * (means @ steps[:, : len(self.columns), None]).ravel()
        return CountLaw(probability, gradient, along, in_shift)


def vector_constants(
    clusters: Clusters, columns: FloatArray, predictor: FloatArray, sigma: float
) -> tuple[FloatArray, FloatArray]:
    """log I(s), where a vector `a` with s ones has probability exp(a @ predictor) * I(s).

    Also its gradient (entries, coefficients and sigma). Both are accurate in the far tails.
    """

    def work(batch: Batch) -> tuple[FloatArray, FloatArray]:
        points, log_density, z = np.zeros(1), np.zeros(1), np.zeros(1)
        if sigma:
            # No count's integrand peaks further out than this.
            extreme = np.abs(predictor[batch.rows]).max() + np.log(sigma**2 * batch.size)
            reach = min(sigma**2 * batch.size, max(extreme, 1.0)) + _REACH * sigma
            step = _spacing(batch.size, sigma)
            points = _lattice(-reach, reach, step)
            z = points / sigma
            log_density = np.log(step / (sigma * np.sqrt(2 * np.pi))) - z**2 / 2
        log_norm, expected = _at_points(clusters, batch, predictor, columns, points)
        expected[..., -1] *= z[:, None]
        base = (log_density[:, None] - log_norm).T
        count = np.arange(batch.size + 1)
        logs = np.empty((len(base), len(count)))
        gradient = np.empty((*logs.shape, len(columns) + 1))
        moments = np.concatenate([-expected, np.ones_like(log_norm)[..., None]], 2).swapaxes(0, 1)
        # exp(s b) is split at a nearby count, so that neither factor overflows.
        for part in chunks(len(count), int(np.abs(points).max()) + 1, 300):
            centre = (part.start + part.stop - 1) / 2
            terms = base + centre * points
            peak = terms.max(axis=1, keepdims=True)
            terms = np.exp(np.maximum(terms - peak, -500))
            powers = np.exp(np.outer(count[part] - centre, points))
            sums = powers @ (terms[..., None] * moments)  # (clusters, counts, moments)
            logs[:, part] = peak + np.log(sums[..., -1])
            gradient[:, part] = sums[..., :-1] / sums[..., -1:]
            gradient[:, part, -1] += count[part] * ((terms * z) @ powers.T) / sums[..., -1]
        return logs.ravel(), gradient.reshape(logs.size, -1)

    parts = [work(batch) for batch in clusters.equal_batches(2_000)]
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def log_choose(size: FloatArray, count: FloatArray) -> FloatArray:
    return (
        special.gammaln(size + 1) - special.gammaln(count + 1) - special.gammaln(size - count + 1)
    )


def binomial_law(alphas: FloatArray, trials: int | IntArray, count: IntArray) -> FloatArray:
    """The chance of each count, shape (alphas, items)."""
    factorials = special.gammaln(np.arange(np.max(trials) + 1.0) + 1)
    others = trials - count
    logs = log_bernoulli(alphas, count, others)
    logs += factorials[trials] - factorials[count] - factorials[others]
    return np.exp(logs, out=np.zeros(logs.shape), where=logs > -600)


def log_bernoulli(alphas: FloatArray, ones: Any, zeros: Any) -> FloatArray:
    """log(alpha^ones (1 - alpha)^zeros), shape (alphas, items), with 0^0 = 1.

    The log of 0 is a huge negative number. A negative power of 0 must be masked by the caller.
    """
    chances = np.column_stack([alphas, 1 - alphas])
    logs = np.log(chances, out=np.full(chances.shape, -1e100), where=chances > 0)
    return logs @ np.array([ones, zeros], dtype=float)


def _spacing(size: int, sigma: float) -> float:
    return min(0.5, 0.8 / np.sqrt(size / 4 + 1 / sigma**2))


def _lattice(low: float, high: float, step: float) -> FloatArray:
    return step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)


def _at_points(
    clusters: Clusters, batch: Batch, predictor: FloatArray, columns: FloatArray, points: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """At each intercept, each cluster's sum of log(1 + odds), and of chance * (columns, 1)."""
    odds = np.exp(np.minimum(clusters.pad(batch, predictor), 340))
    x = np.concatenate([clusters.pad(batch, columns), np.ones((*odds.shape, 1))], axis=2)
    log_norm = np.empty((len(points), len(odds)))
    expected = np.empty((len(points), len(odds), x.shape[2]))
    for part in chunks(len(points), odds.size, CACHE // 2):
        shifted = odds[:, None] * np.exp(np.minimum(points[part], 340))[:, None]
        norm = 1 + shifted
        expected[part] = (np.divide(shifted, norm, out=shifted) @ x).swapaxes(0, 1)
        log_norm[part] = sum_of_logs(norm).T
    return log_norm, expected


def _condense(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A few grid points and masses that give any smooth function the same weighted sum."""
    step = 0.01  # cubic interpolation then errs by less than 1e-10
    cell = np.floor(values / step)
    t, low = values / step - cell, cell.min() - 1
    cell = (cell - low).astype(int)
    shares = (
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    )
    length = cell.max() + 3
    mass = np.sum([np.bincount(cell + i - 1, weights * s, length) for i, s in enumerate(shares)], 0)
    used = np.flatnonzero(mass)
    return (used + low) * step, mass[used]


def _solve_shift(points: FloatArray, mass: FloatArray, coverage: float) -> float:
    if coverage > 0.5:  # by symmetry, to keep the digits of 1 - coverage
        return -_solve_shift(-points, mass, 1 - coverage)
    shift = special.logit(coverage) - points @ mass
    for _ in range(200):
        chance = expit(points + shift)
        mean, slope = chance @ mass, (chance - chance * chance) @ mass
        step = (special.logit(coverage) - special.logit(mean)) * mean * (1 - mean) / slope
        shift += np.copysign(np.log1p(abs(step)), step)
        if abs(step) < 1e-10:
            return float(shift)
    raise ClusterfxError(f"No intercept was found that gives the coverage alpha={coverage:g}.")
