"""Each arm's means by the chosen estimator, and all the arms' side by side."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from clusterfx.designs.two_stage.arms import Arms
from clusterfx.designs.two_stage.cells import Summaries
from clusterfx.designs.two_stage.estimators import ESTIMATORS, Arm, ArmMeans
from clusterfx.designs.two_stage.estimators.base import TREATMENT_MEANS
from clusterfx.designs.two_stage.estimators.leverage import Correction
from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.designs.two_stage.strata import StrataDf, Stratification
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, how_many


@dataclass(frozen=True)
class FittedArm:
    name: Hashable
    clusters: IntArray
    data: Arm
    means: ArmMeans

    @property
    def treatments(self) -> BoolArray:
        """Whether anyone in the arm is untreated, and whether anyone is treated."""
        return self.data.people.any(axis=1)

    @property
    def defined(self) -> BoolArray:
        """Which of the three means the arm has."""
        return np.append(self.treatments, True)


def fit_arms(
    design: TwoStage,
    arms: Arms,
    cells: Summaries,
    assigned: FloatArray,
    kept: BoolArray,
    weights: FloatArray,
) -> list[FittedArm]:
    """As if the trial had only the `kept` clusters."""
    scale = cluster_scale(assigned.sum(axis=1) * kept, how_many(kept), design.average)
    fitted = []
    for number, name in enumerate(arms.names):
        own = np.flatnonzero((arms.of_cluster == number) & kept)
        own_cells = cells.of_clusters(own)
        arm = Arm(own_cells, assigned[..., own], scale[:, own], weights[own], how_many(kept))
        fitted.append(FittedArm(name, own, arm, ESTIMATORS[design.estimator].means(arm)))
    return fitted


def cluster_scale(members: FloatArray, clusters: int, average: str) -> FloatArray:
    """J n_j / (M M_j), or over individuals J n_j / Σ_j M_j. NaN for a population of nobody."""
    people = members[0]
    if average == "clusters":
        divisor = members * (members > 0).sum(axis=1, keepdims=True)
    else:
        divisor = members.sum(axis=1, keepdims=True)
    scale = divide(clusters * people, divisor)
    scale[~members.any(axis=1)] = np.nan
    return scale


def power_sum(for_treatments: list[FittedArm], for_everyone: list[FittedArm], k: int) -> FloatArray:
    """Σ wᵏ, for the members' weights w in each mean: (populations, means, arms)."""
    sums = []
    for own, whole in zip(for_treatments, for_everyone):
        at_treatment = divide(own.data.weighted_scale[:, None], own.data.people)
        overall = divide(whole.data.weighted_scale, whole.data.people.sum(axis=0))
        of_treatments = (own.data.cells.count * at_treatment**k).sum(axis=2)
        of_everyone = (whole.data.cells.members * overall**k).sum(axis=1)
        sums.append(np.column_stack([of_treatments, of_everyone]))
    return np.nan_to_num(np.stack(sums, axis=-1))


class SideBySide:
    """The arrays of `ArmMeans`, with an axis for the arms after that of the means.

    The treatments' means come from one fit of each arm, and everyone's from another.
    """

    def __init__(
        self, for_treatments: list[FittedArm], for_everyone: list[FittedArm], clusters: int
    ) -> None:
        self._fits = ((for_treatments, TREATMENT_MEANS), (for_everyone, slice(2, 3)))
        populations = len(for_everyone[0].means.estimate)
        shape = (populations, 3, len(for_everyone))
        self.estimate = np.empty(shape)
        self.df = np.empty(shape)
        self.influence = np.zeros((*shape, clusters))
        self.mean_variance = np.full(shape, np.nan)
        self.direct_variance = np.full((populations, len(for_everyone)), np.nan)
        self.of_level = Correction(np.ones(shape), np.full(shape, np.inf))
        for arms, means in self._fits:
            for number, arm in enumerate(arms):
                self._fill(number, arm, means)
        for number, arm in enumerate(for_treatments):
            if arm.means.direct_variance is not None:
                self.direct_variance[:, number] = arm.means.direct_variance
        self.influence[np.isnan(self.estimate)] = np.nan

    def within_strata(
        self, strata: Stratification, *, normalized: bool
    ) -> tuple[FloatArray, StrataDf]:
        """The influences under those strata, which add a column for each small one; and the df."""
        populations, means, arms, clusters = self.influence.shape
        parts = self.influence * np.sqrt(divide(np.maximum(self.df, 0), self.df + 1))[..., None]
        shares = self._shares(normalized)
        influence, df = [], []
        for arm in range(arms):
            own = shares[:, :, arm].reshape(-1, clusters)
            influence.append(strata.influence(parts[:, :, arm].reshape(-1, clusters), own, arm))
            df.append(strata.df(own, arm))
        within, between = np.stack(df, axis=-1).reshape(2, *self.df.shape)
        by_arm = np.stack(influence, axis=1).reshape(populations, means, arms, -1)
        return by_arm, StrataDf(within, between)

    def _shares(self, normalized: bool) -> FloatArray:
        """Each cluster's, of those that a mean counts. If `normalized`, they must have members."""
        shares = np.zeros(self.influence.shape)
        for arms, means in self._fits:
            for number, arm in enumerate(arms):
                has_members = (arm.data.cells.members[:, None] > 0) | (not normalized)
                counted = arm.data.usable[means] & has_members
                shares[:, means, number, arm.clusters] = counted * arm.data.weights
        return divide(shares, shares.sum(axis=-1, keepdims=True))

    def _fill(self, number: int, arm: FittedArm, means: slice) -> None:
        self.estimate[:, means, number] = arm.means.estimate[:, means]
        self.df[:, means, number] = arm.means.df[:, means]
        self.influence[:, means, number, arm.clusters] = arm.means.influence[:, means]
        if (of_level := arm.means.of_level) is not None:
            self.of_level.factor[:, means, number] = of_level.factor[:, None]
            self.of_level.df[:, means, number] = of_level.df[:, None]
        if arm.means.mean_variance is not None:
            self.mean_variance[:, means, number] = arm.means.mean_variance[:, means]
