"""How many are treated in a cluster, under a logistic model with a random intercept.

Given the intercept b, s are treated with chance

    P(s | b) = e_s(exp(η)) exp(s b) / Π_j (1 + exp(η_j + b)),

for e_s the elementary symmetric polynomial. An entry is a cluster and a count, and a state is a
size and a count.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from clusterfx.numerics import lattice
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, offsets, spans
from clusterfx.numerics.clusters import Batch, Clusters
from clusterfx.numerics.shifts import shifts_for_coverages
from clusterfx.numerics.symmetric import symmetric_sums

_LAW_BATCH_ROWS = 4_000
_CONSTANTS_BATCH_ROWS = 2_000
_LOG_OF_ZERO = -1e100

# Far from overflow, and from the subnormal numbers that slow the processor.
_LARGEST_POWER = 300
_LEAST_LOG_TERM = -500
_LEAST_LOG_CHANCE = -600


@dataclass(frozen=True)
class CountLaw:
    """`probability` has shape (shifts, entries).

    `gradient` (shifts, states, parameters) is summed over clusters of one size. Its parameters are
    the coefficients, sigma and the shift.

    If the clusters have steps, `along_steps` is each entry's derivative in the direction of its
    cluster's step, and `in_shift` that in the shift. Otherwise both are empty.
    """

    probability: FloatArray
    gradient: FloatArray
    along_steps: FloatArray
    in_shift: FloatArray

    @classmethod
    def zeros(
        cls, shifts: int, entries: int, states: int, coefficients: int, *, with_steps: bool
    ) -> "CountLaw":
        step_entries = entries if with_steps else 0
        return cls(
            probability=np.zeros((shifts, entries)),
            gradient=np.zeros((shifts, states, coefficients + 2)),
            along_steps=np.zeros((shifts, step_entries)),
            in_shift=np.zeros((shifts, step_entries)),
        )


@dataclass(frozen=True)
class _GivenIntercept:
    """A batch of clusters at some points b of the lattice, which every shift δ shares.

    With b = δ + σ z, the derivatives of log P(s | b) are s - Σ p_j in δ, z times that in σ, and
    E[Σ A_j x_j | s] - Σ p_j x_j in the coefficients. That first term is free of b, and is left out.
    """

    probability: FloatArray  # (points, clusters, counts)
    expected: FloatArray  # (points, clusters, columns + 1): Σ p_j x_j, and last Σ p_j
    weights: FloatArray  # (shifts, points), of the trapezoid rule
    z: FloatArray  # (shifts, points)

    def add_probability(self, total: FloatArray) -> None:
        total += self.weights @ self._by_entry(self.probability)

    def add_gradient(self, gradient: FloatArray) -> None:
        count = np.arange(self.probability.shape[2])
        expected = self.probability.swapaxes(1, 2) @ self.expected  # summed over the clusters
        in_intercept = count * self.probability.sum(axis=1) - expected[..., -1]
        gradient[..., :-2] -= np.tensordot(self.weights, expected[..., :-1], 1)
        gradient[..., -2] += (self.weights * self.z) @ in_intercept
        gradient[..., -1] += self.weights @ in_intercept

    def add_step_derivatives(
        self, along_steps: FloatArray, in_shift: FloatArray, steps: FloatArray
    ) -> None:
        count = np.arange(self.probability.shape[2])
        columns = self.expected.shape[2] - 1
        expected_step = (self.expected[..., :-1] * steps[:, :columns]).sum(axis=2)
        along_steps -= self.weights @ self._by_entry(self.probability * expected_step[..., None])
        in_intercept = self._by_entry(self.probability * (count - self.expected[..., -1:]))
        in_shift += self.weights @ in_intercept
        if steps.shape[1] > columns:
            sigma_steps = np.repeat(steps[:, -1], len(count))
            along_steps += (self.weights * self.z) @ in_intercept * sigma_steps

    @staticmethod
    def _by_entry(values: FloatArray) -> FloatArray:
        return values.reshape(len(values), -1)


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
        sizes, size_codes = np.unique(clusters.sizes, return_inverse=True)
        self.state_sizes = np.repeat(sizes, sizes + 1)
        self.state_counts = spans(np.zeros_like(sizes), sizes + 1)
        self.state_starts = offsets(sizes + 1)[size_codes]  # for each cluster, its size's

    def shift_for(self, coverages: FloatArray) -> FloatArray:
        """The shifts of the intercept at which the mean cluster coverage takes these values."""
        weights = 1 / (len(self.clusters) * self.clusters.sizes)[self.clusters.codes]
        return shifts_for_coverages(self.predictor, weights, self.sigma, coverages)

    def law(self, shifts: FloatArray, steps: FloatArray | None = None) -> CountLaw:
        """`steps` (clusters, parameters) are in the coefficients, and in sigma if it is not 0."""
        law = CountLaw.zeros(
            len(shifts),
            self.entry_starts[-1],
            len(self.state_sizes),
            len(self.columns),
            with_steps=steps is not None,
        )
        for batch in self.clusters.equal_batches(_LAW_BATCH_ROWS):
            part = self._batch_law(batch, shifts, None if steps is None else steps[batch.clusters])
            first_state = self.state_starts[batch.clusters.start]
            law.gradient[:, first_state : first_state + batch.size + 1] += part.gradient
            entries = self._entries(batch)
            law.probability[:, entries] = part.probability
            law.along_steps[:, entries] = part.along_steps
            law.in_shift[:, entries] = part.in_shift
        return law

    def _entries(self, batch: Batch) -> slice:
        starts = self.entry_starts
        return slice(starts[batch.clusters.start], starts[batch.clusters.stop])

    def _batch_law(self, batch: Batch, shifts: FloatArray, steps: FloatArray | None) -> CountLaw:
        points, weights, z = lattice.shifted_rules(shifts, self.sigma, batch.size)
        log_norm, expected = lattice.sums_at_points(
            self.clusters, batch, self.predictor, self.columns, points
        )
        count = np.arange(batch.size + 1)
        log_total = self.sums.log_total[self._entries(batch)].reshape(-1, len(count))
        law = CountLaw.zeros(
            len(shifts), log_total.size, len(count), len(self.columns), with_steps=steps is not None
        )
        for part in chunks(len(points), log_total.size):
            logs = log_total + np.outer(points[part], count)[:, None] - log_norm[part, :, None]
            given = _GivenIntercept(
                np.exp(logs, out=logs), expected[part], weights[:, part], z[:, part]
            )
            given.add_probability(law.probability)
            given.add_gradient(law.gradient)
            if steps is not None:
                given.add_step_derivatives(law.along_steps, law.in_shift, steps)

        # The derivatives' term in E[Σ A_j x_j | s], which is (clusters, counts, columns).
        means = self.sums.mean[self._entries(batch)].reshape(*log_total.shape, len(self.columns))
        by_count = law.probability.reshape(-1, *log_total.shape).transpose(2, 0, 1)
        law.gradient[..., :-2] += (by_count @ means.swapaxes(0, 1)).swapaxes(0, 1)
        if steps is not None:
            mean_step = means @ steps[:, : len(self.columns), None]
            law.along_steps[:] += law.probability * mean_step.ravel()
        return law


def vector_constants(
    clusters: Clusters, columns: FloatArray, predictor: FloatArray, sigma: float
) -> tuple[FloatArray, FloatArray]:
    """log I(s), where a vector `a` with s ones has probability exp(a @ predictor) * I(s).

        I(s) = ∫ exp(s b) / Π_j (1 + exp(η_j + b)) dΦ(b)

    Also its gradient (entries, coefficients and sigma). Both are accurate in the far tails.
    """
    parts = [
        _batch_constants(clusters, batch, columns, predictor, sigma)
        for batch in clusters.equal_batches(_CONSTANTS_BATCH_ROWS)
    ]
    logs, gradients = zip(*parts)
    return np.concatenate(logs), np.concatenate(gradients)


def _batch_constants(
    clusters: Clusters, batch: Batch, columns: FloatArray, predictor: FloatArray, sigma: float
) -> tuple[FloatArray, FloatArray]:
    """The log integrand's derivatives are -Σ p_j x_j, and in sigma z s - z Σ p_j."""
    points, log_weights, z = lattice.wide_rule(predictor[batch.rows], sigma, batch.size)
    log_norm, expected = lattice.sums_at_points(clusters, batch, predictor, columns, points)
    expected[..., -1] *= z[:, None]
    log_terms = (log_weights[:, None] - log_norm).T  # (clusters, points), at s = 0
    # The derivatives less z s, and then 1 for I itself: (clusters, points, moments).
    moments = np.concatenate([-expected, np.ones_like(log_norm)[..., None]], axis=2).swapaxes(0, 1)

    count = np.arange(batch.size + 1)
    logs = np.empty((len(log_terms), len(count)))
    gradient = np.empty((*logs.shape, len(columns) + 1))
    # exp(s b) is split at a nearby count, so that neither factor overflows.
    for part in chunks(len(count), int(np.abs(points).max()) + 1, _LARGEST_POWER):
        centre = (part.start + part.stop - 1) / 2
        terms = log_terms + centre * points
        peak = terms.max(axis=1, keepdims=True)
        terms = np.exp(np.maximum(terms - peak, _LEAST_LOG_TERM))
        powers = np.exp(np.outer(count[part] - centre, points))
        sums = powers @ (terms[..., None] * moments)  # (clusters, counts, moments)
        integral = sums[..., -1]
        logs[:, part] = peak + np.log(integral)
        gradient[:, part] = sums[..., :-1] / integral[..., None]
        gradient[:, part, -1] += count[part] * ((terms * z) @ powers.T) / integral
    return logs.ravel(), gradient.reshape(logs.size, -1)


def log_choose(size: FloatArray, count: FloatArray) -> FloatArray:
    return (
        special.gammaln(size + 1) - special.gammaln(count + 1) - special.gammaln(size - count + 1)
    )


def binomial_law(alphas: FloatArray, trials: int | IntArray, count: IntArray) -> FloatArray:
    """The chance of each count, shape (alphas, items)."""
    log_factorial = special.gammaln(np.arange(np.max(trials) + 1.0) + 1)
    others = trials - count
    logs = log_bernoulli(alphas, count, others)
    logs += log_factorial[trials] - log_factorial[count] - log_factorial[others]
    return np.exp(logs, out=np.zeros(logs.shape), where=logs > _LEAST_LOG_CHANCE)


def log_bernoulli(alphas: FloatArray, ones: ArrayLike, zeros: ArrayLike) -> FloatArray:
    """log(alpha^ones (1 - alpha)^zeros), shape (alphas, items), with 0^0 = 1.

    The log of 0 is a huge negative number. A negative power of 0 must be masked by the caller.
    """
    chances = np.column_stack([alphas, 1 - alphas])
    logs = np.log(chances, out=np.full(chances.shape, _LOG_OF_ZERO), where=chances > 0)
    return logs @ np.array([ones, zeros], dtype=float)
