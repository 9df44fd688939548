"""The means of one arm: the untreated's, the treated's and everyone's.

These extend Hudgens and Halloran (2008) to subgroups (arXiv 2001.02719). Of J clusters, K are in
the arm and M have members. Cluster j has n_j people and M_j members, and its term for treatment z
is

    Y_j(z) = (J/M) (n_j/M_j) · the mean of y · member over its people with treatment z

Everyone's term Y_j weights those two by the cluster's coverage. Arrays are shaped (populations,
means, the arm's clusters), with an axis for the treatment before the last where there is one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clusterfx.designs.two_stage.cells import Summaries
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide


@dataclass(frozen=True)
class Arm:
    """`cells` are of those with an outcome. `assigned` counts members, with an outcome or not."""

    cells: Summaries
    assigned: FloatArray
    scale: FloatArray  # (populations, clusters): (J/M) (n_j/M_j), or its like for individuals
    trial_clusters: int

    @cached_property
    def mixture(self) -> FloatArray:
        """Each treatment's weight in each mean: (means, treatments, clusters)."""
        coverage = self.assigned[0] / self.assigned[0].sum(axis=0)
        return np.concatenate([np.eye(2)[..., None] * np.ones(coverage.shape), coverage[None]])

    @cached_property
    def eligible(self) -> BoolArray:
        """Whether a cluster has the people that a mean needs: (means, clusters)."""
        return ((self.assigned[0] > 0) | (self.mixture == 0)).all(axis=1)

    @cached_property
    def usable(self) -> BoolArray:
        """Whether it has their outcomes too."""
        return ((self.cells.people > 0) | (self.mixture == 0)).all(axis=1)

    @cached_property
    def membership(self) -> FloatArray:
        """The members' share of the people with each treatment."""
        return divide(self.assigned, self.assigned[0])

    def ones(self, membership: FloatArray) -> FloatArray:
        """Each treatment's part of the terms, for an outcome of 1."""
        return (self.scale[:, None] * membership)[:, None] * self.mixture


@dataclass(frozen=True)
class ArmMeans:
    """The `loadings` give the conservative covariance S²/K. The sharper variances may be NaN."""

    estimate: FloatArray
    loadings: FloatArray
    df: FloatArray
    mean_variance: FloatArray  # (populations, means)
    direct_variance: FloatArray  # (populations,)
    normalized: FloatArray | None = None  # the loadings without the noise from the outcome's level


def horvitz_thompson(arm: Arm) -> ArmMeans:
    """μ̂ = the mean of Y_j over the arm, which is unbiased however rare the subgroup.

    It is `hajek`'s ratio times the estimate for an outcome of 1. Written so, that second factor
    can count everyone, and response may depend on treatment and membership.
    """
    ratio = _Ratio(arm)
    one, of_one, _ = _average(arm.ones(arm.membership).sum(axis=2), arm.eligible)
    nobody = one == 0
    level, of_level = (
        np.where(nobody, 0, ratio.value),
        np.where(nobody[..., None], 0, ratio.loadings),
    )
    loadings = one[..., None] * of_level + level[..., None] * of_one
    factor = divide(one, ratio.divisor)[:, :2, None]
    within = _within(arm, level[:, :2, None], factor, level[:, :2, None])
    sharper = _design_variances(arm, loadings, *within)
    return ArmMeans(one * level, loadings, ratio.count - 1, *sharper, ratio.loadings)


def hajek(arm: Arm) -> ArmMeans:
    """μ̂ = the mean of Y_j over the same for an outcome of 1; its variance is that of y - μ̂.

    If only K′ clusters have members, that is multiplied by K′(K - 1)/(K(K′ - 1)), with K′ - 1 df.
    """
    ratio = _Ratio(arm)
    holding = (arm.usable & (arm.cells.members[:, None] > 0)).sum(axis=2)
    inflation = divide(holding * (ratio.count - 1), ratio.count * (holding - 1), np.nan)
    level, factor = ratio.value[:, :2, None], divide(1, ratio.divisor, np.nan)[:, :2, None]
    means, direct = _design_variances(arm, ratio.loadings, *_within(arm, level, factor, 0 * level))
    loadings = ratio.loadings * np.sqrt(inflation)[..., None]
    return ArmMeans(
        ratio.value, loadings, holding - 1.0, means * inflation, direct * inflation[:, 1]
    )


def natural(arm: Arm) -> ArmMeans:
    """μ̂ = the mean of the plain means of the K′ clusters with members; its variance is S²/K′."""
    own = np.where(arm.cells.count > 0, arm.cells.mean, np.nan)
    shares = divide(arm.assigned, arm.assigned.sum(axis=1, keepdims=True))
    everyone = np.where(shares > 0, shares * own, 0).sum(axis=1, keepdims=True)
    values = np.concatenate([own, everyone], axis=1)
    estimate, loadings, count = _average(values, arm.cells.members[:, None] > 0)
    none = np.full(estimate.shape, np.nan)
    return ArmMeans(estimate, loadings, count - 1, none, none[:, 0])


ESTIMATORS = {"ht": horvitz_thompson, "hajek": hajek, "natural": natural}


class _Ratio:
    """The normalized mean, over the usable clusters, with its linearisation.

    Each treatment's mean is of those with an outcome. Everyone's mean weights the two as all the
    members were assigned, or unequal response would tilt it towards one treatment.
    """

    def __init__(self, arm: Arm) -> None:
        usable, mean = arm.usable[:, None], arm.cells.mean[:, None]
        answered, assigned = (arm.ones(m) * usable for m in (arm.cells.share(), arm.membership))
        of_answered, of_assigned = (
            part.sum(axis=3, keepdims=True) for part in (answered, assigned)
        )
        by_treatment = divide((answered * mean).sum(axis=3, keepdims=True), of_answered, np.nan)
        by_treatment[of_assigned == 0] = 0.0
        total = of_assigned.sum(axis=2, keepdims=True)
        value = (divide(of_assigned, total, np.nan) * by_treatment).sum(axis=2, keepdims=True)
        residuals = divide(of_assigned, of_answered) * answered * (mean - by_treatment)
        residuals += assigned * (by_treatment - value)
        _, loadings, self.count = _average(residuals.sum(axis=2), arm.usable)
        self.value = value[..., 0, 0]
        self.loadings = loadings * divide(self.count[..., None], total[:, :, 0], np.nan)
        self.divisor = divide(of_answered.sum(axis=(2, 3)), self.count)


def _average(values: FloatArray, usable: BoolArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The mean over usable clusters, its loadings, and how many there are."""
    usable = np.broadcast_to(usable, values.shape)
    count = usable.sum(axis=2) * 1.0
    mean = divide(np.where(usable, values, 0).sum(axis=2), count, np.nan)
    scale = divide(1.0, np.sqrt(count * np.maximum(count - 1, 0)), np.nan)
    return mean, np.where(usable, values - mean[..., None], 0) * scale[..., None], count


def _within(
    arm: Arm, level: FloatArray, factor: FloatArray, of_one: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Σ_j v_j(z), where v_j(z) = (1 - n_jz/n_j) s²_j(z)/n_jz; and the same without that correction.

    s² is that of `factor` (y - `level`) member + `of_one` member, whose first part is averaged over
    those with an outcome, and the second over all with the treatment.
    """
    cells, people = arm.cells.shifted(-level), arm.assigned[0]
    of_member = divide(people, people - 1) * arm.membership * (1 - arm.membership)
    product = divide(1, cells.people - 1) * cells.count * (1 - cells.share()) * cells.mean
    answered, assigned = (
        np.where(arm.usable[:2], arm.scale[:, None] ** 2 * squares, 0)
        for squares in (
            factor**2 * cells.sample_variance(),
            (2 * factor * product + of_one * of_member) * of_one,
        )
    )
    uncorrected = (answered * divide(1, cells.people) + assigned * divide(1, people)).sum(axis=2)
    return uncorrected - (answered + assigned) @ (1 / people.sum(axis=0)), uncorrected


def _design_variances(
    arm: Arm, loadings: FloatArray, within: FloatArray, uncorrected: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """(1 - K/J) S²/K + Σ_j v_j / (K J), for each treatment's mean and for their difference.

    The first is unbiased. The difference takes v_j = Σ_z s²_j(z)/n_jz, which is conservative.
    """
    means, direct = np.full((len(loadings), 3), np.nan), np.full(len(loadings), np.nan)
    if (arm.cells.people == 1).any():
        return means, direct

    def combined(loadings: FloatArray, inner: FloatArray, count: FloatArray) -> FloatArray:
        between = (1 - count / arm.trial_clusters) * (loadings**2).sum(axis=-1)
        return between + divide(np.maximum(inner, 0), count * arm.trial_clusters, np.nan)

    count = arm.usable[:2].sum(axis=1)
    means[:, :2] = combined(loadings[:, :2], within, count)
    if arm.usable[:2].all():
        direct = combined(loadings[:, 1] - loadings[:, 0], uncorrected.sum(axis=1), count[0])
    for only in (0, 1):  # at coverage 0 or 1, everyone's mean is that treatment's
        if not arm.assigned[0, 1 - only].any():
            means[:, 2] = means[:, only]
    return means, direct
