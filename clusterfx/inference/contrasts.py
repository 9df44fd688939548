"""Effects as contrasts of the means."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide
from clusterfx.protocol import Contrasts, Estimates
from clusterfx.protocol.uncertainty import row_totals


@dataclass(frozen=True)
class MeanPairs:
    """Effects that each compare two means, given by their flat indices among `width` in all."""

    first: IntArray
    second: IntArray
    width: int

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, chosen: BoolArray | IntArray) -> "MeanPairs":
        return MeanPairs(self.first[chosen], self.second[chosen], self.width)

    @property
    def sides(self) -> IntArray:
        """(2, effects)."""
        return np.array([self.first, self.second])

    @property
    def trivial(self) -> BoolArray:
        """Whether a mean is compared with itself, as at the reference of a curve."""
        return self.first == self.second

    def contrasts(self, slopes: FloatArray | None = None) -> Contrasts:
        """The first mean less the second, each times its slope (2, effects) if given."""
        weights = np.array([[1.0], [-1.0]]) * (np.ones(len(self)) if slopes is None else slopes)
        starts = 2 * np.arange(len(self) + 1)
        entries = (weights.T.ravel(), self.sides.T.ravel(), starts)
        return sparse.csr_array(entries, (len(self), self.width))

    def in_one_outcome(self, width: int) -> "MeanPairs":
        """The same comparisons among the `width` means of a single outcome."""
        return MeanPairs(self.first % width, self.second % width, width)


def rounding_error(means: Estimates, contrasts: Contrasts) -> FloatArray:
    """For each row, the size up to which an estimate or an error is really 0."""
    terms = contrasts.data * means.flat[contrasts.indices]
    return 1e-12 * row_totals(contrasts, np.abs(terms))


def correlation(covariance: FloatArray) -> FloatArray:
    """A row that has no variance is taken as unrelated to the others."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    correlations = divide(covariance, np.outer(errors, errors))
    np.fill_diagonal(correlations, 1.0)
    return correlations
