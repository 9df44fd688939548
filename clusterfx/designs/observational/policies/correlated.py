"""The correlated policy: the fitted model with its intercept moved, to give each coverage.

After Barkley and others, whose R package is clusteredinterference. With P_i(s) the chance of s
treated in cluster i once the intercept is shifted by δ, two more equations join the stack:

    Σ_i [Σ_s P_i(s) s / n_i - α] = 0          Σ_{i of size n} [P_i(s) - ω(s, n)] = 0

A state is a size and a count, and an entry is a cluster and a count.
"""

from collections.abc import Sequence

import numpy as np

from clusterfx.designs.observational.policies.base import NEVER, Mean, Policy
from clusterfx.designs.observational.propensity import Propensity
from clusterfx.designs.observational.sample import Population, Sample
from clusterfx.designs.observational.variance import Estimate, Terms, Variance
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, divide, spans, totals
from clusterfx.numerics.counts import Counts, log_choose
from clusterfx.protocol import Columns


class CorrelatedFamily:
    """What every coverage shares. Calling it gives the policy at some coverages."""

    def __init__(self, sample: Sample, propensity: Propensity, variance: Variance) -> None:
        self.sample, self.steps, self.variance = sample, propensity.steps, variance
        self.counts = Counts(
            sample.clusters, propensity.assignment.columns, propensity.predictor(), propensity.sigma
        )
        self.entry_states = spans(self.counts.state_starts, sample.clusters.sizes + 1)
        self.observed_states = self.counts.state_starts + sample.treated_count.astype(int)
        self.size_starts, self.size = np.unique(self.counts.state_starts, return_inverse=True)
        self.state_clusters = totals(self.entry_states, None, len(self.counts.state_sizes))

    def __call__(self, alphas: FloatArray) -> "Correlated":
        return Correlated(self, alphas)

    def by_cluster(self, entries: FloatArray) -> FloatArray:
        return np.add.reduceat(entries, self.counts.entry_starts[:-1], axis=-1)


class Correlated(Policy):
    """s of n are treated with chance ω(s, n), and every choice of those s is as likely."""

    whole_means = (2,)

    def __init__(self, family: CorrelatedFamily, alphas: FloatArray) -> None:
        self.family, self.alphas = family, alphas
        counts, steps = family.counts, family.steps
        self.law = counts.law(counts.shift_for(alphas), steps.values if steps.leave_out else None)
        sums = totals(family.entry_states, self.law.probability, len(family.state_clusters))
        self.chance = sums / family.state_clusters
        self.shift_steps = self._shift_steps()

    def log_chance(self, arm: int | None) -> FloatArray:
        """A treatment's mean is over those who have it, so its weight is n / n_a times more."""
        sample, chance = self.family.sample, self.chance[:, self.family.observed_states]
        if arm is not None:
            chance = chance * divide(sample.clusters.sizes, sample.arm_sizes[arm])
        logs = np.log(chance, out=np.full(chance.shape, 2 * NEVER), where=chance > 0)
        return logs - log_choose(sample.clusters.sizes * 1.0, sample.treated_count)

    def means(self, population: Population, mean: Mean) -> Sequence[Estimate | None]:
        if population.is_everyone:
            return mean(0), mean(1), mean(None)
        return None, None, mean(None)

    def _shift_steps(self) -> FloatArray:
        """Those of δ, (coverages, clusters)."""
        family, law = self.family, self.law
        coverage = family.counts.state_counts / family.counts.state_sizes

        of_entry = coverage[family.entry_states]

        def mean_coverage(entries: FloatArray) -> FloatArray:
            return np.array([family.by_cluster(row * of_entry) for row in entries])

        gradient = coverage @ law.gradient
        carried = family.steps.carry(
            gradient[:, : family.steps.values.shape[1]],
            lambda: mean_coverage(law.along_steps),
            slice(None),
        )
        slope = gradient[:, -1:] - (mean_coverage(law.in_shift) if family.steps.leave_out else 0)
        return (self.alphas[:, None] - mean_coverage(law.probability) - carried) / slope

    def with_own_steps(self, population: Population, terms: Terms) -> Terms:
        if self.family.variance.models_known:
            return terms
        return Terms(terms.values, terms.carried + self._carried(population, terms.values))

    def _carried(self, population: Population, terms: FloatArray) -> FloatArray:
        family, law = self.family, self.law
        states, entry_states = family.observed_states, family.entry_states
        # The terms are linear in ω: these are their derivatives, and by state their sum's.
        own = population.scatter(divide(terms, self.chance[:, states[population.held]]))
        slopes = totals(states, own, self.chance.shape[1])
        gradient = np.einsum("as,asp->ap", slopes / family.state_clusters, law.gradient)
        carried = gradient[:, : family.steps.values.shape[1]] @ family.steps.values.T
        carried += gradient[:, -1:] * self.shift_steps
        size_clusters = family.state_clusters[family.counts.state_starts]
        if not family.steps.leave_out:  # each ω steps by (P_i - ω) / the clusters of its size
            weighted = slopes[:, entry_states]
            weighted *= law.probability
            at_chance = np.add.reduceat(slopes * self.chance, family.size_starts, axis=1)
            return (
                carried + (family.by_cluster(weighted) - at_chance[:, family.size]) / size_clusters
            )
        deviation = law.probability - self.chance[:, entry_states]
        return carried + self._own_size(own, slopes[:, entry_states], deviation)

    def _own_size(self, own: FloatArray, slopes: FloatArray, deviation: FloatArray) -> FloatArray:
        """Leaving cluster i out of the ω of its own size, and its term out of the sum.

        Those ω step by (deviation_i + the other clusters' change) / (their number), where
        `_carried` has counted the mean change of all.
        """
        family, law, sizes = self.family, self.law, self.family.sample.clusters.sizes
        clusters = family.state_clusters[family.entry_states]
        shift = np.repeat(self.shift_steps, sizes + 1, axis=1)
        everyone = shift * law.gradient[:, family.entry_states, -1]
        for parameter, steps in enumerate(family.steps.values.T):
            everyone += (
                np.repeat(steps, sizes + 1) * law.gradient[:, family.entry_states, parameter]
            )
        others = everyone - law.along_steps - shift * law.in_shift
        step = divide(deviation + others, clusters - 1)
        observed = family.counts.entry_starts[:-1] + family.sample.treated_count.astype(int)
        return family.by_cluster(slopes * (step - everyone / clusters)) - own * step[:, observed]

    def probabilities(self) -> Columns:
        counts, repeats = self.family.counts, len(self.alphas)
        return {
            "alpha": np.repeat(self.alphas, self.chance.shape[1]),
            "size": np.tile(counts.state_sizes, repeats),
            "treated": np.tile(counts.state_counts, repeats),
            "probability": self.chance.ravel(),
        }

    def note(self, notes: Notes) -> None:
        firsts, sizes = self.family.counts.state_starts, self.family.sample.clusters.sizes
        found = []
        for word, states in (("treated", firsts), ("untreated", firsts + sizes)):
            chance = self.chance[:, states].mean(axis=1)
            if chance.max() > 0.02:
                alpha = self.alphas[chance.argmax()]
                found.append(f"nobody {word} with chance {chance.max():.2g} at alpha={alpha:g}")
        if found:
            notes.add(
                Kind.SUPPORT,
                f"Under the correlated policy a cluster has {', and '.join(found)}. It then counts "
                "as 0 in that treatment's mean, which invents spillover even for a constant "
                "outcome. Rely on the overall effect, or use the independent policy.",
                urgent=True,
            )
