"""A user's scikit-learn estimator, checked, cloned and asked for means."""

import contextlib
import importlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.designs.observational.learning import preparing
from clusterfx.designs.observational.learning.columns import Form, NamedColumns
from clusterfx.designs.observational.learning.default import DefaultLearner
from clusterfx.designs.observational.learning.splitters import TrainingRows
from clusterfx.errors import ClusterfxError, listing
from clusterfx.numerics.arrays import FloatArray, IntArray

Predict = Callable[[FloatArray], FloatArray]


def require_scikit_learn() -> None:
    try:
        importlib.import_module("sklearn.base")
    except ImportError:
        raise ClusterfxError(
            'estimator="dml" needs scikit-learn. Install it with: pip install "clusterfx[ml]"'
        ) from None


class KeptLearner:
    """A copy of the user's learner, or None for the default, kept for further outcomes.

    It may hold lambdas, so it is left out of a pickle.
    """

    def __init__(self, given: object) -> None:
        from sklearn.base import clone

        self._is_default = given is None
        self._learner = given
        with contextlib.suppress(Exception):  # `Learner` says what is wrong with it
            self._learner = clone(given)

    def __getstate__(self) -> dict[str, object]:
        return {"_is_default": self._is_default, "_learner": None}

    def get(self) -> object:
        if self._learner is None and not self._is_default:
            raise ClusterfxError(
                "A pickled or copied fit no longer has its learners. Fit it again."
            )
        return self._learner


@dataclass
class Learner:
    """`given` is the user's estimator, or None for the default. `role` is the option's name."""

    given: Any
    role: str
    binary: bool
    columns: NamedColumns
    _form: Form | None = field(default=None, init=False)  # the one that its first fit took

    def __post_init__(self) -> None:
        if self.given is None:
            return
        if self.role == "propensity" and not self._classifies:
            raise ClusterfxError(
                f"The propensity is a probability, so it needs a classifier, and {self.name} is "
                "none. Use one such as HistGradientBoostingClassifier()."
            )
        if self._classifies and not self.binary:
            raise ClusterfxError(
                f"outcome={self.name} is a classifier, but the outcome is not 0/1. Use a regressor."
            )
        if self._is_simple():  # a stack or a search may have probabilities only once fitted
            self._require_probabilities(self._steps[-1])

    def _is_simple(self) -> bool:
        """Whether its last step holds no other estimator."""
        with contextlib.suppress(Exception):  # `fit` says what is wrong with it
            return sum(map(preparing.is_estimator, preparing.parts(self._steps[-1]))) == 1
        return False

    def _words(self) -> set[str]:
        """The texts among its settings, such as the names of the columns that it picks."""
        with contextlib.suppress(Exception):  # likewise
            parts = list(preparing.parts(self.given))
            arrays = [part for part in parts if isinstance(part, np.ndarray | pd.Index)]
            return {part for part in itertools.chain(parts, *arrays) if isinstance(part, str)}
        return set()

    @property
    def name(self) -> str:
        if self.given is None:
            return "splines and boosted trees"
        return ", then ".join(type(step).__name__ for step in self._steps)

    @property
    def _steps(self) -> list[Any]:
        return [step for _, step in getattr(self.given, "steps", [("", self.given)])]

    @property
    def _classifies(self) -> bool:
        return preparing.classifies(self.given)

    def _require_probabilities(self, model: Any) -> None:
        if self._classifies and not hasattr(model, "predict_proba"):
            raise ClusterfxError(
                f"{self.role}={self.name} gives no probabilities: it has no predict_proba. Use a "
                "classifier that has, or wrap this one in CalibratedClassifierCV."
            )

    def fit(self, x: FloatArray, y: FloatArray, clusters: IntArray, seed: int) -> Predict:
        if np.ptp(y) == 0:
            return lambda new: np.full(len(new), y[0])
        if self.given is None:
            default = DefaultLearner(self.binary, seed, exposure=self.role == "outcome")
            return default.fit(x, y, clusters).predict
        model, form = self._fit_in_some_form(x, y, clusters, seed)
        self._require_probabilities(model)
        return lambda new: self._means(model, form(new))

    def _fit_in_some_form(
        self, x: FloatArray, y: FloatArray, clusters: IntArray, seed: int
    ) -> tuple[Any, Form]:
        """No learner says whether it picks columns by position or by name, so each is tried."""
        errors = []
        for form in [self._form] if self._form else self.columns.forms(self._words()):
            try:
                model = preparing.prepared(self.given, seed, TrainingRows(y, clusters))
                options = {"groups": clusters} if preparing.takes_groups(model) else {}
                model.fit(form(x), y.astype(int) if self._classifies else y, **options)
            except Exception as error:
                errors.append(error)
            else:
                self._form = form
                return model, form
        raise ClusterfxError(self._why_unfitted(errors)) from errors[-1]

    def _why_unfitted(self, errors: list[Exception]) -> str:
        with_array, *with_names = dict.fromkeys(map(_described, errors))
        text = f"{self.role}={self.name} failed to fit: {with_array}"
        if with_names:
            text += (
                f"\nWith its columns named, it failed too: {'; '.join(with_names)}\nThe names that "
                f"it can pick from are {listing(self.columns.offered(), 40)}."
            )
        return text

    def _means(self, model: Any, x: Any) -> FloatArray:
        try:
            means = model.predict_proba(x) if self._classifies else model.predict(x)
            means = np.asarray(means, dtype=float)
            means = (means[:, 1] if self._classifies else means).reshape(len(x))
        except Exception as error:
            raise ClusterfxError(
                f"{self.role}={self.name} failed to predict: {_described(error)}"
            ) from error
        if not np.isfinite(means).all():
            raise ClusterfxError(
                f"{self.role}={self.name} predicted NaN or infinity. Use a learner that has an "
                "answer for every mix of covariates, treatment and share."
            )
        return means


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
