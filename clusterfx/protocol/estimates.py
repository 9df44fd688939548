"""Mean outcomes, labelled by outcome, population, arm and coverage."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, how_many
from clusterfx.protocol.uncertainty import Uncertainty

WHOLE, POSTSTRATIFIED = 0, -1
"""Populations: the whole sample, and the subgroups' average. Subgroups count from 1."""

UNTREATED, TREATED, EVERYONE = 0, 1, -1
"""Arms: further ones count on from 2. `EVERYONE` is all people, whatever their treatment."""

Coverage = Hashable
"""A share treated, or the label of a two-stage trial's arm. None in a design that has neither."""

Coverages = tuple[Coverage, ...]


class Events(NamedTuple):
    """For an outcome that is often 0, how many people behind each mean have another value.

    `rarer` is the count that limits an interval. For a 0/1 outcome that is the lesser of the 0s
    and the 1s. For another it is `nonzero`, or infinite if those are the majority.

    Unequal weights w make events count as fewer. If the share p of the people have the rarer value,
    their weighted share has the `skewness`

        (1 - 2p) / √(p (1 - p)) · Σ w³ / (Σ w²)^(3/2)

    which for rare events and equal weights is about 1 / √rarer.
    """

    nonzero: FloatArray
    rarer: FloatArray
    skewness: FloatArray

    @classmethod
    def of(
        cls,
        outcome: FloatArray,
        count: Callable[[BoolArray], FloatArray],
        power_sum: Callable[[int], FloatArray],
    ) -> "Events | None":
        """None if the outcome is never 0.

        For each mean, `count` gives the flagged people behind it, and `power_sum(k)` their Σ wᵏ.
        """
        in_all = how_many(outcome)
        if in_all == len(outcome):
            return None
        nonzero = count(outcome != 0)
        zero = count(outcome == 0)
        if how_many(outcome == 1) == in_all:
            rarer = np.minimum(nonzero, zero)
        else:
            rarer = np.where(nonzero < zero, nonzero, np.inf)
        p = np.minimum(divide(rarer, nonzero + zero), 0.5)
        of_one_person = divide(1 - 2 * p, np.sqrt(p * (1 - p)))
        return cls(nonzero, rarer, of_one_person * divide(power_sum(3), power_sum(2) ** 1.5))


class LargeSample(NamedTuple):
    """For a variance that holds only with many clusters."""

    shortfall: FloatArray  # for each mean, the clusters that its interval needs over those it has
    advice: str
    remedy: Mapping[str, object]


@dataclass(frozen=True)
class Estimates:
    """`values` is shaped (outcomes, populations, arms, coverages), and contrasts see it flattened.

    The next three fields label the last three axes. A design gives one outcome, and what is derived
    from it, such as a complier effect, follows on the first axis. A mean that the design doesn't
    identify is not `defined`; one that fails is NaN, with a note.
    """

    values: FloatArray
    populations: Sequence[int]
    arms: Sequence[int]
    coverages: Sequence[Coverage]
    uncertainty: Uncertainty
    notes: Notes = field(default_factory=Notes)
    defined: BoolArray | bool = True
    events: Events | None = None  # of any shape that broadcasts
    large_sample: LargeSample | None = None
    notes_on_means: Notes = field(default_factory=Notes)  # and ratios, but not differences

    def __post_init__(self) -> None:
        """A mean of no events is 0, whatever rounding says."""
        if self.events is None:
            return
        size = np.abs(self.values)
        largest = np.fmax.reduce(size, axis=(1, 2, 3), keepdims=True)
        rounding = (size < 1e-9 * largest) & (self.events.nonzero == 0)
        object.__setattr__(self, "values", np.where(rounding, 0.0, self.values))

    @property
    def flat(self) -> FloatArray:
        return self.values.ravel()

    def event_counts(self, index: IntArray) -> Events:
        """For the means at these flat indices; infinite if the outcome is never 0."""
        return Events(*(self._at(part, index) for part in self.events or (np.inf, np.inf, 0.0)))

    def index(
        self,
        population: IntArray | int,
        arm: IntArray | int,
        coverage: IntArray | int,
        outcome: IntArray | int = 0,
    ) -> IntArray:
        """The flat index of each mean with these labels, or -1. A coverage goes by its place."""
        population = _places(self.populations, population)
        arm = _places(self.arms, arm)
        places = (outcome, population, arm, coverage)
        index = np.asarray(np.ravel_multi_index(places, self.values.shape, mode="clip"))
        exists = (population >= 0) & (arm >= 0) & self._at(self.defined, index)
        return np.where(exists, index, -1)

    def population_of(self, index: IntArray) -> IntArray:
        _, place, _, _ = np.unravel_index(index, self.values.shape)
        return np.asarray(self.populations)[place]

    def in_whole_sample(self, index: IntArray) -> IntArray:
        """The index of the same means, for the whole sample."""
        outcome, _, arm, coverage = np.unravel_index(index, self.values.shape)
        whole = self.populations.index(WHOLE)
        return np.asarray(np.ravel_multi_index((outcome, whole, arm, coverage), self.values.shape))

    def _at(self, by_mean: FloatArray | float, index: IntArray) -> FloatArray:
        return np.broadcast_to(by_mean, self.values.shape).ravel()[index]


def _places(labels: Sequence[int], wanted: IntArray | int) -> IntArray:
    """Each wanted label's place among the labels, or -1. The label -1 takes the last slot."""
    table = np.full(max(max(labels), np.max(wanted, initial=0)) + 2, -1)
    table[list(labels)] = np.arange(len(labels))
    return table[wanted]
