"""How a fitted outcome model's mean prediction depends on each cluster."""

from dataclasses import dataclass

import numpy as np

from clusterfx.designs.observational.outcome.surface import Surface
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Terms, Variance
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, renumber, totals
from clusterfx.numerics.basis import Basis
from clusterfx.numerics.deletion import (
    LONGEST_STEP,
    cluster_information,
    deletion_steps,
    inverse_root,
)

UNIDENTIFIED = (
    "The outcome model is asked to predict where the data don't determine it: some of its columns "
    "are collinear among the people it was fitted to, but not under the policy. Their "
    "coefficients were taken as 0. Simplify the model."
)


@dataclass(frozen=True)
class FittedRows:
    """A GLM that solves Σ weight · x · residual = 0, on the columns of its `basis`."""

    family: str
    basis: Basis
    columns: FloatArray
    clusters: IntArray
    weights: FloatArray | None
    slope: FloatArray
    residual: FloatArray
    information: FloatArray

    def weigh(self, values: FloatArray) -> FloatArray:
        return values if self.weights is None else values * self.weights


class Linearised:
    """A fit's steps, and the few clusters of high leverage. Gradients are in the fit's basis."""

    def __init__(self, fit: FittedRows, scores: FloatArray, variance: Variance) -> None:
        """`scores` (clusters, columns) include whatever earlier models carry into them."""

        def deleted() -> FloatArray:
            own = cluster_information(fit.columns, curvature, fit.clusters, len(scores))
            return deletion_steps(scores, own, np.inf if fit.family == "gaussian" else LONGEST_STEP)

        self.basis, curvature = fit.basis, fit.weigh(fit.slope)
        self.steps = variance.model_steps(scores, fit.information, deleted)
        root, leverage = inverse_root(fit.information), np.zeros(len(scores))
        for part in chunks(len(curvature), min(2 * len(root), 32)):
            x = root.T @ fit.columns[:, part]
            first = fit.clusters[part.start]  # the rows are sorted by cluster
            sums = np.bincount(
                fit.clusters[part] - first, np.einsum("ij,ij->j", x, x) * curvature[part]
            )
            leverage[first : first + len(sums)] += sums
        rows = np.flatnonzero((leverage > 0.5)[fit.clusters]) if leverage.max() > 0.5 else slice(0)
        dispersion = fit.weigh(fit.residual) @ fit.residual / max(curvature.sum(), 1e-300)
        noise = np.sqrt(dispersion * fit.slope[rows]) * (
            1 if fit.weights is None else fit.weights[rows]
        )
        self._lone_clusters, used = renumber(fit.clusters[rows], len(scores))
        self._lone_count = len(used)
        self._lone_noise = root @ root.T @ fit.columns[:, rows] * noise

    def own_steps(self, population: Population) -> FloatArray | None:
        """What a `Surface` needs to leave each cluster out, if the variance does."""
        if not self.steps.leave_out:
            return None
        return self.basis.transform @ self.steps.values[population.held].T

    def predicted(
        self,
        population: Population,
        surface: Surface,
        law: FloatArray,
        notes: Notes,
        covariate: FloatArray | None = None,
    ) -> tuple[Terms, FloatArray]:
        """R_i, the clusters' mean predictions under the law of the count, and ∂ Σ R_i.

        If the model has a last column beyond the surface's, `covariate` holds its terms, which
        enter the gradient and not the values.
        """
        gradient = law @ surface.gradient.T
        if covariate is not None:
            gradient = np.column_stack([gradient, covariate.sum(axis=1)])
        if not self.basis.kept.all() and not all(map(self.basis.identifies, gradient)):
            notes.add(Kind.SUPPORT, UNIDENTIFIED, urgent=True)

        def own() -> FloatArray:
            along = surface.average(law, surface.along_steps)
            if covariate is None:
                return along
            return along + covariate * (
                self.steps.values[population.held] @ self.basis.transform[-1]
            )

        gradient = gradient @ self.basis.transform
        carried = self.steps.carry(gradient, own, population.held)
        return Terms(surface.average(law, surface.predictions), carried), gradient

    def one_cluster(self, gradient: FloatArray) -> FloatArray:
        """The largest standard deviation that one such cluster's noise gives these estimates.

        The model fits that noise, so no residual shows it, and no variance counts it.
        """
        squares = totals(
            self._lone_clusters, (gradient @ self._lone_noise) ** 2, max(self._lone_count, 1)
        )
        return np.sqrt(squares.max(axis=1))
