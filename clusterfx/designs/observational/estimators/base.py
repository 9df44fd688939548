"""What an estimator is made from, and what it gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from clusterfx.designs.observational.learning.cross_fitting import Learned
from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix
from clusterfx.designs.observational.outcome.model import OutcomeModel
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Estimate, Variance
from clusterfx.designs.observational.weights import Weights
from clusterfx.notes import Notes


@dataclass(frozen=True)
class Parts:
    """What all populations share. A part that the estimator doesn't use is None."""

    variance: Variance
    weights: Weights | None
    matrix: OutcomeMatrix | None
    family: str
    model: OutcomeModel | None
    learned: Learned | None


class Estimator(ABC):
    """It keeps sums by cluster, and not the shared model's rows, which are many."""

    shares_model = False
    """Whether it needs the outcome model that is fitted once, to everyone."""

    def __init__(self, population: Population, parts: Parts) -> None:
        self.population, self.variance = population, parts.variance

    @abstractmethod
    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> Estimate:
        """μ(arm, α). Only `ipw` is ever asked for everyone's mean, as `arm=None`."""
