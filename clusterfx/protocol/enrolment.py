"""Everyone who was randomized, with an outcome or not."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, IntArray
from clusterfx.protocol.estimates import Estimates


@dataclass(frozen=True)
class Enrolment(ABC):
    """A value for each person. Means here are weighted averages, and use no covariates."""

    outcome: FloatArray  # NaN where it is missing
    arm: IntArray
    coverage: IntArray | int  # by its place
    subgroup: IntArray | None  # -1 for none

    @abstractmethod
    def weights(self, *, by_subgroup: bool) -> FloatArray:
        """Each person's in their own arm's mean, for the whole sample or for their subgroup.

        Where subgroups have an average, each one's weights add up to its part in that.
        """

    @abstractmethod
    def estimate(self, column: FloatArray, *, by_subgroup: bool) -> Estimates:
        """The means of a column with no gaps: the whole sample's, or else the subgroups'.

        They have the places that they have among the fit's own.
        """

    def note_departures(self, notes: Notes) -> None:  # noqa: B027
        """Say where these means aren't those of the fit's estimator."""


@runtime_checkable
class HasEnrolment(Protocol):
    lacks_outcomes: bool  # whether anyone in its enrolment does
    uncounted: int  # the data's rows that have no outcome, and are not in it

    def enrolment(self) -> Enrolment: ...
