"""What a two-stage trial's user must hear about thin arms and rare subgroups."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.designs.two_stage.cells import Summaries
from clusterfx.designs.two_stage.estimators import ESTIMATORS
from clusterfx.designs.two_stage.fitted_arms import FittedArm
from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.designs.two_stage.strata import Stratification
from clusterfx.errors import counted, is_much, listing
from clusterfx.inputs.data.labels import LabelArray
from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.regression import effective_number, few_dominate
from clusterfx.protocol import SPILLOVER_EFFECTS, TREATED, UNTREATED

# For a subgroup, in an arm and treatment. Terms that aren't normalized are far more skewed.
FEW_CLUSTERS = 15
FEW_IF_NORMALIZED = 3
FEWEST_CLUSTERS = 5  # in an arm
FEWEST_EFFECTIVE = 8  # in an arm whose clusters count unequally
FEWEST_IF_NORMALIZED = 2.5  # the same, where heavy clusters get a more cautious variance
PEOPLE_PER_COVARIATE = 10

ACROSS_ARMS = About(
    effects=(*SPILLOVER_EFFECTS[1:], "complier_indirect", "complier_indirect_treated")
)


def note_too_small(sizes: FloatArray, small: BoolArray, notes: Notes) -> None:
    notes.add(
        Kind.DATA,
        f"Clusters of {counted(sizes[small].max(), 'person', 'people')} or fewer are too small to "
        "have both treatments in every arm that should. So that like is compared with like, all "
        f"{counted(small.sum(), 'such cluster')} ({sizes[small].sum() / sizes.sum():.0%} of the "
        "people) are left out of every effect but the overall one.",
        urgent=is_much(sizes[small].sum(), sizes.sum()),
    )


def note_strata(
    strata: Stratification, labels: LabelArray, sizes: FloatArray, notes: Notes
) -> None:
    """`labels` are the strata's, and `sizes` the clusters'."""
    if not strata.complete.all():
        people = sizes[~strata.kept].sum()
        notes.add(
            Kind.DATA,
            f"Left out for an empty arm: {counted((~strata.complete).sum(), 'stratum', 'strata')} "
            f"with {counted(people, 'person', 'people')} ({listing(labels[~strata.complete])}). To "
            "keep them, merge each with a similar stratum.",
            urgent=is_much(people, sizes.sum()),
        )
    if strata.small.any() and len(strata) > 1:
        fate = "the variance there comes from the spread between such strata"
        if strata.alone.any():
            fate = "a lone cluster gets the mean variance of its arm in the larger strata"
        small = counted(strata.small.sum(), "small stratum", "small strata")
        notes.add(Kind.SUPPORT, f"{small} (a single cluster in an arm): {fate}.")


@dataclass(frozen=True)
class ArmChecks:
    design: TwoStage
    arms: list[FittedArm]
    cells: Summaries
    populations: LabelArray
    notes: Notes

    def note_clusters(self, labels: LabelArray) -> None:
        silent = self.cells.members[0] == 0
        if silent.any():
            text = f"Clusters with no outcome are left out: {listing(labels[silent])}."
            self.notes.add(Kind.DATA, text)
        for arm in self.arms:
            responders = self.cells.people[arm.treatments][:, arm.clusters]
            lacking = (responders == 0).any(axis=0) & ~silent[arm.clusters]
            if lacking.any() and ESTIMATORS[self.design.estimator].undefined_when is None:
                self._note_lacking_treatment(arm, lacking, labels)
            self._note_variance(arm, responders)

    def _note_lacking_treatment(
        self, arm: FittedArm, lacking: BoolArray, labels: LabelArray
    ) -> None:
        sizes = arm.data.people.sum(axis=0)
        self.notes.add(
            Kind.DATA,
            f"Arm {arm.name} has {counted(lacking.sum(), 'cluster')} with nobody, or no outcome, "
            f"at one treatment, left out of that mean: {listing(labels[arm.clusters[lacking]])}.",
            urgent=is_much(sizes[lacking].sum(), sizes.sum()),
            about=About(coverages=(arm.name,)),
        )

    def _note_variance(self, arm: FittedArm, responders: FloatArray) -> None:
        if (responders > 0).sum(axis=1).min() < 2:
            self.notes.add(
                Kind.SUPPORT,
                f"Arm {arm.name} has no more than one cluster to go on, so its means, and the "
                "effects that use them, have no standard error.",
                urgent=True,
                about=About(coverages=(arm.name,)),
            )
        elif (responders == 1).any() and self.design._uses_design_variance():
            self.notes.add(
                Kind.SUPPORT,
                f"In arm {arm.name} some cluster has just one person at a treatment, so that arm "
                "has the conservative variance.",
                about=About(coverages=(arm.name,)),
            )

    def note_rare_subgroups(self) -> None:
        normalized = ESTIMATORS[self.design.estimator].normalized
        few = FEW_IF_NORMALIZED if normalized else FEW_CLUSTERS
        rare = np.zeros((len(self.arms), len(self.populations)), dtype=bool)
        lone = np.zeros(len(self.populations), dtype=bool)
        for number, arm in enumerate(self.arms):
            members = self.cells.count[:, arm.treatments][..., arm.clusters]
            clusters = (members > 0).sum(axis=2).min(axis=1)  # at the rarer treatment
            rare[number] = clusters < min(few, 0.8 * clusters[0])
            rare[number, 1:] |= _mostly_at_one_treatment(arm)[1:]
            no_df = ~np.isnan(arm.means.estimate) & (arm.means.df < 1)
            lone |= no_df[:, arm.defined].any(axis=1) & (clusters[0] > 1)
        if not normalized:  # every arm's estimate is then scaled by the count in all of them
            rare[:] = rare.any(axis=0)
        if rare.any():
            self.notes.add(
                Kind.SUPPORT,
                "Subgroups in too few clusters, in some arm and treatment, for their intervals to "
                f"be trusted: {self._about(rare.any(axis=0)).whom()}. Each should be spread "
                f"over {FEWEST_EFFECTIVE if normalized else FEW_CLUSTERS} clusters or more in each "
                "arm and treatment.",
                urgent=True,
                about=[
                    replace(self._about(own), coverages=(arm.name,))
                    for arm, own in zip(self.arms, rare)
                    if own.any()
                ],
            )
        if lone.any():
            self.notes.add(
                Kind.SUPPORT,
                "In just one cluster of an arm, so with no standard error: "
                f"{self._about(lone).whom()}.",
                about=self._about(lone),
            )

    def note_concentrated_subgroups(self) -> None:
        """Where a normalized estimator corrects for heavy clusters, only direct effects suffer."""
        normalized = ESTIMATORS[self.design.estimator].normalized
        effects = ("direct", "complier_direct") if normalized else None
        concentrated = np.array([_mostly_in_few_clusters(arm) for arm in self.arms])
        if concentrated.any():
            self.notes.add(
                Kind.SUPPORT,
                "In some arm, a few clusters hold most of the members of "
                f"{self._about(concentrated.any(axis=0)).whom()}. If effects differ between "
                f"clusters, the intervals of their {'direct ' if normalized else ''}effects are "
                "too narrow.",
                urgent=True,
                about=[
                    replace(self._about(own), coverages=(arm.name,), effects=effects)
                    for arm, own in zip(self.arms, concentrated)
                    if own.any()
                ],
            )

    def note_missing_estimates(self) -> None:
        means = np.hstack([arm.means.estimate[:, arm.defined] for arm in self.arms])
        failed = np.isnan(means).any(axis=1)
        if not failed.any():
            return
        cause = "an arm has no member with an outcome at one treatment"
        remedy = None
        if when := ESTIMATORS[self.design.estimator].undefined_when:
            name = self.design.estimator
            cause = f'the {name} estimator is undefined when {when}; estimator="ht" is not'
            remedy = {"estimator": "ht"}
        self.notes.add(
            Kind.SUPPORT,
            f"Estimates are missing for {self._about(failed).whom()}: {cause}.",
            urgent=True,
            about=self._about(failed),
            remedy=remedy,
        )

    def note_thin_arms(self) -> None:
        """Where a few clusters carry an arm."""
        normalized = ESTIMATORS[self.design.estimator].normalized
        fewest = FEWEST_IF_NORMALIZED if normalized else FEWEST_EFFECTIVE
        thin = [
            arm.name
            for arm in self.arms
            if 1 < len(arm.clusters) < FEWEST_CLUSTERS
            or few_dominate(arm.data.weighted_scale[0], fewest)
        ]
        if thin:
            self.notes.add(
                Kind.SUPPORT,
                f"There are too few clusters, or too few of the larger ones, for reliable "
                f"intervals in these arms: {listing(thin)}.",
                urgent=True,
                about=About(coverages=tuple(thin)),
            )

    def note_many_covariates(self, covariates: int) -> None:
        """People have the weights 1/n_j in the regression, which leave Kish's J² / Σ (1/n_j)."""
        sizes = self.cells.members[0][self.cells.members[0] > 0]
        effective = len(sizes) ** 2 / (1 / sizes).sum()
        if effective < PEOPLE_PER_COVARIATE * covariates:
            self.notes.add(
                Kind.SUPPORT,
                f"The people are too few for {counted(covariates, 'covariate column')}: with "
                f"clusters weighted alike they count as {effective:.0f}, and intervals may be too "
                "narrow. Drop some covariates.",
                urgent=True,
            )

    def note_noise_from_level(self) -> None:
        """Warn where normalizing would remove over half of an estimate's error."""
        noisy = np.zeros(len(self.populations), dtype=bool)
        for arm in self.arms:
            means = arm.means
            if means.normalized_influence is not None:
                rounding = 1e-20 * means.estimate[:, -1:] ** 2
                normalized = _variances(means.normalized_influence)
                noisy |= (_variances(means.influence) > 4 * normalized + rounding).any(axis=1)
        if noisy.any():
            self.notes.add(
                Kind.DATA,
                f"For {self._about(noisy).whom()}, most of the error is noise from the outcome's "
                "distance from 0: Horvitz-Thompson estimates move if a constant is added to the "
                'outcome. Use estimator="hajek", which removes that noise.',
                urgent=True,
                about=self._about(noisy),
                remedy={"estimator": "hajek"},
            )

    def _about(self, populations: BoolArray) -> About:
        return About.populations(self.populations, populations)


def _mostly_at_one_treatment(arm: FittedArm) -> BoolArray:
    """The populations that have few effective clusters at some treatment, and far more at both.

    The df suppose the latter.
    """
    weights = arm.data.weighted_scale[:, None] * arm.data.cells.share()
    at_each = effective_number(weights)[:, arm.treatments]
    return at_each.min(axis=1) < np.minimum(FEWEST_EFFECTIVE, _effective_clusters(arm) / 2)


def _mostly_in_few_clusters(arm: FittedArm) -> BoolArray:
    """The subgroups with few effective clusters, and far fewer than the clusters' sizes explain."""
    effective = _effective_clusters(arm)
    if_even = np.minimum((arm.data.cells.members > 0).sum(axis=1), effective[0])
    return effective < np.minimum(FEWEST_EFFECTIVE, if_even / 2)


def _effective_clusters(arm: FittedArm) -> FloatArray:
    """Kish's count for each population, with both treatments together."""
    cells = arm.data.cells
    membership = divide(cells.members, cells.people.sum(axis=0))
    return effective_number(arm.data.weighted_scale * membership)


def _variances(influence: FloatArray) -> FloatArray:
    """Of the three means and the direct effect, in each population."""
    direct = influence[:, [TREATED]] - influence[:, [UNTREATED]]
    influence = np.concatenate([influence, direct], axis=1)
    return np.einsum("pmj,pmj->pm", influence, influence)
