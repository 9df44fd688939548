"""The regression's columns X as sparse rows, for the variances that need its hat matrix."""

import numpy as np
from scipy import sparse

from clusterfx.blocks.adjustment import Adjustment
from clusterfx.numerics.arrays import FloatArray, IntArray, totals


class Columns:
    """X is orthonormal under the weights. Its columns are the slopes, the effects of joined
    strata, and the intercepts. The first two kinds are `shared` between blocks.
    """

    def __init__(self, adjustment: Adjustment) -> None:
        layout, self.slopes = adjustment.layout, adjustment.columns
        self.regressions, self.codes = adjustment.regressions, layout.cells.codes
        self.intercept, self.height, self.effects = adjustment.intercepts.orthonormal()
        self.subgroup, self.stride = layout.cell_subgroup, len(self.slopes) * adjustment.interacted
        self.first_effect = max(len(self.slopes), layout.subgroups * self.stride)
        self.shared = self.first_effect + layout.subgroups * self.effects.shape[1]
        self.width = self.shared + len(self.height)

    def slope_places(self, cell: IntArray) -> IntArray:
        """(slopes, those cells)."""
        return self.stride * self.subgroup[cell] + np.arange(len(self.slopes))[:, None]

    def sums(
        self, cell: IntArray, of_ones: FloatArray, of_slopes: FloatArray, *, compact: bool = False
    ) -> sparse.csr_array:
        """Σ v x for groups of rows that each lie in one cell, given their Σ v and Σ v · slopes.

        If `compact`, the intercepts are numbered from these cells' first.
        """
        count, intercept = self.effects.shape[1], self.intercept[cell]
        places = [
            self.slope_places(cell),
            self.first_effect + count * self.subgroup[cell] + np.arange(count)[:, None],
            self.shared + intercept - (intercept.min() if compact else 0),
        ]
        values = np.vstack([of_slopes, self.effects[cell].T * of_ones, self.height[cell] * of_ones])
        parts = (
            values.T.ravel(),
            np.vstack(places).T.ravel(),
            np.arange(0, values.size + 1, len(values)),
        )
        matrix = sparse.csr_array(parts, None if compact else (len(cell), self.width))
        matrix.eliminate_zeros()
        return matrix

    def without_slopes(self) -> sparse.csr_array:
        """Each cell's row of the intercepts and effects."""
        cells = np.arange(len(self.height))
        return self.sums(cells, np.ones(len(cells)), np.zeros((len(self.slopes), len(cells))))

    def gram(self, weights: FloatArray, cells: sparse.csr_array) -> sparse.csr_array:
        """Xᵀ diag(weights) X, from sums by cell. `cells` is `without_slopes()`."""
        count, weighted = len(self.height), self.slopes * weights
        # Half of the cells' own block, as the transpose brings the other.
        own = totals(self.codes, weights, count) / 2, totals(self.codes, weighted, count)
        half = cells.T.tocsr() @ self.sums(np.arange(count), *own)
        blocks = np.zeros((self.first_effect // max(len(self.slopes), 1), *2 * [len(self.slopes)]))
        for fit in self.regressions:
            blocks[fit.subgroup] = weighted[:, fit.rows] @ self.slopes[:, fit.rows].T
        slopes = sparse.csr_array(sparse.block_diag([*blocks, sparse.csr_array((1, 1))]))
        slopes.resize((self.width, self.width))
        return half + half.T + slopes
