"""What an estimator needs to know of a policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import ClusterTerms, MeanEstimate
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import TREATED, UNTREATED

NEVER = -1e50
"""Logs below this stand for a chance, or a weight, of exactly 0."""

MEANS = (UNTREATED, TREATED, None)
"""The three means, as the argument `arm` names them. The last is everyone's."""

MeanOfArm = Callable[[int | None], MeanEstimate]


class Policy(ABC):
    """A policy at some coverages."""

    alphas: FloatArray
    means_of_unit_weight: tuple[int, ...]
    """The means whose weights should average 1, of `UNTREATED`, `TREATED` and `EVERYONE`."""

    @abstractmethod
    def log_chance(self, arm: int | None) -> FloatArray:
        """The log of that mean's weights' numerator, (coverages, clusters), in a new array."""

    @abstractmethod
    def means(self, population: Population, mean: MeanOfArm) -> Sequence[MeanEstimate | None]:
        """The three `MEANS`, by an estimator; None for one that the policy doesn't define."""

    def neighbour_law(self, matrix: OutcomeMatrix) -> FloatArray:
        """The chance of each of the matrix's states, given its size: (coverages, states)."""
        raise NotImplementedError("No outcome-model estimator has been derived for this policy.")

    def with_own_steps(self, population: Population, terms: ClusterTerms) -> ClusterTerms:
        """Terms that are proportional to the policy, with what estimating it does to them."""
        return terms

    def note_weaknesses(self, notes: Notes) -> None:  # noqa: B027
        """Say what a user must know of this policy at these coverages."""
