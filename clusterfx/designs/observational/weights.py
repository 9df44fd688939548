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

_LARGEST_LOG = 150.0  # beyond it, one cluster is the whole estimate anyway


@dataclass(frozen=True)
class Weights:
    """w_ij(a, α) = 1(A_ij = a) · the policy's chance · factor_ij / exp(log_denominator_i).

    ∂ log w_ij is `person_gradient[:, j]` less the propensity's gradient. The former lacks σ's row,
    which is 0. Without a factor, that is 1 and people have no gradient of their own.
    """

    propensity: Propensity
    log_denominator: FloatArray
    factor: FloatArray | None = None
    person_gradient: FloatArray | None = None

    def logs(self, policy: Policy, arm: int | None, population: Population) -> FloatArray:
        """The log of the clusters' part, (coverages, present). `arm=None` is everyone's."""
        logs = policy.log_chance(arm)[:, population.present]
        logs -= self.log_denominator[population.present]
        return logs

    def of_clusters(self, policy: Policy, arm: int | None, population: Population) -> FloatArray:
        """That part itself."""
        return exp_weights(self.logs(policy, arm, population))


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
    clusters = sample.clusters
    columns = propensity.data.columns if gradient else propensity.data.columns[:0]
    law = given_count(clusters, propensity.predictor(), sample.treated, columns)
    log_count = propensity.log_probability - law.log_vector
    coverage = sample.coverage[clusters.codes]
    return Weights(
        propensity,
        log_denominator=log_count - log_choose(clusters.sizes.astype(float), sample.treated_count),
        factor=divide(np.where(sample.treated, coverage, 1 - coverage), law.own_treatment),
        person_gradient=law.excess,
    )


WEIGHTINGS = {"vector": vector_weights, "count": count_weights}


def exp_weights(logs: FloatArray) -> FloatArray:
    logs = np.minimum(logs, _LARGEST_LOG)
    return np.exp(logs, out=logs)


def relative_weights(logs: FloatArray, usable: BoolArray | None = None) -> FloatArray:
    """Weights over the largest usable one, for estimators in which their scale cancels."""
    logs = logs if usable is None else np.where(usable, logs, 2 * NEVER)
    logs = logs - logs.max(axis=-1, keepdims=True, initial=NEVER)
    return np.exp(logs, out=logs)
