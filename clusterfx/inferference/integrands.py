"""Each group's integral over its random intercept, for the usual integrand or the user's own."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from clusterfx.errors import ClusterfxError, check_share, show, suggest
from clusterfx.notes import Notes, warn
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.propensity import accurate_integrals


def logit_integrand(
    b: Any, X: Any, A: Any, parameters: Any, allocation: Any = None, randomization: float = 1
) -> Any:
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
    X, A = as_matrix(X, A), np.asarray(A, dtype=float).ravel()
    coefficients, sigma = split_parameters(parameters, X.shape[1])
    points = np.asarray(b, dtype=float)
    chance = randomization * special.expit(X @ coefficients + points[..., None] * (sigma > 0))
    policy = A if allocation is None else np.asarray(allocation, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        logs = np.log(np.where(A == 1, chance / policy, (1 - chance) / (1 - policy))).sum(axis=-1)
        scale = sigma or 1.0
        value = np.exp(logs - (points / scale) ** 2 / 2) / (scale * np.sqrt(2 * np.pi))
    return value if value.ndim else float(value)


def as_matrix(X: Any, A: Any) -> FloatArray:
    try:
        matrix = np.asarray(X, dtype=float)
        matrix = matrix.reshape(np.size(A), -1) if matrix.ndim < 2 else matrix
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or len(matrix) != np.size(A) or not np.isfinite(matrix).all():
        raise ClusterfxError("X must be a finite numeric matrix with a row for each value of A.")
    return matrix


def split_parameters(parameters: Any, columns: int) -> tuple[FloatArray, float]:
    values = np.asarray(parameters, dtype=float).ravel()
    if len(values) not in (columns, columns + 1) or (values[columns:] < 0).any():
        raise ClusterfxError(
            f"parameters must be the {columns} coefficients, and then a standard deviation if "
            f"there is a random intercept, not {show(values.tolist())}."
        )
    return values[:columns], float(values[columns:].sum())


@dataclass(frozen=True)
class Groups:
    """Rows sorted by group size. `back` takes the groups to the order of their `labels`."""

    clusters: Clusters
    columns: FloatArray
    labels: NDArray[Any]
    back: IntArray


class Integrand:
    """The usual integrand, by name or as the function above, or any other callable."""

    def __init__(self, given: Any, extras: Mapping[str, Any]) -> None:
        self.extras = dict(extras)
        self.function: Callable[..., Any] | None = None
        self.named = ["randomization"]
        if callable(given) and given is not logit_integrand:
            self.function, self.named = given, list(inspect.signature(given).parameters)
        elif given is not logit_integrand and given != "logit_integrand":
            raise ClusterfxError(
                f"An integrand must be a function or 'logit_integrand', not {show(given)}. "
                "Pass your own function itself, not its name."
            )

    @property
    def holds_allocation(self) -> bool:
        return self.function is not None and "allocation" in self.named

    def integrate(
        self, groups: Groups, response: BoolArray, parameters: FloatArray, allocation: Any = None
    ) -> tuple[FloatArray, FloatArray]:
        """Each group's log integral, and its gradient (groups, parameters)."""
        if self.function is None:
            thinning = check_share("randomization", self.extras.get("randomization", 1), zero=False)
            at, notes = split_parameters(parameters, len(groups.columns)), Notes()
            found = accurate_integrals(
                groups.clusters, groups.columns, *at, response, thinning, notes
            )
            warn(notes.urgent)
            scores = np.zeros((len(groups.back), len(parameters)))
            scores[:, : found.scores.shape[1]] = found.scores
            return found.log_probability[groups.back], scores[groups.back]
        known: dict[bytes, FloatArray] = {}
        results, starts = [], groups.clusters.starts
        scale = np.ones(len(parameters))
        sizes = np.abs(groups.columns).max(axis=1)[: len(scale)]
        scale[: len(sizes)] = np.maximum(sizes, 1)
        for label, i in zip(groups.labels, groups.back):
            X, A = (
                groups.columns[:, starts[i] : starts[i + 1]].T,
                response[starts[i] : starts[i + 1]] * 1,
            )
            if (key := X.tobytes() + A.tobytes()) not in known:
                own = {"X": X, "A": A, "allocation": A if allocation is None else allocation}
                known[key] = _log_and_gradient(self._caller(own), parameters, 1e-5 / scale, label)
            results.append(known[key])
        return np.array(results)[:, 0], np.array(results)[:, 1:]

    def _caller(self, own: dict[str, Any]) -> Callable[[Any, FloatArray], Any]:
        function = self.function
        assert function is not None

        def call(b: Any, parameters: FloatArray) -> Any:
            offered = {**self.extras, **own, "parameters": parameters, "b": b}
            with np.errstate(all="ignore"):
                return function(**{k: v for k, v in offered.items() if k in self.named})

        return call


def refuse_unnamed(extras: Iterable[str], known: list[str], *integrands: Integrand) -> None:
    named = [name for integrand in integrands for name in integrand.named]
    for name in extras:
        if name not in named:
            raise ClusterfxError(
                f"There is no argument {name!r}, and no integrand names it."
                f"{suggest(name, known + named)}"
            )


def _log_and_gradient(
    call: Callable[[Any, FloatArray], Any], parameters: FloatArray, steps: FloatArray, label: Any
) -> FloatArray:
    """The trapezoid rule in t, with b = sinh(t), halved until it settles; central differences."""
    evaluate = _vectorized(call, parameters)
    step, t = 0.25, np.arange(-24, 25) / 4
    values = evaluate(np.sinh(t), parameters) * np.cosh(t)
    for _ in range(9):
        previous, live = values.sum() * step, np.flatnonzero(values > 1e-18 * values.max())
        if np.isinf(previous):  # an allocation of 0 or 1 that rules these treatments out
            return np.append(np.inf, 0 * parameters)
        if len(live):
            window = slice(max(live[0] - 1, 0), live[-1] + 2)
            t, values = t[window], values[window]
        step, middle = step / 2, t[:-1] + step / 2
        places = np.arange(1, len(t))
        values = np.insert(values, places, evaluate(np.sinh(middle), parameters) * np.cosh(middle))
        t, total = np.insert(t, places, middle), values.sum() * step
        settled = abs(total - previous) < 1e-6 * total and max(values[[0, -1]]) < 1e-8 * total
        if settled:
            break
    else:
        raise ClusterfxError(
            f"The integrand's integral over b fails in group {show(label)}: it is 0, undefined or "
            "does not settle. It must include the density of b. In large groups a product can "
            'underflow; "logit_integrand" works in logs.'
        )
    b, weights = np.sinh(t), np.cosh(t)
    ratios = [
        evaluate(b, parameters + h) @ weights / (evaluate(b, parameters - h) @ weights)
        for h in np.diag(steps)
    ]
    return np.append(np.log(total), np.log(ratios) / (2 * steps))


def _vectorized(
    call: Callable[[Any, FloatArray], Any], parameters: FloatArray
) -> Callable[[FloatArray, FloatArray], FloatArray]:
    """Pass many values of b at once if that gives what one at a time does."""
    probe = np.array([-0.7, -0.2, 0.0, 0.1, 0.4, 0.9, 1.3])

    def one_by_one(b: FloatArray, at: FloatArray) -> FloatArray:
        def single(point: float) -> Any:
            try:
                return call(point, at)
            except (TypeError, IndexError):  # it insists on an array
                return call(np.array([point]), at)
            except OverflowError:
                return np.nan

        return np.array([np.asarray(single(point), dtype=float).item() for point in b])

    def together(b: FloatArray, at: FloatArray) -> FloatArray:
        return np.asarray(call(b, at), dtype=float).reshape(b.shape)

    try:
        # Two lengths, since one of them could broadcast against the group's people by accident.
        whole = together(probe, parameters)
        agrees = np.allclose(whole[3:4], one_by_one(probe[3:4], parameters), 1e-9, 0)
        agrees = agrees and np.allclose(whole[:2], together(probe[:2], parameters), 1e-9, 0)
    except (TypeError, ValueError, IndexError):
        agrees = False

    def evaluate(b: FloatArray, at: FloatArray) -> FloatArray:
        values = (together if agrees else one_by_one)(b, at)
        return np.where(np.isnan(values) & (np.abs(b) > 10), 0.0, values)  # as 0 * inf in a tail

    return evaluate
