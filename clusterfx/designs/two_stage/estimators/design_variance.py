"""The variances that use the spread within clusters too, and so are sharper than S²/K."""

from dataclasses import dataclass

import numpy as np

from clusterfx.designs.two_stage.estimators.base import TREATMENT_MEANS, Arm
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol import TREATED, UNTREATED


@dataclass(frozen=True)
class PersonTerms:
    """To first order, a treatment's estimate is the plain mean over clusters of scale_j (Ā + B̄):

        A = `slope` (y - `centre`) · member,   averaged over the people who have an outcome
        B = `level` · member,                  averaged over all who have the treatment

    Each array is (populations, means).
    """

    centre: FloatArray
    slope: FloatArray
    level: FloatArray


def design_variances(
    arm: Arm, influence: FloatArray, terms: PersonTerms
) -> tuple[FloatArray, FloatArray]:
    """(1 - K/J) S²/K + Σ_j v_j / (K J): of the three means, and of the direct effect.

    For a treatment's mean, v_j is the variance of its term from the assignment within the cluster,
    and the sum is unbiased. The direct effect adds the two treatments' v_j without their finite
    population correction, which is conservative. Everyone's mean has none, unless it is one of the
    others. Nor has any, if some cluster has just one outcome at a treatment.
    """
    populations = len(influence)
    of_means = np.full((populations, 3), np.nan)
    of_direct = np.full(populations, np.nan)
    if (arm.cells.people == 1).any():
        return of_means, of_direct
    corrected, uncorrected = _within_clusters(arm, terms)
    usable = arm.usable[TREATMENT_MEANS]
    clusters = usable.sum(axis=1)
    of_means[:, TREATMENT_MEANS] = _combined(
        arm, influence[:, TREATMENT_MEANS], corrected, clusters
    )
    if usable.all():
        direct = influence[:, TREATED] - influence[:, UNTREATED]
        of_direct = _combined(arm, direct, uncorrected.sum(axis=1), clusters[0])
    for only, other in ((UNTREATED, TREATED), (TREATED, UNTREATED)):
        if not arm.people[other].any():  # at coverage 0 or 1
            of_means[:, -1] = of_means[:, only]
    return of_means, of_direct


def _combined(
    arm: Arm, influence: FloatArray, within: FloatArray, clusters: FloatArray
) -> FloatArray:
    between = (1 - clusters / arm.trial_clusters) * (influence**2).sum(axis=-1)
    return between + divide(np.maximum(within, 0), clusters * arm.trial_clusters, np.nan)


def _within_clusters(arm: Arm, terms: PersonTerms) -> tuple[FloatArray, FloatArray]:
    """Σ_j v_j(z), and the same without the terms in 1/n_j: each (populations, treatments).

    Of the cluster's n_j people, n_jz have treatment z, and r_jz of those have an outcome. With s²
    and s for sample variances and covariances among them,

        v_j(z) = scale_j² [(1/r_jz - 1/n_j) s²(A) + (1/n_jz - 1/n_j) (s²(B) + 2 s(A, B))]

    With no outcome missing, that is (1 - n_jz/n_j) s²(A + B) / n_jz.
    """
    slope = terms.slope[:, TREATMENT_MEANS, None]
    level = terms.level[:, TREATMENT_MEANS, None]
    centred = arm.cells.shifted(-terms.centre[:, TREATMENT_MEANS, None])
    flag_variance = divide(arm.people, arm.people - 1) * arm.membership * (1 - arm.membership)
    variance_a = slope**2 * centred.sample_variance()
    variance_b = level**2 * flag_variance
    covariance = slope * level * centred.covariance_with_flag()

    usable = arm.usable[TREATMENT_MEANS]
    scale = arm.scale[:, None]
    over_responders = np.where(usable, scale**2 * variance_a, 0)
    over_assigned = np.where(usable, scale**2 * (variance_b + 2 * covariance), 0)
    uncorrected = over_responders * divide(1, centred.people) + over_assigned * divide(
        1, arm.people
    )
    correction = (over_responders + over_assigned) / arm.people.sum(axis=0)
    return (uncorrected - correction).sum(axis=2), uncorrected.sum(axis=2)
