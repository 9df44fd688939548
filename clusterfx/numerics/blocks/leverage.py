"""The correction of HC2 and CR2 for leverage, and Bell and McCaffrey's degrees of freedom.

Everything is in the regression whose rows are multiplied by the root of their weights. A unit lies
in one block, so the work goes a few blocks at a time.
"""

import numpy as np
from scipy import sparse

from clusterfx.errors import Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, divide, offsets, renumber, totals
from clusterfx.numerics.blocks.adjustment import Adjustment
from clusterfx.numerics.blocks.layout import Layout

_FULL_LEVERAGE = 1 - 1e-9


def correct_for_leverage(
    layout: Layout,
    adjustment: Adjustment,
    gain: FloatArray,
    effects: FloatArray,
    residual: FloatArray,
    notes: Notes,
) -> FloatArray:
    """Correct `residual` in place, and return the degrees of freedom of each subgroup's effect.

    A mean depends on a row by its weight times `gain[cell]` if the row is in it, and
    `effects @ columns` through the slopes. Those are the adjustment's orthonormal columns.
    """
    trial, weights = layout.trial, layout.cells.weights
    basis, contrast = _Basis(layout, adjustment), gain * np.tile([-1, 1], len(layout))
    freedoms = [_Freedom(basis.shared) for _ in range(trial.subgroups)]
    for rows in layout.batches():
        cell = layout.cells.codes[rows]
        subgroup, own = layout.subgroup[cell // 2], contrast[cell]
        root = np.ones(len(cell)) if weights is None else np.sqrt(weights[rows])
        matrix = basis.of(rows, subgroup, root)
        units = _People(matrix) if trial.cluster is None else _Clusters(matrix, trial.cluster[rows])
        residual[rows] = units.correct(root * residual[rows]) / root
        for k, (freedom, effect) in enumerate(zip(freedoms, effects[1::2] - effects[::2])):
            moved, member = effect @ adjustment.columns[:, rows], subgroup == k
            moved = moved * member if adjustment.interacted else moved
            freedom.add(*units.absorb(units.correct(root * (own * member + moved))))
        if units.saturated:
            notes.add(
                "Some units are fitted exactly (leverage 1), and so add nothing to the robust "
                "variance, which may be too small. Use fewer covariates or subgroups.",
                urgent=True,
            )
    return np.array([freedom.value() for freedom in freedoms])


class _Basis:
    """Orthonormal columns that span the regression. The first few are `shared` between blocks."""

    def __init__(self, layout: Layout, adjustment: Adjustment) -> None:
        self.codes, self.adjustment = layout.cells.codes, adjustment
        self.subgroups, joined = layout.trial.subgroups, adjustment.intercepts.joined
        self.stride = len(adjustment.columns) * adjustment.interacted
        self.shared = self.subgroups + max(len(adjustment.columns), self.subgroups * self.stride)
        # In a joined stratum both arms have the first one's intercept.
        self.intercept = (2 * np.arange(len(layout))[:, None] + np.outer(~joined, [0, 1])).ravel()
        total = np.where(joined[:, None], layout.weight[:, None], layout.arm_weight)
        self.treatment = adjustment.intercepts.treatment()
        self.height = total.ravel() ** -0.5

    def of(self, rows: slice, subgroup: IntArray, root: FloatArray) -> sparse.csr_array:
        cell, columns = self.codes[rows], self.adjustment.columns[:, rows]
        slopes = self.subgroups + self.stride * subgroup + np.arange(len(columns))[:, None]
        intercept = self.intercept[cell]
        indices = np.vstack([subgroup, slopes, self.shared + intercept - intercept.min()])
        values = np.vstack([self.treatment[cell], columns, self.height[cell]])
        starts = np.arange(0, values.size + 1, len(values))
        matrix = sparse.csr_array(((values * root).T.ravel(), indices.T.ravel(), starts))
        matrix.eliminate_zeros()
        return matrix


class _Freedom:
    """The degrees of freedom of a variance estimate under equal, independent errors."""

    def __init__(self, shared: int) -> None:
        self.trace, self.square, self.gram = 0.0, 0.0, sparse.csr_array((shared, shared))

    def add(self, own: FloatArray, lost: FloatArray, gram: sparse.csr_array) -> None:
        shared = gram[: self.gram.shape[0], : self.gram.shape[0]]
        self.trace += (own - lost).sum()
        self.square += (own * (own - 2 * lost)).sum() + _squares(gram) - _squares(shared)
        self.gram += shared

    def value(self) -> float:
        return float(divide(self.trace**2, self.square + _squares(self.gram)))


class _People:
    def __init__(self, basis: sparse.csr_array) -> None:
        self.basis, self.transposed = basis, basis.T.tocsr()
        self.leverage = _row_squares(basis)
        self.scale = _inverse_root(self.leverage)
        self.saturated = not self.scale.all()

    def correct(self, values: FloatArray) -> FloatArray:
        """Multiply by (I - H)^(-1/2), H being each unit's own block of the hat matrix."""
        return values * self.scale

    def absorb(self, values: FloatArray) -> tuple[FloatArray, FloatArray, sparse.csr_array]:
        """Each unit's sum of squares, the part that the basis absorbs, and that part's Gram."""
        own = values * values
        weighted = self.transposed.copy()
        weighted.data *= own[weighted.indices]
        return own, own * self.leverage, weighted @ self.basis


class _Clusters:
    """As `_People`, for units of several rows."""

    def __init__(self, basis: sparse.csr_array, cluster: IntArray) -> None:
        self.basis, self.saturated = basis, False
        self.cluster, clusters = renumber(cluster, int(cluster.max()) + 1)
        self.count = len(clusters)
        # Give each cluster its own copy of the few columns that it touches.
        width = basis.shape[1]
        pairs = np.repeat(self.cluster, np.diff(basis.indptr)) * width + basis.indices
        columns, used = renumber(pairs, self.count * width)
        self.local = sparse.csr_array(
            (basis.data, columns, basis.indptr), (len(cluster), len(used))
        )
        gram = (self.local.T @ self.local).tocoo()
        sizes = np.bincount(used // width)
        starts, owner = offsets(sizes), (used // width)[gram.row]
        self.pattern = used % width, starts
        self.blocks = []
        for size in np.unique(sizes):
            mine, place = sizes[owner] == size, np.cumsum(sizes == size) - 1
            first, matrices = starts[owner[mine]], np.zeros((place[-1] + 1, size, size))
            matrices[place[owner[mine]], gram.row[mine] - first, gram.col[mine] - first] = (
                gram.data[mine]
            )
            values, vectors = np.linalg.eigh(matrices)
            self.saturated |= bool(values.max() >= _FULL_LEVERAGE)
            gain = np.where(values > 1e-8, divide(_inverse_root(values) - 1, values), 0.5)
            index = starts[:-1][sizes == size, None] + np.arange(size)
            self.blocks.append((index, (vectors * gain[:, None]) @ vectors.swapaxes(1, 2)))

    def correct(self, values: FloatArray) -> FloatArray:
        inner = self.local.T @ values
        for index, matrices in self.blocks:
            inner[index] = np.einsum("gij,gj->gi", matrices, inner[index])
        return values + self.local @ inner

    def absorb(self, values: FloatArray) -> tuple[FloatArray, FloatArray, sparse.csr_array]:
        absorbed = sparse.csr_array((self.local.T @ values, *self.pattern))
        own = totals(self.cluster, values * values, self.count)
        return own, _row_squares(absorbed), absorbed.T.tocsr() @ absorbed


def _squares(matrix: sparse.csr_array) -> float:
    return float((matrix.data**2).sum())


def _row_squares(matrix: sparse.csr_array) -> FloatArray:
    return np.add.reduceat(matrix.data**2, matrix.indptr[:-1])  # every row has its intercept


def _inverse_root(leverage: FloatArray) -> FloatArray:
    return np.where(
        leverage < _FULL_LEVERAGE, (1 - np.minimum(leverage, _FULL_LEVERAGE)) ** -0.5, 0
    )
