"""The correction of HC2 and CR2 for leverage, and Bell and McCaffrey's degrees of freedom.

Everything is in the regression whose rows are multiplied by the root of their weights. Its
orthonormal columns are X, so the hat matrix is H = X Xᵀ. For an effect ℓᵀy, unit i has the score

    s_i = u_iᵀ e_i,   where u_i = (I - H_ii)^(-1/2) ℓ_i

and the variance is Σ s_i². If the errors are independent and alike, the scores have the covariance

    G = diag(u_iᵀ u_i) - A Aᵀ,   where A's row i is u_iᵀ X_i

and the degrees of freedom are (tr G)² / tr G² (Bell and McCaffrey 2002). A unit lies in one block,
so the work goes a few blocks at a time, and tr (A Aᵀ)² is found as the sum of squares of AᵀA.
"""

import itertools

import numpy as np
from scipy import sparse

from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.columns import Columns
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, divide, offsets, renumber, totals

_FULL_LEVERAGE = 1 - 1e-9


def correct_for_leverage(
    plan: Plan, adjusted: Adjusted, notes: Notes
) -> tuple[FloatArray, FloatArray]:
    """The corrected residuals, and the df of each difference: (subgroups, arms, arms)."""
    layout, adjustment, cluster = plan.layout, plan.adjustment, plan.layout.rows.cluster
    design, residual = Columns(adjustment), adjustment.residual(adjusted)
    gain, effects = plan.sensitivity(~plan.small)
    gain, pairs = gain.reshape(-1, layout.arms), itertools.combinations(range(layout.arms), 2)
    traces = {
        (k, *pair): _Traces(design.shared)
        for pair, k in itertools.product(pairs, range(layout.subgroups))
    }
    by_pair = {(a, b): gain[:, b] - gain[:, a] for _, a, b in traces}
    for rows in layout.batches():
        cell, weights = layout.cells.codes[rows], layout.cells.weights
        subgroup = layout.subgroup[cell // layout.arms]
        root = np.ones(len(cell)) if weights is None else np.sqrt(weights[rows])
        matrix = design.sums(cell, root, root * design.slopes[:, rows], compact=True)
        units = _People(matrix) if cluster is None else _Clusters(matrix, cluster[rows])
        residual[rows] = units.correct(root * residual[rows]) / root
        for (k, a, b), trace in traces.items():
            member = subgroup == k
            by_slopes = (effects[k, b] - effects[k, a]) @ adjustment.columns[:, rows]
            by_slopes = by_slopes * member if adjustment.interacted else by_slopes
            trace.add(
                *units.moments(units.correct(root * (by_pair[a, b][cell] * member + by_slopes)))
            )
        if units.saturated:
            notes.add(
                Kind.SUPPORT,
                "Some units are fitted exactly (leverage 1), and so add nothing to the robust "
                "variance, which may be too small. Use fewer covariates or subgroups.",
                urgent=True,
            )
    df = np.full((layout.subgroups, layout.arms, layout.arms), np.inf)
    for (k, a, b), trace in traces.items():
        df[k, a, b] = df[k, b, a] = trace.satterthwaite_df()
    return residual, df


class _Traces:
    """tr G and tr G², summed over batches. Only the shared columns' part of AᵀA spans them."""

    def __init__(self, shared: int) -> None:
        self.of_g, self.of_square, self.gram = 0.0, 0.0, sparse.csr_array((shared, shared))

    def add(self, own: FloatArray, fitted: FloatArray, gram: sparse.csr_array) -> None:
        shared = gram[: self.gram.shape[0], : self.gram.shape[0]]
        self.of_g += (own - fitted).sum()
        self.of_square += (own * (own - 2 * fitted)).sum() + _squares(gram) - _squares(shared)
        self.gram += shared

    def satterthwaite_df(self) -> float:
        return float(divide(self.of_g**2, self.of_square + _squares(self.gram)))


class _People:
    def __init__(self, design: sparse.csr_array) -> None:
        self.design, self.transposed = design, design.T.tocsr()
        self.leverage = _row_squares(design)
        self.scale = _inverse_root(self.leverage)
        self.saturated = not self.scale.all()

    def correct(self, values: FloatArray) -> FloatArray:
        """Multiply by (I - H)^(-1/2), H being each unit's own block of the hat matrix."""
        return values * self.scale

    def moments(self, values: FloatArray) -> tuple[FloatArray, FloatArray, sparse.csr_array]:
        """For u given as `values`: each u_iᵀu_i, the diagonal of A Aᵀ, and AᵀA."""
        own = values * values
        weighted = self.transposed.copy()
        weighted.data *= own[weighted.indices]
        return own, own * self.leverage, weighted @ self.design


class _Clusters:
    """As `_People`, for units of several rows."""

    def __init__(self, design: sparse.csr_array, cluster: IntArray) -> None:
        self.design, self.saturated = design, False
        self.cluster, clusters = renumber(cluster, int(cluster.max()) + 1)
        self.count = len(clusters)
        # Give each cluster its own copy of the few columns that it touches.
        width = design.shape[1]
        pairs = np.repeat(self.cluster, np.diff(design.indptr)) * width + design.indices
        columns, used = renumber(pairs, self.count * width)
        self.local = sparse.csr_array(
            (design.data, columns, design.indptr), (len(cluster), len(used))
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

    def moments(self, values: FloatArray) -> tuple[FloatArray, FloatArray, sparse.csr_array]:
        a = sparse.csr_array((self.local.T @ values, *self.pattern))
        own = totals(self.cluster, values * values, self.count)
        return own, _row_squares(a), a.T.tocsr() @ a


def _squares(matrix: sparse.csr_array) -> float:
    return float((matrix.data**2).sum())


def _row_squares(matrix: sparse.csr_array) -> FloatArray:
    return np.add.reduceat(matrix.data**2, matrix.indptr[:-1])  # every row has its intercept


def _inverse_root(leverage: FloatArray) -> FloatArray:
    return np.where(
        leverage < _FULL_LEVERAGE, (1 - np.minimum(leverage, _FULL_LEVERAGE)) ** -0.5, 0
    )
