"""The independent policy: everyone is treated by the toss of a coin."""

from collections.abc import Sequence

import numpy as np

from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix
from clusterfx.designs.observational.policies.base import NEVER, MeanOfArm, Policy
from clusterfx.designs.observational.sample import Population, Sample
from clusterfx.designs.observational.variance import MeanEstimate
from clusterfx.numerics.arrays import FloatArray
from clusterfx.numerics.counts import binomial_law, log_bernoulli
from clusterfx.protocol import TREATED, UNTREATED


class Independent(Policy):
    """k of n - 1 given others are treated with chance α^k (1 - α)^(n - 1 - k), where 0⁰ = 1."""

    means_of_unit_weight = (UNTREATED, TREATED)

    def __init__(self, sample: Sample, alphas: FloatArray) -> None:
        self.sample = sample
        self.alphas = alphas
        self._law: FloatArray | None = None

    def log_chance(self, arm: int | None) -> FloatArray:
        untreated, treated = self.sample.arm_sizes
        logs = log_bernoulli(
            self.alphas, treated - (arm == TREATED), untreated - (arm == UNTREATED)
        )
        if arm is not None:
            logs[:, self.sample.arm_sizes[arm] == 0] = 2 * NEVER
        return logs

    def neighbour_law(self, matrix: OutcomeMatrix) -> FloatArray:
        if self._law is None:
            self._law = binomial_law(self.alphas, matrix.state_sizes - 1, matrix.state_counts)
        return self._law

    def means(self, population: Population, mean: MeanOfArm) -> Sequence[MeanEstimate]:
        """μ(α) = (1 - α) μ(0, α) + α μ(1, α)."""
        untreated = mean(UNTREATED)
        treated = mean(TREATED)
        everyone = MeanEstimate(
            value=self._mix(untreated.value, treated.value),
            steps=self._mix(untreated.steps, treated.steps),
            terms=self._mix(untreated.terms, treated.terms),
            one_cluster=np.zeros(len(self.alphas)),  # the arms speak for themselves
        )
        return untreated, treated, everyone

    def _mix(self, untreated: FloatArray, treated: FloatArray) -> FloatArray:
        alphas = self.alphas if untreated.ndim == 1 else self.alphas[:, None]
        mixed = untreated * (1 - alphas)
        mixed += treated * alphas
        # At either end one treatment is all that counts, even if the other's mean failed.
        mixed[self.alphas == 0] = untreated[self.alphas == 0]
        mixed[self.alphas == 1] = treated[self.alphas == 1]
        return mixed
