"""The mean of Y_j over the same for an outcome of 1, from which `ht` and `hajek` both start."""

from dataclasses import dataclass

import numpy as np

from clusterfx.designs.two_stage.estimators.base import Arm, mean_over_clusters
from clusterfx.numerics.arrays import FloatArray, divide

_TREATMENTS, _CLUSTERS = 2, 3  # axes


@dataclass(frozen=True)
class NormalizedMean:
    """Arrays are (populations, means). Influence and leverage have an axis for clusters too."""

    value: FloatArray
    influence: FloatArray
    leverage: FloatArray  # each cluster's share of the weight, leaving aside its stratum's
    clusters: FloatArray  # K, the usable ones
    divisor: FloatArray  # the estimate for an outcome of 1, from those who have an outcome


def normalized_mean(arm: Arm) -> NormalizedMean:
    """μ̂ = Σ_z A_z μ̂_z / Σ_z A_z, where μ̂_z = Σ_j r_jz ȳ_jz / R_z.

    a_jz is treatment z's part of Y_j for an outcome of 1, and r_jz the same among those who have an
    outcome. A_z and R_z are their sums. So everyone's mean weights the treatments as the members
    were assigned, and unequal response can't tilt it. To first order, cluster j adds

        Σ_z [(A_z / R_z) r_jz (ȳ_jz - μ̂_z) + a_jz (μ̂_z - μ̂)] / Σ_z A_z
    """
    counted = arm.usable[:, None] * arm.weights
    cluster_means = arm.cells.mean[:, None]
    responding = arm.terms_of_one(arm.cells.share()) * counted
    assigned = arm.terms_of_one(arm.membership) * counted
    all_responding = responding.sum(axis=_CLUSTERS, keepdims=True)
    all_assigned = assigned.sum(axis=_CLUSTERS, keepdims=True)
    total = all_assigned.sum(axis=_TREATMENTS, keepdims=True)

    outcomes = (responding * cluster_means).sum(axis=_CLUSTERS, keepdims=True)
    by_treatment = np.where(all_assigned == 0, 0.0, divide(outcomes, all_responding, np.nan))
    shares = divide(all_assigned, total, np.nan)
    value = (shares * by_treatment).sum(axis=_TREATMENTS, keepdims=True)

    weights = divide(all_assigned, all_responding) * responding
    residuals = weights * (cluster_means - by_treatment)
    residuals += assigned * (by_treatment - value)
    of_residuals = mean_over_clusters(residuals.sum(axis=_TREATMENTS), arm.usable, 1.0)
    clusters = of_residuals.df + 1
    own_weight = divide(weights.sum(axis=_TREATMENTS), arm.weights)
    return NormalizedMean(
        value=value[..., 0, 0],
        influence=of_residuals.influence * divide(clusters[..., None], total[..., 0], np.nan),
        leverage=divide(own_weight, own_weight.sum(axis=-1, keepdims=True)),
        clusters=clusters,
        divisor=divide(all_responding.sum(axis=(_TREATMENTS, _CLUSTERS)), clusters),
    )
