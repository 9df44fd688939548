"""Each arm against the control, in one trait, with the errors of the study's design."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import numpy as np

from clusterfx.inference.contrasts import MeanPairs
from clusterfx.inference.intervals import p_values, t_values
from clusterfx.inputs.request import Request
from clusterfx.inputs.study import prepare
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, divide, how_many, totals
from clusterfx.protocol import WHOLE, Analysis, HasRoster, Roster
from clusterfx.results.arms import StudyArm, Treatments

_FEWEST_CLUSTERS = 5  # effective ones, in an observational study's arm


class Differences(NamedTuple):
    """A value for each arm but the control."""

    estimate: FloatArray
    std_error: FloatArray
    df: FloatArray
    notes: Notes
    left_out: int = 0  # people who have a value and don't count, beyond the study's own
    has_few_clusters: bool = False

    @property
    def p_value(self) -> FloatArray:
        return p_values(t_values(self.estimate, self.std_error), self.df)


class ArmComparer(Protocol):
    """What a design brings to the table. Its `notes` hold whatever the trait."""

    roster: Roster
    treatments: Treatments
    reference: Hashable  # the control's coverage
    notes: Notes
    method: str

    def compare(self, values: FloatArray, arms: list[StudyArm]) -> Differences: ...


class TrialComparer:
    """Each trait is analysed as the trial's outcome would be, once its mean is taken off.

    That changes only an estimator of totals, which would otherwise turn the trait's distance from 0
    into a difference between the arms.
    """

    def __init__(self, everyone: Analysis, analyse: Callable[[FloatArray], Analysis]) -> None:
        """`everyone` is the analysis of an outcome that nobody lacks."""
        self._analyse = analyse
        assert isinstance(everyone, HasRoster)
        self.roster = everyone.roster()
        self.treatments = Treatments(everyone.formula.treatment, everyone.arm_labels)
        self.reference = everyone.reference
        self.notes = everyone.notes
        first = self.roster.stages[0]
        units = "people" if first.cluster is None else "clusters"
        within = " within blocks" if np.ptp(first.block) else ""
        then = ", and then people" if self.roster.coverages else ""
        self.method = f"They allow for the design: {units} were randomized{within}{then}."
        if first.equal_clusters:
            self.method += " The means count people, and the differences weigh whole clusters."
        if within or then or first.equal_clusters:
            self.method += " So a difference need not be one mean minus the other."

    def compare(self, values: FloatArray, arms: list[StudyArm]) -> Differences:
        analysis = self._analyse(values - np.nanmean(values))
        assert isinstance(analysis, HasRoster)
        own = analysis.roster()
        could_count = ~np.isnan(values[self.roster.data_rows]) & self.roster.counted
        left_out = how_many(could_count) - how_many(own.counted)
        means = analysis.means(analysis.alphas)
        coverages = np.array([means.coverages.index(arm.coverage) for arm in arms])
        first = means.index(WHOLE, np.array([arm.treatment for arm in arms]), coverages)
        control = means.index(WHOLE, 0, means.coverages.index(self.reference))
        exists = (first >= 0) & (control >= 0)
        estimate, error, df = np.full((3, len(arms)), np.nan)
        if not exists.any():
            return Differences(estimate, error, df, analysis.notes, left_out)
        pairs = MeanPairs(first[exists], np.full(exists.sum(), control), means.values.size)
        contrasts = pairs.contrasts()
        estimate[exists] = contrasts @ means.flat
        error[exists] = np.sqrt(means.uncertainty.variance(contrasts))
        df[exists] = means.uncertainty.df(contrasts)
        return Differences(estimate, error, df, analysis.notes, left_out)


class ObservationalComparer:
    """The plain difference of the people's means, with the jackknife over the m clusters:

        Var = (1 - 1/m) Σ_i (difference without cluster i - difference)²

    Its df are the effective clusters of the arm that has fewer, less 1, as in a fit.
    """

    reference: Hashable = None
    method = "They are plain differences, and their errors allow for the clusters."

    def __init__(self, request: Request) -> None:
        request.require_clusters("observational")
        study = prepare(request, randomized=False)
        study.require_shared_clusters()
        labels = None if study.arms is None else study.arms.levels.tolist()
        self.treatments = Treatments(request.formula.treatment, labels)
        self.notes = study.notes
        self._cluster = study.group.codes
        self.roster = Roster(
            data_rows=np.flatnonzero(study.rows),
            treatment=study.treated.astype(int),
            counted=np.ones(len(study.treated), dtype=bool),
            cluster=self._cluster,
        )

    def compare(self, values: FloatArray, arms: list[StudyArm]) -> Differences:
        values = values[self.roster.data_rows]
        seen = ~np.isnan(values)
        in_arm = seen & (self.roster.treatment == np.array([[0], [1]]))
        centred = np.where(seen, values - np.nanmean(values), 0)
        # These are (arms, clusters).
        people = totals(self._cluster, in_arm, self._cluster.max() + 1)
        sums = totals(self._cluster, in_arm * centred, self._cluster.max() + 1)
        all_people = people.sum(axis=1, keepdims=True)
        all_sums = sums.sum(axis=1, keepdims=True)
        untreated, treated = divide(all_sums, all_people, np.nan)
        without_one = divide(all_sums - sums, all_people - people, np.nan)

        difference = treated - untreated
        moves = without_one[1] - without_one[0] - difference
        clusters = np.count_nonzero(people.sum(axis=0))
        error = np.sqrt((1 - 1 / clusters) * np.sum(moves**2, keepdims=True))
        effective = divide(all_people[:, 0] ** 2, np.sum(people**2, axis=1)).min(keepdims=True)
        df = np.maximum(effective - 1, 1)
        return Differences(difference, error, df, Notes(), 0, effective.item() < _FEWEST_CLUSTERS)
