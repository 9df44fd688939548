"""The rows of a blocked trial, and the choices of how to analyse them."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class TrialRows:
    """One value for each row. Weights are positive; without them all are 1.

    Without `cluster` each row is a unit, and without `subgroup` everyone is in one. The codes in
    `arm`, `block` and `subgroup` may be as narrow as a byte: widen them before any arithmetic.
    """

    arm: IntArray
    covariates: FloatArray  # (columns, rows)
    weights: FloatArray | None
    block: IntArray
    blocks: int
    cluster: IntArray | None
    clusters: int
    arms: int = 2
    subgroup: IntArray | None = None
    subgroups: int = 1
    origin: IntArray | None = None  # where the rows were, once some have been left out
    batch: int | None = None  # if given, the rows are sorted by `block // batch`
    balanced: bool = False  # whether the weights are built to total the same in every arm

    def take(self, wanted: BoolArray) -> "TrialRows":
        if wanted.all():
            return self
        rows = np.flatnonzero(wanted)
        return replace(
            self,
            arm=self.arm.take(rows),
            covariates=self.covariates.take(rows, axis=1),
            weights=None if self.weights is None else self.weights.take(rows),
            block=self.block.take(rows),
            cluster=None if self.cluster is None else self.cluster.take(rows),
            subgroup=None if self.subgroup is None else self.subgroup.take(rows),
            origin=rows if self.origin is None else self.origin.take(rows),
        )

    def by_subgroup(self, subgroup: IntArray, count: int) -> "TrialRows":
        """The rows that are in a subgroup, split by it."""
        return replace(self, subgroup=subgroup, subgroups=count).take(subgroup >= 0)

    def select(self, values: FloatArray) -> FloatArray:
        """These rows' part of a column of the original ones."""
        return values if self.origin is None else values.take(self.origin)


@dataclass(frozen=True)
class Method:
    """The arrays, if given, are shaped (blocks, arms)."""

    fixed_effects: bool = False
    interacted: bool = False
    equal_clusters: bool = False
    assignment_rates: FloatArray | None = None  # for a variance with expected sizes
    arm_units: FloatArray | None = None  # for the subgroup correction
