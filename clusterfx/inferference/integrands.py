"""Each group's integral over its random intercept, for the usual integrand or the user's own."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from clusterfx.errors import ClusterfxError, check_share, show, suggest
from clusterfx.inferference.groups import Groups
from clusterfx.inferference.trapezoid import log_integral_and_gradient
from clusterfx.notes import Notes, warn
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.numerics.propensity import accurate_integrals

IntegrandLike = Callable[..., ArrayLike] | str

_DIFFERENCE = 1e-5  # the most that a numerical derivative's step moves the linear predictor


def logit_integrand(
    b: ArrayLike,
    X: ArrayLike,
    A: ArrayLike,
    parameters: ArrayLike,
    allocation: ArrayLike | None = None,
    randomization: float = 1,
) -> FloatArray | float:
    """The density of b, times the chance of a group's treatments over that under the allocation.

    Parameters
    ----------
    b : float or array
        Values of the random intercept.
    X, A : array
        The group's model matrix (people, columns) and 0/1 treatments.
    parameters : array
        The coefficients, and then the random intercept's standard deviation if there is one.
    allocation : float, optional
        By default `A`, which divides by 1.
    randomization : float
        The chance that a participant is treated.

    Examples
    --------
    >>> from clusterfx.inferference import logit_integrand
    >>> round(logit_integrand(0, [[1], [1]], [0, 1], [0, 1]), 4)
    0.0997
    """
    matrix = as_matrix(X, A)
    treated = np.asarray(A, dtype=float).ravel()
    coefficients, sigma = split_parameters(parameters, matrix.shape[1])
    points = np.asarray(b, dtype=float)
    # Without a random intercept b moves nothing, and its standard normal density integrates to 1.
    intercepts = points[..., None] * (1.0 if sigma > 0 else 0.0)
    scale = sigma or 1.0
    chance = randomization * special.expit(matrix @ coefficients + intercepts)
    policy = treated if allocation is None else np.asarray(allocation, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = np.where(treated == 1, chance / policy, (1 - chance) / (1 - policy))
        log_ratio = np.log(ratios).sum(axis=-1)
        value = np.exp(log_ratio - (points / scale) ** 2 / 2) / (scale * np.sqrt(2 * np.pi))
    return value if value.ndim else float(value)


def as_matrix(X: ArrayLike, A: ArrayLike) -> FloatArray:
    """A user's model matrix, as (people, columns)."""
    try:
        matrix = np.asarray(X, dtype=float)
        matrix = matrix.reshape(np.size(A), -1) if matrix.ndim < 2 else matrix
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or len(matrix) != np.size(A) or not np.isfinite(matrix).all():
        raise ClusterfxError("X must be a finite numeric matrix with a row for each value of A.")
    return matrix


def split_parameters(parameters: ArrayLike, columns: int) -> tuple[FloatArray, float]:
    """The coefficients, and sigma, which is 0 if it is not given."""
    values = np.asarray(parameters, dtype=float).ravel()
    if len(values) not in (columns, columns + 1) or (values[columns:] < 0).any():
        raise ClusterfxError(
            f"parameters must be the {columns} coefficients, and then a standard deviation if "
            f"there is a random intercept, not {show(values.tolist())}."
        )
    return values[:columns], float(values[columns:].sum())


@dataclass(frozen=True)
class LogIntegrals:
    """The log of each group's integral, in the order of the groups' labels."""

    values: FloatArray  # (groups,)
    gradient: FloatArray  # (groups, parameters)


class LogitIntegrand:
    """`logit_integrand`, for all groups at once. It leaves out the allocation's probability."""

    names = ("randomization",)

    def __init__(self, extras: Mapping[str, object]) -> None:
        self.randomization = extras.get("randomization", 1)

    def integrate(
        self, groups: Groups, response: BoolArray, parameters: FloatArray
    ) -> LogIntegrals:
        thinning = check_share("randomization", self.randomization, zero=False)
        coefficients, sigma = split_parameters(parameters, len(groups.columns))
        notes = Notes()
        integrals = accurate_integrals(
            groups.clusters, groups.columns, coefficients, sigma, response, thinning, notes
        )
        warn(notes.urgent)
        scores = np.zeros((len(groups.labels), len(parameters)))  # a sigma of 0 keeps a score of 0
        scores[:, : integrals.scores.shape[1]] = integrals.scores
        return LogIntegrals(integrals.log_probability[groups.by_label], scores[groups.by_label])


class UserIntegrand:
    """Any other function, which is integrated numerically, one group at a time."""

    def __init__(self, function: Callable[..., ArrayLike], extras: Mapping[str, object]) -> None:
        self.function = function
        self.extras = extras
        self.names = tuple(inspect.signature(function).parameters)

    def integrate(
        self,
        groups: Groups,
        response: BoolArray,
        parameters: FloatArray,
        allocation: float | None = None,
    ) -> LogIntegrals:
        steps = _difference_steps(groups.columns, len(parameters))
        starts = groups.clusters.starts
        by_data: dict[bytes, FloatArray] = {}  # groups that are alike are integrated once
        results = []
        for label, i in zip(groups.labels, groups.by_label):
            rows = slice(starts[i], starts[i + 1])
            X = groups.columns[:, rows].T
            A = response[rows].astype(int)
            key = X.tobytes() + A.tobytes()
            if key not in by_data:
                data = {"X": X, "A": A, "allocation": A if allocation is None else allocation}
                function = functools.partial(self._call, data)
                by_data[key] = log_integral_and_gradient(function, parameters, steps, label)
            results.append(by_data[key])
        table = np.array(results)
        return LogIntegrals(table[:, 0], table[:, 1:])

    def _call(
        self, data: Mapping[str, object], b: FloatArray | float, parameters: FloatArray
    ) -> ArrayLike:
        offered = {**self.extras, **data, "parameters": parameters, "b": b}
        named = {name: value for name, value in offered.items() if name in self.names}
        with np.errstate(all="ignore"):
            return self.function(**named)


Integrand = LogitIntegrand | UserIntegrand


def read_integrand(given: IntegrandLike, extras: Mapping[str, object]) -> Integrand:
    """`extras` are the arguments that it may name, besides a group's data."""
    if callable(given) and given is not logit_integrand:
        return UserIntegrand(given, extras)
    if given is logit_integrand or given == "logit_integrand":
        return LogitIntegrand(extras)
    raise ClusterfxError(
        f"An integrand must be a function or 'logit_integrand', not {show(given)}. "
        "Pass your own function itself, not its name."
    )


def refuse_unnamed(extras: Iterable[str], known: list[str], *integrands: Integrand) -> None:
    named = [name for integrand in integrands for name in integrand.names]
    for name in extras:
        if name not in named:
            raise ClusterfxError(
                f"There is no argument {name!r}, and no integrand names it."
                f"{suggest(name, known + named)}"
            )


def _difference_steps(columns: FloatArray, parameters: int) -> FloatArray:
    """Each parameter's step for a central difference: shorter if its column has large values."""
    scale = np.ones(parameters)
    largest = np.abs(columns).max(axis=1)[:parameters]
    scale[: len(largest)] = np.maximum(largest, 1)
    return _DIFFERENCE / scale
