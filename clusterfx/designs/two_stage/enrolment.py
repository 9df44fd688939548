"""A two-stage trial's people, with an outcome or not."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from clusterfx.designs.two_stage.arms import too_small
from clusterfx.designs.two_stage.cells import summarize
from clusterfx.designs.two_stage.fitted_arms import SideBySide, cluster_scale, fit_arms
from clusterfx.designs.two_stage.trial import TwoStageTrial
from clusterfx.numerics.arrays import FloatArray, divide, how_many
from clusterfx.protocol import EVERYONE, TREATED, UNTREATED, Enrolment, Estimates


class _TreatmentMeans:
    """The means at each treatment, of any column that has no gaps. It makes no checks."""

    def __init__(self, trial: TwoStageTrial) -> None:
        self._trial = trial
        self._cells, self._assigned = trial.cells()
        self._kept = trial.kept & ~too_small(trial.people.arms, self._assigned[0])

    def weights(self) -> FloatArray:
        """A member's is their cluster's scale and weight, over its people with their treatment."""
        trial = self._trial
        members = self._assigned.sum(axis=1) * self._kept
        scale = np.nan_to_num(cluster_scale(members, how_many(self._kept), trial.design.average))
        of_clusters = scale * self._kept * trial.cluster_weights
        return divide(of_clusters[:, None], self._assigned[0]).ravel().take(self._cells.codes)

    def estimate(self, column: FloatArray) -> Estimates:
        trial = self._trial
        arms = trial.people.arms
        cells = summarize(self._cells, self._assigned.shape, column)
        fitted = fit_arms(
            trial.design, arms, cells, self._assigned, self._kept, trial.cluster_weights
        )
        means = SideBySide(fitted, fitted, trial.people.clusters)
        return Estimates(
            values=means.estimate[None],
            populations=range(len(trial.populations)),
            arms=(UNTREATED, TREATED, EVERYONE),
            coverages=arms.names,
            uncertainty=trial.uncertainty(means, cluster_level=0, inflation=1.0),
        )


@dataclass(frozen=True)
class TwoStageEnrolment(Enrolment):
    """Whatever the fit's estimator, the means here are `hajek`'s, whose weights add up to 1."""

    trial: TwoStageTrial

    @classmethod
    def of(cls, trial: TwoStageTrial) -> Self:
        people = trial.people
        design = replace(trial.design, estimator="hajek")
        everyone = replace(trial, outcome=np.zeros(len(trial.outcome)), design=design)
        coverage = people.arms.of_cluster.take(people.cluster)
        return cls(trial.outcome, people.treated, coverage, people.subgroup, everyone)

    def weights(self, *, by_subgroup: bool) -> FloatArray:
        return (self._of_subgroups if by_subgroup else self._of_whole).weights()

    def estimate(self, column: FloatArray, *, by_subgroup: bool) -> Estimates:
        return (self._of_subgroups if by_subgroup else self._of_whole).estimate(column)

    @cached_property
    def _of_whole(self) -> _TreatmentMeans:
        trial = self.trial
        people = replace(trial.people, subgroup=None)
        return _TreatmentMeans(replace(trial, people=people, populations=trial.populations[:1]))

    @cached_property
    def _of_subgroups(self) -> _TreatmentMeans:
        return _TreatmentMeans(self.trial)
