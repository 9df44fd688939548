"""`natural`: the mean of the clusters' plain means."""

import numpy as np

from clusterfx.designs.two_stage.estimators.base import (
    Arm,
    ArmEstimator,
    ArmMeans,
    mean_over_clusters,
)
from clusterfx.numerics.arrays import divide


def natural(arm: Arm) -> ArmMeans:
    """μ̂ = the mean of the members' means in the K′ clusters that have any, with variance S²/K′."""
    by_treatment = np.where(arm.cells.count > 0, arm.cells.mean, np.nan)
    shares = divide(arm.assigned, arm.assigned.sum(axis=1, keepdims=True))
    everyone = np.where(shares > 0, shares * by_treatment, 0).sum(axis=1, keepdims=True)
    terms = np.concatenate([by_treatment, everyone], axis=1)
    return mean_over_clusters(terms, arm.cells.members[:, None] > 0, arm.weights)


NATURAL = ArmEstimator(
    natural,
    "the mean of the clusters' plain means",
    undefined_when="a cluster's members all have one treatment",
    redraws_at_once=("clusters",),
)
