"""Each subcluster's influence on the pooled means, whose covariance sums their products.

Clusters keep their influences. People are too many for that, so only their covariance is kept.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.blocks.layout import totals_along
from clusterfx.numerics.arrays import CACHE, FloatArray, IntArray, chunks, sums_of_products, totals


@dataclass(frozen=True)
class ThroughSlopes:
    """The influence that subclusters have by moving the slopes: `bread @ scores`."""

    bread: FloatArray  # (subgroups, arms, columns)
    scores: FloatArray  # (columns, subclusters)
    shared: bool  # if not, a subcluster moves the slopes of its own subgroup alone


@dataclass(frozen=True)
class SubclusterInfluence:
    """On its own subgroup's means, a subcluster's is `bread[its cell] * its score`."""

    bread: FloatArray  # (cells, arms)
    scores: FloatArray
    slopes: ThroughSlopes | None
    cell: IntArray  # by subcluster
    cell_subgroup: IntArray
    subgroups: int
    origin: IntArray | None  # for people, as in `TrialRows`

    @property
    def arms(self) -> int:
        return self.bread.shape[1]

    @property
    def means(self) -> int:
        return self.subgroups * self.arms

    def by_cluster(self, cluster: IntArray, clusters: int) -> sparse.csr_array:
        """The influences summed by each subcluster's cluster: (means, clusters)."""
        if self.slopes is None:
            subcluster, arm = np.nonzero(self.bread[self.cell])
            cell = self.cell[subcluster]
            mean = self.cell_subgroup[cell] * self.arms + arm
            values = self.bread[cell, arm] * self.scores[subcluster]
            return sparse.csr_array((values, (mean, cluster[subcluster])), (self.means, clusters))
        parts = [
            sparse.csr_array(totals(cluster, self._dense(slice(None), subgroups), clusters))
            for subgroups in chunks(self.subgroups, len(self.scores) * self.arms)
        ]
        return sparse.vstack(parts, "csr")

    def covariance(self, whole: "SubclusterInfluence") -> FloatArray:
        """Of these means with themselves, or with a whole sample's, whose people include these."""
        places = None if whole is self else self.origin  # of these people among those
        if places is not None and whole.origin is not None:
            places = np.searchsorted(whole.origin, places)
        if self.slopes is None and whole.slopes is None:
            return self._covariance_by_cells(whole, slice(None) if places is None else places)
        covariance = np.zeros((self.means, whole.means))
        for people in chunks(len(self.scores), min(self.means + whole.means, CACHE // 2048)):
            ours = theirs = self._dense(people)
            if whole is not self:
                theirs = whole._dense(people if places is None else places[people])
            covariance += ours @ theirs.T
        return covariance

    def _covariance_by_cells(
        self, whole: "SubclusterInfluence", places: slice | IntArray
    ) -> FloatArray:
        """All the people of one cell here are in one cell there, so their products are summed."""
        cells = len(self.bread)
        meat = sums_of_products(self.cell, self.scores, whole.scores[places], cells)
        their_cell = np.arange(cells)
        if whole is not self:
            their_cell = np.zeros(cells, dtype=int)
            their_cell[self.cell] = whole.cell[places]
        right = whole.bread[their_cell] * meat[:, None]
        pair = self.cell_subgroup * whole.subgroups + whole.cell_subgroup[their_cell]
        pairs = self.subgroups * whole.subgroups
        by_arm = [totals_along(pair, left[:, None] * right, pairs) for left in self.bread.T]
        covariance = np.reshape(by_arm, (self.arms, self.subgroups, whole.means))
        return covariance.swapaxes(0, 1).reshape(self.means, whole.means)

    def _dense(self, subclusters: slice | IntArray, subgroups: slice = slice(None)) -> FloatArray:
        """(Those subgroups' means, those subclusters)."""
        cell = self.cell[subclusters]
        member = self.cell_subgroup[cell] == np.arange(self.subgroups)[subgroups, None]
        member = member[:, None]  # (subgroups, 1, subclusters)
        influence = member * (self.bread.T.take(cell, axis=1) * self.scores[subclusters])
        if self.slopes is not None:
            scores = self.slopes.scores[:, subclusters]
            through_slopes = np.tensordot(self.slopes.bread[subgroups], scores, 1)
            influence += through_slopes if self.slopes.shared else through_slopes * member
        return influence.reshape(-1, len(cell))
