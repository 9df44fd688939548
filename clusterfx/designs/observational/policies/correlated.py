"""The correlated policy: the fitted model with its intercept moved, to give each coverage.

After Barkley and others, whose R package is clusteredinterference. With P_i(s) the chance of s
treated in cluster i once the intercept is shifted by δ, two more equations join the stack:

    Σ_i [Σ_s P_i(s) s / n_i - α] = 0          Σ_{i of size n} [P_i(s) - ω(s, n)] = 0

A state is a size and a count, and an entry is a cluster and a count.
"""

from collections.abc import Sequence

import numpy as np

from clusterfx.designs.observational.policies.base import NEVER, MeanOfArm, Policy
from clusterfx.designs.observational.propensity import Propensity
from clusterfx.designs.observational.sample import Population, Sample
from clusterfx.designs.observational.variance import ClusterTerms, MeanEstimate, StackVariance
from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import FloatArray, divide, spans, totals
from clusterfx.numerics.counts import Counts, log_choose
from clusterfx.protocol import EVERYONE, TREATED, UNTREATED, Columns

_MOST_EMPTY = 0.02  # the chance of a cluster with nobody at a treatment


class CorrelatedFamily:
    """What every coverage shares. Calling it gives the policy at some coverages."""

    def __init__(self, sample: Sample, propensity: Propensity, variance: StackVariance) -> None:
        self.sample = sample
        self.steps = propensity.steps
        self.variance = variance
        self.counts = counts = Counts(
            sample.clusters, propensity.data.columns, propensity.predictor(), propensity.sigma
        )
        treated = sample.treated_count.astype(int)
        self.entry_states = spans(counts.state_starts, sample.clusters.sizes + 1)
        self.observed_states = counts.state_starts + treated
        self.observed_entries = counts.entry_starts[:-1] + treated
        self.state_clusters = totals(self.entry_states, None, len(counts.state_sizes))

    def __call__(self, alphas: FloatArray) -> "Correlated":
        return Correlated(self, alphas)

    def by_cluster(self, entries: FloatArray) -> FloatArray:
        return np.add.reduceat(entries, self.counts.entry_starts[:-1], axis=-1)

    def by_entry(self, clusters: FloatArray) -> FloatArray:
        return np.repeat(clusters, self.sample.clusters.sizes + 1, axis=-1)


class Correlated(Policy):
    """s of n are treated with chance ω(s, n), and every choice of those s is as likely.

    The law's gradient is by state, in the propensity's parameters and last in δ.
    """

    means_of_unit_weight = (EVERYONE,)

    def __init__(self, family: CorrelatedFamily, alphas: FloatArray) -> None:
        self.family = family
        self.alphas = alphas
        shifts = family.counts.shift_for(alphas)
        self.law = family.counts.law(
            shifts, family.steps.values if family.steps.leave_out else None
        )
        sums = totals(family.entry_states, self.law.probability, len(family.state_clusters))
        self.omega = sums / family.state_clusters  # (coverages, states)
        self._parameters = slice(family.steps.values.shape[1])
        self._shift_steps = self._find_shift_steps()

    def log_chance(self, arm: int | None) -> FloatArray:
        """A treatment's mean is over those who have it, so its weight is n / n_a times more."""
        sample = self.family.sample
        chance = self.omega[:, self.family.observed_states]
        if arm is not None:
            chance = chance * divide(sample.clusters.sizes, sample.arm_sizes[arm])
        logs = np.log(chance, out=np.full(chance.shape, 2 * NEVER), where=chance > 0)
        return logs - log_choose(sample.clusters.sizes.astype(float), sample.treated_count)

    def means(self, population: Population, mean: MeanOfArm) -> Sequence[MeanEstimate | None]:
        if population.is_everyone:
            return mean(UNTREATED), mean(TREATED), mean(None)
        return None, None, mean(None)

    def _find_shift_steps(self) -> FloatArray:
        """Those of δ, (coverages, clusters): the first equation's residual over its slope."""
        family = self.family
        law = self.law
        coverage = family.counts.state_counts / family.counts.state_sizes
        entry_coverage = coverage[family.entry_states]

        def expected_coverage(entries: FloatArray) -> FloatArray:
            return np.array([family.by_cluster(row * entry_coverage) for row in entries])

        gradient = coverage @ law.gradient
        through_propensity = family.steps.propagate(
            gradient[:, self._parameters], lambda: expected_coverage(law.along_steps), slice(None)
        )
        slope = gradient[:, -1:]
        if family.steps.leave_out:
            slope = slope - expected_coverage(law.in_shift)
        residual = self.alphas[:, None] - expected_coverage(law.probability)
        return (residual - through_propensity) / slope

    def with_own_steps(self, population: Population, terms: ClusterTerms) -> ClusterTerms:
        family = self.family
        if family.variance.models_known:
            return terms
        # The terms are linear in ω. These are each one's slope, and their sum's in each state's.
        observed_omega = self.omega[:, family.observed_states[population.present]]
        term_slopes = population.scatter(divide(terms.values, observed_omega))
        slopes = totals(family.observed_states, term_slopes, self.omega.shape[1])
        # Every ω moves with the propensity's parameters and with δ.
        gradient = np.einsum("as,asp->ap", slopes / family.state_clusters, self.law.gradient)
        nuisance = gradient[:, self._parameters] @ family.steps.values.T
        nuisance += gradient[:, -1:] * self._shift_steps
        # Those of the cluster's own size move with its P_i too.
        if family.steps.leave_out:
            nuisance += self._leaving_own_size(slopes, term_slopes)
        else:
            nuisance += self._through_own_size(slopes)
        return ClusterTerms(terms.values, terms.nuisance + nuisance)

    def _through_own_size(self, slopes: FloatArray) -> FloatArray:
        """Σ_s slope(s) (P_i(s) - ω(s)) / the number of clusters of that size."""
        family = self.family
        starts, size = np.unique(family.counts.state_starts, return_inverse=True)
        with_own_law = slopes[:, family.entry_states]
        with_own_law *= self.law.probability
        with_omega = np.add.reduceat(slopes * self.omega, starts, axis=1)[:, size]
        clusters = family.state_clusters[family.counts.state_starts]
        return (family.by_cluster(with_own_law) - with_omega) / clusters

    def _leaving_own_size(self, slopes: FloatArray, term_slopes: FloatArray) -> FloatArray:
        """The same when cluster i leaves the ω of its size, and its term leaves the sum.

        Those ω step by (P_i - ω + the other clusters' change in P) / (their number). The mean
        change of all, the cluster's own included, has been counted already.
        """
        family = self.family
        law = self.law
        states = family.entry_states
        shift_steps = family.by_entry(self._shift_steps)
        change_of_all = shift_steps * law.gradient[:, states, -1]
        for parameter, steps in enumerate(family.steps.values.T):
            change_of_all += family.by_entry(steps) * law.gradient[:, states, parameter]
        change_of_others = change_of_all - law.along_steps - shift_steps * law.in_shift
        clusters = family.state_clusters[states]
        step = divide(law.probability - self.omega[:, states] + change_of_others, clusters - 1)
        in_sum = family.by_cluster(slopes[:, states] * (step - change_of_all / clusters))
        return in_sum - term_slopes * step[:, family.observed_entries]

    def probabilities(self) -> Columns:
        counts = self.family.counts
        return {
            "alpha": np.repeat(self.alphas, self.omega.shape[1]),
            "size": np.tile(counts.state_sizes, len(self.alphas)),
            "treated": np.tile(counts.state_counts, len(self.alphas)),
            "probability": self.omega.ravel(),
        }

    def note_weaknesses(self, notes: Notes) -> None:
        none_treated = self.family.counts.state_starts
        all_treated = none_treated + self.family.sample.clusters.sizes
        cases = []
        about = []
        for word, states, effect in (
            ("treated", none_treated, "indirect_treated"),
            ("untreated", all_treated, "indirect"),
        ):
            chance = self.omega[:, states].mean(axis=1)
            if chance.max() > _MOST_EMPTY:
                alpha = self.alphas[chance.argmax()]
                cases.append(f"nobody {word} with chance {chance.max():.2g} at alpha={alpha:g}")
                coverages = tuple(self.alphas[chance > _MOST_EMPTY].tolist())
                about.append(About(coverages=coverages, effects=(effect,)))
        if cases:
            notes.add(
                Kind.ASSUMPTION,
                f"Under the correlated policy a cluster has {', and '.join(cases)}. It then counts "
                "as 0 in that treatment's mean, which invents spillover even for a constant "
                "outcome. Rely on the overall effect, or use the independent policy.",
                urgent=True,
                about=about,
                remedy={"policy": "independent"},
            )
