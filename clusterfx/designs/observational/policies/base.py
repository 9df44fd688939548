"""What an estimator needs to know of a policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Estimate, Terms
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray

NEVER = -1e50
"""Logs below this stand for a chance, or a weight, of exactly 0."""

Mean = Callable[[int | None], Estimate]
"""An estimator of the mean at one own treatment, or for None of everyone's."""


class Policy(ABC):
    """A policy at some coverages."""

    alphas: FloatArray
    whole_means: tuple[int, ...]
    """The means whose weights should average 1: the untreated's (0), treated's, everyone's."""

    @abstractmethod
    def log_chance(self, arm: int | None) -> FloatArray:
        """The log of that mean's weights' numerator, (coverages, clusters), in a new array."""

    @abstractmethod
    def means(self, population: Population, mean: Mean) -> Sequence[Estimate | None]:
        """The means of the untreated, the treated and everyone; None if it doesn't define one."""

    def neighbour_law(self, matrix: OutcomeMatrix) -> FloatArray:
        """The chance of each of the matrix's states, given its size: (coverages, states)."""
        raise NotImplementedError("No outcome-model estimator has been derived for this policy.")

    def with_own_steps(self, population: Population, terms: Terms) -> Terms:
        """Terms that are proportional to the policy, with what estimating it carries into them."""
        return terms

    def note(self, notes: Notes) -> None:  # noqa: B027
        """Say what a user must know of this policy at these coverages."""
