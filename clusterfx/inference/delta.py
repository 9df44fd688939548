"""The delta method, for estimates that are functions of several outcomes' means."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol import Contrasts, JointEstimates, Uncertainty
from clusterfx.protocol.uncertainty import entry_counts, row_squares, row_totals


class DeltaMethod(Uncertainty):
    """To first order the estimates are Σ_i G_i μ_i, for the means μ_i of each outcome.

    The estimates are laid out in runs like one outcome's means, and each has the df of the first
    outcome's mean in its place.
    """

    def __init__(self, joint: JointEstimates, gradients: Sequence[Contrasts]) -> None:
        self.joint = joint
        self.gradients = gradients  # the G_i, each (estimates, means)
        self.first = joint.outcomes[0].uncertainty
        self.sharper = self.first.sharper

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        """A row that is one effect, on an outcome Σ w_i y_i, has the design's variance for that.

        That can be sharper than the joint covariance, which the other rows take.
        """
        by_outcome = self._by_outcome(contrasts)
        variance = self.first.variance(by_outcome[0], delta=delta)
        mixed = np.flatnonzero(sum(entry_counts(part) for part in by_outcome[1:]))
        if not len(mixed):
            return variance
        effect = by_outcome[0][mixed]
        weights = [np.ones(len(mixed))]
        is_one_effect = np.ones(len(mixed), dtype=bool)
        for part in by_outcome[1:]:
            multiple, exact = _as_multiple(part[mixed], effect)
            weights.append(multiple)
            is_one_effect &= exact
        variance[mixed] = self.joint.effects(effect, delta=delta).variance(weights)
        for row in mixed[~is_one_effect]:
            variance[row] = max(self.covariance(contrasts[[row]]).item(), 0)
        return variance

    def df(self, contrasts: Contrasts) -> FloatArray:
        width = self.gradients[0].shape[1]
        entries = (contrasts.data.copy(), contrasts.indices % width, contrasts.indptr)
        return self.first.df(sparse.csr_array(entries, (contrasts.shape[0], width)))

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        return self.joint.covariance(self._by_outcome(contrasts))

    def _by_outcome(self, contrasts: Contrasts) -> list[Contrasts]:
        return [contrasts @ gradient for gradient in self.gradients]


def _as_multiple(rows: Contrasts, of: Contrasts) -> tuple[FloatArray, FloatArray]:
    """The nearest multiple of each row of `of`, by least squares, and whether it fits exactly."""
    products = rows * of
    multiple = divide(row_totals(products, products.data), row_squares(of))
    misfit = row_squares(rows - sparse.diags_array(multiple) @ of)
    return multiple, ~(misfit > 1e-20 * row_squares(rows))
