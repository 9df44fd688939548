"""A randomized study, which can be analysed for any outcome and under any assignment."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.protocol.estimates import POSTSTRATIFIED, WHOLE, Estimates
from clusterfx.protocol.joint import JointBySums, JointEffects, JointEstimates
from clusterfx.protocol.uncertainty import Contrasts

Reanalysis = Callable[[IntArray], JointEffects]
"""From assignments (draws, units) to the effects (draws, rows) on the outcome and on the dose."""


@dataclass(frozen=True)
class Randomization:
    """Each unit's `arm`, and the `block` within which the arms were dealt."""

    arm: IntArray
    block: IntArray


@dataclass(frozen=True)
class EffectToTest:
    """One effect, with a row of `contrasts` for each of some `populations`.

    `arms` and `coverages` are those of its first mean and its second, the coverages by their place.
    An effect on compliers has everyone's `uptake`, laid out like the trial's outcome. A test
    `on_residuals` takes the covariates out once, without the treatment, and not in every draw.

    If other outcomes or subgroups share its draws, it has the people's `ranks`, which tell them
    apart in an order free of the data's. If their gaps differ, a draw moves people who lack this
    outcome too, so the `counts_vary` of those who have it.
    """

    arms: tuple[int, int]
    coverages: tuple[int, int]
    populations: list[int]
    contrasts: Contrasts
    uptake: FloatArray | None = None
    on_residuals: bool = False
    ranks: IntArray | None = None
    counts_vary: bool = False

    @property
    def of_subgroups(self) -> bool:
        return not {WHOLE, POSTSTRATIFIED} & {*self.populations}

    def of_rows(self, rows: list[int]) -> "EffectToTest":
        populations = [self.populations[row] for row in rows]
        return replace(self, populations=populations, contrasts=self.contrasts[rows])


@dataclass(frozen=True)
class SharpNull:
    """That outcome - θ · dose is the same however the `movable` units are dealt their two arms.

    `analyse` gives those `rows` of the tested effect. `key` orders the units within a block and
    arm, so that the draws don't depend on the order of the data. For an effect with `ranks`, it
    also tells which unit is which.
    """

    units: Randomization
    movable: BoolArray
    key: FloatArray
    analyse: Reanalysis
    rows: Sequence[int]
    ignores_covariates: bool = False  # though the fit has some


@dataclass(frozen=True)
class Trial(ABC):
    """A design's checked arrays, and no results."""

    outcome: FloatArray

    @abstractmethod
    def estimate(self, outcomes: Sequence[FloatArray]) -> Sequence[Estimates]:
        """The means of each column, laid out like `outcome`. It changes nothing, and never warns.

        Notes that hold for every outcome need only be in the first one's.
        """

    def estimate_rates(self, time: FloatArray) -> Estimates:
        """Each mean of the outcome, which counts events, over the same mean of this time."""
        raise ClusterfxError("This design can't analyse rate(events, time).")

    def estimate_censored(self, events: FloatArray) -> Estimates:
        """The means of the outcome, which is pseudo-values, resting on these 0/1 events."""
        means, of_events = self.estimate([self.outcome, events])
        return replace(means, events=of_events.events)

    @abstractmethod
    def randomization(self) -> Randomization: ...

    @abstractmethod
    def reassigned(self, arm: IntArray) -> Self:
        """The same people and outcomes, with the units in these arms."""

    @abstractmethod
    def arm_of_rows(self) -> IntArray:
        """Laid out like `outcome`."""

    def compared(self, effect: EffectToTest) -> BoolArray:
        """The rows that are in either of its means."""
        return np.isin(self.arm_of_rows(), effect.arms)

    def row_weights(self, subgroup: IntArray | int) -> FloatArray:
        """How much each row counts in its `subgroup`, whatever its arm."""
        return np.ones(len(self.outcome))

    def unit_keys(self, ranks: IntArray) -> IntArray:
        """A number for each unit that is the same for any outcome: by default, people's ranks."""
        return ranks

    def estimate_jointly(self, further: Sequence[FloatArray]) -> JointEstimates:
        """The means of the outcome and of further ones, with their joint covariance."""
        return JointBySums.of(self.estimate, [self.outcome, *further])

    def sharp_nulls(self, effect: EffectToTest, rng: np.random.Generator) -> list[SharpNull]:
        """The hypotheses that test an effect; none if it has no test. Other arms stay put.

        A subgroup's null says nothing of the others, so its residuals mustn't depend on them.
        """
        rows = list(range(len(effect.populations)))
        if not effect.on_residuals:
            return [self._sharp_null(effect, rows)]
        of_all = [row for row in rows if effect.populations[row] in (WHOLE, POSTSTRATIFIED)]
        parts = (of_all, [row for row in rows if row not in of_all])
        return [self._sharp_null(effect.of_rows(part), part) for part in parts if part]

    def _sharp_null(self, effect: EffectToTest, rows: list[int]) -> SharpNull:
        dose = effect.uptake
        if dose is None:
            dose = (self.arm_of_rows() == effect.arms[0]).astype(float)
        trial = self
        if effect.on_residuals:
            trial, dose = self.on_residuals(effect, dose)
        analyse = trial.all_at_once(effect, dose) if effect.populations == [WHOLE] else None
        if analyse is None:
            analyse = partial(trial._one_by_one, dose, effect.contrasts)
        units = self.randomization()
        units_are_people = len(units.arm) == len(self.outcome)
        key = trial.outcome if units_are_people else np.arange(len(units.arm))
        if effect.ranks is not None:
            key = self.unit_keys(effect.ranks)
        movable = np.isin(units.arm, effect.arms)
        return SharpNull(units, movable, key, analyse, rows)

    def on_residuals(self, effect: EffectToTest, dose: FloatArray) -> tuple[Self, FloatArray]:
        """A trial with no covariates, whose outcome is what they leave; and the same of the dose.

        Neither regression may depend on the arms of the units that the test moves. For an effect
        `of_subgroups`, each has its own.
        """
        return self, dose

    def all_at_once(self, effect: EffectToTest, dose: FloatArray) -> Reanalysis | None:
        """What gives the whole sample's effect for many assignments at once, where that can be."""
        return None

    def _one_by_one(self, dose: FloatArray, contrasts: Contrasts, arms: IntArray) -> JointEffects:
        """A refit for each assignment. One that can't be analysed gives NaN."""
        estimates = np.full((len(arms), contrasts.shape[0], 2), np.nan)
        covariance = np.full((*estimates.shape, 2), np.nan)
        for draw, arm in enumerate(arms):
            with contextlib.suppress(ClusterfxError):
                joint = self.reassigned(arm).estimate_jointly([dose])
                estimates[draw], covariance[draw] = joint.effects(contrasts)
        return JointEffects(estimates, covariance)
