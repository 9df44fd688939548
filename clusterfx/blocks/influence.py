"""Each subcluster's influence on the pooled means, whose covariance sums their products.

Clusters keep their influences. People are too many for that, so `covariance` sums theirs.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx import limits
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, totals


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

    @property
    def couples_subgroups(self) -> bool:
        """Whether a subcluster moves the means of other subgroups than its own."""
        return self.slopes is not None and self.slopes.shared and self.subgroups > 1

    def by_cluster(self, cluster: IntArray, clusters: int) -> sparse.csr_array:
        """The influences summed by each subcluster's cluster: (means, clusters)."""
        direct = self.bread[self.cell] * self.scores[:, None]  # (subclusters, arms)
        subgroup = self.cell_subgroup[self.cell]
        if self.slopes is not None and not self.slopes.shared:
            for part in chunks(len(direct), self.slopes.bread[0].size):
                bread = self.slopes.bread[subgroup[part]]
                direct[part] += np.einsum("itv,vi->it", bread, self.slopes.scores[:, part])
        subcluster, arm = np.nonzero(direct)
        places = (subgroup[subcluster] * self.arms + arm, cluster[subcluster])
        influence = sparse.csr_array((direct[subcluster, arm], places), (self.means, clusters))
        if self.slopes is None or not self.slopes.shared:
            return influence

        what = "With covariates, this variance's subgroups times arms times clusters"
        advice = 'Use fewer subgroups, or variance="design".'
        limits.require_within(self.means * clusters, limits.VALUES, what, advice)
        scores = totals(cluster, self.slopes.scores, clusters)
        return influence + sparse.csr_array(self.slopes.bread.reshape(self.means, -1) @ scores)

    def on_own_subgroup(self, subgroup: int, members: slice | IntArray) -> FloatArray:
        """(Arms, those members). It leaves out what goes through slopes that subgroups share."""
        influence = self.bread.T.take(self.cell[members], axis=1) * self.scores[members]
        if self.slopes is not None and not self.couples_subgroups:
            influence += self.slopes.bread[subgroup] @ self.slopes.scores[:, members]
        return influence
