"""A user's scikit-learn estimator, checked, cloned and asked for means."""

import contextlib
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from clusterfx.designs.observational.learning.default import DefaultLearner
from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray, IntArray

Predict = Callable[[FloatArray], FloatArray]
Attempted = TypeVar("Attempted")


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


@dataclass(frozen=True)
class Learner:
    """`given` is the user's estimator, or None for the default. `role` is the option's name."""

    given: Any
    role: str
    binary: bool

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
        if self._classifies and not hasattr(self.given, "predict_proba"):
            raise ClusterfxError(
                f"{self.role}={self.name} gives no probabilities: it has no predict_proba. Use a "
                "classifier that has, or wrap this one in CalibratedClassifierCV."
            )

    @property
    def name(self) -> str:
        if self.given is None:
            return "splines and boosted trees"
        steps = [step for _, step in getattr(self.given, "steps", [("", self.given)])]
        return ", then ".join(type(step).__name__ for step in steps)

    @property
    def _classifies(self) -> bool:
        from sklearn.base import is_classifier

        try:
            return bool(is_classifier(self.given))
        except AttributeError:  # it has no tags
            return hasattr(self.given, "predict_proba")

    def fit(self, x: FloatArray, y: FloatArray, clusters: IntArray, seed: int) -> Predict:
        if np.ptp(y) == 0:
            return lambda new: np.full(len(new), y[0])
        if self.given is None:
            default = DefaultLearner(self.binary, seed, exposure=self.role == "outcome")
            return default.fit(x, y, clusters).predict
        model = self._attempt("fit", lambda: self._fit_clone(x, y, clusters, seed))
        return lambda new: self._means(model, new)

    def _fit_clone(self, x: FloatArray, y: FloatArray, clusters: IntArray, seed: int) -> Any:
        from sklearn.base import clone

        model = clone(self.given)
        settings = model.get_params()
        seeds = [name for name in settings if name.endswith("random_state")]
        model.set_params(**{name: seed for name in seeds if settings[name] is None})
        splits_by_group = "Group" in type(getattr(model, "cv", None)).__name__
        options = {"groups": clusters} if splits_by_group else {}
        model.fit(x, y.astype(int) if self._classifies else y, **options)
        return model

    def _means(self, model: Any, x: FloatArray) -> FloatArray:
        def predict() -> FloatArray:
            if self._classifies:
                return np.asarray(model.predict_proba(x), dtype=float)[:, 1].reshape(len(x))
            return np.asarray(model.predict(x), dtype=float).reshape(len(x))

        means = self._attempt("predict", predict)
        if not np.isfinite(means).all():
            raise ClusterfxError(
                f"{self.role}={self.name} predicted NaN or infinity. Use a learner that has an "
                "answer for every mix of covariates, treatment and share."
            )
        return means

    def _attempt(self, verb: str, work: Callable[[], Attempted]) -> Attempted:
        try:
            return work()
        except Exception as error:
            raise ClusterfxError(
                f"{self.role}={self.name} failed to {verb}: {type(error).__name__}: {error}"
            ) from error
