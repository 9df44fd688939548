"""Mean outcomes, labelled by outcome, population, arm and coverage."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from clusterfx.errors import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.protocol.uncertainty import Uncertainty

WHOLE, POSTSTRATIFIED = 0, -1
"""Populations: the whole sample, and the subgroups' average. Subgroups count from 1."""

UNTREATED, TREATED, EVERYONE = 0, 1, -1
"""Arms: further ones count on from 2. `EVERYONE` is all people, whatever their treatment."""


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
