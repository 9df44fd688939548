"""Complier effects: the offer's effect on the outcome y, over its effect on uptake d."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from clusterfx.errors import listing
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol import Columns, Contrasts, Estimates, Paired, Uncertainty
from clusterfx.protocol.uncertainty import row_numbers, row_squares
from clusterfx.results.inference import p_values, rounding_error, t_values
from clusterfx.results.rows import Rows, row_names

WEAK_F = 10


@dataclass(frozen=True)
class _Linearised(Uncertainty):
    """To first order, a contrast c of the estimates is c `of_outcome` y + c `of_uptake` d."""

    paired: Paired
    of_outcome: Contrasts
    of_uptake: Contrasts

    @property
    def sharper(self) -> bool:  # type: ignore[override]
        return self.paired.first.uncertainty.sharper

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        u, v = contrasts @ self.of_outcome, contrasts @ self.of_uptake
        variance = self.paired.first.uncertainty.variance(u, delta=delta)
        if not (mixed := np.flatnonzero(np.diff(v.indptr))).size:
            return variance
        u, v = u[mixed], v[mixed]
        product = u * v
        ratio = divide(np.bincount(row_numbers(product), product.data, len(mixed)), row_squares(u))
        variance[mixed] = self.paired.of(u).variance(-ratio)
        # A row that is no contrast of one outcome y - θd needs the joint covariance.
        left = row_squares(v - sparse.diags_array(ratio) @ u)
        for row in mixed[left > 1e-20 * row_squares(v)]:
            variance[row] = max(self.covariance(contrasts[[row]]).item(), 0)
        return variance

    def df(self, contrasts: Contrasts) -> FloatArray:
        """That of the offer's effect on the outcome."""
        size = self.of_outcome.shape[1]
        parts = contrasts.data.copy(), contrasts.indices % size, contrasts.indptr
        return self.paired.first.uncertainty.df(sparse.csr_array(parts, (contrasts.shape[0], size)))

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        return self.paired.covariance(contrasts @ self.of_outcome, contrasts @ self.of_uptake)


def with_compliers(means: Estimates, rows: Rows) -> Estimates:
    """Fill in θ = effect(y) / effect(d) for the complier rows (Imai, Jiang and Malani 2021).

    Each kind of complier effect is one more outcome, whose first mean is θ and whose second is 0.
    Its variance is the design's own for the outcome y - θd, over effect(d)².
    """
    assert means.uptake is not None
    paired, own, size = means.uptake, rows[rows.complier], means.values[0].size
    offers = own.of_offer(size)
    on_outcome, on_uptake = paired.of(offers).effects.T
    on_uptake[np.abs(on_uptake) <= 1e-12 + rounding_error(paired.second, offers)] = np.nan
    theta, values = on_outcome / on_uptake, means.values.copy()
    values.flat[own.first] = theta

    def spread(weights: FloatArray) -> Contrasts:
        places = own.first, np.arange(len(own))
        return sparse.csr_array((weights, places), (values.size, len(own))) @ offers

    known = np.isfinite(theta)
    of_outcome = spread(np.where(known, 1 / on_uptake, 1))
    of_outcome += sparse.eye_array(values.size, size, format="csr")
    uncertainty = _Linearised(paired, of_outcome, spread(np.where(known, -theta / on_uptake, 0)))
    return replace(means, values=values, uncertainty=uncertainty)


def fieller(means: Estimates, rows: Rows, columns: Columns, per: float, notes: Notes) -> Columns:
    """Give the complier rows Fieller's interval, and the p-value of the effect on y.

    It holds each θ with (effect(y) - θ effect(d))² ≤ t² Var(effect(y - θd)), where t is the row's
    own critical value. That is bounded only if the effect on d is significant.
    """
    assert means.uptake is not None
    chosen = rows.complier & ~np.isnan(columns["estimate"])
    pair = means.uptake.of(rows[chosen].of_offer(means.values[0].size))
    (y, d), (vy, vyd, vd) = pair.effects.T, pair.moments.T
    t2 = columns["critical"][chosen] ** 2
    a, b, c = d**2 - t2 * vd, y * d - t2 * vyd, y**2 - t2 * vy
    root = np.sqrt(np.maximum(b**2 - a * c, 0))
    for name, sign in (("conf_low", -1), ("conf_high", 1)):
        columns[name][chosen] = np.where(
            a <= 0, sign * np.inf, per * divide(b + sign * root, a, np.nan)
        )
    columns["p_value"][chosen] = p_values(t_values(y, np.sqrt(vy)), columns["df"][chosen])
    if (unbounded := a <= 0).any():
        notes.add(
            Kind.SUPPORT,
            f"The offer has no significant effect on uptake for {_names(rows[chosen][unbounded])}. "
            "With so weak a first stage, the interval is unbounded.",
            urgent=True,
        )
    if (weak := (a > 0) & (d**2 < WEAK_F * vd)).any():
        notes.add(
            Kind.SUPPORT,
            f"The first stage is weak (F under {WEAK_F}) for {_names(rows[chosen][weak])}. The "
            "interval holds, but the estimate and its standard error can't be trusted.",
            urgent=True,
        )
    if (lacking := rows.complier & ~chosen).any():
        notes.add(
            Kind.SUPPORT,
            f"There is no estimate of {_names(rows[lacking])}: the offer's effect on uptake is "
            "missing there, or exactly 0, so that there are no compliers to speak of.",
        )
    return columns


def _names(rows: Rows) -> str:
    return listing(row_names(rows.keys()), 3)
