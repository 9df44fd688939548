"""How each piece of a trial loads on the pooled means, whose covariance sums their products.

Clusters keep their loadings. People are too many for that, so only their covariance is kept.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.blocks.layout import totals_along
from clusterfx.numerics.arrays import CACHE, FloatArray, IntArray, chunks, sums_of_products, totals


@dataclass(frozen=True)
class ThroughSlopes:
    """The loadings that pieces have by moving the slopes: `effects @ scores`."""

    effects: FloatArray  # (means, columns)
    scores: FloatArray  # (columns, pieces)
    shared: bool  # if not, a piece moves the slopes of its own subgroup alone


@dataclass(frozen=True)
class PieceLoadings:
    """A piece loads `scores[piece] * gain[its cell]` on the means of its own subgroup."""

    gain: FloatArray  # (cells, arms)
    scores: FloatArray
    slopes: ThroughSlopes | None
    piece_cell: IntArray
    cell_subgroup: IntArray
    subgroups: int
    origin: IntArray | None  # for people, as in `Rows`

    @property
    def means(self) -> int:
        return self.subgroups * self.gain.shape[1]

    def on_clusters(self, cluster: IntArray, clusters: int) -> sparse.csr_array:
        """The loadings summed by cluster, shape (means, clusters)."""
        if self.slopes is None:
            piece, arm = np.nonzero(self.gain[self.piece_cell])
            cell = self.piece_cell[piece]
            places = self.cell_subgroup[cell] * self.gain.shape[1] + arm, cluster[piece]
            values = self.gain[cell, arm] * self.scores[piece]
            return sparse.csr_array((values, places), (self.means, clusters))
        width = len(self.scores) * self.gain.shape[1]
        rows = (self._dense(slice(None), part) for part in chunks(self.subgroups, width))
        return sparse.vstack([sparse.csr_array(totals(cluster, r, clusters)) for r in rows], "csr")

    def covariance(self, whole: "PieceLoadings") -> FloatArray:
        """Of these means with themselves, or with a whole sample's, whose people include these."""
        place = None if whole is self else self.origin
        if place is not None and whole.origin is not None:
            place = np.searchsorted(whole.origin, place)
        if self.slopes is None and whole.slopes is None:
            return self._by_cells(whole, slice(None) if place is None else place)
        result = np.zeros((self.means, whole.means))
        for part in chunks(len(self.scores), min(self.means + whole.means, CACHE // 2048)):
            rows = self._dense(part)
            theirs = rows if whole is self else whole._dense(part if place is None else place[part])
            result += rows @ theirs.T
        return result

    def _by_cells(self, whole: "PieceLoadings", place: slice | IntArray) -> FloatArray:
        """All the people of one cell here are in one cell there, so their products are summed."""
        cells, arms = self.gain.shape
        products = sums_of_products(self.piece_cell, self.scores, whole.scores[place], cells)
        theirs = np.arange(cells)
        if whole is not self:
            theirs = np.zeros(cells, dtype=int)
            theirs[self.piece_cell] = whole.piece_cell[place]
        weighted, result = whole.gain[theirs] * products[:, None], []
        pair = self.cell_subgroup * whole.subgroups + whole.cell_subgroup[theirs]
        for gain in self.gain.T:
            result.append(
                totals_along(pair, gain[:, None] * weighted, self.subgroups * whole.subgroups)
            )
        by_arm = np.reshape(result, (arms, self.subgroups, whole.means))
        return by_arm.swapaxes(0, 1).reshape(self.means, whole.means)

    def _dense(self, pieces: slice | IntArray, subgroups: slice = slice(None)) -> FloatArray:
        """(Those subgroups' means, those pieces)."""
        cell, arms = self.piece_cell[pieces], self.gain.shape[1]
        member = (self.cell_subgroup[cell] == np.arange(self.subgroups)[subgroups, None])[:, None]
        rows = member * (self.gain.T.take(cell, axis=1) * self.scores[pieces])
        if self.slopes is not None:
            effects = self.slopes.effects.reshape(self.subgroups, arms, -1)[subgroups]
            change = np.tensordot(effects, self.slopes.scores[:, pieces], 1)
            rows += change if self.slopes.shared else change * member
        return rows.reshape(-1, len(cell))
