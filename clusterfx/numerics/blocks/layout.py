"""A trial's rows, arranged into strata (a block and a subgroup) and their two arms."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    chunks,
    offsets,
    per_code,
    renumber,
    totals,
)
from clusterfx.numerics.regression import Cells


@dataclass(frozen=True)
class Trial:
    """One value for each row. Weights are positive; without them all are 1.

    Without `cluster` each row is a unit, and without `subgroup` everyone is in one. The codes in
    `block` and `subgroup` may be as narrow as a byte: widen them before any arithmetic.
    """

    outcome: FloatArray
    treated: BoolArray
    covariates: FloatArray
    weights: FloatArray | None
    block: IntArray
    blocks: int
    cluster: IntArray | None
    clusters: int
    subgroup: IntArray | None = None
    subgroups: int = 1
    origin: IntArray | None = None  # where the rows were, once some have been left out
    batch: int | None = None  # if given, the rows are sorted by `block // batch`
    balanced: bool = False  # whether the weights are built to total the same in both arms

    def take(self, wanted: BoolArray) -> "Trial":
        if wanted.all():
            return self
        rows = np.flatnonzero(wanted)
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        taken: dict[str, Any] = {"origin": rows}
        taken.update({name: values.take(rows, axis=-1) for name, values in arrays.items()})
        return replace(self, **taken)

    def by(self, subgroup: IntArray, count: int) -> "Trial":
        """The rows that are in a subgroup, split by it."""
        return replace(self, subgroup=subgroup, subgroups=count).take(subgroup >= 0)


@dataclass(frozen=True)
class Method:
    """How to estimate. `expected` and `arm_units`, if given, are shaped (blocks, arms)."""

    fixed_effects: bool = False
    interacted: bool = False
    variance: str = "design"
    equal_clusters: bool = False
    expected: FloatArray | None = None  # each arm's assignment rate
    arm_units: FloatArray | None = None  # each arm's units, for the subgroup correction


class Layout:
    """The strata that have both arms. A piece is a unit's part of a subgroup.

    Arrays by stratum have a second axis for the arm, and a cell is `2 * stratum + arm`.
    """

    def __init__(self, trial: Trial, equal_clusters: bool) -> None:
        self.trial, codes, people = self._find_strata(trial)
        self.rows, weights = len(codes), self.trial.weights
        self._people = people
        self.piece: IntArray | None = None
        self.piece_cluster: IntArray | None = None
        self.piece_cell, self.units = codes, people
        if self.trial.cluster is not None:
            self.piece, used = self._by_subgroup_too(self.trial, self.trial.cluster, trial.clusters)
            self.piece_cluster = used // trial.subgroups
            self.piece_cell = per_code(self.piece, codes, len(used))
            self.units = totals(self.piece_cell, None, people.size).reshape(-1, 2)
            if equal_clusters:
                own = 1.0 if weights is None else weights
                weights = own / totals(self.piece, weights, len(used))[self.piece]
        total = people.ravel() if weights is None else totals(codes, weights, people.size)
        self.cells = Cells(codes, weights, total)
        self.arm_weight = total.reshape(-1, 2)
        self.weight = self.arm_weight[:, 0] + self.arm_weight[:, 1]
        self.mean_of_cell = (2 * self.subgroup[:, None] + [0, 1]).ravel()

    def _find_strata(self, trial: Trial) -> tuple[Trial, IntArray, FloatArray]:
        """The rows that stay, their cells, and the people in each."""
        codes, used = self._by_subgroup_too(trial, trial.block, trial.blocks)
        codes *= 2
        codes += trial.treated
        people = totals(codes, None, 2 * len(used)).reshape(-1, 2)
        complete = (people[:, 0] > 0) & (people[:, 1] > 0)
        self.block, self.subgroup = np.divmod(used[complete], trial.subgroups)
        self.lost_blocks, self.lost_subgroups = np.divmod(used[~complete], trial.subgroups)
        self.lost_people = people[~complete].sum(axis=1)
        if complete.all():
            return trial, codes, people
        stays = np.repeat(complete, 2)
        rows = stays[codes]
        return trial.take(rows), (np.cumsum(stays) - 1)[codes[rows]], people[complete]

    @staticmethod
    def _by_subgroup_too(trial: Trial, group: IntArray, groups: int) -> tuple[IntArray, IntArray]:
        """Fresh codes for the pairs of group and subgroup that occur, and what they stand for."""
        pairs = np.multiply(group, trial.subgroups, dtype=int)
        if trial.subgroup is not None:
            pairs += trial.subgroup
        return renumber(pairs, groups * trial.subgroups)

    def __len__(self) -> int:
        return len(self.block)

    def batches(self) -> Iterator[slice]:
        """The rows, in runs that split no block."""
        batch = self.block // (self.trial.batch or self.trial.blocks)
        edges = np.unique(offsets(np.bincount(batch, self._people.sum(axis=1)))).astype(int)
        return itertools.starmap(slice, itertools.pairwise(edges))

    def by_piece(self, values: FloatArray) -> FloatArray:
        """The weighted total of `values` in each piece, which may be `values` itself."""
        weighted = self.cells.weigh(values)
        return (
            weighted if self.piece is None else totals(self.piece, weighted, len(self.piece_cell))
        )

    def scale_pieces(self, values: FloatArray, by_cell: FloatArray) -> FloatArray:
        """Multiply each piece's value, in place, by that of its cell."""
        for part in chunks(len(values), 4):
            values[part] *= by_cell.take(self.piece_cell[part], mode="clip")
        return values

    def by_subgroup(self, values: Any) -> FloatArray:
        """Totals of values by stratum, which are on the first axis."""
        return totals(self.subgroup, np.asarray(values, dtype=float).T, self.trial.subgroups).T

    def by_mean(self, values: FloatArray) -> FloatArray:
        """Totals for each subgroup and arm of values by cell, which are on the last axis."""
        return totals(self.mean_of_cell, values, 2 * self.trial.subgroups)
