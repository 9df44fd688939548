"""The means of one arm, and the pieces of their variance.

Arrays are shaped (populations, slots, the arm's clusters); the slots are the untreated, the
treated and everyone.
"""

from dataclasses import dataclass

import numpy as np

from clusterfx.designs.two_stage.cells import Summaries
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide


@dataclass(frozen=True)
class Arm:
    """One arm's clusters. `assigned` counts all members by treatment, with an outcome or not."""

    cells: Summaries
    assigned: FloatArray
    scale: FloatArray  # (populations, clusters): from a cluster's mean over people to its term
    trial_clusters: int

    def coverage(self) -> FloatArray:
        """The shares untreated and treated, (2, clusters)."""
        return self.assigned[0] / self.assigned[0].sum(axis=0)

    def usable(self) -> BoolArray:
        """Whether a cluster has the outcomes that a slot needs, (slots, clusters)."""
        answered = self.cells.people > 0
        return np.vstack([answered, (answered | (self.assigned[0] == 0)).all(axis=0)])

    def terms(self, values: FloatArray) -> FloatArray:
        """The clusters' terms for members whose mean, by treatment, is `values`."""
        own = self.scale[:, None] * self.cells.share() * values
        return np.concatenate([own, (own * self.coverage()).sum(axis=1, keepdims=True)], axis=1)


@dataclass(frozen=True)
class ArmMeans:
    """`design` holds the sharper variances of the two means and of their difference, or NaN."""

    estimate: FloatArray
    loadings: FloatArray
    df: FloatArray
    design: FloatArray


def horvitz_thompson(arm: Arm) -> ArmMeans:
    estimate, loadings, count = _average(arm.terms(arm.cells.mean), arm.usable())
    within = arm.scale[:, None] ** 2 * arm.cells.sample_variance()
    return ArmMeans(estimate, loadings, count - 1, _design_variances(arm, loadings, within))


def hajek(arm: Arm) -> ArmMeans:
    usable = arm.usable()
    # Centring keeps a large constant in the outcome from costing digits.
    level = divide((arm.cells.count * arm.cells.mean).sum((1, 2)), arm.cells.count.sum((1, 2)))
    cells = arm.cells.shifted(-level[:, None, None])
    terms, ones = arm.terms(cells.mean), arm.terms(np.ones(1))
    divisor = _average(ones, usable)[0][..., None]
    estimate = divide(_average(terms, usable)[0][..., None], divisor, np.nan)
    _, loadings, count = _average(divide(terms - estimate * ones, divisor, np.nan), usable)
    residual = cells.shifted(-estimate[:, :2]).sample_variance()
    within = divide(arm.scale[:, None] ** 2 * residual, divisor[:, :2] ** 2, np.nan)
    holding = (usable & (cells.members[:, None] > 0)).sum(axis=2)
    factor = divide(holding * (count - 1), count * (holding - 1), np.nan)
    design = _design_variances(arm, loadings, within) * factor[:, [0, 1, 1]]
    loadings = loadings * np.sqrt(factor)[..., None]
    return ArmMeans(estimate[..., 0] + level[:, None], loadings, holding - 1.0, design)


def natural(arm: Arm) -> ArmMeans:
    own = np.where(arm.cells.count > 0, arm.cells.mean, np.nan)
    shares = divide(arm.assigned, arm.assigned.sum(axis=1, keepdims=True))
    everyone = np.where(shares > 0, shares * own, 0).sum(axis=1, keepdims=True)
    values = np.concatenate([own, everyone], axis=1)
    estimate, loadings, count = _average(values, arm.cells.members[:, None] > 0)
    return ArmMeans(estimate, loadings, count - 1, np.full(estimate.shape, np.nan))


def _average(values: FloatArray, usable: BoolArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The mean over usable clusters, its loadings, and how many there are."""
    usable = np.broadcast_to(usable, values.shape)
    count = usable.sum(axis=2) * 1.0
    mean = divide(np.where(usable, values, 0).sum(axis=2), count, np.nan)
    scale = divide(1.0, np.sqrt(count * np.maximum(count - 1, 0)), np.nan)
    return mean, np.where(usable, values - mean[..., None], 0) * scale[..., None], count


def _design_variances(arm: Arm, loadings: FloatArray, within: FloatArray) -> FloatArray:
    people, usable = arm.cells.people, arm.usable()[:2]
    if (people == 1).any():
        return np.full((len(loadings), 3), np.nan)
    error = np.where(usable, divide(within, people), 0)
    unsampled = 1 - people / arm.assigned[0].sum(axis=0)
    count = usable.sum(axis=1)

    def combined(loadings: FloatArray, inner: FloatArray, count: FloatArray) -> FloatArray:
        between = (1 - count / arm.trial_clusters) * (loadings**2).sum(axis=-1)
        return between + divide(inner.sum(axis=-1), count * arm.trial_clusters, np.nan)

    means = combined(loadings[:, :2], unsampled * error, count)
    direct = combined(loadings[:, 1] - loadings[:, 0], error.sum(axis=1), count[0])
    return np.column_stack([means, direct if usable.all() else direct * np.nan])
