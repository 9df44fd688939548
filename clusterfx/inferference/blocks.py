"""The building blocks that R users call directly."""

from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, check_flag, check_shares
from clusterfx.inferference.arguments import undotted
from clusterfx.inferference.integrands import Groups, Integrand, as_matrix, refuse_unnamed
from clusterfx.inferference.weights import Weights, arrange, compute_weights
from clusterfx.inputs.data.labels import to_labels
from clusterfx.numerics.arrays import BoolArray, FloatArray

_ACCEPTED = ("runSilent", "method", "hide_errors")


def wght_calc(parameters: Any, integrand: Any, allocation: float, **arguments: Any) -> float:
    """One group's weight.

    Parameters
    ----------
    parameters : array
        The coefficients, and then the random intercept's standard deviation if there is one.
    integrand : callable or "logit_integrand"
    allocation : float
    **arguments
        ``X`` and ``A``, ``integrate_allocation``, and whatever else the integrand names.

    Examples
    --------
    >>> from clusterfx.inferference import wght_calc
    >>> round(wght_calc([0], "logit_integrand", 0.3, X=[[1], [1]], A=[0, 1]), 6)
    0.84
    """
    return float(_weights(parameters, integrand, allocation, **arguments)[1].values[2, 0, 0])


def wght_deriv_calc(
    parameters: Any, integrand: Any, allocation: float, **arguments: Any
) -> FloatArray:
    """The gradient of one group's weight. The arguments are those of `wght_calc`.

    Examples
    --------
    >>> from clusterfx.inferference import wght_deriv_calc
    >>> wght_deriv_calc([0], "logit_integrand", 0.5, X=[[1], [1]], A=[1, 1])
    array([-1.])
    """
    return _weights(parameters, integrand, allocation, **arguments)[1].derivatives()[0, :, 0]


def wght_matrix(
    integrand: Any, allocations: Any, X: Any, A: Any, G: Any, parameters: Any, **arguments: Any
) -> pd.DataFrame:
    """Every group's weight, as groups by allocations. `G` has each person's group.

    Examples
    --------
    >>> from clusterfx.inferference import wght_matrix
    >>> wght_matrix("logit_integrand", [0.3, 0.5], [[1], [1]], [0, 1], ["a", "b"], [0])
       0.3  0.5
    a  1.4  1.0
    b  0.6  1.0
    """
    groups, weights = _weights(parameters, integrand, allocations, X=X, A=A, G=G, **arguments)
    return pd.DataFrame(weights.values[2].T, groups.labels, sorted_allocations(allocations))


def wght_deriv_array(
    parameters: Any, integrand: Any, allocations: Any, X: Any, A: Any, G: Any, **arguments: Any
) -> FloatArray:
    """The gradients of `wght_matrix`, shaped (groups, parameters, allocations).

    Examples
    --------
    >>> from clusterfx.inferference import wght_deriv_array
    >>> wght_deriv_array([0], "logit_integrand", [0.3, 0.5], [[1], [1]], [0, 1], [1, 2]).shape
    (2, 1, 2)
    """
    return _weights(parameters, integrand, allocations, X=X, A=A, G=G, **arguments)[1].derivatives()


def log_likelihood(parameters: Any, integrand: Any, **arguments: Any) -> float:
    """The log of one group's integral. `arguments` are ``X``, ``A`` and the integrand's own.

    Examples
    --------
    >>> from clusterfx.inferference import log_likelihood
    >>> round(log_likelihood([0, 1], "logit_integrand", X=[[1]], A=[1]), 4)
    -0.6931
    """
    return float(_likelihood(parameters, integrand, **arguments)[1][0])


def score_calc(parameters: Any, integrand: Any, **arguments: Any) -> FloatArray:
    """The gradient of `log_likelihood`, which has the same arguments.

    Examples
    --------
    >>> from clusterfx.inferference import score_calc
    >>> score_calc([0], "logit_integrand", X=[[1]], A=[1])
    array([0.5])
    """
    return _likelihood(parameters, integrand, **arguments)[2][0]


def score_matrix(
    integrand: Any, X: Any, A: Any, G: Any, parameters: Any, **arguments: Any
) -> pd.DataFrame:
    """Every group's score, as groups by parameters. `G` has each person's group.

    Examples
    --------
    >>> from clusterfx.inferference import score_matrix
    >>> score_matrix("logit_integrand", [[1], [1]], [0, 1], ["a", "b"], [0])[0].tolist()
    [-0.5, 0.5]
    """
    groups, _, scores = _likelihood(parameters, integrand, X=X, A=A, G=G, **arguments)
    return pd.DataFrame(scores, groups.labels)


def sorted_allocations(allocations: Any) -> list[float]:
    return sorted(set(check_shares("allocations", allocations)))


def _read(integrand: Any, arguments: dict[str, Any]) -> tuple[Integrand, Groups, BoolArray]:
    if "X" not in arguments or "A" not in arguments:
        raise ClusterfxError("Give the model matrix X= and the treatments A=.")
    treated, matrix = np.asarray(arguments["A"]).ravel(), as_matrix(arguments["X"], arguments["A"])
    labels = to_labels("G", pd.Series(np.ravel(arguments.get("G", np.zeros(len(treated))))))
    if not np.isin(treated, [0, 1]).all() or not len(treated):
        raise ClusterfxError("A must hold treatments, each 0 or 1.")
    if len(labels.codes) != len(treated) or (labels.codes < 0).any():
        raise ClusterfxError("G must give a group for each value of A.")
    extras = {k: v for k, v in arguments.items() if k not in ("X", "A", "G", *_ACCEPTED)}
    wrapped = Integrand(integrand, extras)
    refuse_unnamed(extras, [], wrapped)
    groups, order = arrange(labels, matrix.T)
    return wrapped, groups, treated[order] == 1


def _weights(
    parameters: Any, integrand: Any, allocations: Any, **given: Any
) -> tuple[Groups, Weights]:
    arguments = undotted(given, "The call")
    check_flag("integrate_allocation", inside := arguments.pop("integrate_allocation", True))
    wrapped, groups, treated = _read(integrand, arguments)
    at, alphas = np.array(parameters, dtype=float).ravel(), sorted_allocations(allocations)
    return groups, compute_weights(wrapped, groups, treated, at, alphas, inside)


def _likelihood(
    parameters: Any, integrand: Any, **given: Any
) -> tuple[Groups, FloatArray, FloatArray]:
    wrapped, groups, response = _read(integrand, undotted(given, "The call"))
    return groups, *wrapped.integrate(groups, response, np.array(parameters, dtype=float).ravel())
