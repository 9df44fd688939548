"""How a fitted outcome model's mean prediction depends on each cluster."""

from dataclasses import dataclass

import numpy as np

from clusterfx.designs.observational.outcome.surface import Surface
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import ClusterTerms, StackVariance
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, renumber, totals
from clusterfx.numerics.basis import Basis
from clusterfx.numerics.deletion import (
    LONGEST_STEP,
    cluster_information,
    deletion_steps,
    inverse_root,
)

_HIGH_LEVERAGE = 0.5  # a cluster's, summed over its people


@dataclass(frozen=True)
class FittedRows:
    """A GLM that solves Σ weight · x · residual = 0, on the columns of its `basis`."""

    family: str
    basis: Basis
    columns: FloatArray
    clusters: IntArray  # in ascending order
    weights: FloatArray | None
    slope: FloatArray  # of the mean in the linear predictor
    residual: FloatArray
    information: FloatArray

    def weigh(self, values: FloatArray) -> FloatArray:
        return values if self.weights is None else values * self.weights


class Linearised:
    """A fit's steps, and the few clusters of high leverage. Gradients are in the fit's basis."""

    def __init__(self, fit: FittedRows, scores: FloatArray, variance: StackVariance) -> None:
        """`scores` (clusters, columns) include what earlier models' steps do to them."""
        clusters = len(scores)
        curvature = fit.weigh(fit.slope)

        def deleted() -> FloatArray:
            information = cluster_information(fit.columns, curvature, fit.clusters, clusters)
            longest = np.inf if fit.family == "gaussian" else LONGEST_STEP
            return deletion_steps(scores, information, longest)

        self.basis = fit.basis
        self.steps = variance.model_steps(scores, fit.information, deleted)

        # For each person in a cluster of high leverage, what their noise does to the coefficients.
        root = inverse_root(fit.information)
        high = _cluster_leverage(fit, curvature, root, clusters) > _HIGH_LEVERAGE
        rows = np.flatnonzero(high[fit.clusters]) if high.any() else slice(0)
        dispersion = fit.weigh(fit.residual) @ fit.residual / max(curvature.sum(), 1e-300)
        noise = np.sqrt(dispersion * fit.slope[rows])
        if fit.weights is not None:
            noise *= fit.weights[rows]
        self._noise = root @ root.T @ fit.columns[:, rows] * noise
        self._noise_cluster, used = renumber(fit.clusters[rows], clusters)
        self._noisy_clusters = len(used)

    def own_steps(self, population: Population) -> FloatArray | None:
        """What a `Surface` needs to leave each cluster out, if the variance does."""
        if not self.steps.leave_out:
            return None
        return self.basis.transform @ self.steps.values[population.present].T

    def predicted(
        self,
        population: Population,
        surface: Surface,
        law: FloatArray,
        notes: Notes,
        last_column: FloatArray | None = None,
    ) -> tuple[ClusterTerms, FloatArray]:
        """R_i, the clusters' mean predictions under the law of the count, and ∂ Σ R_i.

        If the model has a column beyond the surface's, `last_column` holds its terms, which enter
        the gradient and not the values.
        """
        gradient = law @ surface.gradient.T
        if last_column is not None:
            gradient = np.column_stack([gradient, last_column.sum(axis=1)])
        self._note_unidentified(gradient, population, notes)

        def own_part() -> FloatArray:
            along_steps = surface.average(law, surface.along_steps)
            if last_column is None:
                return along_steps
            last_steps = self.steps.values[population.present] @ self.basis.transform[-1]
            return along_steps + last_column * last_steps

        gradient = gradient @ self.basis.transform
        nuisance = self.steps.propagate(gradient, own_part, population.present)
        return ClusterTerms(surface.average(law, surface.predictions), nuisance), gradient

    def one_cluster(self, gradient: FloatArray) -> FloatArray:
        """The largest standard deviation that one such cluster's noise gives these estimates.

        The model fits that noise, so no residual shows it, and no variance counts it.
        """
        squares = (gradient @ self._noise) ** 2
        variances = totals(self._noise_cluster, squares, max(self._noisy_clusters, 1))
        return np.sqrt(variances.max(axis=1))

    def _note_unidentified(
        self, gradient: FloatArray, population: Population, notes: Notes
    ) -> None:
        if not self.basis.kept.all() and not all(map(self.basis.identifies, gradient)):
            notes.add(
                Kind.ASSUMPTION,
                "The outcome model is asked to predict where the data don't determine it: some of "
                "its columns are collinear among the people it was fitted to, but not under the "
                "policy. Their coefficients were taken as 0. Simplify the model.",
                urgent=True,
                about=population.about(),
            )


def _cluster_leverage(
    fit: FittedRows, curvature: FloatArray, root: FloatArray, clusters: int
) -> FloatArray:
    """Σ_j curvature_j x_jᵀ J⁻¹ x_j over each cluster's people, where root rootᵀ = J⁻¹."""
    leverage = np.zeros(clusters)
    for part in chunks(len(curvature), min(2 * len(root), 32)):
        x = root.T @ fit.columns[:, part]
        first = fit.clusters[part.start]
        sums = np.bincount(
            fit.clusters[part] - first, np.einsum("ij,ij->j", x, x) * curvature[part]
        )
        leverage[first : first + len(sums)] += sums
    return leverage
