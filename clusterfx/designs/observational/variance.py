"""The variances, all from one stack of estimating equations Σ_i ψ_i = 0.

Each has a step d_i, the change in the solution that is due to cluster i. With J_i = -∂ψ_i and
J = Σ J_i, over m clusters:

    sandwich        d_i = J⁻¹ ψ_i              covariance = Σ d_i d_iᵀ
    small_sample    d_i = (J - J_i)⁻¹ ψ_i      covariance = (1 - 1/m) Σ d_i d_iᵀ
    naive           the sandwich, with the working models' steps set to 0

The stack is block triangular. So each working model finds its own `Steps` once, and whatever
depends on the model propagates them through its gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from clusterfx import limits
from clusterfx.designs.observational.sample import Population
from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray, IntArray, divide
from clusterfx.numerics.rates import Rates


@dataclass(frozen=True)
class ClusterTerms:
    """The clusters' terms g_i of a mean, at each coverage.

    `nuisance` is what cluster i's steps in the working models do to their sum: the gradient of
    Σ g, without g_i if the variance leaves the cluster out, times those steps.
    """

    values: FloatArray  # (coverages, present)
    nuisance: FloatArray  # (coverages, clusters)

    def __add__(self, other: "ClusterTerms") -> "ClusterTerms":
        return ClusterTerms(self.values + other.values, self.nuisance + other.nuisance)


@dataclass(frozen=True)
class MeanEstimate:
    """A mean at each coverage. `one_cluster` is the most that a single cluster can move it."""

    value: FloatArray
    steps: FloatArray  # (coverages, clusters)
    terms: FloatArray  # (coverages, present), whose mean is the value
    one_cluster: FloatArray

    def over(self, time: "MeanEstimate") -> "MeanEstimate":
        """The rate r of these events. Its steps are those of (events - r · time) / μ(time)."""
        rates = Rates.of(self.value, time.value)
        steps = rates[:, None].linearised(self.steps, time.steps)
        terms = rates.value[:, None] + rates[:, None].linearised(self.terms, time.terms)
        # One cluster moves it by the same multiple of its longest step.
        multiple = divide(self.one_cluster, np.abs(self.steps).max(axis=1))
        return MeanEstimate(rates.value, steps, terms, multiple * np.abs(steps).max(axis=1))


@dataclass(frozen=True)
class Steps:
    """A working model's d_i, shaped (clusters, parameters)."""

    values: FloatArray
    leave_out: bool

    def propagate(
        self, gradient: FloatArray, own_part: Callable[[], FloatArray], present: slice | IntArray
    ) -> FloatArray:
        """G d_i for sums whose gradient is G = Σ G_i, or if the cluster is left out (G - G_i) d_i.

        `gradient` is (sums, parameters), and `own_part` gives G_i d_i, (sums, present).
        """
        change = gradient @ self.values.T
        if self.leave_out:
            change[:, present] -= own_part()
        return change

    def propagate_weighted(
        self, weights: FloatArray, gradient: FloatArray, present: slice | IntArray
    ) -> FloatArray:
        """The same if G_i is `weights[:, i]` times `gradient[i]`."""
        return self.propagate(
            weights @ gradient,
            lambda: weights * np.einsum("ij,ij->i", gradient, self.values[present]),
            present,
        )


@dataclass(frozen=True)
class StackVariance:
    leave_out: bool = False
    models_known: bool = False

    def model_steps(
        self, scores: FloatArray, information: FloatArray, deleted: Callable[[], FloatArray]
    ) -> Steps:
        """From a model's ψ_i (clusters, parameters) and J. `deleted` gives (J - J_i)⁻¹ ψ_i."""
        if self.models_known:
            return Steps(np.zeros(scores.shape), leave_out=False)
        if self.leave_out:
            return Steps(deleted(), leave_out=True)
        return Steps(scores @ np.linalg.pinv(information, 1e-15, hermitian=True), leave_out=False)

    def rate_steps(self, events: FloatArray, trials: FloatArray) -> Steps:
        """Those of the rates Σ events / Σ trials, from counts shaped (rates, clusters)."""
        if self.models_known:
            return Steps(np.zeros(events.T.shape), leave_out=False)
        total = trials.sum(axis=1, keepdims=True)
        rate = divide(events.sum(axis=1, keepdims=True), total)
        information = total - trials if self.leave_out else total
        return Steps(divide(events - rate * trials, information).T, self.leave_out)

    def solve(
        self, population: Population, terms: ClusterTerms, weights: FloatArray | None = None
    ) -> MeanEstimate:
        """The root μ of Σ (g_i - μ h_i) = 0. The weights h are by default the population's.

        Cluster i's step is (g_i - μ h_i + nuisance_i) / Σ h. If it is left out, so is h_i.
        """
        weights = population.weights[None] if weights is None else weights
        total = weights.sum(axis=1, keepdims=True)
        value = terms.values.sum(axis=1, keepdims=True) / total
        change = population.scatter(terms.values - value * weights)
        change += terms.nuisance
        others = total - population.scatter(weights)
        others[others < 1e-10 * total] = np.nan  # nothing but rounding is left without this cluster
        deleted = change / others
        steps = deleted if self.leave_out else np.divide(change, total, out=change)
        one_cluster = np.maximum(deleted.max(axis=1), -deleted.min(axis=1))
        return MeanEstimate(value[:, 0], steps, terms.values, one_cluster)

    def scale(self, clusters: int) -> float:
        """What takes steps to influences, whose products are the covariance."""
        return float(np.sqrt(1 - 1 / clusters)) if self.leave_out else 1.0


VARIANCES = {
    "sandwich": StackVariance(),
    "small_sample": StackVariance(leave_out=True),
    "naive": StackVariance(models_known=True),
}


def require_moderate_jackknife(clusters: int, columns: int) -> None:
    values = clusters * columns**2
    if values > limits.JACKKNIFE_VALUES or values * columns > limits.JACKKNIFE_WORK:
        raise ClusterfxError(
            f'variance="small_sample" solves a system of {columns:,} equations for each of '
            f"{clusters:,} clusters, which is too large: clusters times columns squared may be "
            f"{limits.JACKKNIFE_VALUES:,}, and times columns cubed {limits.JACKKNIFE_WORK:,}. "
            'Use fewer columns, or variance="sandwich", which needs no correction when clusters '
            "are many."
        )
