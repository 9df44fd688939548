"""A grid of planned studies, and what a design must say of them."""

import enum
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clusterfx.numerics.arrays import FloatArray
from clusterfx.sizing.t_test import NoncentralTest

PAIRS = np.inf
"""As a number of blocks: one for every two units, however many those are."""


class OutcomeKind(enum.Enum):
    CONTINUOUS = enum.auto()
    BINARY = enum.auto()
    RATE = enum.auto()


class Components(NamedTuple):
    """A mean of n people in one cluster has the variance between + within / n."""

    between: FloatArray
    within: FloatArray


@dataclass(frozen=True, kw_only=True)
class Plans:
    """The arguments of `power`, each as a column with a row for every plan.

    `difference` has a column for each effect. What is to be found is NaN, and so is what doesn't
    apply. People who are randomized one by one are `clusters` with a `size` of 1.
    """

    outcome: OutcomeKind
    one_by_one: bool
    sizes: FloatArray | None  # those of all the plans; `size` and `cv` are then theirs
    difference: FloatArray
    clusters: FloatArray
    size: FloatArray
    power: FloatArray
    icc: FloatArray
    sd: FloatArray
    cv: FloatArray
    treated: FloatArray
    blocks: FloatArray
    r2_people: FloatArray
    r2_clusters: FloatArray
    covariates: FloatArray
    risk: FloatArray
    rate: FloatArray
    rate_cv: FloatArray
    attrition: FloatArray
    compliance: FloatArray
    level: FloatArray
    sides: FloatArray
    effect_sd: FloatArray
    arm_clusters: FloatArray | None = None  # (plans, arms), once two stages' split is settled
    has_uptake_noise: bool = False  # which the usual formulas leave out

    def __len__(self) -> int:
        return len(self.clusters)

    @property
    def units(self) -> str:
        """What is randomized."""
        return "people" if self.one_by_one else "clusters"

    @property
    def offered_difference(self) -> FloatArray:
        """That between the arms as they were assigned."""
        return self.compliance * self.difference

    @property
    def control_mean(self) -> FloatArray:
        """NaN for a continuous outcome."""
        return self.rate if self.outcome is OutcomeKind.RATE else self.risk

    @property
    def size_kept(self) -> FloatArray:
        return self.size * (1 - self.attrition)

    @property
    def harmonic_size(self) -> FloatArray:
        """ñ = 1 / mean(1 / n), after attrition. From `cv`, it is exact for log-normal sizes."""
        if self.sizes is None:
            return self.size_kept / (1 + self.cv**2)
        return (1 - self.attrition) / np.mean(1 / self.sizes)

    @property
    def means(self) -> tuple[FloatArray, FloatArray]:
        """Each effect's first mean, and its second, which is the controls'."""
        return self.control_mean + self.offered_difference, self.control_mean

    @property
    def components(self) -> tuple[Components, Components]:
        """What the covariates leave of the variance, at each of those `means`."""
        first, second = map(self._components_at, self.means)
        return first._replace(within=first.within + self._uptake_variance), second

    @property
    def _uptake_variance(self) -> FloatArray | float:
        """c (1 - c) · difference², as only the share c get the effect. A risk has it already."""
        is_of_a_person = self.one_by_one or self.outcome is OutcomeKind.CONTINUOUS
        if not self.has_uptake_noise or self.outcome is OutcomeKind.BINARY or not is_of_a_person:
            return 0.0
        return self.compliance * (1 - self.compliance) * self.difference**2

    def _components_at(self, mean: FloatArray) -> Components:
        if self.outcome is OutcomeKind.RATE:
            between = (self.rate_cv * mean) ** 2
            within = mean  # as for Poisson's counts
        else:
            variance = mean * (1 - mean) if self.outcome is OutcomeKind.BINARY else self.sd**2
            between = self.icc * variance
            within = (1 - self.icc) * variance
        return Components(between * (1 - self.r2_clusters), within * (1 - self.r2_people))

    def power_of(self, test: NoncentralTest) -> FloatArray:
        return test.power(self.offered_difference, self.level, self.sides)


class PlannedEffect(NamedTuple):
    """A row's keys, as in `Results.effects`."""

    effect: str
    alpha: float = np.nan
    reference: float = np.nan

    @property
    def name(self) -> str:
        """As in `Results.params`."""
        coverages = [f"{value:g}" for value in (self.alpha, self.reference) if not np.isnan(value)]
        return f"{self.effect}({', '.join(coverages)})" if coverages else self.effect


class Planner(ABC):
    """A design's formulas. Its arrays are (plans, effects), or broadcast to that."""

    effects: list[PlannedEffect]
    uses_harmonic_size = False  # and so depends on the smallest clusters

    @abstractmethod
    def analysis(self, plans: Plans) -> list[str]:
        """The arguments of `fit` that the formulas are for."""

    @abstractmethod
    def shares_treated(self, plans: Plans) -> tuple[FloatArray, FloatArray]:
        """As they were asked for, and as whole units make them. A row for each plan."""

    @abstractmethod
    def test(self, plans: Plans) -> NoncentralTest:
        """By the usual formula. Its df are NaN if a plan is too small to be analysed."""

    @abstractmethod
    def test_as_fitted(self, plans: Plans) -> NoncentralTest:
        """A rough allowance for what the usual formula leaves out, to tell when that matters."""

    @abstractmethod
    def mean_variances(self, plans: Plans) -> tuple[FloatArray, FloatArray]:
        """Those of each effect's first mean, and of its second."""

    @abstractmethod
    def clusters_step(self, plans: Plans) -> FloatArray:
        """The arms can be split as was asked if the clusters are a multiple of this."""

    def size_step(self, plans: Plans) -> FloatArray:
        """The same, for the people in a cluster."""
        return np.ones_like(plans.size)

    def settled(self, plans: Plans) -> Plans:
        """With whatever the design chooses for itself chosen, so that it changes no more."""
        return plans
