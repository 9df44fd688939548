"""The chance of each cluster's 0/1 vector under a logistic model with a random intercept.

The intercept is sigma * z with z standard normal, so nothing is singular at sigma = 0. The
parameters are the coefficients, then sigma. Integrals are by adaptive Gauss-Hermite quadrature.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import BoolArray, FloatArray, Scratch, sum_of_logs
from clusterfx.numerics.clusters import Batch, Clusters
from clusterfx.numerics.threads import batch_rows, each

NODE_COUNTS = (5, 11, 19, 31, 51, 85, 141, 251, 451)


@dataclass(frozen=True)
class Integrals:
    """Each cluster's log probability, its gradient (clusters, parameters), the summed Hessian."""

    log_probability: FloatArray
    scores: FloatArray
    hessian: FloatArray
    nodes: int = 0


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
        self._rows = len(response)
        batches = clusters.similar_batches(batch_rows(self._rows))
        self._blocks = each(
            lambda batch: _Block(clusters, batch, columns, response, thinning), batches, self._rows
        )
        self._scratch = Scratch()

    def integrate(self, parameters: FloatArray, nodes: int, *, moving: bool = False) -> Integrals:
        """With `moving`, the scores are those of the rule itself, whose nodes move with the
        parameters. They differ from the integral's when nodes are few, as for Laplace's one.
        """
        parts = each(
            lambda block: block.integrate(parameters, nodes, moving, self._scratch),
            self._blocks,
            self._rows,
        )
        return Integrals(
            np.concatenate([part.log_probability for part in parts]),
            np.concatenate([part.scores for part in parts]),
            np.sum([part.hessian for part in parts], axis=0),
            nodes,
        )

    def information(self, parameters: FloatArray, nodes: int) -> FloatArray:
        """Minus each cluster's own Hessian: (clusters, parameters, parameters)."""

        def work(block: _Block) -> FloatArray:
            return -block.integrate(parameters, nodes, False, self._scratch, apart=True).hessian

        return np.concatenate(each(work, self._blocks, self._rows))

    def converged(self, parameters: FloatArray) -> tuple[Integrals, float]:
        """The integrals with as many nodes as they need, and the last change in their logs."""
        result, change = self.integrate(parameters, NODE_COUNTS[1]), np.inf
        for nodes in NODE_COUNTS[2:]:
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
        self.real = np.arange(batch.size) < clusters.sizes[batch.clusters, None]
        self.x = np.ones((*self.real.shape, len(columns) + 1))  # the last column is for sums
        self.x[..., :-1] = clusters.pad(batch, columns)
        responded = clusters.pad(batch, response)
        self.count = responded.sum(axis=1)
        self.x_sum = (responded[:, None] @ self.x)[:, 0, :-1]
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

    def integrate(
        self,
        parameters: FloatArray,
        nodes: int,
        moving: bool,
        scratch: Scratch,
        *,
        apart: bool = False,
    ) -> Integrals:
        """With `apart`, the clusters' Hessians are not summed."""
        slopes, sigma = parameters[:-1], float(parameters[-1])
        groups, size, count = self.x.shape
        flat = self.x.reshape(groups * size, count)
        odds = _exp(flat @ np.append(slopes, 0)).reshape(groups, size) * self.real
        width = self.find_mode(odds, sigma, 1e-10 if moving else 0.05)
        points, log_weights = _rule(nodes)
        z = self.mode[:, None] + width[:, None] * points  # (clusters, nodes)

        # The two large arrays, (clusters, nodes, people), are all the time that a fit takes.
        work, chance = scratch.arrays(2, (*z.shape, size))
        factors = np.ones((*z.shape, 2))
        factors[..., 0] = _exp(sigma * z)
        np.matmul(factors, np.stack([odds, np.ones_like(odds)], axis=1), out=work)  # 1 + odds
        np.subtract(1, np.divide(1, work, out=chance), out=chance)
        if self.declined is not None:
            thinned = factors @ np.stack([odds * self.declined, np.ones_like(odds)], axis=1)
            work /= thinned
            chance += np.divide(1, thinned, out=thinned)
            chance -= 1
        log_terms = log_weights + z * (sigma * self.count[:, None] - z / 2) - sum_of_logs(work)
        peak = log_terms.max(axis=1)
        posterior = np.exp(log_terms - peak[:, None])
        total = posterior.sum(axis=1)
        posterior /= total[:, None]
        log_probability = self.x_sum @ slopes + self.constant + peak + np.log(total * width)

        # At each node, the gradient is a constant less `expected`.
        expected = chance @ self.x
        surplus = self.count[:, None] - expected[..., -1]
        expected[..., -1] = -z * surplus
        mean = (posterior[:, None] @ expected)[:, 0]
        scores = -mean
        scores[:, :-1] += self.x_sum
        if moving:
            scores += self._movement(odds, sigma, width, posterior * (sigma * surplus - z), points)
        if moving or self.declined is not None:  # neither has a use for the Hessian
            return Integrals(log_probability, scores, np.zeros(0))

        chance -= np.multiply(chance, chance, out=work)
        moments = np.array([posterior, posterior * z, posterior * z * z]).swapaxes(0, 1) @ chance
        if apart:
            information = (self.x.swapaxes(1, 2) * moments[:, :1]) @ self.x
            information[:, -1] = information[..., -1] = (moments[:, 1:2] @ self.x)[:, 0]
            information[:, -1, -1] = moments[:, 2].sum(axis=1)
            expected -= mean[:, None]
            spread = (expected.swapaxes(1, 2) * posterior[:, None]) @ expected
            return Integrals(log_probability, scores, spread - information)
        expected = np.ascontiguousarray(expected.reshape(-1, count).T)
        # np.dot frees the lock for other threads, which @ does not if its result is small.
        information = np.dot(np.multiply(flat.T, moments[:, 0].ravel(), order="C"), flat)
        information[-1] = information[:, -1] = np.dot(moments[:, 1].ravel(), flat)
        information[-1, -1] = moments[:, 2].sum()
        spread = np.dot(expected * posterior.ravel(), expected.T) - mean.T @ mean
        return Integrals(log_probability, scores, spread - information)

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
            sums = (values[:, None] @ self.x)[:, 0]
            sums[:, -1] *= self.mode
            return sums

        centre = -sigma * summed(variance)
        centre[:, -1] += self.count - chance.sum(axis=1)
        centre *= width[:, None] ** 2
        curvature = sigma**2 * (summed(skew) + sigma * skew.sum(axis=1)[:, None] * centre)
        curvature[:, -1] += 2 * sigma * variance.sum(axis=1)
        stretch = -(width**3 * (tilt @ points) + width**2) / 2
        return tilt.sum(axis=1)[:, None] * centre + stretch[:, None] * curvature
