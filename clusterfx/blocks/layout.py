"""A trial's rows, arranged into strata, cells and pieces."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from clusterfx.blocks.trial import Method, Rows
from clusterfx.numerics.arrays import FloatArray, IntArray, offsets, per_code, renumber, totals
from clusterfx.numerics.regression import Cells


class Layout:
    """The strata that have every arm, or with fixed effects at least two.

    `people`, `units` and `arm_weight` are shaped (strata, arms).
    """

    def __init__(self, rows: Rows, method: Method) -> None:
        self.arms, self.subgroups = rows.arms, rows.subgroups
        self.rows, codes, self.people = self._find_strata(rows, method)
        weights = self.rows.weights
        self.piece: IntArray | None = None
        self.piece_cluster: IntArray | None = None
        self.piece_cell, self.units = codes, self.people
        if self.rows.cluster is not None:
            self.piece, used = _by_subgroup_too(self.rows, self.rows.cluster, rows.clusters)
            self.piece_cluster = used // rows.subgroups
            self.piece_cell = per_code(self.piece, codes, len(used))
            self.units = self.by_cell(None)
            if method.equal_clusters:
                own = 1.0 if weights is None else weights
                weights = own / totals(self.piece, weights, len(used))[self.piece]
        total = self.people.ravel() if weights is None else totals(codes, weights, self.people.size)
        self.cells = Cells(codes, weights, total)
        self.arm_weight = total.reshape(-1, self.arms)
        self.weight = self.arm_weight @ np.ones(self.arms)

    def _find_strata(self, rows: Rows, method: Method) -> tuple[Rows, IntArray, FloatArray]:
        """The rows that stay, their cells, and the people in each."""
        codes, used = _by_subgroup_too(rows, rows.block, rows.blocks)
        codes *= rows.arms
        codes += rows.arm
        people = totals(codes, None, rows.arms * len(used)).reshape(-1, rows.arms)
        kept = (people > 0) @ np.ones(rows.arms) >= (2 if method.fixed_effects else rows.arms)
        self.block, self.subgroup = np.divmod(used[kept], rows.subgroups)
        self.lost_blocks, self.lost_subgroups = np.divmod(used[~kept], rows.subgroups)
        self.lost_people = people[~kept].sum(axis=1)
        if kept.all():
            return rows, codes, people
        stays = np.repeat(kept, rows.arms)
        wanted = stays[codes]
        return rows.take(wanted), (np.cumsum(stays) - 1)[codes[wanted]], people[kept]

    def __len__(self) -> int:
        return len(self.block)

    @property
    def cell_subgroup(self) -> IntArray:
        return np.repeat(self.subgroup, self.arms)

    def batches(self) -> Iterator[slice]:
        """The rows, in runs that split no block."""
        batch = self.block // (self.rows.batch or self.rows.blocks)
        edges = np.unique(offsets(np.bincount(batch, self.people.sum(axis=1)))).astype(int)
        return itertools.starmap(slice, itertools.pairwise(edges))

    def by_piece(self, values: FloatArray) -> FloatArray:
        """The weighted total of `values` in each piece, which may be `values` itself."""
        weighted = self.cells.weigh(values)
        if self.piece is None:
            return weighted
        return totals(self.piece, weighted, len(self.piece_cell))

    def by_cell(self, by_piece: FloatArray | None) -> FloatArray:
        """Totals of the pieces' values, or their number: (strata, arms)."""
        return totals(self.piece_cell, by_piece, self.people.size).reshape(-1, self.arms)

    def by_subgroup(self, values: Any) -> FloatArray:
        """Totals of values by stratum, which are on the first axis."""
        return totals_along(self.subgroup, values, self.subgroups)


def totals_along(codes: IntArray, values: Any, count: int) -> FloatArray:
    """Totals by code along the first axis, whatever the others."""
    values = np.asarray(values, dtype=float)
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return totals(codes, flat.T, count).T.reshape(count, *values.shape[1:])


def _by_subgroup_too(rows: Rows, group: IntArray, groups: int) -> tuple[IntArray, IntArray]:
    """Fresh codes for the pairs of group and subgroup that occur, and what they stand for."""
    pairs = np.multiply(group, rows.subgroups, dtype=int)
    if rows.subgroup is not None:
        pairs += rows.subgroup
    return renumber(pairs, groups * rows.subgroups)
