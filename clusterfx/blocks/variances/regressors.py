"""The regression's columns X as sparse rows, for the variances that need its hat matrix."""

import numpy as np
from scipy import sparse

from clusterfx.blocks.adjustment import Adjustment
from clusterfx.numerics.arrays import FloatArray, IntArray, totals


class Regressors:
    """X is orthonormal under the weights. Its `width` columns come in this order:

    - the slopes, once for each subgroup if they are interacted;
    - each subgroup's effects in joined strata;
    - the intercepts.

    The first two kinds, `shared` in number, span the blocks.
    """

    def __init__(self, adjustment: Adjustment) -> None:
        layout = adjustment.layout
        self.covariates = adjustment.columns  # (columns, rows)
        self.slope_sets = adjustment.slope_sets
        self.cell = layout.cells.codes  # by row
        self.cell_subgroup = layout.cell_subgroup
        self.cells = layout.units.size
        self._intercepts = adjustment.intercepts.orthonormal()
        self._effects = self._intercepts.effects.shape[1]  # in each subgroup
        self._slope_stride = len(self.covariates) if adjustment.interacted else 0
        self._slopes = max(len(self.covariates), layout.subgroups * self._slope_stride)
        self.shared = self._slopes + layout.subgroups * self._effects
        self.width = self.shared + self.cells

    def slope_places(self, cell: IntArray) -> IntArray:
        """The columns of X that hold those cells' covariates: (covariates, those cells)."""
        first = self._slope_stride * self.cell_subgroup[cell]
        return first + np.arange(len(self.covariates))[:, None]

    def sums(
        self, cell: IntArray, weight: FloatArray, covariates: FloatArray, *, compact: bool = False
    ) -> sparse.csr_array:
        """Σ v x for groups of rows that each lie in one cell, given their Σ v and Σ v · covariates.

        If `compact`, the intercepts are numbered from these cells' first.
        """
        intercept = self._intercepts.number[cell]
        if compact:
            intercept = intercept - intercept.min()
        first_effect = self._slopes + self._effects * self.cell_subgroup[cell]
        effect_places = first_effect + np.arange(self._effects)[:, None]
        places = np.vstack([self.slope_places(cell), effect_places, self.shared + intercept])
        effects = self._intercepts.effects[cell].T * weight
        values = np.vstack([covariates, effects, self._intercepts.height[cell] * weight])
        starts = np.arange(0, values.size + 1, len(values))
        shape = None if compact else (len(cell), self.width)
        matrix = sparse.csr_array((values.T.ravel(), places.T.ravel(), starts), shape)
        matrix.eliminate_zeros()
        return matrix

    def without_slopes(self) -> sparse.csr_array:
        """Each cell's row of the intercepts and effects."""
        no_covariates = np.zeros((len(self.covariates), self.cells))
        return self.sums(np.arange(self.cells), np.ones(self.cells), no_covariates)

    def gram(self, weights: FloatArray, without_slopes: sparse.csr_array) -> sparse.csr_array:
        """Xᵀ diag(weights) X, from sums by cell."""
        weighted = self.covariates * weights
        # Half of the intercepts' and effects' own block, as the transpose brings the other.
        half_weight = totals(self.cell, weights, self.cells) / 2
        sums = self.sums(
            np.arange(self.cells), half_weight, totals(self.cell, weighted, self.cells)
        )
        half = without_slopes.T.tocsr() @ sums
        count = len(self.covariates)
        blocks = np.zeros((self._slopes // max(count, 1), count, count))
        for where in self.slope_sets:
            blocks[where.subgroup] = weighted[:, where.rows] @ self.covariates[:, where.rows].T
        # The empty block is there because SciPy refuses a list of none.
        of_slopes = sparse.csr_array(sparse.block_diag([*blocks, sparse.csr_array((1, 1))]))
        of_slopes.resize((self.width, self.width))
        return half + half.T + of_slopes
