"""A trial's rows, arranged into strata, cells and subclusters."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clusterfx.blocks.rows import Method, TrialRows
from clusterfx.numerics.arrays import FloatArray, IntArray, offsets, per_code, renumber, totals
from clusterfx.numerics.regression import Cells


@dataclass(frozen=True)
class LostStrata:
    """Those that lack an arm, and are left out."""

    block: IntArray
    subgroup: IntArray
    people: FloatArray


class Layout:
    """The strata that have every arm, or with fixed effects at least two.

    `block`, `subgroup` and `weight` are by stratum. `people`, `units` and `arm_weight` are by cell,
    shaped (strata, arms). `cells` has each row's cell and weight.
    """

    def __init__(self, rows: TrialRows, method: Method) -> None:
        self.arms = rows.arms
        self.subgroups = rows.subgroups
        self.rows, cell, self.people = self._find_strata(rows, method)
        weights = self.rows.weights
        self.subcluster: IntArray | None = None  # by row
        self.subcluster_cluster: IntArray | None = None
        self.subcluster_cell = cell
        self.units = self.people
        if self.rows.cluster is not None:
            self.subcluster, pairs = _cross_with_subgroup(
                self.rows, self.rows.cluster, rows.clusters
            )
            self.subcluster_cluster = pairs // rows.subgroups
            self.subcluster_cell = per_code(self.subcluster, cell, len(pairs))
            self.units = self.by_cell(None)
            if method.equal_clusters:
                subcluster_weight = totals(self.subcluster, weights, len(pairs))[self.subcluster]
                weights = (1.0 if weights is None else weights) / subcluster_weight
        total = self.people.ravel() if weights is None else totals(cell, weights, self.people.size)
        self.cells = Cells(cell, weights, total)
        self.arm_weight = total.reshape(-1, self.arms)
        self.weight = self.arm_weight @ np.ones(self.arms)

    def _find_strata(
        self, rows: TrialRows, method: Method
    ) -> tuple[TrialRows, IntArray, FloatArray]:
        """The rows that stay, their cells, and the people in each cell."""
        cell, pairs = _cross_with_subgroup(rows, rows.block, rows.blocks)
        cell *= rows.arms
        cell += rows.arm
        people = totals(cell, None, rows.arms * len(pairs)).reshape(-1, rows.arms)
        arms_present = (people > 0) @ np.ones(rows.arms)
        kept = arms_present >= (2 if method.fixed_effects else rows.arms)
        block, subgroup = np.divmod(pairs, rows.subgroups)
        self.block = block[kept]
        self.subgroup = subgroup[kept]
        self.lost = LostStrata(block[~kept], subgroup[~kept], people[~kept].sum(axis=1))
        if kept.all():
            return rows, cell, people
        cell_kept = np.repeat(kept, rows.arms)
        row_kept = cell_kept[cell]
        new_number = np.cumsum(cell_kept) - 1
        return rows.take(row_kept), new_number[cell[row_kept]], people[kept]

    def __len__(self) -> int:
        return len(self.block)

    @property
    def cell_subgroup(self) -> IntArray:
        return np.repeat(self.subgroup, self.arms)

    @property
    def equal_units(self) -> bool:
        """Whether every unit is one person with a weight of 1."""
        return self.subcluster is None and self.cells.weights is None

    def row_weights(self) -> FloatArray:
        return self.cells.weigh(np.ones(len(self.cells.codes)))

    def subcluster_weights(self) -> FloatArray:
        return self.by_subcluster(np.ones(len(self.cells.codes)))

    def batches(self) -> Iterator[slice]:
        """The rows, in runs that split no block."""
        batch = self.block // (self.rows.batch or self.rows.blocks)
        edges = np.unique(offsets(np.bincount(batch, self.people.sum(axis=1)))).astype(int)
        return itertools.starmap(slice, itertools.pairwise(edges))

    def by_subcluster(self, values: FloatArray) -> FloatArray:
        """The weighted total of the rows' values in each subcluster. It may be `values` itself."""
        weighted = self.cells.weigh(values)
        if self.subcluster is None:
            return weighted
        return totals(self.subcluster, weighted, len(self.subcluster_cell))

    def by_cell(self, values: FloatArray | None) -> FloatArray:
        """Totals of the subclusters' values, or their number: (strata, arms)."""
        return totals(self.subcluster_cell, values, self.people.size).reshape(-1, self.arms)

    def by_subgroup(self, values: FloatArray) -> FloatArray:
        """Totals of the strata's values, which are on the first axis."""
        return totals_along(self.subgroup, values, self.subgroups)


def totals_along(codes: IntArray, values: FloatArray, count: int) -> FloatArray:
    """Totals by code along the first axis, whatever the others."""
    other_axes = values.shape[1:]
    flat = np.asarray(values, dtype=float).reshape(len(values), math.prod(other_axes))
    return totals(codes, flat.T, count).T.reshape(count, *other_axes)


def _cross_with_subgroup(
    rows: TrialRows, group: IntArray, groups: int
) -> tuple[IntArray, IntArray]:
    """Fresh codes for the pairs that occur, and each one's `group * subgroups + subgroup`."""
    pairs = np.multiply(group, rows.subgroups, dtype=int)
    if rows.subgroup is not None:
        pairs += rows.subgroup
    return renumber(pairs, groups * rows.subgroups)
