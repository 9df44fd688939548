"""What a two-stage trial's user must hear about thin arms and rare subgroups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.designs.two_stage.cells import Summaries
from clusterfx.designs.two_stage.estimators import Arm, ArmMeans
from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.errors import ClusterfxError, counted, is_much, listing
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.regression import few_dominate

FEW_CLUSTERS, FEWEST_CLUSTERS, FEWEST_EFFECTIVE = 15, 5, 8


@dataclass(frozen=True)
class FittedArm:
    name: Any
    clusters: IntArray
    arm: Arm
    means: ArmMeans

    @property
    def has(self) -> list[bool]:
        """Whether anyone in the arm is untreated, and whether anyone is treated."""
        return self.arm.assigned[0].any(axis=1).tolist()


def note_too_small(sizes: FloatArray, small: BoolArray, notes: Notes) -> None:
    notes.add(
        Kind.SUPPORT,
        f"Clusters of {counted(sizes[small].max(), 'person', 'people')} or fewer are too small to "
        "have both treatments in every arm that should. So that like is compared with like, all "
        f"{counted(small.sum(), 'such cluster')} ({sizes[small].sum() / sizes.sum():.0%} of the "
        "people) are left out of every effect but the overall one.",
        urgent=is_much(sizes[small].sum(), sizes.sum()),
    )


def note_level(arms: list[FittedArm], labels: NDArray[Any], notes: Notes) -> None:
    """Warn where normalizing would remove over half of a Horvitz-Thompson estimate's error."""

    def variances(loadings: FloatArray) -> FloatArray:
        both = np.concatenate([loadings, loadings[:, 1:2] - loadings[:, :1]], axis=1)
        return np.einsum("pmj,pmj->pm", both, both)

    noisy = np.zeros(len(labels), dtype=bool)
    for means in (arm.means for arm in arms):
        if means.normalized is not None:
            rounding = 1e-20 * means.estimate[:, 2:] ** 2
            noisy |= (variances(means.loadings) > 4 * variances(means.normalized) + rounding).any(
                axis=1
            )
    if noisy.any():
        notes.add(
            Kind.SUPPORT,
            f"For {_whom(labels, noisy)}, most of the error is noise from the outcome's distance "
            "from 0: Horvitz-Thompson estimates move if a constant is added to the outcome. Use "
            'estimator="hajek", which removes that noise.',
            urgent=True,
        )


def _whom(labels: NDArray[Any], chosen: BoolArray) -> str:
    return listing(["everyone", *labels[1:]][i] for i in np.flatnonzero(chosen))


def note_clusters(
    arms: list[FittedArm], cells: Summaries, labels: NDArray[Any], design: TwoStage, notes: Notes
) -> None:
    silent = cells.members[0] == 0
    if (~silent).sum() < 2:
        raise ClusterfxError("Only one cluster has any outcome. A trial needs several.")
    if silent.any():
        notes.add(
            Kind.SUPPORT, f"Clusters with no outcome are left out: {listing(labels[silent])}."
        )
    for arm in arms:
        people = cells.people[arm.has][:, arm.clusters]
        short = (people == 0).any(axis=0) & ~silent[arm.clusters]
        lacking, sizes = arm.clusters[short], arm.arm.assigned[0].sum(axis=0)
        if len(lacking) and design.estimator != "natural":
            notes.add(
                Kind.SUPPORT,
                f"Arm {arm.name} has {counted(len(lacking), 'cluster')} with nobody, or no "
                f"outcome, at one treatment, left out of that mean: {listing(labels[lacking])}.",
                urgent=is_much(sizes[short].sum(), sizes.sum()),
            )
        if (people > 0).sum(axis=1).min() < 2:
            notes.add(
                Kind.SUPPORT,
                f"Arm {arm.name} has no more than one cluster to go on, so its means, and the "
                "effects that use them, have no standard error.",
                urgent=True,
            )
        elif (people == 1).any() and design.variance == "design" and design.estimator != "natural":
            notes.add(
                Kind.SUPPORT,
                f"In arm {arm.name} some cluster has just one person at a treatment, so that arm "
                "has the conservative variance.",
            )


def note_subgroups(
    arms: list[FittedArm], cells: Summaries, labels: NDArray[Any], design: TwoStage, notes: Notes
) -> None:
    rare, failed, lone = np.zeros((3, len(labels)), dtype=bool)
    for arm in arms:
        holding = (cells.count[:, arm.has][..., arm.clusters] > 0).sum(axis=2).min(axis=1)
        rare |= holding < min(FEW_CLUSTERS, 0.8 * holding[0])
        missing = np.isnan(arm.means.estimate[:, [*arm.has, True]])
        failed |= missing.any(axis=1)
        lone |= (~missing & (arm.means.df[:, [*arm.has, True]] < 1)).any(axis=1) & (holding[0] > 1)
    if rare.any():
        notes.add(
            Kind.SUPPORT,
            f"Subgroups in too few clusters (under {FEW_CLUSTERS} in some arm and treatment) for "
            f"their intervals to be trusted: {listing(labels[rare])}.",
            urgent=True,
        )
    if lone.any():
        notes.add(
            Kind.SUPPORT,
            f"In just one cluster of an arm, so with no standard error: {listing(labels[lone])}.",
        )
    if failed.any():
        cause = "an arm has no member with an outcome at one treatment"
        if design.estimator == "natural":
            cause = (
                "the natural estimator is undefined when a cluster's members all have one "
                'treatment; estimator="ht" is not'
            )
        notes.add(
            Kind.SUPPORT,
            f"Estimates are missing for {_whom(labels, failed)}: {cause}.",
            urgent=True,
        )


def note_thin_data(arms: list[FittedArm], cells: Summaries, covariates: int, notes: Notes) -> None:
    """Where a few clusters carry an arm, or the covariates use up much of the data."""
    weights = [arm.arm.scale[0] for arm in arms]
    thin = [
        arm.name
        for arm, weight in zip(arms, weights)
        if 1 < len(weight) < FEWEST_CLUSTERS or few_dominate(weight, FEWEST_EFFECTIVE)
    ]
    if thin:
        notes.add(
            Kind.SUPPORT,
            f"There are too few clusters, or too few of the larger ones, for reliable intervals "
            f"in these arms: {listing(thin)}.",
            urgent=True,
        )
    people = cells.members[0][cells.members[0] > 0]
    if covariates and (worth := len(people) ** 2 / (1 / people).sum()) < 10 * covariates:
        notes.add(
            Kind.SUPPORT,
            f"The people are too few for {counted(covariates, 'covariate column')}: with clusters "
            f"weighted alike they count as {worth:.0f}, and intervals may be too narrow. Drop "
            "some covariates.",
            urgent=True,
        )
