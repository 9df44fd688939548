"""Adaptive Gauss-Hermite quadrature of the random-intercept likelihood, for one batch of clusters.

A cluster with s responses A_j and odds o_j = exp(x_j β) has probability ∫ exp(h(z)) dz / √(2π):

    h(z) = Σ A_j x_j β + s σ z - Σ log(1 + o_j exp(σ z)) - z² / 2

The nodes are centred at the mode of h, and spread by its width there, 1 / √(-h''). The nodes'
shares of the integral are the posterior of z. Under it, the score is E[∂h] and the Hessian is
Var[∂h] + E[∂²h] (Louis's identity).
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import BoolArray, FloatArray, Scratch, bounded_exp, sum_of_logs
from clusterfx.numerics.clusters import Batch, Clusters

_MOST_STEPS = 200

# How near the mode the nodes are centred, in widths. Only a rule's own scores need it exactly.
_ROUGH_MODE = 0.05
_EXACT_MODE = 1e-10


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
    used = weights > 1e-250
    nodes = nodes[used]
    weights = weights[used]
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


class BatchQuadrature:
    """Clusters padded to one size, with odds of 0 for the padding.

    With a thinning r, someone who doesn't respond has chance (1 + (1 - r) odds) / (1 + odds). So h
    gains s log r, and for each of them a term like the others', with (1 - r) odds and a plus sign.
    """

    def __init__(
        self,
        clusters: Clusters,
        batch: Batch,
        columns: FloatArray,
        response: BoolArray,
        thinning: float,
    ) -> None:
        self.is_person = clusters.is_person(batch)
        # Sigma's column is 1s, so that one product gives sums too.
        padded = np.concatenate([clusters.pad_columns(batch, columns), self.is_person[None]])
        self.columns = padded.reshape(len(padded), -1)  # (parameters, clusters * people)
        self.x = padded.transpose(1, 2, 0)  # the same memory, as (clusters, people, parameters)
        responded = clusters.pad(batch, response)
        self.count = responded.sum(axis=1)  # s
        self.x_sum = (responded[:, None] @ self.x)[:, 0, :-1]  # Σ A_j x_j
        self.log_thinning = self.count * np.log(thinning)
        self.declined = None if thinning == 1 else (1 - thinning) * (self.is_person - responded)
        self.mode = np.zeros(len(self.count))  # each search starts from the last one's

    def integrate(
        self,
        parameters: FloatArray,
        nodes: int,
        scratch: Scratch,
        *,
        moving: bool = False,
        by_cluster: bool = False,
    ) -> Integrals:
        """`moving` is as in `Likelihood.integrate`. `by_cluster` leaves the Hessians unsummed."""
        coefficients = parameters[:-1]
        sigma = float(parameters[-1])
        odds = self._odds(coefficients)
        width = self._find_mode(odds, sigma, _EXACT_MODE if moving else _ROUGH_MODE)
        points, log_weights = _rule(nodes)
        z = self.mode[:, None] + width[:, None] * points  # (clusters, nodes)

        # These two, (clusters, nodes, people), are all the time that a fit takes. So they are
        # never allocated afresh, and every operation on them is in place.
        norm, chance = scratch.arrays(2, (*z.shape, odds.shape[1]))
        self._fill_at_nodes(norm, chance, odds, sigma * z)
        log_terms = log_weights + z * (sigma * self.count[:, None] - z / 2) - sum_of_logs(norm)
        peak = log_terms.max(axis=1)
        posterior = np.exp(log_terms - peak[:, None])
        total = posterior.sum(axis=1)
        posterior /= total[:, None]
        free_of_z = self.x_sum @ coefficients + self.log_thinning
        log_probability = free_of_z + peak + np.log(total * width)

        # At each node, ∂h is (Σ A_j x_j, 0) less `expected`: (clusters, nodes, parameters).
        expected = chance @ self.x
        residual = self.count[:, None] - expected[..., -1]  # s - Σ p_j
        expected[..., -1] = -z * residual
        mean_expected = (posterior[:, None] @ expected)[:, 0]
        scores = -mean_expected
        scores[:, :-1] += self.x_sum
        if moving:
            weighted_slopes = posterior * (sigma * residual - z)
            scores += self._scores_of_movement(odds, sigma, width, weighted_slopes, points)
        if moving or self.declined is not None:  # neither has a use for the Hessian
            return Integrals(log_probability, scores, hessian=np.zeros(0))

        # The posterior means of p (1 - p) times 1, z and z²: (clusters, 3, people).
        variance = np.subtract(chance, np.multiply(chance, chance, out=norm), out=chance)
        moments = np.array([posterior, posterior * z, posterior * z * z]).swapaxes(0, 1) @ variance
        if by_cluster:
            hessian = self._cluster_hessians(moments, posterior, expected, mean_expected)
        else:
            # Rebinding frees the first layout before the sums make temporaries of their own.
            expected = np.ascontiguousarray(expected.reshape(-1, len(parameters)).T)
            hessian = self._summed_hessian(moments, posterior, expected, mean_expected)
        return Integrals(log_probability, scores, hessian)

    def _odds(self, coefficients: FloatArray) -> FloatArray:
        """At z = 0: (clusters, people)."""
        odds = bounded_exp(coefficients @ self.columns[:-1])
        return odds.reshape(self.is_person.shape) * self.is_person

    def _find_mode(self, odds: FloatArray, sigma: float, tolerance: float) -> FloatArray:
        """Move `mode` to the peak of h by Newton's method, and return the peak's width.

        h' = σ (s - Σ p) - z, and -h'' = 1 + σ² (Σ p - Σ p²).
        """
        ones = np.ones(odds.shape[1])  # a product is faster than a sum along a short axis
        for _ in range(_MOST_STEPS):
            shifted = odds * bounded_exp(sigma * self.mode)[:, None]
            chance = shifted / (1 + shifted)
            expected = chance @ ones
            squares = (chance * chance) @ ones
            if self.declined is not None:
                shifted *= self.declined
                chance = shifted / (1 + shifted)
                expected -= chance @ ones
                squares -= (chance * chance) @ ones
            curvature = 1 + sigma**2 * np.maximum(expected - squares, 0)
            step = (sigma * (self.count - expected) - self.mode) / curvature
            # Long steps are damped, as the logistic function is flat far from its centre.
            damped = np.log1p(np.abs(step * sigma)) / max(abs(sigma), 1e-300)
            self.mode = self.mode + (np.copysign(damped, step) if sigma else step)
            if (step**2 * curvature).max() < tolerance**2:
                break
        return curvature**-0.5

    def _fill_at_nodes(
        self, norm: FloatArray, chance: FloatArray, odds: FloatArray, intercepts: FloatArray
    ) -> None:
        """For each person at each node, write 1 + odds to `norm`, and p to `chance`."""
        factors = bounded_exp(intercepts)
        np.einsum("cn,cp->cnp", factors, odds, out=norm)
        norm += 1
        np.divide(1, norm, out=chance)
        np.subtract(1, chance, out=chance)
        if self.declined is not None:
            thinned = 1 + factors[..., None] * (odds * self.declined)[:, None]
            norm /= thinned
            chance += np.divide(1, thinned, out=thinned)
            chance -= 1

    def _cluster_hessians(
        self, moments: FloatArray, posterior: FloatArray, expected: FloatArray, mean: FloatArray
    ) -> FloatArray:
        """Var[∂h] - E[Σ p (1 - p) (x, z)(x, z)ᵀ] for each cluster. `expected` is overwritten."""
        information = (self.x.swapaxes(1, 2) * moments[:, :1]) @ self.x
        information[:, -1] = information[..., -1] = (moments[:, 1:2] @ self.x)[:, 0]
        information[:, -1, -1] = moments[:, 2].sum(axis=1)
        expected -= mean[:, None]
        score_variance = (expected.swapaxes(1, 2) * posterior[:, None]) @ expected
        return score_variance - information

    def _summed_hessian(
        self, moments: FloatArray, posterior: FloatArray, expected: FloatArray, mean: FloatArray
    ) -> FloatArray:
        """The sum of `_cluster_hessians`. Here `expected` is (parameters, clusters * nodes)."""
        x = self.columns
        # np.dot frees the lock for other threads, which @ does not if its result is small.
        information = np.dot(x * moments[:, 0].ravel(), x.T)
        information[-1] = information[:, -1] = np.dot(x, moments[:, 1].ravel())
        information[-1, -1] = moments[:, 2].sum()
        score_variance = np.dot(expected * posterior.ravel(), expected.T) - mean.T @ mean
        return score_variance - information

    def _scores_of_movement(
        self,
        odds: FloatArray,
        sigma: float,
        width: FloatArray,
        weighted_slopes: FloatArray,
        points: FloatArray,
    ) -> FloatArray:
        """What the scores gain as the nodes z = mode + width * points follow the parameters.

        That is E[h'] ∂mode + (E[h' points] + 1 / width) ∂width. With c = -h'' at the mode,
        ∂mode = width² ∂h' and ∂width = -width³ ∂c / 2. `weighted_slopes` is the posterior times h'.
        """
        shifted = odds * bounded_exp(sigma * self.mode)[:, None]
        chance = shifted / (1 + shifted)
        variance = chance * (1 - chance)
        skew = variance * (1 - 2 * chance)

        def times_predictor_gradient(values: FloatArray) -> FloatArray:
            """Σ_j values_j (x_j, mode)."""
            sums = (values[:, None] @ self.x)[:, 0]
            sums[:, -1] *= self.mode
            return sums

        mode_gradient = -sigma * times_predictor_gradient(variance)
        mode_gradient[:, -1] += self.count - chance.sum(axis=1)
        mode_gradient *= width[:, None] ** 2
        through_mode = sigma * skew.sum(axis=1)[:, None] * mode_gradient
        curvature_gradient = sigma**2 * (times_predictor_gradient(skew) + through_mode)
        curvature_gradient[:, -1] += 2 * sigma * variance.sum(axis=1)

        per_mode = weighted_slopes.sum(axis=1)
        per_curvature = -(width**3 * (weighted_slopes @ points) + width**2) / 2
        return per_mode[:, None] * mode_gradient + per_curvature[:, None] * curvature_gradient
