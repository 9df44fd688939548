"""The building blocks that R users call directly."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import ClusterfxError, check_flag
from clusterfx.inferference.arguments import sorted_allocations, undotted
from clusterfx.inferference.groups import Groups, arrange
from clusterfx.inferference.integrands import (
    Integrand,
    IntegrandLike,
    LogIntegrals,
    as_matrix,
    read_integrand,
    refuse_unnamed,
)
from clusterfx.inferference.weights import MARGINAL, GroupWeights, compute_weights
from clusterfx.inputs.data.labels import to_labels
from clusterfx.notes import Reporting
from clusterfx.numerics.arrays import BoolArray, FloatArray

_DATA = ("X", "A", "G")
_IGNORED = ("runSilent", "method", "hide_errors")  # R's, which have no work to do here


def wght_calc(
    parameters: ArrayLike, integrand: IntegrandLike, allocation: float, **arguments: object
) -> float:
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
    _, weights = _weights(parameters, integrand, allocation, **arguments)
    return float(weights.values[MARGINAL, 0, 0])


def wght_deriv_calc(
    parameters: ArrayLike, integrand: IntegrandLike, allocation: float, **arguments: object
) -> FloatArray:
    """The gradient of one group's weight. The arguments are those of `wght_calc`.

    Examples
    --------
    >>> from clusterfx.inferference import wght_deriv_calc
    >>> wght_deriv_calc([0], "logit_integrand", 0.5, X=[[1], [1]], A=[1, 1])
    array([-1.])
    """
    _, weights = _weights(parameters, integrand, allocation, **arguments)
    return weights.derivatives()[0, :, 0]


def wght_matrix(
    integrand: IntegrandLike,
    allocations: ArrayLike,
    X: ArrayLike,
    A: ArrayLike,
    G: ArrayLike,
    parameters: ArrayLike,
    **arguments: object,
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
    return pd.DataFrame(weights.values[MARGINAL].T, groups.labels, sorted_allocations(allocations))


def wght_deriv_array(
    parameters: ArrayLike,
    integrand: IntegrandLike,
    allocations: ArrayLike,
    X: ArrayLike,
    A: ArrayLike,
    G: ArrayLike,
    **arguments: object,
) -> FloatArray:
    """The gradients of `wght_matrix`, shaped (groups, parameters, allocations).

    Examples
    --------
    >>> from clusterfx.inferference import wght_deriv_array
    >>> wght_deriv_array([0], "logit_integrand", [0.3, 0.5], [[1], [1]], [0, 1], [1, 2]).shape
    (2, 1, 2)
    """
    _, weights = _weights(parameters, integrand, allocations, X=X, A=A, G=G, **arguments)
    return weights.derivatives()


def log_likelihood(parameters: ArrayLike, integrand: IntegrandLike, **arguments: object) -> float:
    """The log of one group's integral. `arguments` are ``X``, ``A`` and the integrand's own.

    Examples
    --------
    >>> from clusterfx.inferference import log_likelihood
    >>> round(log_likelihood([0, 1], "logit_integrand", X=[[1]], A=[1]), 4)
    -0.6931
    """
    _, integrals = _likelihood(parameters, integrand, **arguments)
    return float(integrals.values[0])


def score_calc(parameters: ArrayLike, integrand: IntegrandLike, **arguments: object) -> FloatArray:
    """The gradient of `log_likelihood`, which has the same arguments.

    Examples
    --------
    >>> from clusterfx.inferference import score_calc
    >>> score_calc([0], "logit_integrand", X=[[1]], A=[1])
    array([0.5])
    """
    _, integrals = _likelihood(parameters, integrand, **arguments)
    return integrals.gradient[0]


def score_matrix(
    integrand: IntegrandLike,
    X: ArrayLike,
    A: ArrayLike,
    G: ArrayLike,
    parameters: ArrayLike,
    **arguments: object,
) -> pd.DataFrame:
    """Every group's score, as groups by parameters. `G` has each person's group.

    Examples
    --------
    >>> from clusterfx.inferference import score_matrix
    >>> score_matrix("logit_integrand", [[1], [1]], [0, 1], ["a", "b"], [0])[0].tolist()
    [-0.5, 0.5]
    """
    groups, integrals = _likelihood(parameters, integrand, X=X, A=A, G=G, **arguments)
    return pd.DataFrame(integrals.gradient, groups.labels)


def _read(
    given: IntegrandLike, arguments: Mapping[str, Any]
) -> tuple[Integrand, Groups, BoolArray]:
    """The integrand, the groups, and the treatments in their order."""
    if "X" not in arguments or "A" not in arguments:
        raise ClusterfxError("Give the model matrix X= and the treatments A=.")
    treated = np.asarray(arguments["A"]).ravel()
    matrix = as_matrix(arguments["X"], arguments["A"])
    one_group = np.zeros(len(treated))
    labels = to_labels("G", pd.Series(np.ravel(arguments.get("G", one_group))))
    if not np.isin(treated, [0, 1]).all() or not len(treated):
        raise ClusterfxError("A must hold treatments, each 0 or 1.")
    if len(labels.codes) != len(treated) or (labels.codes < 0).any():
        raise ClusterfxError("G must give a group for each value of A.")
    extras = {name: value for name, value in arguments.items() if name not in _DATA + _IGNORED}
    integrand = read_integrand(given, extras)
    refuse_unnamed(extras, [], integrand)
    groups, order = arrange(labels, matrix.T)
    return integrand, groups, treated[order] == 1


def _weights(
    parameters: ArrayLike, integrand: IntegrandLike, allocations: ArrayLike, **given: object
) -> tuple[Groups, GroupWeights]:
    arguments = undotted(given, "The call")
    integrate_allocation = arguments.pop("integrate_allocation", True)
    check_flag("integrate_allocation", integrate_allocation)
    checked, groups, treated = _read(integrand, arguments)
    values = np.array(parameters, dtype=float).ravel()
    alphas = sorted_allocations(allocations)
    with Reporting():
        weights = compute_weights(checked, groups, treated, values, alphas, integrate_allocation)
    return groups, weights


def _likelihood(
    parameters: ArrayLike, integrand: IntegrandLike, **given: object
) -> tuple[Groups, LogIntegrals]:
    checked, groups, response = _read(integrand, undotted(given, "The call"))
    values = np.array(parameters, dtype=float).ravel()
    with Reporting():
        return groups, checked.integrate(groups, response, values)
