"""The variances, all from one stack of estimating equations Σ_i ψ_i = 0.

Each has a step d_i, the change in the solution that is due to cluster i. With J_i = -∂ψ_i and
J = Σ J_i, over m clusters:

    sandwich        d_i = J⁻¹ ψ_i              covariance = Σ d_i d_iᵀ
    small_sample    d_i = (J - J_i)⁻¹ ψ_i      covariance = (1 - 1/m) Σ d_i d_iᵀ
    naive           the sandwich, with the working models' steps set to 0

The stack is block triangular. So each model finds its own `Steps` once, and whatever depends on
the model carries them forward through its gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from clusterfx import limits
from clusterfx.designs.observational.sample import Population
from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray, IntArray, divide


@dataclass(frozen=True)
class Terms:
    """The clusters' terms g_i of a mean, at each coverage.

    `carried` is what cluster i's steps in the working models do to their sum: the gradient of
    Σ g, without g_i if the variance leaves the cluster out, times those steps.
    """

    values: FloatArray  # (coverages, held clusters)
    carried: FloatArray  # (coverages, clusters)

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(self.values + other.values, self.carried + other.carried)


@dataclass(frozen=True)
class Estimate:
    """A mean at each coverage. `one_cluster` is the most that a single cluster can move it."""

    value: FloatArray
    steps: FloatArray  # (coverages, clusters)
    terms: FloatArray  # (coverages, held clusters), whose mean is the value
    one_cluster: FloatArray


@dataclass(frozen=True)
class Steps:
    """A working model's d_i, shaped (clusters, parameters)."""

    values: FloatArray
    leave_out: bool

    def carry(
        self, gradient: FloatArray, own: Callable[[], FloatArray], held: slice | IntArray
    ) -> FloatArray:
        """(G - G_i) d_i, or G d_i, for sums with the gradient G. `own` gives G_i d_i."""
        carried = gradient @ self.values.T
        if self.leave_out:
            carried[:, held] -= own()
        return carried

    def carry_weighted(
        self, weights: FloatArray, gradient: FloatArray, held: slice | IntArray
    ) -> FloatArray:
        """The same if G_i is `weights[:, i]` times `gradient[i]`."""
        return self.carry(
            weights @ gradient,
            lambda: weights * np.einsum("ij,ij->i", gradient, self.values[held]),
            held,
        )


@dataclass(frozen=True)
class Variance:
    leave_out: bool = False
    models_known: bool = False

    def model_steps(
        self, scores: FloatArray, information: FloatArray, deleted: Callable[[], FloatArray]
    ) -> Steps:
        """From a model's ψ_i (clusters, parameters) and J. `deleted` gives (J - J_i)⁻¹ ψ_i."""
        if self.models_known:
            return Steps(np.zeros(scores.shape), False)
        if self.leave_out:
            return Steps(deleted(), True)
        return Steps(scores @ np.linalg.pinv(information, 1e-15, hermitian=True), False)

    def solve(
        self, population: Population, terms: Terms, weights: FloatArray | None = None
    ) -> Estimate:
        """The root μ of Σ (g_i - μ h_i) = 0. The weights h are by default the population's."""
        weights = population.weights[None] if weights is None else weights
        total = weights.sum(axis=1, keepdims=True)
        value = terms.values.sum(axis=1, keepdims=True) / total
        change = population.scatter(terms.values - value * weights)
        change += terms.carried
        rest = total - population.scatter(weights)
        rest[rest < 1e-10 * total] = np.nan  # nothing but rounding is left without this cluster
        deleted = change / rest
        steps = deleted if self.leave_out else np.divide(change, total, out=change)
        one_cluster = np.maximum(deleted.max(axis=1), -deleted.min(axis=1))
        return Estimate(value[:, 0], steps, terms.values, one_cluster)

    def rate_steps(self, events: FloatArray, trials: FloatArray) -> Steps:
        """Those of the rates Σ events / Σ trials, from counts shaped (rates, clusters)."""
        total = trials.sum(axis=1, keepdims=True)
        rate = divide(events.sum(axis=1, keepdims=True), total)
        steps = divide(events - rate * trials, total - trials if self.leave_out else total).T
        return Steps(steps * (not self.models_known), self.leave_out)

    def scale(self, clusters: int) -> float:
        """What takes steps to loadings, whose products are the covariance."""
        return float(np.sqrt(1 - 1 / clusters)) if self.leave_out else 1.0


VARIANCES = {
    "sandwich": Variance(),
    "small_sample": Variance(leave_out=True),
    "naive": Variance(models_known=True),
}


def require_moderate_jackknife(clusters: int, columns: int) -> None:
    entries = clusters * columns**2
    if entries > limits.JACKKNIFE_VALUES or entries * columns > limits.JACKKNIFE_WORK:
        raise ClusterfxError(
            f'variance="small_sample" solves a system of {columns:,} equations for each of '
            f"{clusters:,} clusters, which is too large: clusters times columns squared may be "
            f"{limits.JACKKNIFE_VALUES:,}, and times columns cubed {limits.JACKKNIFE_WORK:,}. "
            'Use fewer columns, or variance="sandwich", which needs no correction when clusters '
            "are many."
        )
