"""The chance of each cluster's 0/1 vector under a logistic model with a random intercept.

The intercept is sigma * z with z standard normal, so nothing is singular at sigma = 0. The
parameters are the coefficients, then sigma. Integrals are by adaptive Gauss-Hermite quadrature.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import BoolArray, FloatArray, in_parallel
from clusterfx.numerics.clusters import Batch, Clusters

NODE_COUNTS = (5, 9, 15, 25, 41, 67, 111, 181, 301, 501)


@dataclass(frozen=True)
class Integrals:
    """Each cluster's log probability, its gradient (clusters, parameters), the summed Hessian."""

    log_probability: FloatArray
    scores: FloatArray
    hessian: FloatArray


@functools.cache
def _rule(count: int) -> tuple[FloatArray, FloatArray]:
    """Nodes, and log weights that have the normal density taken back out."""
    nodes, weights = special.roots_hermitenorm(count)
    nodes, weights = nodes[weights > 1e-250], weights[weights > 1e-250]
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


def _exp(values: FloatArray) -> FloatArray:
    return np.exp(np.minimum(values, 340.0))  # so that a product of two is finite


class Likelihood:
    """Each person responds with chance `thinning * expit(x @ coefficients + sigma * z)`."""

    def __init__(
        self, clusters: Clusters, columns: FloatArray, response: BoolArray, thinning: float = 1.0
    ) -> None:
        self._blocks = [
            _Block(clusters, batch, columns, response, thinning)
            for batch in clusters.similar_batches(12_000)
        ]

    def integrate(self, parameters: FloatArray, nodes: int, *, moving: bool = False) -> Integrals:
        """With `moving`, the scores are those of the rule itself, whose nodes move with the
        parameters. They differ from the integral's when nodes are few, as for Laplace's one.
        """
        parts = in_parallel(lambda b: b.integrate(parameters, nodes, moving), self._blocks)
        return Integrals(
            np.concatenate([part.log_probability for part in parts]),
            np.concatenate([part.scores for part in parts]),
            np.sum([part.hessian for part in parts], axis=0),
        )

    def converged(self, parameters: FloatArray) -> tuple[Integrals, float]:
        """The integrals with as many nodes as they need, and the last change in their logs."""
        result, change = self.integrate(parameters, NODE_COUNTS[2]), np.inf
        for nodes in NODE_COUNTS[3:]:
            previous, result = result, self.integrate(parameters, nodes)
            change = float(np.abs(result.log_probability - previous.log_probability).max())
            if change < 1e-6:
                break
        return result, change


class _Block:
    """Clusters padded to one size, with odds of 0 for the padding."""

    def __init__(
        self,
        clusters: Clusters,
        batch: Batch,
        columns: FloatArray,
        response: BoolArray,
        thinning: float,
    ) -> None:
        self.x = clusters.pad(batch, columns)  # (clusters, people, columns)
        self.real = np.arange(batch.size) < clusters.sizes[batch.clusters, None]
        responded = clusters.pad(batch, response)
        self.count = responded.sum(axis=1)
        self.x_sum = (responded[:, None] @ self.x)[:, 0]
        self.constant = self.count * np.log(thinning)
        # 1 - r p = (1 + (1 - r) odds) / (1 + odds)
        self.declined = None if thinning == 1 else (1 - thinning) * (self.real - responded)
        self.mode = np.zeros(len(self.count))

    def find_mode(self, odds: FloatArray, sigma: float, tolerance: float) -> FloatArray:
        """Move `mode` to the integrand's peak, and return the peak's width."""
        ones = np.ones(odds.shape[1])
        for _ in range(200):
            shifted = odds * _exp(sigma * self.mode)[:, None]
            chance = shifted / (1 + shifted)
            expected, variance = chance @ ones, (chance * chance) @ -ones
            if self.declined is not None:
                shifted *= self.declined
                chance = shifted / (1 + shifted)
                expected, variance = expected - chance @ ones, variance + (chance * chance) @ ones
            curvature = 1 + sigma**2 * np.maximum(expected + variance, 0)
            step = (sigma * (self.count - expected) - self.mode) / curvature
            # Long steps are damped, as the logistic function is flat far from its centre.
            damped = np.log1p(np.abs(step * sigma)) / max(abs(sigma), 1e-300)
            self.mode = self.mode + (np.copysign(damped, step) if sigma else step)
            if (step**2 * curvature).max() < tolerance**2:
                break
        return curvature**-0.5

    def integrate(self, parameters: FloatArray, nodes: int, moving: bool) -> Integrals:
        slopes, sigma = parameters[:-1], float(parameters[-1])
        groups, size, count = self.x.shape
        flat = self.x.reshape(groups * size, count)
        odds = _exp(flat @ slopes).reshape(groups, size) * self.real
        width = self.find_mode(odds, sigma, 1e-10 if moving else 0.05)
        points, log_weights = _rule(nodes)
        z = self.mode[:, None] + width[:, None] * points  # (clusters, nodes)

        ones = np.ones(size)
        shifted = _exp(sigma * z)[:, :, None] * odds[:, None]  # (clusters, nodes, people)
        work = shifted + 1
        chance = shifted / work
        if self.declined is not None:
            shifted *= self.declined[:, None]
            chance -= shifted / (1 + shifted)
            work /= 1 + shifted
        log_terms = np.log(work, out=work).reshape(-1, size) @ -ones
        log_terms = (
            log_terms.reshape(z.shape) + log_weights + z * (sigma * self.count[:, None] - z / 2)
        )
        peak = log_terms.max(axis=1)
        posterior = np.exp(log_terms - peak[:, None])
        total = posterior.sum(axis=1)
        posterior /= total[:, None]
        log_probability = self.x_sum @ slopes + self.constant + peak + np.log(total * width)

        surplus = self.count[:, None] - (chance.reshape(-1, size) @ ones).reshape(z.shape)
        gradient = np.empty((*z.shape, count + 1))
        gradient[..., :-1] = self.x_sum[:, None] - chance @ self.x
        gradient[..., -1] = z * surplus
        scores = (posterior[:, None] @ gradient)[:, 0]
        if moving:
            scores += self._movement(odds, sigma, width, posterior * (sigma * surplus - z), points)
        if moving or self.declined is not None:  # neither has a use for the Hessian
            return Integrals(log_probability, scores, np.zeros(0))

        chance -= np.multiply(chance, chance, out=work)
        moments = np.stack([posterior, posterior * z, posterior * z * z], axis=1) @ chance
        gradient = gradient.reshape(-1, count + 1)
        hessian = (gradient * posterior.reshape(-1, 1)).T @ gradient - scores.T @ scores
        hessian[:-1, :-1] -= (flat.T * moments[:, 0].ravel()) @ flat
        hessian[-1, :-1] -= moments[:, 1].ravel() @ flat
        hessian[:-1, -1] = hessian[-1, :-1]
        hessian[-1, -1] -= moments[:, 2].sum()
        return Integrals(log_probability, scores, hessian)

    def _movement(
        self,
        odds: FloatArray,
        sigma: float,
        width: FloatArray,
        tilt: FloatArray,
        points: FloatArray,
    ) -> FloatArray:
        """What the rule's value gains as its centre and width follow the parameters."""
        shifted = odds * _exp(sigma * self.mode)[:, None]
        chance = shifted / (1 + shifted)
        variance = chance * (1 - chance)
        skew = variance * (1 - 2 * chance)

        def summed(values: FloatArray) -> FloatArray:
            return np.column_stack([(values[:, None] @ self.x)[:, 0], values.sum(1) * self.mode])

        centre = -sigma * summed(variance)
        centre[:, -1] += self.count - chance.sum(axis=1)
        centre *= width[:, None] ** 2
        curvature = sigma**2 * (summed(skew) + sigma * skew.sum(axis=1)[:, None] * centre)
        curvature[:, -1] += 2 * sigma * variance.sum(axis=1)
        stretch = -(width**3 * (tilt @ points) + width**2) / 2
        return tilt.sum(axis=1)[:, None] * centre + stretch[:, None] * curvature
