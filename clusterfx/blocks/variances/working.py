"""The units' scores under the small-sample variance's working covariance Φ.

The notation is that of `small_sample`. Nothing as large as units by units is formed. With

    a_i = Xᵀ ℓ_i        b_i = Xᵀ W Φ ℓ_i        Ω = Xᵀ W Φ W X = L + Lᵀ        f_i = b_i - Lᵀ a_i

the scores have the covariance

    g_iᵀ Φ g_k = [i = k] ℓ_iᵀ Φ ℓ_i - a_iᵀ f_k - f_iᵀ a_k

L is lower triangular, so that f_i is as sparse as a_i.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.regressors import Regressors
from clusterfx.numerics.arrays import FloatArray, IntArray, divide, per_code, renumber, totals

CORRELATION = 0.5
FITTED_EXACTLY = 1e-9  # the share of a unit's variance under which nothing is left of it


@dataclass(frozen=True)
class UnitSums:
    """Sums over some units, for one contrast."""

    working_variance: float  # Σ ℓ_iᵀ Φ ℓ_i
    trace: float  # the same without the units that are fitted exactly, which is tr G
    diagonal: float  # what the diagonal of G adds to tr G², beyond the part in the next three
    aa: sparse.csr_array  # Σ c a aᵀ
    af: sparse.csr_array  # Σ c a fᵀ
    ff: sparse.csr_array  # Σ c f fᵀ

    @classmethod
    def of(
        cls,
        working: FloatArray,
        c: FloatArray,
        aa: sparse.csr_array,
        af: sparse.csr_array,
        ff: sparse.csr_array,
    ) -> "UnitSums":
        """`working` is each ℓ_iᵀ Φ ℓ_i, which is G_ii. The matrices count (1 - c_i) times that."""
        diagonal = (working * working) @ (c * (2 - c))
        return cls(working.sum(), working[c > 0].sum(), diagonal, aa, af, ff)

    def __add__(self, other: "UnitSums") -> "UnitSums":
        return UnitSums(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    def trace_of_square(self) -> float:
        """tr G²."""
        products = self.aa.multiply(self.ff).sum() + self.af.multiply(self.af.T).sum()
        return self.diagonal + 2 * products


class WorkingCovariance:
    def __init__(self, plan: Plan, x: Regressors) -> None:
        layout = plan.layout
        without_slopes = x.without_slopes()
        self._groups = _GroupUnits(plan, x)
        omega = sparse.eye_array(x.width, format="csr")
        if layout.cells.weights is not None:
            omega = x.gram(layout.cells.weights**2, without_slopes)
        if layout.subcluster is not None:
            sums = self._groups.cluster_totals
            omega = (1 - CORRELATION) * omega + CORRELATION * (sums.T @ sums)
        half_diagonal = sparse.diags_array(omega.diagonal() / 2)
        self._lower = sparse.csr_array(sparse.tril(omega) - half_diagonal)
        self._people = None
        if layout.subcluster is None and not plan.small.all():
            self._people = _PersonUnits(plan, x, without_slopes, self._lower)

    def sums(self, ell: FloatArray) -> tuple[UnitSums, FloatArray]:
        """Over all units, given ℓ for each row; and c_i of the units that are several rows."""
        if self._people is not None and not self._groups.count:
            return self._people.sums(ell), np.zeros(0)
        sums, c = self._groups.sums(ell, self._lower)
        return sums if self._people is None else sums + self._people.sums(ell), c

    def scaled_squares(self, terms: FloatArray, c_of_groups: FloatArray) -> float:
        """Σ c_i (ℓ_iᵀ e)², given ℓ · e for each row."""
        total = 0.0 if self._people is None else (terms * terms) @ self._people.c
        if self._groups.count:
            scores = self._groups.scores(terms)
            total += (scores * scores) @ c_of_groups
        return total


class _GroupUnits:
    """The units of several rows: clusters, and small blocks.

    Where a cluster has rows in a small stratum and in a larger one, those parts count as two
    clusters. Without clusters, each person of a small block is one.
    """

    def __init__(self, plan: Plan, x: Regressors) -> None:
        layout = plan.layout
        self._x = x
        self._subcluster = layout.subcluster
        self._rows: slice | IntArray = slice(None)
        self._cell = layout.subcluster_cell
        cluster = layout.subcluster_cluster
        if cluster is None:
            self._rows = plan.adjustment.intercepts.rows if plan.small.any() else slice(0)
            self._cell = self._cell[self._rows]
            cluster = np.arange(len(self._cell))

        # Each subcluster's unit and cluster. Blocks are numbered after all the clusters.
        stratum = self._cell // layout.arms
        small = plan.small[stratum]
        bound = max(layout.rows.clusters, len(cluster))
        unit = np.where(small, bound + layout.block[stratum], cluster)
        self._unit, units = renumber(unit, bound + layout.rows.blocks)
        self._cluster, clusters = renumber(2 * cluster + small, 2 * bound)
        self._cluster_unit = per_code(self._cluster, self._unit, len(clusters))
        self.count = len(units)

        weights = layout.cells.weights
        self._weights = None if weights is None else weights[self._rows]
        weighted = self._x_sums(layout.row_weights()[self._rows])
        self.cluster_totals = _sum_rows(weighted, self._cluster, len(clusters))  # Σ w x

    def sums(self, ell: FloatArray, lower: sparse.csr_array) -> tuple[UnitSums, FloatArray]:
        """Φ = (1 - ρ) I + ρ 11ᵀ within each cluster, so each product with it has two terms."""
        rho = CORRELATION
        ell = ell[self._rows]
        cluster_ell = totals(self._cluster, self._by_subcluster(ell), len(self._cluster_unit))
        working = (1 - rho) * self._by_unit(ell**2)
        working += rho * totals(self._cluster_unit, cluster_ell**2, self.count)

        a = _sum_rows(self._x_sums(ell), self._unit, self.count)
        weighted_a = a
        if self._weights is not None:
            weighted_a = _sum_rows(self._x_sums(ell * self._weights), self._unit, self.count)
        shared = _sum_rows(self.cluster_totals, self._cluster_unit, self.count, rho * cluster_ell)
        f = (1 - rho) * weighted_a - a @ lower + shared

        left = working - 2 * a.multiply(f).sum(axis=1)  # g_iᵀ Φ g_i
        c = divide(working, left * (left > FITTED_EXACTLY * working))
        scaled_a = sparse.csr_array(a.T @ sparse.diags_array(c))
        scaled_f = sparse.csr_array(f.T @ sparse.diags_array(c))
        return UnitSums.of(working, c, scaled_a @ a, scaled_a @ f, scaled_f @ f), c

    def scores(self, terms: FloatArray) -> FloatArray:
        return self._by_unit(terms[self._rows])

    def _by_subcluster(self, values: FloatArray) -> FloatArray:
        if self._subcluster is None:
            return values
        return totals(self._subcluster, values, len(self._cell))

    def _by_unit(self, values: FloatArray) -> FloatArray:
        return totals(self._unit, self._by_subcluster(values), self.count)

    def _x_sums(self, values: FloatArray) -> sparse.csr_array:
        """Σ value · x in each subcluster."""
        covariates = self._by_subcluster(self._x.covariates[:, self._rows] * values)
        return self._x.sums(self._cell, self._by_subcluster(values), covariates)


class _PersonUnits:
    """The units of one row. As a_i and f_i are multiples of ℓ_i, c_i is free of the contrast:

    1 / c_i = 1 - 2 (w_i x_iᵀ x_i - x_iᵀ L x_i),   which with no weights is 1 less the leverage.
    """

    def __init__(
        self, plan: Plan, x: Regressors, without_slopes: sparse.csr_array, lower: sparse.csr_array
    ) -> None:
        self._x = x
        self._without_slopes = without_slopes
        self._lower = lower
        self._weights = plan.layout.cells.weights
        squares = without_slopes.multiply(without_slopes).sum(axis=1).take(x.cell)
        squares += np.einsum("vj,vj->j", x.covariates, x.covariates)
        if self._weights is None:
            left = 1 - squares
        else:
            left = 1 - 2 * (self._weights * squares - self._quadratic_form())
        self._is_unit = ~np.repeat(plan.small, plan.layout.arms).take(x.cell)
        self.c = divide(1, left * (left > FITTED_EXACTLY) * self._is_unit)

    def sums(self, ell: FloatArray) -> UnitSums:
        working = ell * ell * self._is_unit
        scaled = working * self.c
        aa = self._x.gram(scaled, self._without_slopes)
        if self._weights is None:  # then f = a / 2
            return UnitSums.of(working, self.c, aa, aa / 2, aa / 4)
        ab = self._x.gram(scaled * self._weights, self._without_slopes)
        bb = self._x.gram(scaled * self._weights**2, self._without_slopes)
        af = ab - aa @ self._lower
        ff = bb - ab @ self._lower - self._lower.T @ af
        return UnitSums.of(working, self.c, aa, af, ff)

    def _quadratic_form(self) -> FloatArray:
        """xᵀ L x for each row: of the intercepts, of those with the slopes, and of the slopes."""
        x = self._x
        cells = np.arange(x.cells)
        product = self._without_slopes @ self._lower
        form = product.multiply(self._without_slopes).sum(axis=1).take(x.cell)
        for places, covariate in zip(x.slope_places(cells), x.covariates):
            form += np.ravel(product[cells, places]).take(x.cell) * covariate
        for where in x.slope_sets:
            covariates = x.covariates[:, where.rows]
            places = x.slope_places(cells[where.cells][:1])[:, 0]
            lower = self._lower[places][:, places]
            form[where.rows] += np.einsum("vj,vj->j", lower @ covariates, covariates)
        return form


def _sum_rows(
    rows: sparse.csr_array, codes: IntArray, count: int, weights: FloatArray | None = None
) -> sparse.csr_array:
    """The totals of a sparse matrix's rows by code."""
    weights = np.ones(len(codes)) if weights is None else weights
    indicator = sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes)))
    return indicator.tocsr() @ rows
