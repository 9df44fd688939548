"""Inverse probability weights: a policy's chance of an exposure over its propensity.

A person's weight is their cluster's part, which depends on the policy, times a factor of their
own, which doesn't. So outcomes are summed by cluster once, and serve every coverage.
"""

from dataclasses import dataclass

import numpy as np

from clusterfx.designs.observational.policies import NEVER, Policy
from clusterfx.designs.observational.propensity import Propensity
from clusterfx.designs.observational.sample import Population, Sample
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.conditional import given_count
from clusterfx.numerics.counts import log_choose


@dataclass(frozen=True)
class Weights:
    """w_ij(a, α) = 1(A_ij = a) · the policy's chance · factor_ij / exp(log_denominator_i).

    ∂ log w_ij is `surplus[:, j]`, which lacks σ's row of zeros, less the propensity's gradient.
    Without a factor it is 1, and there is no surplus.
    """

    propensity: Propensity
    log_denominator: FloatArray
    factor: FloatArray | None = None
    surplus: FloatArray | None = None

    def logs(self, policy: Policy, arm: int | None, population: Population) -> FloatArray:
        """The log of the clusters' part, (coverages, held). `arm=None` is for everyone's mean."""
        logs = policy.log_chance(arm)[:, population.held]
        logs -= self.log_denominator[population.held]
        return logs


def vector_weights(sample: Sample, propensity: Propensity) -> Weights:
    """w_ij(a, α) = 1(A_ij = a) α^k (1 - α)^(n - 1 - k) / f_i, for k of the others treated.

    Liu and others, *Doubly Robust Estimation in Observational Studies with Partial Interference*.
    """
    return Weights(propensity, propensity.log_probability)


def count_weights(sample: Sample, propensity: Propensity, *, gradient: bool = True) -> Weights:
    """w_ij(a, α) = 1(A_ij = a) Binomial(k; n - 1, α) / P(A_ij = a, S_i = s).

    These suffice if others' treatments matter only through their number (Qu, Xiong, Liu and
    Imbens, arXiv 2107.12420). With n_a people at treatment a, C(n - 1, k) = C(n, s) n_a / n, so
    the denominator is P(S = s) / C(n, s) and the factor (n_a / n) / P(A_ij = a | S = s).
    """
    clusters, columns = sample.clusters, propensity.assignment.columns
    law = given_count(
        clusters, propensity.predictor(), sample.treated, columns if gradient else columns[:0]
    )
    log_count = propensity.log_probability - law.log_vector
    coverage = sample.coverage[clusters.codes]
    return Weights(
        propensity,
        log_count - log_choose(clusters.sizes * 1.0, sample.treated_count),
        divide(np.where(sample.treated, coverage, 1 - coverage), law.own),
        law.surplus,
    )


WEIGHTINGS = {"vector": vector_weights, "count": count_weights}


def exp_weights(logs: FloatArray) -> FloatArray:
    logs = np.minimum(logs, 150.0)  # beyond that, one cluster is the whole estimate anyway
    return np.exp(logs, out=logs)


def relative_weights(logs: FloatArray, usable: BoolArray | None = None) -> FloatArray:
    """Weights over the largest usable one, for estimators in which their scale cancels."""
    logs = logs if usable is None else np.where(usable, logs, 2 * NEVER)
    logs = logs - logs.max(axis=-1, keepdims=True, initial=NEVER)
    return np.exp(logs, out=logs)
