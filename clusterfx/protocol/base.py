"""What a design hands to the results: mean outcomes, and how uncertain they are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from clusterfx.errors import ClusterfxError, Notes
from clusterfx.inputs.study import Study
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, chunks
from clusterfx.numerics.propensity import TreatmentModel

UNTREATED, TREATED, EVERYONE, UNTREATED_POSTSTRATIFIED, TREATED_POSTSTRATIFIED = range(5)

SPILLOVER_EFFECTS = ("direct", "indirect", "indirect_treated", "total", "overall")

Columns = dict[str, Any]
"""A table's columns by name. A single value stands for a whole column."""


@dataclass(frozen=True)
class Contrasts:
    """Each is `weights[0] * means[first] + weights[1] * means[second]`, by flat index."""

    first: IntArray
    second: IntArray
    weights: FloatArray

    def __getitem__(self, part: slice) -> "Contrasts":
        return Contrasts(self.first[part], self.second[part], self.weights[:, part])

    def matrix(self, width: int) -> sparse.csr_array:
        columns = np.column_stack([self.first, self.second]).ravel()
        parts = (self.weights.T.ravel(), columns, np.arange(0, len(columns) + 1, 2))
        return sparse.csr_array(parts, shape=(len(self.first), width))


@dataclass
class Means:
    """Mean outcomes, shaped (whole sample and subgroups, the slots above, coverages).

    `defined` marks the means that the design identifies; one that fails is NaN, with a note.
    `loadings`, dense or sparse, has a row for each mean, and their covariance is
    `loadings @ loadings.T`.
    """

    estimate: FloatArray
    defined: BoolArray
    loadings: Any
    notes: Notes = field(default_factory=Notes)
    _latest: tuple[bytes | None, FloatArray] = (None, np.zeros(0))

    def spread(self, contrasts: Contrasts) -> tuple[FloatArray, FloatArray]:
        """The variance and the degrees of freedom of means, or of differences of two."""
        return self.variance(contrasts), np.full(len(contrasts.first), np.inf)

    def variance(self, contrasts: Contrasts) -> FloatArray:
        key = b"".join(part.tobytes() for part in vars(contrasts).values())
        if self._latest[0] != key:  # a summary asks for the same ones again and again
            # A few rows at a time: curves for many subgroups would fill the memory.
            width = 1 if sparse.issparse(self.loadings) else self.loadings.shape[1]
            parts = (contrasts[part] for part in chunks(len(contrasts.first), width))
            squares = [_row_squares(self.loadings_of(part)) for part in parts]
            self._latest = key, np.concatenate([np.zeros(0), *squares])
        return self._latest[1].copy()

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        rows = self.loadings_of(contrasts)
        return (rows @ rows.T).toarray() if sparse.issparse(rows) else rows @ rows.T

    def loadings_of(self, contrasts: Contrasts) -> Any:
        return contrasts.matrix(self.estimate.size) @ self.loadings


def _row_squares(rows: Any) -> FloatArray:
    if not sparse.issparse(rows):
        return np.einsum("ij,ij->i", rows, rows)
    rows.data **= 2  # power() would first sort the entries
    return rows @ np.ones(rows.shape[1])


@dataclass(frozen=True)
class ModelFit:
    """A working model's coefficients, on the scale of the user's columns."""

    title: str
    names: list[str]
    params: FloatArray
    covariance: FloatArray
    llf: float
    nobs: int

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

    def __init__(self, study: Study, covariates: dict[str, str], nobs: int) -> None:
        self.formula = study.request.formula
        self.notes = study.notes
        self.covariates = covariates
        self.nobs = nobs
        self.by = study.subgroup.name if study.subgroup else None
        self.subgroups: NDArray[Any] = np.array(
            [np.nan, *(study.subgroup.levels.tolist() if study.subgroup else ())], dtype=object
        )
        self.facts: dict[str, str] = {}
        self.models: dict[str, ModelFit] = {}

    @abstractmethod
    def means(self, alphas: tuple[Any, ...]) -> Means:
        """The means at distinct coverages that `coverages` has returned."""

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
