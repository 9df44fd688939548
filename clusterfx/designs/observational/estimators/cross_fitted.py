"""`dml`: the doubly robust terms, from an outcome model that was learned on other clusters."""

import numpy as np

from clusterfx.designs.observational.estimators.base import Estimator, Parts
from clusterfx.designs.observational.estimators.weighted_sums import WeightedSums
from clusterfx.designs.observational.learning.cross_fitting import SHARES, between_shares
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Estimate, Terms
from clusterfx.designs.observational.weights import exp_weights
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, chunks, divide, spans, totals
from clusterfx.numerics.counts import binomial_law


class CrossFitted(Estimator):
    """μ(a, α) = mean_i [R_i + mean_j w_ij(a, α) (y_ij - m_ij)], with m cross-fitted.

    m is linear between the `SHARES`, so R_i = mean_j Σ_k Binomial(k; n_i - 1, α) m(a, k, x_ij) is a
    weighted sum of the cluster's mean predictions at those (compare Lee, Zeng and Hudgens).
    """

    def __init__(self, population: Population, parts: Parts) -> None:
        super().__init__(population, parts)
        learned, weights = parts.learned, parts.weights
        assert learned is not None and learned.surface is not None and weights is not None
        self.weights = weights
        self.residuals = WeightedSums(population, weights, parts.variance, learned.residual)
        self.predictions = np.array(  # (own treatment, SHARES, held)
            [
                [population.by_arm(m, everyone=True).sum(axis=0) for m in own]
                for own in learned.surface
            ]
        )
        sizes = population.sample.clusters.sizes[population.held]
        self.line = _Line(self.residuals, learned.residual) if learned.has_line else None
        self.sizes, self.size_of = np.unique(sizes, return_inverse=True)

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> Estimate:
        assert arm is not None
        law = self._law_of_shares(policy.alphas)
        predicted = sum(own[:, self.size_of] * m for own, m in zip(law, self.predictions[arm]))
        weights = exp_weights(self.weights.logs(policy, arm, self.population))
        terms = self.residuals.terms(policy, arm, weights)
        carried = terms.carried + (self.line.carried(policy, arm, weights) if self.line else 0)
        return self.variance.solve(self.population, Terms(terms.values + predicted, carried))

    def _law_of_shares(self, alphas: FloatArray) -> FloatArray:
        """The weight that the binomial law gives each point: (SHARES, coverages, sizes)."""
        size = np.repeat(np.arange(len(self.sizes)), self.sizes)
        others, count = self.sizes[size] - 1, spans(0 * self.sizes, self.sizes)
        (below, above), cells = between_shares(divide(count, others)), len(SHARES) * len(self.sizes)
        places, law = below * len(self.sizes) + size, np.empty((len(alphas), cells))
        for part in chunks(len(alphas), len(size)):
            chance = binomial_law(alphas[part], others, count)
            law[part] = totals(places, chance * (1 - above), cells)
            law[part] += totals(places + len(self.sizes), chance * above, cells)
        return law.reshape(len(alphas), len(SHARES), -1).swapaxes(0, 1)


class _Line:
    """What the error of the learned line in the share, m = ... + γ_a'(1, share), does to a mean.

    In large samples the weights cancel it. At a coverage that few clusters have, they usually fall
    short, by G = Σ_i [the policy's mean of (1, share) - the weighted mean], and cluster i's step
    d_i in γ_a moves the terms' sum by G d_i.
    """

    def __init__(self, sums: WeightedSums, residual: FloatArray | None) -> None:
        population, sample = sums.population, sums.population.sample
        share, self.steps = sample.share(), []
        for arm in (0, 1):
            columns = np.array([np.ones(len(share)), share]) * (
                (sample.treated == arm) & sample.observed
            )
            bread = np.linalg.pinv(columns @ columns.T, 1e-10, hermitian=True)
            self.steps.append(bread @ sample.clusters.sum(columns * residual))
        self.weighted = np.stack([sums.by_arm(), sums.by_arm(share)], axis=-1)  # (2, held, 2)
        shared = sample.clusters.sizes[population.held] > 1
        self.totals = population.weights.sum(), population.weights @ shared

    def carried(self, policy: Policy, arm: int, weights: FloatArray) -> FloatArray:
        target = np.column_stack([np.ones(len(policy.alphas)), policy.alphas]) * self.totals
        return (target - weights @ self.weighted[arm]) @ self.steps[arm]
