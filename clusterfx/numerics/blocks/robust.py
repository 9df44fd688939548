"""Heteroskedasticity- and cluster-robust variances, without ever forming a column for a block.

Everything is in the regression whose rows are multiplied by the root of their weights.
"""

import numpy as np
from scipy import sparse

from clusterfx.errors import Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, divide, offsets, renumber, totals
from clusterfx.numerics.blocks.adjustment import Adjustment
from clusterfx.numerics.blocks.layout import Layout
from clusterfx.numerics.regression import Cells

_FULL_LEVERAGE = 1 - 1e-9


def robust_loadings(
    layout: Layout, adjustment: Adjustment, share: FloatArray, kind: str, notes: Notes
) -> tuple[sparse.csr_array, FloatArray]:
    """On the units, for the means that pool strata by `share`; and for "hc2" each subgroup's df."""
    robust = _Robust(layout, adjustment, leverage=kind == "hc2")
    rows, df = [], np.zeros(layout.trial.subgroups)
    for subgroup in range(len(df)):
        own = share * (layout.subgroup == subgroup)
        untreated, treated = (robust.sensitivity(np.outer(own, arm)) for arm in np.eye(2))
        rows += [robust.loadings(untreated), robust.loadings(treated)]
        if robust.correct is not None:
            df[subgroup] = robust.degrees_of_freedom(treated - untreated)
    if robust.correct is not None and robust.correct.saturated:
        notes.add(
            "Some units are fitted exactly (leverage 1), and so add nothing to the robust "
            "variance, which may be too small. Use fewer covariates or subgroups.",
            urgent=True,
        )
    return sparse.vstack(rows, format="csr"), df


class _Robust:
    """`basis` (rows, parameters) is sparse and orthonormal, and spans the whole regression."""

    def __init__(self, layout: Layout, adjustment: Adjustment, leverage: bool) -> None:
        self.layout, self.adjustment = layout, adjustment
        trial, weights = layout.trial, layout.cells.weights
        self.root = np.ones(len(trial.outcome)) if weights is None else np.sqrt(weights)
        self.unit = trial.row if trial.cluster is None else trial.cluster
        self.bases = [
            fit.basis.transform / np.sqrt((self.root[fit.rows] ** 2).sum())
            for fit in adjustment.slopes
        ]
        self.basis = self._orthonormal_basis()
        self.residual = self.root * adjustment.residual()
        rows, parameters = self.basis.shape
        self.factor, self.correct = 1.0, None
        if leverage:
            self.correct = _Correction(self.basis, trial.cluster)
            self.residual = self.correct(self.residual)
        else:
            units = np.count_nonzero(np.bincount(self.unit))
            top, bottom = units * (rows - 1), (units - 1) * (rows - parameters)
            self.factor = float(np.sqrt(divide(top, bottom, np.nan)))

    def sensitivity(self, cell_weights: FloatArray) -> FloatArray:
        """How a weighted sum of the cells' adjusted means depends on each row."""
        cells = self.layout.cells
        result = (cell_weights.ravel() / cells.total)[cells.codes] * self.root
        for fit, transform in zip(self.adjustment.slopes, self.bases):
            imbalance = fit.offsets @ cell_weights.ravel()[fit.cells] @ transform
            result[fit.rows] -= (transform @ imbalance) @ fit.centred * self.root[fit.rows]
        return result

    def loadings(self, sensitivity: FloatArray) -> sparse.csr_array:
        values = totals(self.unit, sensitivity * self.residual, self.layout.trial.units)
        used = np.flatnonzero(values)
        return sparse.csr_array(
            (values[used] * self.factor, used, [0, len(used)]), (1, len(values))
        )

    def degrees_of_freedom(self, sensitivity: FloatArray) -> float:
        """Bell and McCaffrey's: those of the variance estimate under equal, independent errors."""
        assert self.correct is not None
        corrected, count = self.correct(sensitivity), self.layout.trial.units
        rows = np.flatnonzero(corrected)
        gather = sparse.csr_array(
            (corrected[rows], (self.unit[rows], rows)), (count, len(corrected))
        )
        absorbed = gather @ self.basis
        own, lost = totals(self.unit, corrected**2, count), absorbed.power(2).sum(axis=1)
        square = own @ (own - 2 * lost) + ((absorbed.T @ absorbed).data ** 2).sum()
        return float(divide((own - lost).sum() ** 2, square))

    def _orthonormal_basis(self) -> sparse.csr_array:
        intercepts, everyone = self.adjustment.intercepts, np.arange(len(self.root))
        codes = self.layout.cells.codes.copy()
        codes[intercepts.rows] &= ~1  # both arms share the first one's intercept
        cells = Cells.of(codes, 2 * len(self.layout), self.layout.cells.weights)
        parts = [
            (everyone, cells.codes, cells.total[cells.codes] ** -0.5),
            (intercepts.rows, len(cells.total) + intercepts.subgroup, intercepts.treatment),
        ]
        width = len(cells.total) + intercepts.count
        for fit, transform in zip(self.adjustment.slopes, self.bases):
            for values in transform.T @ fit.centred:
                parts.append((everyone[fit.rows], np.full(len(values), width), values))
                width += 1
        rows, columns, values = (np.concatenate(part) for part in zip(*parts))
        columns, used = renumber(columns, width)
        return sparse.csr_array(
            (values * self.root[rows], (rows, columns)), (len(everyone), len(used))
        )


class _Correction:
    """Multiplies by (I - H)^(-1/2), H being each unit's own block of the hat matrix."""

    def __init__(self, basis: sparse.csr_array, cluster: IntArray | None) -> None:
        self.scale, self.saturated = None, False
        if cluster is None:
            self.scale = _inverse_root(basis.power(2).sum(axis=1))
            self.saturated = not self.scale.all()
            return
        # Give each cluster its own copy of the few columns that it touches.
        width = basis.shape[1]
        pairs = np.repeat(cluster, np.diff(basis.indptr)) * width + basis.indices
        columns, used = renumber(pairs, (int(cluster.max()) + 1) * width)
        self.local = sparse.csr_array(
            (basis.data, columns, basis.indptr), (len(cluster), len(used))
        )
        gram = (self.local.T @ self.local).tocoo()
        sizes = np.bincount(used // width)
        starts, owner = offsets(sizes), (used // width)[gram.row]
        self.blocks = []
        for size in np.unique(sizes[sizes > 0]):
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

    def __call__(self, values: FloatArray) -> FloatArray:
        if self.scale is not None:
            return values * self.scale
        inner = self.local.T @ values
        for index, matrices in self.blocks:
            inner[index] = np.einsum("gij,gj->gi", matrices, inner[index])
        return values + self.local @ inner


def _inverse_root(leverage: FloatArray) -> FloatArray:
    return np.where(
        leverage < _FULL_LEVERAGE, (1 - np.minimum(leverage, _FULL_LEVERAGE)) ** -0.5, 0
    )
