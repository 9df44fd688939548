"""A trial's rows, arranged into strata (a block and a subgroup) and their two arms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, per_code, renumber, totals
from clusterfx.numerics.regression import Cells


@dataclass(frozen=True)
class Trial:
    """One value for each row. Without `cluster` each row is a unit, and `row` numbers it.

    Without `subgroup` everyone is in one. Weights are positive; without them all are 1.
    """

    outcome: FloatArray
    treated: BoolArray
    block: IntArray
    row: IntArray
    covariates: FloatArray
    weights: FloatArray | None
    cluster: IntArray | None
    subgroup: IntArray | None
    blocks: int
    units: int
    subgroups: int = 1
    balanced: bool = False  # whether the weights are built to total the same in both arms

    def take(self, rows: BoolArray) -> "Trial":
        if rows.all():
            return self
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        taken: dict[str, Any] = {k: np.compress(rows, v, axis=-1) for k, v in arrays.items()}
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
    merge_people: bool = False  # for the design variance, when people are the units
    expected: FloatArray | None = None  # each arm's assignment rate
    arm_units: FloatArray | None = None  # each arm's units, for the subgroup correction


class Layout:
    """The strata that have both arms. A piece is a unit's part of a subgroup.

    Arrays by stratum have a second axis for the arm, and a cell is `2 * stratum + arm`.
    """

    def __init__(self, trial: Trial, equal_clusters: bool) -> None:
        count = trial.subgroups
        pairs = trial.block
        if trial.subgroup is not None:
            pairs = trial.block * count
            pairs += trial.subgroup
        stratum, used = renumber(pairs, trial.blocks * count)
        codes = 2 * stratum
        codes += trial.treated
        people = totals(codes, None, 2 * len(used)).reshape(-1, 2)
        complete = people.min(axis=1) > 0
        self.lost_blocks, self.lost_subgroups = np.divmod(used[~complete], count)
        self.lost_people = people[~complete].sum(axis=1)
        if not complete.all():
            rows = complete[stratum]
            trial, stratum = trial.take(rows), (np.cumsum(complete) - 1)[stratum[rows]]
            codes = 2 * stratum + trial.treated
        self.trial, self.stratum = trial, stratum
        self.block, self.subgroup = np.divmod(used[complete], count)
        weights = trial.weights
        self.piece: IntArray | None = None
        self.piece_unit, self.piece_cell, self.units = trial.row, codes, people[complete]
        if trial.cluster is not None:
            pairs = trial.cluster * count + self.subgroup[stratum]
            self.piece, used = renumber(pairs, trial.units * count)
            self.piece_unit, self.piece_cell = used // count, per_code(self.piece, codes, len(used))
            self.units = totals(self.piece_cell, None, self.units.size).reshape(-1, 2)
            if equal_clusters:
                own = 1.0 if weights is None else weights
                weights = own / totals(self.piece, weights, len(used))[self.piece]
        total = (
            people[complete].ravel() if weights is None else totals(codes, weights, self.units.size)
        )
        self.cells = Cells(codes, weights, total)
        self.arm_weight = self.cells.total.reshape(-1, 2)
        self.weight = self.arm_weight.sum(axis=1)

    def __len__(self) -> int:
        return len(self.block)

    def by_piece(self, values: FloatArray) -> FloatArray:
        """The weighted total of `values` in each piece."""
        weighted = self.cells.weigh(values)
        return (
            weighted if self.piece is None else totals(self.piece, weighted, len(self.piece_unit))
        )

    def by_subgroup(self, values: Any) -> FloatArray:
        """Totals of values by stratum, which are on the first axis."""
        return totals(self.subgroup, np.asarray(values, dtype=float).T, self.trial.subgroups).T
