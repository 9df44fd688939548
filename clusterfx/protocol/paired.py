"""Two outcomes y and d of one trial, and so every outcome y - θd."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol.estimates import Estimates
from clusterfx.protocol.uncertainty import Contrasts


class Pair(NamedTuple):
    """Estimates of effects on y and d (..., 2), and Var y, Cov(y, d) and Var d of them (..., 3)."""

    effects: FloatArray
    moments: FloatArray

    def variance(self, theta: Any) -> FloatArray:
        """Of the effect on y - θd."""
        vy, vyd, vd = np.moveaxis(self.moments, -1, 0)
        return np.maximum(vy - 2 * theta * vyd + theta**2 * vd, 0)


@dataclass(frozen=True)
class Paired:
    """The estimates for y, d and y + c d.

    A variance is quadratic in the outcome, so these three give its cross term:
    2c Cov(y, d) = Var(y + c d) - Var(y) - c² Var(d). No variance needs code of its own for that.
    """

    first: Estimates
    second: Estimates
    both: Estimates
    scale: float

    @staticmethod
    def outcomes(y: FloatArray, d: FloatArray) -> tuple[list[FloatArray], float]:
        """The three columns, and a c that makes the two terms alike in size."""
        span = float(np.nanmax(y) - np.nanmin(y)) / 4 or 1.0
        return [y, d, y + span * d], span

    def of(self, contrasts: Contrasts) -> Pair:
        effects = [contrasts @ own.values.ravel() for own in (self.first, self.second)]
        vy, vd, both = (own.uncertainty.variance(contrasts) for own in self._all)
        most = np.sqrt(vy * vd)
        vyd = np.clip(self._cross(vy, vd, both), -most, most)
        return Pair(np.column_stack(effects), np.column_stack([vy, vyd, vd]))

    def covariance(self, u: Contrasts, v: Contrasts) -> FloatArray:
        """Of the rows of u y + v d, jointly."""
        stacked, n = sparse.vstack([u, v], "csr"), u.shape[0]
        vy, vd, both = (own.uncertainty.covariance(stacked) for own in self._all)
        # The three give only the symmetric part of Cov(y, d). The loadings give the rest.
        y, d = (own.uncertainty.rows(stacked) for own in (self.first, self.second))
        skew = y[:n] @ d[n:].T - d[:n] @ y[n:].T
        cross = self._cross(vy, vd, both)[:n, n:] + skew / 2
        return np.asarray(vy[:n, :n] + vd[n:, n:] + cross + cross.T)

    @property
    def _all(self) -> tuple[Estimates, ...]:
        return self.first, self.second, self.both

    def _cross(self, vy: FloatArray, vd: FloatArray, both: FloatArray) -> FloatArray:
        return (both - vy - self.scale**2 * vd) / (2 * self.scale)
