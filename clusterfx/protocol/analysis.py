"""What a design hands to the results: a fitted study."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.study import Study
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.propensity import TreatmentModel
from clusterfx.protocol.estimates import Estimates
from clusterfx.protocol.paired import Paired
from clusterfx.protocol.trial import Trial

SPILLOVER_EFFECTS = ("direct", "indirect", "indirect_treated", "total", "overall")

Columns = dict[str, Any]
"""A table's columns by name. A single value stands for a whole column."""


@dataclass(frozen=True)
class HeldOutLoss:
    """A learner's loss on clusters that it didn't see, and the linear model's on the same."""

    learner: str
    measure: str
    value: float
    linear: float


@dataclass(frozen=True)
class ModelFit:
    """A working model's coefficients, on the scale of the user's columns."""

    title: str
    names: list[str]
    params: FloatArray
    covariance: FloatArray
    llf: float
    nobs: int
    held_out: HeldOutLoss | None = None

    @classmethod
    def of_learner(
        cls, role: str, loss: HeldOutLoss, on_top: "ModelFit | None", nobs: int
    ) -> "ModelFit":
        """It has coefficients only if a model was fitted `on_top` of its predictions."""
        fit = on_top or cls("", [], np.zeros(0), np.zeros((0, 0)), np.nan, nobs)
        return replace(fit, title=f"{role.capitalize()} model: {loss.learner}", held_out=loss)

    @classmethod
    def of_treatment(cls, model: TreatmentModel, names: list[str]) -> "ModelFit":
        kept = [name for name, used in zip(names, model.basis.kept) if used]
        return cls(
            f"Propensity model: logistic{', with a random intercept' if model.sigma else ''}",
            kept + ["sigma"] * (model.sigma > 0),
            *model.on_original_scale(),
            float(model.integrals.log_probability.sum()),
            model.columns.shape[1],
        )


class Balance(NamedTuple):
    """Covariates (columns, people), and people's weights in the whole sample and in each arm.

    An arm is its treatment, its coverage, who is in it, and their weights.
    """

    names: list[str]
    columns: FloatArray
    target: FloatArray
    arms: Iterable[tuple[int, Any, BoolArray, FloatArray]]


class Analysis(ABC):
    """A fitted study. It holds arrays and text alone, so that it can be pickled.

    The defaults suit a design that has no coverages.
    """

    title: str
    effects: tuple[str, ...] = ("ate",)
    group_noun = "cluster"
    alphas: tuple[Any, ...] = (None,)
    reference: Any = None
    continuous = False
    """Whether any coverage can be asked for, so that effects are curves."""
    trial: Trial | None = None
    """The prepared trial, if treatment was randomized."""
    estimates: Any
    """What `run` returned."""
    uptake: str | None = None
    """The column of who took the treatment that was offered."""

    def __init__(self, study: Study, covariates: dict[str, str], nobs: int) -> None:
        self.formula, self.formula_text = study.request.formula, study.request.text
        self.notes = study.notes
        self.covariates = covariates
        self.nobs = nobs
        self.by = study.subgroup.name if study.subgroup else None
        self.subgroups = study.populations()
        self.facts: dict[str, str] = {}
        self.models: dict[str, ModelFit] = {}
        self.arm_labels = None if study.arms is None else study.arms.levels.tolist()
        self.arm_codes = study.request.table.value_labels(study.request.treatment.column)

    @property
    def several_arms(self) -> bool:
        return self.arm_labels is not None and len(self.arm_labels) > 2

    def run(self, trial: Trial) -> Any:
        """Keep a prepared trial, and return its estimates, whose notes become the fit's own."""
        if trial.uptake is None:
            (estimates,) = trial.estimate([trial.outcome])
        else:
            outcomes, scale = Paired.outcomes(trial.outcome, trial.uptake)
            estimates, taken, both = trial.estimate(outcomes)
            estimates = replace(estimates, uptake=Paired(estimates, taken, both, scale))
        self.notes.extend(estimates.notes)
        # The outcome may still be the caller's memory. It is copied now that the peak has passed.
        self.trial = replace(trial, outcome=np.require(trial.outcome, requirements="O"))
        return replace(estimates, notes=Notes())

    def first_stage(self) -> Self:
        """The same analysis of a trial, with uptake as the outcome."""
        assert self.trial is not None and self.trial.uptake is not None and self.uptake is not None
        twin = copy.copy(self)
        twin.formula, twin.uptake = replace(self.formula, outcome=self.uptake), None
        twin.formula_text = f"{self.uptake} ~{self.formula_text.partition('~')[2]}"
        twin.trial = replace(self.trial, outcome=self.trial.uptake, uptake=None)
        # That nobody takes what wasn't offered is by design, and no shortage of events.
        twin.estimates = replace(self.estimates.uptake.second, notes=Notes(), events=None)
        return twin

    @abstractmethod
    def means(self, alphas: tuple[Any, ...]) -> Estimates:
        """The means at these coverages, which `coverages` has returned, and at any others."""

    def coverages(self, name: str, given: Any) -> tuple[Any, ...]:
        """Check what the user gave for the argument `name`, alpha or reference."""
        raise ClusterfxError(
            f"{name} is a coverage, and this design ({self.title.lower()}) compares treatment "
            "with control at no particular coverage. For a confidence level, use level=."
        )

    def check_lone_alpha(self, alphas: tuple[Any, ...]) -> Notes:
        """A warning if what the user gave looks like a significance level."""
        return Notes()

    @abstractmethod
    def group_estimates(self) -> Iterator[Columns]:
        """The table of `Results.group_estimates`, in pieces."""

    @abstractmethod
    def observed_coverage(self) -> FloatArray:
        """The share treated in each group."""

    def group_sizes(self) -> tuple[str, IntArray]:
        """What the groups are called, clusters if there are any, and the people in each."""
        raise self.lacks("Groups' sizes", "the four designs")

    def subgroup_codes(self) -> IntArray:
        """Each person's subgroup, or -1, for a fit that has subgroups."""
        raise self.lacks("Subgroups' sizes", "the four designs")

    def population_sizes(self) -> list[int]:
        counts = np.bincount(self.subgroup_codes().astype(int) + 1, minlength=len(self.subgroups))
        return [self.nobs, *counts[1:].tolist()]

    def balance(self, alphas: tuple[Any, ...]) -> Balance:
        raise self.lacks("Tables of balance", "the four designs")

    def thin_support(self, alphas: tuple[Any, ...]) -> BoolArray:
        """The coverages that too few clusters speak to."""
        return np.zeros(len(alphas), dtype=bool)

    def weights(self, alphas: tuple[Any, ...]) -> FloatArray:
        """Each cluster's weight, shape (coverages, clusters)."""
        raise self.lacks("Weights and their diagnostics", "weighted observational estimators")

    def diagnostics(self, alphas: tuple[Any, ...], notes: Notes) -> Columns:
        raise self.lacks("Weights and their diagnostics", "weighted observational estimators")

    def policy_probabilities(self, alpha: Any) -> Columns:
        raise self.lacks("Policy probabilities", 'observational studies with policy="correlated"')

    def resampler(self) -> Callable[[tuple[Any, ...], np.random.Generator], FloatArray]:
        """What estimates the means at some coverages afresh, on clusters drawn with replacement."""
        raise self.lacks("Bootstrap intervals", "observational studies")

    def lacks(self, what: str, where: str) -> ClusterfxError:
        return ClusterfxError(
            f"{what} exist only for {where}, not for this fit "
            f"({self.title.lower()}; estimator: {self.facts['Estimator']})."
        )
