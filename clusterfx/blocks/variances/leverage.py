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
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.regressors import Regressors
from clusterfx.numerics.arrays import (
    FloatArray,
    IntArray,
    chunks,
    divide,
    offsets,
    renumber,
    totals,
)
from clusterfx.protocol.uncertainty import row_squares

_FULL_LEVERAGE = 1 - 1e-9
_MOST_KEPT = 20_000_000  # numbers


def correct_for_leverage(plan: Plan, adjusted: Adjusted) -> tuple[FloatArray, FloatArray, bool]:
    """The corrected residuals, the df (subgroups, arms, arms), and whether any leverage is 1."""
    layout = plan.layout
    x = Regressors(plan.adjustment)
    uncorrected = plan.adjustment.residual(adjusted)
    residual = np.empty_like(uncorrected)
    form = plan.linear_form(~plan.small)
    by_cell = form.by_cell.reshape(-1, layout.arms)
    pairs = list(itertools.combinations(range(layout.arms), 2))
    cell_differences = {(a, b): by_cell[:, b] - by_cell[:, a] for a, b in pairs}
    df = np.full((layout.subgroups, layout.arms, layout.arms), np.inf)
    saturated = False
    # A few subgroups at a time, as each effect keeps a matrix over all the shared columns.
    for part in chunks(layout.subgroups, len(pairs) * layout.arms * x.shared, _MOST_KEPT):
        subgroups = range(part.start, part.stop)
        traces = {(k, a, b): _Traces(x.shared) for a, b in pairs for k in subgroups}
        for rows, root, hat in _batches(plan, x):
            saturated |= hat.saturated
            residual[rows] = hat.correct(root * uncorrected[rows]) / root
            cell = layout.cells.codes[rows]
            subgroup = layout.subgroup[cell // layout.arms]
            for (k, a, b), trace in traces.items():
                member = subgroup == k
                slopes = form.by_slopes[k, b] - form.by_slopes[k, a]
                through_slopes = slopes @ x.covariates[:, rows]
                if plan.adjustment.interacted:
                    through_slopes *= member
                ell = root * (cell_differences[a, b][cell] * member + through_slopes)
                trace.add(hat.moments(hat.correct(ell)))
        for (k, a, b), trace in traces.items():
            df[k, a, b] = df[k, b, a] = trace.satterthwaite_df()
    return residual, df, saturated


def _batches(
    plan: Plan, x: Regressors
) -> Iterator[tuple[slice, FloatArray, "_PersonHats | _ClusterHats"]]:
    """The rows of a few blocks, the roots of their weights, and their part of the hat matrix."""
    layout = plan.layout
    weights = layout.cells.weights
    cluster = layout.rows.cluster
    for rows in layout.batches():
        cell = layout.cells.codes[rows]
        root = np.ones(len(cell)) if weights is None else np.sqrt(weights[rows])
        matrix = x.sums(cell, root, root * x.covariates[:, rows], compact=True)
        hat = _PersonHats(matrix) if cluster is None else _ClusterHats(matrix, cluster[rows])
        yield rows, root, hat


class _ScoreMoments(NamedTuple):
    """What some units add to G."""

    u_squares: FloatArray  # each u_iᵀ u_i
    a_squares: FloatArray  # the diagonal of A Aᵀ
    gram: sparse.csr_array  # AᵀA


class _Traces:
    """tr G and tr G², summed over batches. Only the shared columns' part of AᵀA spans them."""

    def __init__(self, shared: int) -> None:
        self._shared = shared
        self._trace = 0.0
        self._trace_of_square = 0.0  # but for the shared part of AᵀA
        self._shared_gram = sparse.csr_array((shared, shared))

    def add(self, moments: _ScoreMoments) -> None:
        u_squares, a_squares, gram = moments
        shared_gram = gram[: self._shared, : self._shared]
        self._trace += (u_squares - a_squares).sum()
        self._trace_of_square += (u_squares * (u_squares - 2 * a_squares)).sum()
        self._trace_of_square += _sum_of_squares(gram) - _sum_of_squares(shared_gram)
        self._shared_gram += shared_gram

    def satterthwaite_df(self) -> float:
        trace_of_square = self._trace_of_square + _sum_of_squares(self._shared_gram)
        return float(divide(self._trace**2, trace_of_square))


class _PersonHats:
    """Each unit's own block H_ii of the hat matrix, for units of one row."""

    def __init__(self, x: sparse.csr_array) -> None:
        self._x = x
        self._transposed = x.T.tocsr()
        self._leverage = row_squares(x)
        self._scale = _correction(self._leverage)
        self.saturated = not self._scale.all()

    def correct(self, values: FloatArray) -> FloatArray:
        """Multiply by (I - H_ii)^(-1/2)."""
        return values * self._scale

    def moments(self, u: FloatArray) -> _ScoreMoments:
        squares = u * u
        weighted = self._transposed.copy()
        weighted.data *= squares[weighted.indices]
        return _ScoreMoments(squares, squares * self._leverage, weighted @ self._x)


class _ClusterHats:
    """The same for units of several rows, with no matrix as large as a cluster's rows squared.

    H_ii = X_i X_iᵀ, where X_i has only the few columns that the cluster touches. So

        (I - H_ii)^(-1/2) = I + X_i f(X_iᵀ X_i) X_iᵀ,    f(λ) = ((1 - λ)^(-1/2) - 1) / λ
    """

    def __init__(self, x: sparse.csr_array, cluster: IntArray) -> None:
        self._cluster, clusters = renumber(cluster, int(cluster.max()) + 1)
        self._count = len(clusters)
        # Each cluster gets its own copy of its columns, so that the X_i lie along a diagonal.
        width = x.shape[1]
        pairs = np.repeat(self._cluster, np.diff(x.indptr)) * width + x.indices
        copies, used = renumber(pairs, self._count * width)
        copy_cluster, self._copy_column = np.divmod(used, width)
        self._local = sparse.csr_array((x.data, copies, x.indptr), (len(cluster), len(used)))
        self._widths = np.bincount(copy_cluster)
        self._starts = offsets(self._widths)

        self.saturated = False
        self._corrections = []  # for the clusters of each width: their copies, and f of their grams
        gram = (self._local.T @ self._local).tocoo()
        for size in np.unique(self._widths):
            values, vectors = np.linalg.eigh(self._grams(gram, copy_cluster[gram.row], size))
            self.saturated |= bool(values.max() >= _FULL_LEVERAGE)
            f = np.where(values > 1e-8, divide(_correction(values) - 1, values), 0.5)
            places = self._starts[:-1][self._widths == size, None] + np.arange(size)
            self._corrections.append((places, (vectors * f[:, None]) @ vectors.swapaxes(1, 2)))

    def _grams(self, gram: sparse.coo_array, owner: IntArray, size: int) -> FloatArray:
        """X_iᵀ X_i for the clusters of that width. `owner` is the cluster of each entry."""
        chosen = self._widths == size
        entries = chosen[owner]
        owner = owner[entries]
        first = self._starts[owner]
        number = (np.cumsum(chosen) - 1)[owner]
        grams = np.zeros((chosen.sum(), size, size))
        grams[number, gram.row[entries] - first, gram.col[entries] - first] = gram.data[entries]
        return grams

    def correct(self, values: FloatArray) -> FloatArray:
        inner = self._local.T @ values
        for places, matrices in self._corrections:
            inner[places] = np.einsum("gij,gj->gi", matrices, inner[places])
        return values + self._local @ inner

    def moments(self, u: FloatArray) -> _ScoreMoments:
        a = sparse.csr_array((self._local.T @ u, self._copy_column, self._starts))
        squares = totals(self._cluster, u * u, self._count)
        return _ScoreMoments(squares, row_squares(a), a.T.tocsr() @ a)


def _sum_of_squares(matrix: sparse.csr_array) -> float:
    return float((matrix.data**2).sum())


def _correction(leverage: FloatArray) -> FloatArray:
    """(1 - h)^(-1/2), or 0 for what is fitted exactly."""
    correction = (1 - np.minimum(leverage, _FULL_LEVERAGE)) ** -0.5
    return np.where(leverage < _FULL_LEVERAGE, correction, 0)
