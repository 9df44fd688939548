"""`ht`: unbiased, however rare the subgroup."""

import numpy as np

from clusterfx.designs.two_stage.estimators.base import (
    Arm,
    ArmEstimator,
    ArmMeans,
    mean_over_clusters,
)
from clusterfx.designs.two_stage.estimators.design_variance import PersonTerms, design_variances
from clusterfx.designs.two_stage.estimators.ratio import normalized_mean
from clusterfx.numerics.arrays import divide


def horvitz_thompson(arm: Arm) -> ArmMeans:
    """μ̂ = the mean of Y_j over the arm.

    It is `hajek`'s ratio times the estimate for an outcome of 1. Written so, that second factor
    can count everyone, and response may depend on treatment and membership.
    """
    ratio = normalized_mean(arm)
    terms_of_one = arm.terms_of_one(arm.membership).sum(axis=2)
    one = mean_over_clusters(terms_of_one, arm.eligible, arm.weights)
    nobody = one.estimate == 0  # then the ratio is undefined, and the product 0
    level = np.where(nobody, 0, ratio.value)
    level_influence = np.where(nobody[..., None], 0, ratio.influence)
    influence = one.estimate[..., None] * level_influence + level[..., None] * one.influence
    terms = PersonTerms(centre=level, slope=divide(one.estimate, ratio.divisor), level=level)
    mean_variance, direct_variance = design_variances(arm, influence, terms)
    return ArmMeans(
        estimate=one.estimate * level,
        influence=influence,
        df=ratio.clusters - 1,
        mean_variance=mean_variance,
        direct_variance=direct_variance,
        normalized_influence=ratio.influence,
    )


HORVITZ_THOMPSON = ArmEstimator(
    horvitz_thompson,
    "Horvitz-Thompson",
    averages=("clusters", "individuals"),
    has_design_variance=True,
    normalized=False,
    redraws_at_once=("clusters", "individuals"),
)
