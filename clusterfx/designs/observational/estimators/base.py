"""What an estimator is made from, what it gives, and what it declares about itself."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from clusterfx.designs.observational.learning.cross_fitting import LearnedOutcome
from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix
from clusterfx.designs.observational.outcome.model import OutcomeModel
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import MeanEstimate, StackVariance
from clusterfx.designs.observational.weights import Weights
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray


class OutcomeUse(enum.Enum):
    NONE = enum.auto()
    SHARED = enum.auto()  # one model, fitted to everyone
    REFITTED = enum.auto()  # the model's columns, which the estimator fits itself
    LEARNED = enum.auto()  # cross-fitted predictions, and likewise for the propensity


@dataclass(frozen=True, kw_only=True)
class Tags:
    """What the options, the notes and the summary ask of an estimator."""

    description: str
    weighted: bool = True  # whether it needs the propensity and the weights
    outcome_model: OutcomeUse = OutcomeUse.NONE
    normalized: bool = True  # whether a constant that is added to the outcome is added to it
    only_predicts: bool = False  # whether its terms are a model's predictions, and no residuals
    any_policy: bool = False  # else it takes only the independent one
    quadratic: bool = False  # whether its time grows with the square of a cluster's size
    # Why it can't take "weighting" (as counts), "family" (but gaussian) or "participation".
    refuses: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Ingredients:
    """What all populations share. One that the estimator's tags don't ask for is None."""

    outcome: FloatArray  # 0 where it is missing
    variance: StackVariance
    weights: Weights | None
    matrix: OutcomeMatrix | None
    family: str
    model: OutcomeModel | None
    learned: LearnedOutcome | None


class Estimator(ABC):
    """It keeps sums by cluster, and not the shared model's rows, which are many."""

    tags: ClassVar[Tags]

    def __init__(self, population: Population, ingredients: Ingredients) -> None:
        self.population = population
        self.variance = ingredients.variance

    @classmethod
    def with_outcome_formula(cls) -> type["Estimator"]:
        """The estimator to use if the outcome model is a formula."""
        return cls

    @abstractmethod
    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> MeanEstimate:
        """μ(arm, α). Only one that takes `any_policy` is asked for everyone's, as `arm=None`."""
