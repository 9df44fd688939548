"""The chance of each cluster's 0/1 vector under a logistic model with a random intercept.

The intercept is sigma * z with z standard normal, so nothing is singular at sigma = 0. The
parameters are the coefficients, then sigma. Integrals are by adaptive Gauss-Hermite quadrature.
"""

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, Scratch
from clusterfx.numerics.clusters import Batch, Clusters
from clusterfx.numerics.gauss_hermite import BatchQuadrature, Integrals
from clusterfx.numerics.threads import batch_rows, each

NODE_COUNTS = (5, 11, 19, 31, 51, 85, 141, 251, 451)

_TOLERANCE = 1e-6  # in a log probability


class Likelihood:
    """Each person responds with chance `thinning * expit(x @ coefficients + sigma * z)`."""

    def __init__(
        self, clusters: Clusters, columns: FloatArray, response: BoolArray, thinning: float = 1.0
    ) -> None:
        def prepare(batch: Batch) -> BatchQuadrature:
            return BatchQuadrature(clusters, batch, columns, response, thinning)

        self._rows = len(response)
        self._batches = each(prepare, clusters.similar_batches(batch_rows(self._rows)), self._rows)
        self._scratch = Scratch()

    def integrate(self, parameters: FloatArray, nodes: int, *, moving: bool = False) -> Integrals:
        """With `moving`, the scores are those of the rule itself, whose nodes move with the
        parameters. They differ from the integral's when nodes are few, as for Laplace's one.
        """

        def work(batch: BatchQuadrature) -> Integrals:
            return batch.integrate(parameters, nodes, self._scratch, moving=moving)

        parts = each(work, self._batches, self._rows)
        return Integrals(
            np.concatenate([part.log_probability for part in parts]),
            np.concatenate([part.scores for part in parts]),
            np.sum([part.hessian for part in parts], axis=0),
            nodes,
        )

    def information(self, parameters: FloatArray, nodes: int) -> FloatArray:
        """Minus each cluster's own Hessian: (clusters, parameters, parameters)."""

        def work(batch: BatchQuadrature) -> FloatArray:
            return -batch.integrate(parameters, nodes, self._scratch, by_cluster=True).hessian

        return np.concatenate(each(work, self._batches, self._rows))

    def converged(self, parameters: FloatArray) -> tuple[Integrals, float]:
        """The integrals with as many nodes as they need, and the last change in their logs."""
        integrals = self.integrate(parameters, NODE_COUNTS[1])
        change = np.inf
        for nodes in NODE_COUNTS[2:]:
            coarser = integrals
            integrals = self.integrate(parameters, nodes)
            change = float(np.abs(integrals.log_probability - coarser.log_probability).max())
            if change < _TOLERANCE:
                break
        return integrals, change
