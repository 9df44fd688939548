"""The correlated policy: the fitted model with its intercept moved, to give each coverage."""

from dataclasses import dataclass

import numpy as np

from clusterfx.designs.observational.sample import Estimate, Population
from clusterfx.designs.observational.weighting import Weighting, exp_weights
from clusterfx.errors import Notes
from clusterfx.numerics.arrays import FloatArray, divide, spans, totals
from clusterfx.numerics.counts import Counts, log_choose
from clusterfx.protocol import Columns


@dataclass(frozen=True)
class Policy:
    """The chance of each state (a size and a count) at some coverages, and what moves it."""

    alphas: FloatArray
    chance: FloatArray  # (coverages, states)
    deviation: FloatArray  # (coverages, entries): each cluster's own law, less `chance`
    gradient: FloatArray  # (coverages, states, parameters), the shift following the parameters
    slope: FloatArray  # (coverages, states), in the shift
    shift_influence: FloatArray  # (coverages, clusters), at fixed parameters


class Correlated:
    def __init__(self, weighting: Weighting) -> None:
        self.weighting, self.sample = weighting, weighting.sample
        clusters, treated = self.sample.clusters, self.sample.treated_count
        columns = weighting.assignment.columns
        self.counts = Counts(clusters, columns, weighting.predictor(), weighting.sigma)
        self.entry_states = spans(self.counts.state_starts, clusters.sizes + 1)
        self.states = self.counts.state_starts + treated.astype(int)
        self.log_observed = log_choose(clusters.sizes * 1.0, treated) + weighting.log_propensity

    def policy(self, alphas: FloatArray) -> Policy:
        counts, states = self.counts, self.entry_states
        law = counts.law(counts.shift_for(alphas))
        peers = totals(states, None, len(counts.state_sizes))
        chance = totals(states, law.probability, len(peers)) / peers
        coverage = counts.state_counts / counts.state_sizes
        own = np.add.reduceat(law.probability * coverage[states], counts.entry_starts[:-1], axis=1)
        # The shift keeps the mean coverage at alpha.
        moves = coverage @ law.gradient / len(counts.clusters)
        fitted = slice(len(self.weighting.influence))
        follows = moves[:, None, fitted] / moves[:, None, -1:]
        gradient = law.gradient[..., fitted] - law.gradient[..., -1:] * follows
        return Policy(
            alphas,
            chance,
            law.probability - chance[:, states],
            gradient / peers[:, None],
            law.gradient[..., -1] / peers,
            (alphas[:, None] - own) / moves[:, -1:],
        )

    def log_weights(self, policy: Policy) -> FloatArray:
        chance = policy.chance[:, self.states]
        logs = np.log(chance, out=np.full(chance.shape, -1e100), where=chance > 0)
        return logs - self.log_observed

    def means(self, population: Population, policy: Policy, notes: Notes) -> list[Estimate | None]:
        """The means of the untreated, the treated and everyone. Subgroups have only the last."""
        sums = population.by_arm(self.sample.outcome)
        parts = [self._mean(population, policy, arm, sums[arm]) for arm in (0, 1)]
        if not population.is_everyone:
            return [None, None, parts[0] + parts[1]]
        self._note_empty_arms(policy, notes)
        own = divide(sums * self.sample.clusters.sizes, self.sample.arm_sizes)
        return [*(self._mean(population, policy, a, own[a]) for a in (0, 1)), parts[0] + parts[1]]

    def probabilities(self, policy: Policy) -> Columns:
        repeats = len(policy.alphas)
        return {
            "alpha": np.repeat(policy.alphas, policy.chance.shape[1]),
            "size": np.tile(self.counts.state_sizes, repeats),
            "treated": np.tile(self.counts.state_counts, repeats),
            "probability": policy.chance.ravel(),
        }

    def _mean(
        self, population: Population, policy: Policy, arm: int, outcome: FloatArray
    ) -> Estimate:
        states = self.states[population.held]
        scaled = outcome * exp_weights(-self.log_observed[population.held])
        estimate = self.weighting.average(population, arm, policy.chance[:, states] * scaled)
        if self.weighting.naive:
            return estimate
        # The estimate is linear in the states' chances, with these coefficients.
        stakes = totals(states, scaled, policy.chance.shape[1]) / len(population)
        weighted = policy.deviation * stakes[self.entry_states]
        own = np.add.reduceat(weighted, self.counts.entry_starts[:-1], axis=1)
        return estimate.plus(
            own * len(self.sample.clusters) / self.counts.peers
            + (policy.slope @ stakes)[:, None] * policy.shift_influence
            + stakes @ policy.gradient @ self.weighting.influence
        )

    def _note_empty_arms(self, policy: Policy, notes: Notes) -> None:
        firsts, sizes = self.counts.state_starts, self.sample.clusters.sizes
        found = []
        for word, states in (("treated", firsts), ("untreated", firsts + sizes)):
            chance = policy.chance[:, states].mean(axis=1)
            if chance.max() > 0.02:
                alpha = policy.alphas[chance.argmax()]
                found.append(f"nobody {word} with chance {chance.max():.2g} at alpha={alpha:g}")
        if found:
            notes.add(
                f"Under the correlated policy a cluster has {', and '.join(found)}. It then counts "
                "as 0 in that treatment's mean, which invents spillover even for a constant "
                "outcome. Rely on the overall effect, or use the independent policy.",
                urgent=True,
            )
