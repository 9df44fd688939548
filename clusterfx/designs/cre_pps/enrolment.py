"""The people who were sampled, with an outcome or not."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from clusterfx.designs.cre_pps.estimators import ESTIMATORS
from clusterfx.designs.cre_pps.sample import Respondents
from clusterfx.designs.cre_pps.trial import SampledTrial
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import Enrolment, Estimates


@dataclass(frozen=True)
class SampledEnrolment(Enrolment):
    """An estimator of totals gives way to `hajek`, whose weights add up to 1."""

    trial: SampledTrial

    @classmethod
    def of(
        cls, trial: SampledTrial, outcome: FloatArray, people: Respondents, subgroup: Labels | None
    ) -> Self:
        """`trial` is the fit's own. The others are of everyone."""
        design = trial.design
        if design.sampling == "srs" and ESTIMATORS[design.estimator].uses_totals:
            design = replace(design, estimator="hajek", theta=None)
        covariates = Matrix.empty(len(outcome))
        trial = replace(
            trial, design=design, people=people, covariates=covariates, subgroup=subgroup
        )
        return cls(outcome, trial.arm_of_rows(), 0, subgroup.codes if subgroup else None, trial)

    def weights(self, *, by_subgroup: bool) -> FloatArray:
        if by_subgroup:
            return self.trial.subgroups().weights_in_means()
        return self.trial.weights_in_means()

    def estimate(self, column: FloatArray, *, by_subgroup: bool) -> Estimates:
        (means,) = (self.trial if by_subgroup else self._of_whole).estimate([column])
        return means

    @cached_property
    def _of_whole(self) -> SampledTrial:
        return replace(self.trial, subgroup=None)
