"""What a design hands to the results: a fitted study."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.formula.outcomes import Measure
from clusterfx.inputs.study import Study
from clusterfx.numerics.arrays import FloatArray, IntArray
from clusterfx.protocol.estimates import Coverage, Coverages, Estimates
from clusterfx.protocol.joint import JointEstimates, JointMeans
from clusterfx.protocol.models import ModelFit
from clusterfx.protocol.widened import Widened

SPILLOVER_EFFECTS = ("direct", "indirect", "indirect_treated", "total", "overall")

Columns = dict[str, ArrayLike]
"""A table's columns by name. A single value stands for a whole column."""


@dataclass(frozen=True)
class Uptake:
    """Who took the treatment that was offered, or how much of it."""

    name: str
    column: FloatArray  # for the data's rows
    joint: JointEstimates  # the means of the outcome, and of this column

    @cached_property
    def range(self) -> tuple[float, float]:
        return float(np.nanmin(self.column)), float(np.nanmax(self.column))

    @cached_property
    def is_dose(self) -> bool:
        """Whether it has other values than 0 and 1."""
        return self.range != (0, 1) or bool(((self.column > 0) & (self.column < 1)).any())


class Analysis(ABC):
    """A fitted study. It holds arrays and text alone, so that it can be pickled.

    This is what every design has, with defaults for one that has no coverages. What only some
    have is in `abilities` and `TrialAnalysis`.
    """

    title: str
    assumes = ""  # what no check can see, for the summary
    effects: tuple[str, ...] = ("ate",)
    group_noun = "cluster"
    alphas: Coverages = (None,)  # those that the summary shows
    reference: Coverage = None
    subgroup_codes: IntArray | None = None  # each person's, or -1
    uptake: Uptake | None = None
    average: str | None = None  # whom its means count equally, where there is a choice
    weighted_by: str | None = None  # the column of the people's own weights

    def __init__(self, study: Study, covariates: dict[str, str], nobs: int) -> None:
        """`covariates` says how each was read."""
        request = study.request
        if study.follow_up is not None and study.follow_up.arms is None:
            raise ClusterfxError(f"This design can't analyse {study.follow_up.measure.usage}.")
        self.follow_up = study.follow_up
        self.formula = request.formula
        self.outcome_name = request.outcome.name
        self.formula_text = request.text
        self.treatment_key = request.treatment_key  # the same for two spellings
        self.treatment_columns = frozenset(request.treatment.reads)
        self.notes = study.notes
        self.covariates = covariates
        self.nobs = nobs
        self.outcome_range = study.outcome_range
        self.by = study.subgroup.name if study.subgroup else None
        self.subgroups = study.populations()
        self.arm_labels = None if study.arms is None else study.arms.levels.tolist()
        self.arm_codes = request.table.value_labels(request.treatment.column)
        self.facts: dict[str, str] = {}  # the summary's lines, with one for "Estimator"
        self.models: dict[str, ModelFit] = {}

    @abstractmethod
    def means(self, alphas: Coverages) -> Estimates:
        """The means at these coverages, and perhaps at others."""

    @abstractmethod
    def with_outcomes(self, columns: Sequence[ArrayLike]) -> JointMeans:
        """Analyse further outcomes as the fit's own was, on the same people and weights.

        Each column has a value for each row of the data. The joint estimates are of the fit's
        outcome, and then of these.
        """

    @abstractmethod
    def group_estimates(self) -> Iterator[Columns]:
        """The table of `Results.group_estimates`, in parts."""

    @abstractmethod
    def observed_coverage(self) -> FloatArray:
        """The share treated in each of the formula's groups."""

    @abstractmethod
    def group_sizes(self) -> tuple[str, IntArray]:
        """What the groups are called, clusters if there are any, and the people in each."""

    @property
    def several_arms(self) -> bool:
        return self.arm_labels is not None and len(self.arm_labels) > 2

    @property
    def is_rate(self) -> bool:
        return self.follow_up is not None and self.follow_up.is_rate

    def on_follow_up(self, means: Estimates) -> Estimates:
        """The means, with what their kind makes of their events, and of uneven person-time.

        Only a risk needs people who have no event, and a restricted mean is not 0 without any.
        """
        assert self.follow_up is not None
        measure = self.follow_up.measure
        events = means.events
        if events is not None and measure is not Measure.RISK:
            events = events._replace(rarer=np.maximum(events.rarer, events.nonzero))
        if events is not None and measure is Measure.RMST:
            events = events._replace(nonzero=np.full(events.nonzero.shape, np.inf))
        uncertainty = means.uncertainty
        if (widening := self.follow_up.widening) is not None:
            uncertainty = Widened(uncertainty, widening, means.populations, means.values[0, 0].size)
        return replace(means, events=events, uncertainty=uncertainty)

    def population_sizes(self) -> list[int]:
        """The people in the whole sample, and in each subgroup."""
        if self.subgroup_codes is None:
            return [self.nobs]
        counts = np.bincount(self.subgroup_codes.astype(int) + 1, minlength=len(self.subgroups))
        return [self.nobs, *counts[1:].tolist()]
