"""A randomized study in three steps: prepare it, estimate from it, and draw another assignment."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, shuffle_within
from clusterfx.protocol.estimates import Estimates
from clusterfx.protocol.paired import Pair, Paired
from clusterfx.protocol.uncertainty import Contrasts

Reanalysis = Callable[[IntArray], Pair]
"""From assignments (draws, units) to the effects on the outcome and on the dose (draws, rows)."""


@dataclass(frozen=True)
class Randomization:
    """Each unit's `arm`, and the `block` within which the arms were dealt."""

    arm: IntArray
    block: IntArray


@dataclass(frozen=True)
class Compared:
    """One effect in some populations: its two arms, their coverages' places, and its contrasts."""

    arms: tuple[int, int]
    coverages: tuple[int, int]
    populations: list[int]
    contrasts: Contrasts
    by_uptake: bool


@dataclass(frozen=True)
class SharpNull:
    """That outcome - θ · dose is the same however the `movable` units are dealt their two arms.

    `analyse` gives those `rows` of what is compared. `key` orders the units within a block and arm.
    """

    units: Randomization
    movable: BoolArray
    key: FloatArray
    analyse: Reanalysis
    rows: Sequence[int]


@dataclass(frozen=True)
class Trial(ABC):
    """What a design's `prepare` returns: checked arrays, and no results."""

    outcome: FloatArray
    uptake: FloatArray | None = field(default=None, kw_only=True)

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

    @abstractmethod
    def arm_of_rows(self) -> IntArray:
        """Laid out like `outcome`."""

    def draw(self, rng: np.random.Generator) -> Self:
        """Another assignment by the design, with the same numbers in each block and arm."""
        units = self.randomization()
        return self.reassigned(units.arm[shuffle_within(units.block, rng)])

    def sharp_nulls(self, compared: Compared, rng: np.random.Generator) -> list[SharpNull]:
        """The hypotheses that test an effect; none if it has no test. Other arms stay put."""
        units = self.randomization()
        dose = self.uptake if compared.by_uptake else 1.0 * (self.arm_of_rows() == compared.arms[0])
        assert dose is not None
        analyse = self.all_at_once(compared, dose) if len(compared.populations) == 1 else None
        analyse = analyse or partial(_one_by_one, self, dose, compared.contrasts)
        key = self.outcome if len(units.arm) == len(self.outcome) else np.arange(len(units.arm))
        rows = range(len(compared.populations))
        return [SharpNull(units, np.isin(units.arm, compared.arms), key, analyse, rows)]

    def all_at_once(self, compared: Compared, dose: FloatArray) -> Reanalysis | None:
        """What gives the whole sample's effect for many assignments at once, where that can be."""
        return None


def _one_by_one(trial: Trial, dose: FloatArray, contrasts: Contrasts, arms: IntArray) -> Pair:
    outcomes, scale = Paired.outcomes(trial.outcome, dose)
    effects, moments = (np.full((len(arms), contrasts.shape[0], k), np.nan) for k in (2, 3))
    for i, arm in enumerate(arms):
        with contextlib.suppress(ClusterfxError):  # an assignment that can't be analysed
            y, d, both = trial.reassigned(arm).estimate(outcomes)
            effects[i], moments[i] = Paired(y, d, both, scale).of(contrasts)
    return Pair(effects, moments)
