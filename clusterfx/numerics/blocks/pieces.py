"""How each piece of a trial loads on the pooled means, and what follows for its unit.

The means are numbered `2 * subgroup + arm`. Clusters keep their loadings. People are too many
for that, so only the covariance that they give is kept.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import CACHE, FloatArray, IntArray, chunks, totals


@dataclass(frozen=True)
class ThroughSlopes:
    """The loadings that pieces have by moving the slopes: `effects @ scores`."""

    effects: FloatArray  # (means, columns)
    scores: FloatArray  # (columns, pieces)
    shared: bool  # if not, a piece moves the slopes of its own subgroup alone


@dataclass(frozen=True)
class Pieces:
    """Each piece is in one `mean`, on which it has its `own` loading."""

    count: int
    mean: IntArray
    own: FloatArray
    slopes: ThroughSlopes | None
    origin: IntArray | None  # for people, as in `Trial`

    def on_clusters(self, cluster: IntArray, clusters: int) -> sparse.csr_array:
        """The loadings summed by cluster, shape (means, clusters)."""
        if self.slopes is None:
            return sparse.csr_array((self.own, (self.mean, cluster)), (self.count, clusters))
        rows = (self._dense(slice(None), means) for means in chunks(self.count, len(self.own)))
        return sparse.vstack([sparse.csr_array(totals(cluster, r, clusters)) for r in rows], "csr")

    def covariance(self, other: "Pieces") -> FloatArray:
        """Of these means with the other's, whose people include these."""
        place = None if other is self else self.origin
        if place is not None and other.origin is not None:
            place = np.searchsorted(other.origin, place)
        result = np.zeros((self.count, other.count))
        dense = self.slopes is not None or other.slopes is not None
        width = min(self.count + other.count, CACHE // 2048) if dense else 4
        for part in chunks(len(self.own), width):
            theirs = part if place is None else place[part]
            if dense:
                rows = self._dense(part)
                result += rows @ (rows if other is self else other._dense(theirs)).T
            else:
                pair = self.mean[part].astype(int) * other.count + other.mean[theirs]
                np.add.at(result.ravel(), pair, self.own[part] * other.own[theirs])
        return result

    def _dense(self, pieces: slice | IntArray, means: slice = slice(None)) -> FloatArray:
        mean, wanted = self.mean[pieces], np.arange(self.count, dtype=self.mean.dtype)[means, None]
        rows = np.where(mean == wanted, self.own[pieces], 0.0)
        if self.slopes is not None:
            moved = self.slopes.effects[means] @ self.slopes.scores[:, pieces]
            rows += moved if self.slopes.shared else np.where(mean // 2 == wanted // 2, moved, 0.0)
        return rows
