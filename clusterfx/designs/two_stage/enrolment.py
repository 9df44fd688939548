"""A two-stage trial's people, with an outcome or not."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from clusterfx.designs.two_stage.arms import too_small
from clusterfx.designs.two_stage.fitted_arms import cluster_scale
from clusterfx.designs.two_stage.trial import TwoStageTrial
from clusterfx.numerics.arrays import FloatArray, divide, how_many
from clusterfx.protocol import Enrolment, Estimates


@dataclass(frozen=True)
class TwoStageEnrolment(Enrolment):
    """Whatever the fit's estimator, the means here are `hajek`'s, whose weights add up to 1."""

    trial: TwoStageTrial

    @classmethod
    def of(cls, trial: TwoStageTrial) -> Self:
        people = trial.people
        design = replace(trial.design, estimator="hajek")
        complete = replace(trial, outcome=np.zeros(len(trial.outcome)), covariates=None)
        coverage = people.arms.of_cluster.take(people.cluster)
        everyone = replace(complete, design=design)
        return cls(trial.outcome, people.treated, coverage, people.subgroup, everyone)

    def weights(self, *, by_subgroup: bool) -> FloatArray:
        """A member's is their cluster's scale and weight, over its people with their treatment."""
        trial = self.trial if by_subgroup else self._of_whole
        cells, assigned = trial.cells()
        kept = trial.kept & ~too_small(trial.people.arms, assigned[0])
        scale = cluster_scale(assigned.sum(axis=1) * kept, how_many(kept), trial.design.average)
        by_cell = divide(np.nan_to_num(scale * kept * trial.cluster_weights)[:, None], assigned[0])
        return by_cell.ravel().take(cells.codes)

    def estimate(self, column: FloatArray, *, by_subgroup: bool) -> Estimates:
        (means,) = (self.trial if by_subgroup else self._of_whole).estimate([column])
        return means

    @cached_property
    def _of_whole(self) -> TwoStageTrial:
        people = replace(self.trial.people, subgroup=None)
        return replace(self.trial, people=people, populations=self.trial.populations[:1])
