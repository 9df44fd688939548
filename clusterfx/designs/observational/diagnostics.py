"""How many clusters an estimate really rests on."""

from dataclasses import dataclass

import numpy as np

from clusterfx.designs.observational.policies import NEVER, Policy
from clusterfx.designs.observational.sample import Population, Sample
from clusterfx.designs.observational.weights import Weights, exp_weights, relative_weights
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol import Columns

NEARBY = 0.1


@dataclass(frozen=True)
class Support:
    """Of the clusters' weights in the untreated's mean, the treated's and everyone's.

    Each array is (those three, coverages). Weights should have a mean of 1, up to its `error`.
    """

    effective: FloatArray
    mean: FloatArray
    error: FloatArray


class ClusterWeights:
    """Each held cluster's mean weight over its members.

    For one treatment that is the term of an outcome of 1. For everyone it is the mean of
    α w(1, α) + (1 - α) w(0, α), whether or not they have an outcome.
    """

    def __init__(self, weights: Weights, population: Population) -> None:
        self.population = population
        everyone = population.by_arm(weights.factor, everyone=True).sum(axis=0)
        factors = np.vstack([population.by_arm(weights.factor), everyone])
        logs = np.log(factors, out=np.full(factors.shape, 2 * NEVER), where=factors > 0)
        self._log_factors = logs - weights.log_denominator[population.held]

    def logs(self, policy: Policy, arm: int | None = None) -> FloatArray:
        """(coverages, held)."""
        logs = policy.log_chance(arm)[:, self.population.held]
        logs += self._log_factors[-1 if arm is None else arm]
        return logs

    def support(self, policy: Policy) -> Support:
        found = []
        for arm in (0, 1, None):
            logs = self.logs(policy, arm)
            weights, largest = relative_weights(logs), exp_weights(logs.max(axis=1))
            mean, effective = largest * weights.mean(axis=1), effective_number(weights)
            spread = np.sqrt(np.maximum(divide(1, effective) - 1 / logs.shape[1], 0))
            found.append((effective, mean, mean * spread))
        return Support(*np.swapaxes(found, 0, 1))


def unweighted_support(population: Population, coverages: int) -> Support:
    ones = np.ones((3, coverages))
    return Support(effective_number(population.weights[None]) * ones, ones, 0 * ones)


def effective_number(weights: FloatArray) -> FloatArray:
    """Kish's (Σ w)² / Σ w², for each row."""
    return divide(weights.sum(axis=1) ** 2, np.einsum("ij,ij->i", weights, weights))


def diagnose(sample: Sample, alphas: FloatArray, logs: FloatArray) -> Columns:
    weights = relative_weights(logs)
    total = weights.sum(axis=1)
    return {
        "alpha": alphas,
        "effective_clusters": effective_number(weights),
        "mean_weight": exp_weights(logs).mean(axis=1),
        "largest_share": divide(weights.max(axis=1), total, np.nan),
        "largest_cluster": _largest(sample, weights, total),
        "share_nearby": (np.abs(sample.coverage - alphas[:, None]) <= NEARBY + 1e-12).mean(axis=1),
    }


def _largest(sample: Sample, weights: FloatArray, total: FloatArray) -> object:
    labels = sample.labels[weights.argmax(axis=1)]
    return labels if total.all() else np.where(total > 0, labels.astype(object), np.nan)
