"""`hajek`: nearly unbiased, and unmoved by the outcome's level."""

import numpy as np

from clusterfx.designs.two_stage.estimators.base import Arm, ArmEstimator, ArmMeans
from clusterfx.designs.two_stage.estimators.design_variance import PersonTerms, design_variances
from clusterfx.designs.two_stage.estimators.leverage import correction
from clusterfx.designs.two_stage.estimators.ratio import normalized_mean
from clusterfx.numerics.arrays import divide
from clusterfx.protocol import EVERYONE, TREATED, UNTREATED


def hajek(arm: Arm) -> ArmMeans:
    """μ̂ = the mean of Y_j over the same for an outcome of 1; its variance is that of y - μ̂.

    If only K′ clusters have members, that is multiplied by K′(K - 1)/(K(K′ - 1)), with K′ - 1 df.
    Where a few of them have much of the weight, the arm's level needs a further `correction`.
    That level cancels in a direct effect, but the heavy clusters' own effects don't. So it then
    has at least the conservative variance.
    """
    ratio = normalized_mean(arm)
    clusters = ratio.clusters
    with_members = (arm.usable & (arm.cells.members[:, None] > 0)).sum(axis=2)
    inflation = divide(with_members * (clusters - 1), clusters * (with_members - 1), np.nan)
    slope = divide(1, ratio.divisor, np.nan)
    terms = PersonTerms(centre=ratio.value, slope=slope, level=np.zeros(slope.shape))
    mean_variance, direct_variance = design_variances(arm, ratio.influence, terms)
    of_level = correction(ratio.leverage[:, EVERYONE], with_members[:, EVERYONE])
    conservative = ((ratio.influence[:, TREATED] - ratio.influence[:, UNTREATED]) ** 2).sum(axis=1)
    direct_variance = np.maximum(direct_variance, conservative * np.isfinite(of_level.df))
    return ArmMeans(
        estimate=ratio.value,
        influence=ratio.influence * np.sqrt(inflation)[..., None],
        df=with_members - 1.0,
        mean_variance=mean_variance * inflation,
        direct_variance=direct_variance * inflation[:, TREATED],
        of_level=of_level,
    )


HAJEK = ArmEstimator(
    hajek,
    "normalized Horvitz-Thompson",
    averages=("clusters", "individuals"),
    has_design_variance=True,
    redraws_at_once=("clusters",),
)
