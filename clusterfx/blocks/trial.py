"""The rows of a blocked trial, and the choices of how to analyse them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Rows:
    """One value for each row. Weights are positive; without them all are 1.

    Without `cluster` each row is a unit, and without `subgroup` everyone is in one. The codes in
    `arm`, `block` and `subgroup` may be as narrow as a byte: widen them before any arithmetic.
    """

    arm: IntArray
    covariates: FloatArray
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

    def take(self, wanted: BoolArray) -> "Rows":
        if wanted.all():
            return self
        rows = np.flatnonzero(wanted)
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        taken: dict[str, Any] = {"origin": rows}
        taken.update({name: values.take(rows, axis=-1) for name, values in arrays.items()})
        return replace(self, **taken)

    def by(self, subgroup: IntArray, count: int) -> "Rows":
        """The rows that are in a subgroup, split by it."""
        return replace(self, subgroup=subgroup, subgroups=count).take(subgroup >= 0)

    def of(self, values: FloatArray) -> FloatArray:
        """These rows' part of a column of the original ones."""
        return values if self.origin is None else values.take(self.origin)


@dataclass(frozen=True)
class Method:
    """`expected` and `arm_units`, if given, are shaped (blocks, arms)."""

    fixed_effects: bool = False
    interacted: bool = False
    variance: str = "design"
    equal_clusters: bool = False
    expected: FloatArray | None = None  # each arm's assignment rate
    arm_units: FloatArray | None = None  # each arm's units, for the subgroup correction
