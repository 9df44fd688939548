"""The small-sample variance: each unit's score, scaled to be unbiased under a working covariance.

A contrast is ℓᵀy, and the residuals are e = M y with M = I - X Xᵀ W. Let ℓ_i be ℓ on the rows of
unit i, a small block counting as one unit, and g_i = Mᵀ ℓ_i. Under the working covariance Φ, with
variance 1 and correlation ½ within a cluster,

    c_i = ℓ_iᵀ Φ ℓ_i / g_iᵀ Φ g_i        Var = Σ c_i (ℓ_iᵀ e)²
    G_ik = √(c_i c_k) g_iᵀ Φ g_k         df = (tr G)² / tr G²

after Bell and McCaffrey (2002), with a scalar for each unit in place of their matrix. Nothing as
large as units by units is formed. With a_i = Xᵀ ℓ_i, b_i = Xᵀ W Φ ℓ_i and Ω = Xᵀ W Φ W X,

    g_iᵀ Φ g_k = [i = k] ℓ_iᵀ Φ ℓ_i - a_iᵀ f_k - f_iᵀ a_k,     f_i = b_i - Lᵀ a_i,     L + Lᵀ = Ω

and L is lower triangular, so that f_i is as sparse as a_i.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.columns import Columns
from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    divide,
    per_code,
    renumber,
    totals,
)

CORRELATION = 0.5
_FITTED_EXACTLY = 1e-9


@dataclass(frozen=True)
class _Units:
    """Sums over some units. `grams` are Σ c a aᵀ, Σ c a fᵀ and Σ c f fᵀ."""

    variance: float
    total: float  # Σ ℓ_iᵀ Φ ℓ_i
    trace: float  # the same without the units that are fitted exactly, which is tr G
    diagonal: float  # what the diagonal of G adds to tr G², beyond the grams' part
    grams: tuple[sparse.csr_array, ...]

    @classmethod
    def of(
        cls, own: FloatArray, c: FloatArray, scores: FloatArray, grams: tuple[sparse.csr_array, ...]
    ) -> "_Units":
        # G_ii is `own`, of which the grams count own - c · own.
        diagonal = (own * own) @ (c * (2 - c))
        return cls((scores * scores) @ c, own.sum(), own[c > 0].sum(), diagonal, grams)


class SmallSample:
    """All that is free of the outcome and of the contrast."""

    def __init__(self, plan: Plan) -> None:
        layout = plan.layout
        self.gain, self.effects = plan.sensitivity(np.ones(len(layout), dtype=bool))
        self.x, self.weights = Columns(plan.adjustment), layout.cells.weights
        cells, self.groups = self.x.without_slopes(), _Groups(plan, self.x)
        omega = sparse.eye_array(self.x.width, format="csr")
        if self.weights is not None:
            omega = self.x.gram(self.weights**2, cells)
        if layout.piece is not None:
            sums = self.groups.cluster_totals
            omega = (1 - CORRELATION) * omega + CORRELATION * (sums.T @ sums)
        self.lower = sparse.csr_array(sparse.tril(omega) - sparse.diags_array(omega.diagonal() / 2))
        self.people = None
        if layout.piece is None and not plan.small.all():
            self.people = _People(plan, self.x, cells, self.lower)

    def variance_and_df(self, contrast: FloatArray, residual: FloatArray) -> tuple[float, float]:
        """`contrast` (subgroups, arms) weights the means. Both are NaN if nothing is left to go on.

        A unit that is fitted exactly is left out, and the others are scaled up to make good its
        part.
        """
        influence = self._influence(contrast)
        parts = (
            [self.groups.units(influence, residual, self.lower)] if len(self.groups.cell) else []
        )
        if self.people is not None:
            parts.append(self.people.units(influence, residual))
        total, trace = (sum(getattr(part, name) for part in parts) for name in ("total", "trace"))
        if not trace > _FITTED_EXACTLY * total:
            return np.nan, np.nan
        aa, af, ff = (sum(grams[1:], grams[0]) for grams in zip(*(part.grams for part in parts)))
        square = sum(part.diagonal for part in parts) + 2 * (
            aa.multiply(ff).sum() + af.multiply(af.T).sum()
        )
        return sum(part.variance for part in parts) * total / trace, trace**2 / square

    def _influence(self, contrast: FloatArray) -> FloatArray:
        """ℓ, for each row."""
        x = self.x
        by_cell = np.einsum(
            "ct,ct->c", self.gain.reshape(-1, contrast.shape[1]), contrast[x.subgroup]
        )
        influence, slopes = by_cell.take(x.codes), np.einsum("kt,ktv->kv", contrast, self.effects)
        for fit in x.regressions:
            own = np.atleast_2d(slopes[fit.subgroup]).sum(axis=0)
            influence[fit.rows] += own @ x.slopes[:, fit.rows]
        return influence if self.weights is None else influence * self.weights


class _Groups:
    """The units of several rows: clusters, and small blocks.

    Where a cluster has rows in a small stratum and in a larger one, those parts count as unrelated.
    """

    def __init__(self, plan: Plan, x: Columns) -> None:
        layout, self.x = plan.layout, x
        self.rows: slice | IntArray = slice(None)
        self.piece, self.cell, cluster = layout.piece, layout.piece_cell, layout.piece_cluster
        if cluster is None:
            self.rows = plan.adjustment.intercepts.rows if plan.small.any() else slice(0)
            self.cell = layout.piece_cell[self.rows]
            cluster = np.arange(len(self.cell))
        stratum = self.cell // layout.arms
        small, count = plan.small[stratum], max(layout.rows.clusters, len(cluster))
        unit, used = renumber(
            np.where(small, count + layout.block[stratum], cluster), count + layout.rows.blocks
        )
        self.cluster, clusters = renumber(2 * cluster + small, 2 * count)
        self.unit, self.count = unit, len(used)
        self.unit_of_cluster = per_code(self.cluster, unit, len(clusters))
        self.weights = None if layout.cells.weights is None else layout.cells.weights[self.rows]
        weights = np.ones(len(x.codes))[self.rows] if self.weights is None else self.weights
        self.cluster_totals = _summed(self.cluster, len(clusters), self._pieces(weights))

    def _by_piece(self, values: FloatArray) -> FloatArray:
        return values if self.piece is None else totals(self.piece, values, len(self.cell))

    def _pieces(self, values: FloatArray) -> sparse.csr_array:
        """Σ value · x in each piece."""
        slopes = self._by_piece(self.x.slopes[:, self.rows] * values)
        return self.x.sums(self.cell, self._by_piece(values), slopes)

    def units(self, influence: FloatArray, residual: FloatArray, lower: sparse.csr_array) -> _Units:
        influence, count, rho = influence[self.rows], self.count, CORRELATION
        by_cluster = totals(self.cluster, self._by_piece(influence), len(self.unit_of_cluster))
        own = (1 - rho) * totals(self.unit, self._by_piece(influence**2), count)
        own += rho * totals(self.unit_of_cluster, by_cluster**2, count)
        a = b = _summed(self.unit, count, self._pieces(influence))
        if self.weights is not None:
            b = _summed(self.unit, count, self._pieces(influence * self.weights))
        f = (1 - rho) * b - a @ lower
        f += _summed(self.unit_of_cluster, count, self.cluster_totals, rho * by_cluster)
        left = own - 2 * a.multiply(f).sum(axis=1)
        c = divide(own, left * (left > _FITTED_EXACTLY * own))
        scores = totals(self.unit, self._by_piece(influence * residual[self.rows]), count)
        scaled_a, scaled_f = (sparse.csr_array(m.T @ sparse.diags_array(c)) for m in (a, f))
        return _Units.of(own, c, scores, (scaled_a @ a, scaled_a @ f, scaled_f @ f))


class _People:
    """The units of one row. As a_i and f_i are multiples of ℓ_i, c_i is free of the contrast."""

    def __init__(
        self, plan: Plan, x: Columns, cells: sparse.csr_array, lower: sparse.csr_array
    ) -> None:
        self.x, self.cells, self.lower, self.weights = x, cells, lower, plan.layout.cells.weights
        leverage = cells.multiply(cells).sum(axis=1).take(x.codes)
        leverage += np.einsum("vj,vj->j", x.slopes, x.slopes)
        left = (
            1 - leverage
            if self.weights is None
            else 1 - 2 * (self.weights * leverage - self._form())
        )
        self.large = ~np.repeat(plan.small, plan.layout.arms).take(x.codes)
        self.c = divide(1, left * (left > _FITTED_EXACTLY) * self.large)

    def _form(self) -> FloatArray:
        """xᵀ L x for each row."""
        x, product = self.x, self.cells @ self.lower
        form = product.multiply(self.cells).sum(axis=1).take(x.codes)
        every = np.arange(len(x.height))
        for places, column in zip(x.slope_places(every), x.slopes):
            form += np.ravel(product[every, places]).take(x.codes) * column
        for fit in x.regressions:
            own, places = x.slopes[:, fit.rows], x.slope_places(every[fit.cells][:1])[:, 0]
            form[fit.rows] += np.einsum("vj,vj->j", self.lower[places][:, places] @ own, own)
        return form

    def units(self, influence: FloatArray, residual: FloatArray) -> _Units:
        own = influence * influence * self.large
        scaled = own * self.c
        aa = self.x.gram(scaled, self.cells)
        if self.weights is None:  # then f = a / 2
            return _Units.of(own, self.c, influence * residual, (aa, aa / 2, aa / 4))
        ab, bb = (self.x.gram(scaled * self.weights**power, self.cells) for power in (1, 2))
        af = ab - aa @ self.lower
        ff = bb - ab @ self.lower - self.lower.T @ af
        return _Units.of(own, self.c, influence * residual, (aa, af, ff))


def _summed(
    codes: IntArray, count: int, rows: sparse.csr_array, weights: FloatArray | None = None
) -> sparse.csr_array:
    """The totals of a sparse matrix's rows by code."""
    weights = np.ones(len(codes)) if weights is None else weights
    return (
        sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes))).tocsr()
        @ rows
    )


class Corrected:
    """One outcome's small-sample variances, each found once, for subgroups that `use` them."""

    def __init__(self, shared: SmallSample, residual: FloatArray, use: BoolArray) -> None:
        self.shared, self.residual, self.use = shared, residual, use
        self._found: dict[bytes, tuple[float, float]] = {}

    def variance_and_df(self, contrast: FloatArray) -> tuple[float, float]:
        scale = contrast.flat[np.abs(contrast).argmax()]
        if not np.isfinite(contrast).all() or scale == 0:
            return 0 * contrast.sum(), np.nan
        key = (contrast / scale + 0.0).tobytes()
        if key not in self._found:
            self._found[key] = self.shared.variance_and_df(contrast / scale, self.residual)
        return self._found[key][0] * scale**2, self._found[key][1]

    def of_effect(self, subgroup: int, arm: int) -> tuple[float, float]:
        """For that arm against the first."""
        contrast = np.zeros(self.shared.effects.shape[:2])
        contrast[subgroup, [0, arm]] = -1, 1
        return self.variance_and_df(contrast)
