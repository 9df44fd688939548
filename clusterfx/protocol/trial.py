"""A randomized study in three steps: prepare it, estimate from it, and draw another assignment."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from clusterfx.numerics.arrays import FloatArray, IntArray, shuffle_within
from clusterfx.protocol.estimates import Estimates


@dataclass(frozen=True)
class Randomization:
    """Each unit's `arm`, and the `block` within which the arms were dealt."""

    arm: IntArray
    block: IntArray


@dataclass(frozen=True)
class Trial(ABC):
    """What a design's `prepare` returns: checked arrays, and no results."""

    outcome: FloatArray

    @abstractmethod
    def estimate(self, outcomes: Sequence[FloatArray]) -> Sequence[Estimates]:
        """The means of each column, laid out like `outcome`. It changes nothing, and never warns.

        Notes that hold for every outcome need only be in the first one's.
        """

    @abstractmethod
    def randomization(self) -> Randomization: ...

    @abstractmethod
    def reassigned(self, arm: IntArray) -> Self:
        """The same people and outcomes, with the units in these arms."""

    def draw(self, rng: np.random.Generator) -> Self:
        """Another assignment by the design, with the same numbers in each block and arm."""
        units = self.randomization()
        return self.reassigned(units.arm[shuffle_within(units.block, rng)])
