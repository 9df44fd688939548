"""What an estimator is given, what it gives, and what it declares about itself.

An arm has three means: the untreated's, the treated's and everyone's. The estimators extend Hudgens
and Halloran (2008) to subgroups (arXiv 2001.02719). Of J clusters, K are in the arm and M have
members. Cluster j has n_j people and M_j members, and its term for treatment z is

    Y_j(z) = (J/M) (n_j/M_j) · the mean of y · member over its people with treatment z

Everyone's term Y_j weights those two by the cluster's coverage. With strata, every mean over
clusters takes the arm's `weights`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clusterfx.designs.two_stage.cells import Summaries
from clusterfx.designs.two_stage.estimators.leverage import Correction
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide

TREATMENT_MEANS = slice(2)
"""The first two of the three means."""


@dataclass(frozen=True)
class Arm:
    """One arm's clusters. `cells` are of the people with an outcome."""

    cells: Summaries
    assigned: FloatArray  # the members, with an outcome or not: (populations, treatments, clusters)
    scale: FloatArray  # (populations, clusters): (J/M) (n_j/M_j), or its like for individuals
    weights: FloatArray  # (clusters,): 1, or with strata in proportion to J_b / K_b
    trial_clusters: int

    @property
    def people(self) -> FloatArray:
        """n_jz, with an outcome or not: (treatments, clusters)."""
        return self.assigned[0]

    @property
    def weighted_scale(self) -> FloatArray:
        return self.scale * self.weights

    @cached_property
    def mixture(self) -> FloatArray:
        """Each treatment's weight in each mean: (means, treatments, clusters)."""
        coverage = self.people / self.people.sum(axis=0)
        alone = np.eye(2)[..., None] * np.ones(coverage.shape)
        return np.concatenate([alone, coverage[None]])

    @cached_property
    def eligible(self) -> BoolArray:
        """Whether a cluster has the people that a mean needs: (means, clusters)."""
        return ((self.people > 0) | (self.mixture == 0)).all(axis=1)

    @cached_property
    def usable(self) -> BoolArray:
        """Whether it has their outcomes too."""
        return ((self.cells.people > 0) | (self.mixture == 0)).all(axis=1)

    @cached_property
    def membership(self) -> FloatArray:
        """The members' share of the people with each treatment."""
        return divide(self.assigned, self.people)

    def terms_of_one(self, membership: FloatArray) -> FloatArray:
        """Each treatment's part of Y_j if y is 1: (populations, means, treatments, clusters)."""
        return (self.scale[:, None] * membership)[:, None] * self.mixture


@dataclass(frozen=True)
class ArmMeans:
    """Arrays are (populations, means), and the influences have an axis for the clusters too.

    The influences give the conservative covariance S²/K. A design variance is NaN where there is
    none, and then that takes its place.
    """

    estimate: FloatArray
    influence: FloatArray
    df: FloatArray
    mean_variance: FloatArray | None = None
    direct_variance: FloatArray | None = None  # (populations,)
    normalized_influence: FloatArray | None = None  # without the noise from the outcome's level
    of_level: Correction | None = None  # for means, but not their differences: (populations,)


def mean_over_clusters(
    terms: FloatArray, usable: BoolArray, weights: FloatArray | float
) -> ArmMeans:
    """The mean of the K usable terms (populations, means, clusters), with variance S²/K.

    A term with the share h of the weight has the influence h (term - mean) √(K/(K - 1)).
    """
    usable = np.broadcast_to(usable, terms.shape)
    count = usable.sum(axis=2).astype(float)
    total = (usable * weights).sum(axis=2)
    mean = divide(np.where(usable, terms * weights, 0).sum(axis=2), total, np.nan)
    deviation = np.where(usable, (terms - mean[..., None]) * weights, 0)
    factor = divide(np.sqrt(count), total * np.sqrt(np.maximum(count - 1, 0)), np.nan)
    return ArmMeans(mean, deviation * factor[..., None], df=count - 1)


@dataclass(frozen=True)
class ArmEstimator:
    means: Callable[[Arm], ArmMeans]
    description: str
    averages: tuple[str, ...] = ("clusters",)  # the values of `average` that it takes
    has_design_variance: bool = False  # else it is always the conservative one
    normalized: bool = True  # whether a constant that is added to the outcome is added to it
    # If a cluster that lacks a treatment isn't just left out of that mean, why estimates fail.
    undefined_when: str | None = None
    # The averages for which, on complete data, a direct effect is the one that `DirectRedraws` has.
    redraws_at_once: tuple[str, ...] = ()
