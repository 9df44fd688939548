"""`dml`: the doubly robust terms, from an outcome model that was learned on other clusters."""

import numpy as np

from clusterfx.designs.observational.estimators.base import (
    Estimator,
    Ingredients,
    OutcomeUse,
    Tags,
)
from clusterfx.designs.observational.estimators.doubly_robust import DoublyRobust
from clusterfx.designs.observational.estimators.weighted_sums import WeightedSums
from clusterfx.designs.observational.learning.cross_fitting import SHARES, between_shares
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import ClusterTerms, MeanEstimate
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, chunks, divide, spans, totals
from clusterfx.numerics.counts import binomial_law
from clusterfx.protocol import TREATED, UNTREATED


class CrossFitted(Estimator):
    """μ(a, α) = mean_i [R_i + mean_j w_ij(a, α) (y_ij - m_ij)], with m cross-fitted.

    m is linear between the `SHARES`, so R_i = mean_j Σ_k Binomial(k; n_i - 1, α) m(a, k, x_ij) is a
    weighted sum of the cluster's mean predictions at those (compare Lee, Zeng and Hudgens).
    """

    tags = Tags(
        description="doubly robust, with learners cross-fitted over clusters",
        outcome_model=OutcomeUse.LEARNED,
    )

    def __init__(self, population: Population, ingredients: Ingredients) -> None:
        super().__init__(population, ingredients)
        learned = ingredients.learned
        assert learned is not None
        self.residuals = WeightedSums(population, ingredients, learned.residual)
        # (own treatment, SHARES, present)
        self.predictions = np.array([[population.terms(m) for m in arm] for arm in learned.surface])
        self.line = _ShareLine(self.residuals, learned.residual) if learned.has_line else None
        sizes = population.sample.clusters.sizes[population.present]
        self.sizes, self.size_of_cluster = np.unique(sizes, return_inverse=True)

    @classmethod
    def with_outcome_formula(cls) -> type[Estimator]:
        return DoublyRobust

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> MeanEstimate:
        assert arm is not None
        weights = self.residuals.cluster_weights(policy, arm)
        residuals = self.residuals.terms(policy, arm, weights)
        values = residuals.values
        for chance, predictions in zip(self._law_of_shares(policy.alphas), self.predictions[arm]):
            values += chance[:, self.size_of_cluster] * predictions
        nuisance = residuals.nuisance
        if self.line is not None:
            nuisance += self.line.nuisance(policy, arm, weights)
        return self.variance.solve(self.population, ClusterTerms(values, nuisance))

    def _law_of_shares(self, alphas: FloatArray) -> FloatArray:
        """The weight that the binomial law gives each point: (SHARES, coverages, sizes)."""
        sizes = len(self.sizes)
        # One entry for each size and count of treated neighbours.
        size = np.repeat(np.arange(sizes), self.sizes)
        neighbours = self.sizes[size] - 1
        count = spans(np.zeros_like(self.sizes), self.sizes)
        below, fraction = between_shares(divide(count, neighbours))
        cell = below * sizes + size
        law = np.empty((len(alphas), len(SHARES) * sizes))
        for part in chunks(len(alphas), len(size)):
            chance = binomial_law(alphas[part], neighbours, count)
            law[part] = totals(cell, chance * (1 - fraction), law.shape[1])
            law[part] += totals(cell + sizes, chance * fraction, law.shape[1])
        return law.reshape(len(alphas), len(SHARES), sizes).swapaxes(0, 1)


class _ShareLine:
    """What the error of the learned line in the share, m = ... + γ_a'(1, share), does to a mean.

    In large samples the weights cancel it. At a coverage that few clusters have, they usually fall
    short, by G = Σ_i [the policy's mean of (1, share) - the weighted mean], and cluster i's step
    d_i in γ_a moves the terms' sum by G d_i.
    """

    def __init__(self, sums: WeightedSums, residual: FloatArray) -> None:
        population = sums.population
        sample = population.sample
        share = sample.share()
        self._steps = []  # for each treatment, (2, clusters)
        for arm in (UNTREATED, TREATED):
            fitted = (sample.treated == arm) & sample.observed
            columns = np.array([np.ones(len(share)), share]) * fitted
            bread = np.linalg.pinv(columns @ columns.T, 1e-10, hermitian=True)
            self._steps.append(bread @ sample.clusters.sum(columns * residual))
        self._weighted_sums = np.stack([sums.by_arm(), sums.by_arm(share)], axis=-1)
        # Under the policy, the mean share is α for whoever has neighbours, and else 0.
        has_neighbours = sample.clusters.sizes[population.present] > 1
        self._total = population.weights.sum()
        self._total_with_neighbours = population.weights @ has_neighbours

    def nuisance(self, policy: Policy, arm: int, weights: FloatArray) -> FloatArray:
        """G d_i, (coverages, clusters)."""
        of_one = np.full(len(policy.alphas), self._total)
        under_policy = np.column_stack([of_one, policy.alphas * self._total_with_neighbours])
        return (under_policy - weights @ self._weighted_sums[arm]) @ self._steps[arm]
