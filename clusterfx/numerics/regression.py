"""Least squares with an intercept for each of many cells, by centring and not by dummies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    chunks,
    divide,
    renumber,
    rows_by_code,
    totals,
)
from clusterfx.numerics.basis import Basis, orthonormalize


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
        """One row of each cell."""
        rows = np.zeros(len(self.total), dtype=np.min_scalar_type(len(self.codes)))
        for part in chunks(len(self.codes), 4):
            rows[self.codes[part]] = np.arange(part.start, part.stop, dtype=rows.dtype)
        return rows

    def weigh(self, values: FloatArray | BoolArray) -> FloatArray:
        return values if self.weights is None else values * self.weights

    def mean(self, values: FloatArray | BoolArray) -> FloatArray:
        """0 for an empty cell."""
        return divide(totals(self.codes, self.weigh(values), len(self.total)), self.total)

    def split(
        self, values: FloatArray, out: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The cells' means, and the rows' deviations: exactly 0 in a cell that is constant."""
        if not len(values):
            return self.total, values
        # About one of each cell's own values first, so that its level costs no digits.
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
        """The deviations of each of the columns (columns, rows)."""
        centred = np.empty_like(columns)
        for row, column in zip(centred, columns):
            self.split(column, out=row)
        return centred


def shares_of_cluster(
    weights: FloatArray, cluster: IntArray, subgroup: IntArray | int
) -> FloatArray:
    """Each row's part of the weight that its subgroup, or those in none, have in its cluster."""
    groups = int(np.max(subgroup)) + 2
    pairs = np.multiply(cluster, groups, dtype=int) + subgroup + 1
    members, used = renumber(pairs, (int(cluster.max()) + 1) * groups)
    return weights / totals(members, weights, len(used))[members]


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
            residual = outcome[part] - slopes @ centred[:, part]
            if weights is not None:
                residual *= weights[part]
            products += centred[:, part] @ residual
        slopes += basis.transform @ (products @ basis.transform) / total
    return slopes, basis


def residuals(outcomes: FloatArray, covariates: FloatArray, cells: Cells) -> FloatArray:
    """Of each outcome, (outcomes, rows), on the covariates and an intercept for each cell."""
    deviations = cells.centre(outcomes)
    if len(covariates):
        centred = cells.centre(covariates)
        norms = root_mean_squares(covariates)
        for deviation in deviations:
            slopes, _ = least_squares(centred, norms, deviation, cells.weights)
            deviation -= slopes @ centred
    # What an exact fit leaves is rounding, which a t statistic would magnify.
    deviations[root_mean_squares(deviations) <= 1e-13 * root_mean_squares(outcomes)] = 0
    return deviations


def residuals_by_subgroup(
    outcomes: FloatArray, covariates: FloatArray, cells: Cells, subgroup: IntArray | None
) -> FloatArray:
    """The same, from each subgroup's own regression if there are any. Those in none get 0."""
    if subgroup is None:
        return residuals(outcomes, covariates, cells)
    found = np.zeros(outcomes.shape)
    for rows in rows_by_code(subgroup.astype(int), int(subgroup.max()) + 1):
        weights = np.ones(len(rows)) if cells.weights is None else cells.weights[rows]
        if weights.any():
            own = Cells.of(cells.codes[rows], len(cells.total), weights)
            found[:, rows] = residuals(outcomes[:, rows], covariates[:, rows], own)
    return found


def shares_between_clusters(columns: FloatArray, sums: FloatArray, sizes: FloatArray) -> FloatArray:
    """For each direction in the columns' space, the share of its variance that is between clusters.

    `sums` are the columns' totals in clusters of these `sizes`. The shares are the eigenvalues of
    T⁻¹B, for the total and the between-cluster sums of squares and products. So they are the same
    for any columns that span the same space. A direction that is constant has none.
    """
    mean = sums.sum(axis=1) / sizes.sum()
    total = np.zeros((len(columns), len(columns)))
    for part in chunks(columns.shape[1], len(columns)):
        centred = columns[:, part] - mean[:, None]
        total += centred @ centred.T
    spread = np.sqrt(np.diag(total))
    scale = divide(1, spread * (spread > 1e-12 * np.abs(mean) * np.sqrt(sizes.sum())))
    variances, directions = np.linalg.eigh(total * np.outer(scale, scale))
    varying = variances > 1e-10
    whitening = (directions[:, varying] / np.sqrt(variances[varying])).T * scale
    between = whitening @ divide(sums - np.outer(mean, sizes), np.sqrt(sizes))
    return np.linalg.eigvalsh(between @ between.T)


def welch(variances: FloatArray, df: FloatArray) -> FloatArray:
    """Satterthwaite's (Σ v)² / Σ (v² / df), along the first axis; Σ df if every v is 0."""
    shares = divide(variances, variances.sum(axis=0))
    inverse = divide(shares**2, df).sum(axis=0)
    return np.where(inverse > 0, divide(1.0, inverse), df.sum(axis=0))


def effective_number(weights: FloatArray) -> FloatArray:
    """Kish's (Σ w)² / Σ w², along the last axis."""
    return divide(weights.sum(axis=-1) ** 2, np.einsum("...j,...j->...", weights, weights))


def few_dominate(weights: FloatArray, least: float = 15) -> bool:
    """Whether a weighted mean's variance rests on few of its terms, and on far from all of them.

    Satterthwaite's count of the terms is (Σ w²)² / Σ w⁴.
    """
    squares = weights**2
    return bool(squares.sum() ** 2 < min(least, 0.6 * len(weights)) * (squares**2).sum())
