"""How many clusters an estimate really rests on."""

from dataclasses import dataclass

import numpy as np

from clusterfx.designs.observational.policies import MEANS, NEVER, Policy
from clusterfx.designs.observational.sample import Population, Sample
from clusterfx.designs.observational.weights import Weights, exp_weights, relative_weights
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.numerics.regression import effective_number
from clusterfx.protocol import EVERYONE, Columns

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
    """Each present cluster's mean weight over its members.

    For one treatment that is the term of an outcome of 1. For everyone it is the mean of
    α w(1, α) + (1 - α) w(0, α), whether or not they have an outcome.
    """

    def __init__(self, weights: Weights, population: Population) -> None:
        self.population = population
        factors = np.vstack([population.by_arm(weights.factor), population.terms(weights.factor)])
        self._log_factors = self._logs_of(factors, weights)
        # Overlap is a matter of who was treated, and not of who has an outcome.
        self._if_all_respond = None
        if population.is_everyone and not population.all_observed:
            factors = population.by_arm_of_everyone(weights.factor)
            self._if_all_respond = self._logs_of(factors, weights)

    def _logs_of(self, factors: FloatArray, weights: Weights) -> FloatArray:
        logs = np.log(factors, out=np.full(factors.shape, 2 * NEVER), where=factors > 0)
        return logs - weights.log_denominator[self.population.present]

    def logs(self, policy: Policy, arm: int | None = None) -> FloatArray:
        """(coverages, present)."""
        logs = policy.log_chance(arm)[:, self.population.present]
        logs += self._log_factors[EVERYONE if arm is None else arm]
        return logs

    def support(self, policy: Policy) -> Support:
        effective, mean, error = np.empty((3, len(MEANS), len(policy.alphas)))
        for place, arm in enumerate(MEANS):
            effective[place], mean[place], error[place] = _spread(self.logs(policy, arm))
            if self._if_all_respond is not None and arm is not None:
                logs = policy.log_chance(arm) + self._if_all_respond[arm]
                _, mean[place], error[place] = _spread(logs)
        return Support(effective, mean, error)


def _spread(logs: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The effective number of m weights, their mean, and its error mean · √(1/effective - 1/m)."""
    relative = relative_weights(logs)
    effective = effective_number(relative)
    mean = exp_weights(logs.max(axis=1)) * relative.mean(axis=1)
    squared_error = np.maximum(divide(1, effective) - 1 / logs.shape[1], 0)
    return effective, mean, mean * np.sqrt(squared_error)


def unweighted_support(population: Population, coverages: int) -> Support:
    shape = (len(MEANS), coverages)
    effective = np.full(shape, effective_number(population.weights[None]))
    return Support(effective, mean=np.ones(shape), error=np.zeros(shape))


def diagnose(sample: Sample, alphas: FloatArray, logs: FloatArray) -> Columns:
    weights = relative_weights(logs)
    total = weights.sum(axis=1)
    largest = sample.labels[weights.argmax(axis=1)]
    if not total.all():
        largest = np.where(total > 0, largest.astype(object), np.nan)
    nearby = np.abs(sample.coverage - alphas[:, None]) <= NEARBY + 1e-12
    return {
        "alpha": alphas,
        "effective_clusters": effective_number(weights),
        "mean_weight": exp_weights(logs).mean(axis=1),
        "largest_share": divide(weights.max(axis=1), total, np.nan),
        "largest_cluster": largest,
        "share_nearby": nearby.mean(axis=1),
    }
