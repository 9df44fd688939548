"""Mean outcomes, labelled by outcome, population, arm and coverage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.protocol.uncertainty import Uncertainty

if TYPE_CHECKING:
    from clusterfx.protocol.paired import Paired

WHOLE, POSTSTRATIFIED = 0, -1
"""Populations: the whole sample, and the subgroups' average. Subgroups count from 1."""

UNTREATED, TREATED, EVERYONE = 0, 1, -1
"""Arms: further ones count on from 2. `EVERYONE` is all people, whatever their treatment."""


class Events(NamedTuple):
    """For an outcome that is often 0, how many people behind each mean have another value.

    `rarer` is the same, or for a 0/1 outcome the lesser of its two counts.
    """

    nonzero: FloatArray
    rarer: FloatArray

    @classmethod
    def of(cls, outcome: FloatArray, by_mean: Callable[[BoolArray], FloatArray]) -> "Events | None":
        """`by_mean` counts the rows that are flagged. None if the outcome is not of that kind."""
        if (count := np.count_nonzero(outcome)) == len(outcome):
            return None
        binary, nonzero = np.count_nonzero(outcome == 1) == count, by_mean(outcome != 0)
        if binary:
            return cls(nonzero, np.minimum(nonzero, by_mean(outcome == 0)))
        return cls(nonzero, np.where(nonzero < by_mean(outcome == 0), nonzero, np.inf))


@dataclass(frozen=True)
class Estimates:
    """`values` is shaped (outcomes, populations, arms, coverages), and contrasts see it flattened.

    The next three fields label the last three axes, and the formula's outcome comes first. A mean
    that the design doesn't identify is not `defined`; one that fails is NaN, with a note.
    """

    values: FloatArray
    populations: Sequence[int]
    arms: Sequence[int]
    coverages: Sequence[Any]
    uncertainty: Uncertainty
    notes: Notes = field(default_factory=Notes)
    defined: BoolArray | bool = True
    events: Events | None = None  # of any shape that broadcasts
    uptake: "Paired | None" = None  # the same means, with those of who took the treatment

    def __post_init__(self) -> None:
        if self.events is not None:  # a mean of no events is 0, whatever rounding says
            size = np.abs(self.values)
            noise = size < 1e-9 * np.fmax.reduce(size, axis=(1, 2, 3), keepdims=True)
            object.__setattr__(
                self, "values", np.where(noise & (self.events.nonzero == 0), 0.0, self.values)
            )

    def event_counts(self, flat: IntArray) -> Events:
        """For those means; infinite if the outcome is never 0."""
        counts = self.events or (np.inf, np.inf)
        return Events(*(np.broadcast_to(own, self.values.shape).ravel()[flat] for own in counts))

    def index(self, population: Any, arm: Any, coverage: Any, outcome: Any = 0) -> IntArray:
        """The flat index of each mean with these labels, or -1. A coverage goes by its place."""
        places = _places(self.populations, population), _places(self.arms, arm)
        flat = np.ravel_multi_index((outcome, *places, coverage), self.values.shape, mode="clip")
        defined = np.broadcast_to(self.defined, self.values.shape).ravel()[flat]
        return np.where((places[0] >= 0) & (places[1] >= 0) & defined, flat, -1)

    def population_of(self, flat: IntArray) -> IntArray:
        return np.asarray(self.populations)[np.unravel_index(flat, self.values.shape)[1]]

    def in_whole_sample(self, flat: IntArray) -> IntArray:
        """The index of the same means, for the whole sample."""
        outcome, _, arm, coverage = np.unravel_index(flat, self.values.shape)
        whole = self.populations.index(WHOLE)
        return np.asarray(np.ravel_multi_index((outcome, whole, arm, coverage), self.values.shape))


def _places(labels: Sequence[int], wanted: Any) -> IntArray:
    table = np.full(max(max(labels), np.max(wanted, initial=0)) + 2, -1)
    table[list(labels)] = np.arange(len(labels))
    return table[wanted]
