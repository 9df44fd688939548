"""Least squares with an intercept for each of many cells, by centring and not by dummies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    chunks,
    divide,
    totals,
)
from clusterfx.numerics.basis import Basis, note_collinear, orthonormalize
from clusterfx.numerics.identification import absorbed, involved, spans_any

TOO_MANY_BETWEEN = (
    "There are too many cluster-level covariates for this few clusters, so comparisons between "
    "clusters have no standard error. Remove some."
)


@dataclass(frozen=True)
class Cells:
    """Each row's cell and weight, and each cell's total weight. No weights means all are 1."""

    codes: IntArray
    weights: FloatArray | None
    total: FloatArray

    @classmethod
    def of(cls, codes: IntArray, count: int, weights: FloatArray | None = None) -> "Cells":
        return cls(codes, weights, totals(codes, weights, count))

    @cached_property
    def _some_row(self) -> IntArray:
        rows = np.zeros(len(self.total), dtype=np.min_scalar_type(len(self.codes)))
        for part in chunks(len(self.codes), 4):
            rows[self.codes[part]] = np.arange(part.start, part.stop, dtype=rows.dtype)
        return rows

    def weigh(self, values: NDArray[Any]) -> FloatArray:
        return values if self.weights is None else values * self.weights

    def mean(self, values: NDArray[Any]) -> FloatArray:
        """0 for an empty cell."""
        return divide(totals(self.codes, self.weigh(values), len(self.total)), self.total)

    def split(
        self, values: FloatArray, out: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The cells' means, and the rows' deviations: exactly 0 in a cell that is constant."""
        if not len(values):
            return self.total, values
        anchor = values[self._some_row].astype(float)
        deviation = self._less(values, anchor, np.empty(len(values)) if out is None else out)
        mean = self.mean(deviation)
        self._less(deviation, mean, deviation)
        return (anchor + mean) * (self.total > 0), deviation

    def _less(self, values: FloatArray, by_cell: FloatArray, out: FloatArray) -> FloatArray:
        for part in chunks(len(values), 4):
            np.subtract(values[part], by_cell.take(self.codes[part], mode="clip"), out=out[part])
        return out

    def centre(self, columns: FloatArray) -> FloatArray:
        centred = np.empty_like(columns)
        for row, column in zip(centred, columns):
            self.split(column, out=row)
        return centred


def root_mean_squares(columns: FloatArray) -> FloatArray:
    return np.sqrt(np.einsum("ij,ij->i", columns, columns) / max(columns.shape[1], 1))


def least_squares(
    centred: FloatArray, norms: FloatArray, outcome: FloatArray, weights: FloatArray | None
) -> tuple[FloatArray, Basis]:
    """Slopes on columns that had these `norms` before centring. A collinear one's slope is 0."""
    basis = orthonormalize(centred, weights, norms)
    total = len(outcome) if weights is None else weights.sum()

    # The second pass restores the digits that forming the products lost in the first.
    slopes = np.zeros(len(centred))
    for _ in range(2):
        products = np.zeros(len(centred))
        for part in chunks(len(outcome), min(len(centred) + 2, 32)):
            rest = outcome[part] - slopes @ centred[:, part]
            products += centred[:, part] @ (rest if weights is None else rest * weights[part])
        slopes += basis.transform @ (products @ basis.transform) / total
    return slopes, basis


class Covariates(Protocol):
    """`filled` marks, for a column that had gaps, the rows that were filled in."""

    @property
    def names(self) -> list[str]: ...
    @property
    def values(self) -> FloatArray: ...
    @property
    def filled(self) -> dict[int, BoolArray]: ...


def adjust(
    cells: Cells,
    covariates: Covariates,
    outcome: FloatArray,
    clusters: IntArray,
    assigned: FloatArray,
    stratum: IntArray,
    notes: Notes,
) -> tuple[FloatArray, int]:
    """What the covariates predict, up to a constant, and how many are the clusters' own.

    The rows of `assigned` mark the cells of each thing that was randomized within a `stratum`.
    Covariates that span one of those are refused, unless a single column merely repeats it.
    """
    columns, names = covariates.values, covariates.names
    centred, norms = cells.centre(columns), root_mean_squares(columns)
    slopes, basis = least_squares(centred, norms, cells.split(outcome)[1], cells.weights)
    ambiguous = basis.null[:, [involved(v[:, None], norms).sum() > 1 for v in basis.null.T]]
    if ambiguous.size:
        strata = Cells.of(stratum, stratum.max() + 1, cells.total)
        offsets = strata.centre(np.array([cells.mean(column) for column in columns]))
        if spans_any(ambiguous, offsets, cells.total, norms, strata.centre(assigned * 1.0)):
            raise absorbed(names, involved(ambiguous, norms))
    note_collinear("the adjustment", names, basis.kept, notes)
    notes.add(
        Kind.ASSUMPTION,
        "Adjusted for covariates, the estimates are consistent, not exactly unbiased.",
    )
    between = sum(
        _is_the_clusters_own(columns[j], clusters, covariates.filled.get(j))
        for j in np.flatnonzero(basis.kept).tolist()
    )
    return slopes @ (columns - columns[:, :1]), between


def _is_the_clusters_own(column: FloatArray, clusters: IntArray, filled: BoolArray | None) -> bool:
    """Whether under a tenth of its variance lies within clusters, apart from gaps filled in."""
    if filled is not None:
        column, clusters = column[~filled], clusters[~filled]
    within = Cells.of(clusters, int(clusters.max()) + 1).split(column)[1]
    return bool(within @ within <= 0.1 * len(column) * column.var())


def between_inflation(spare: int, between: int) -> float:
    """What slopes for cluster-level covariates cost a comparison of clusters; NaN if too many."""
    if between == 0:
        return 1.0
    left = spare - between
    return spare * (spare - 1) / (left * (left - 1)) if left > 1 else np.nan


def welch(variances: FloatArray, df: FloatArray) -> FloatArray:
    """Satterthwaite's degrees of freedom for sums of variances along the first axis."""
    shares = divide(variances, variances.sum(axis=0))
    inverse = divide(shares**2, df).sum(axis=0)
    return np.where(inverse > 0, divide(1.0, inverse), df.sum(axis=0))


def few_dominate(weights: FloatArray, least: float = 15) -> bool:
    """Whether a weighted mean's variance rests on few of its terms, and on far from all of them.

    Satterthwaite's count of the terms is (Σ w²)² / Σ w⁴.
    """
    squares = weights**2
    return bool(squares.sum() ** 2 < min(least, 0.6 * len(weights)) * (squares**2).sum())
