"""R's groups: laid out by size for the arithmetic, and reported in the order of their labels."""

from dataclasses import dataclass

import numpy as np

from clusterfx.inputs.data.labels import LabelArray, Labels
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.clusters import Clusters, sort_by_size


@dataclass(frozen=True)
class Groups:
    clusters: Clusters
    columns: FloatArray  # the model matrix: (columns, people)
    labels: LabelArray
    by_label: IntArray  # each label's place among the `clusters`

    @property
    def sizes(self) -> IntArray:
        """In the labels' order."""
        return self.clusters.sizes[self.by_label]

    def sum(self, values: FloatArray | BoolArray) -> FloatArray:
        """From (values, people) to (values, groups), in the labels' order."""
        return self.clusters.sum(values)[:, self.by_label]


def arrange(labels: Labels, columns: FloatArray) -> tuple[Groups, IntArray]:
    """The groups, and the order of the rows in them."""
    clusters, order, ranked = sort_by_size(labels.codes, len(labels))
    return Groups(clusters, columns[:, order], labels.levels, np.argsort(ranked)), order
