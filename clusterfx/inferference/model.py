"""The propensity model's parameters: fitted as lme4 or glm would, or given."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from clusterfx import limits
from clusterfx.errors import (
    ClusterfxError,
    as_list,
    check_choice,
    check_count,
    check_number,
    listing,
    show,
)
from clusterfx.inferference.arguments import undotted
from clusterfx.inferference.groups import Groups
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.numerics.propensity import fit_treatment_model
from clusterfx.protocol import ModelFit

_OPTIONS = {
    "glmer": ("nAGQ", "start", "family"),
    "glm": ("start", "family"),
    "oracle": ("fixed_effects", "random_effects", "family"),
}
_LEAST_START = 0.1  # of sigma: at 0 its score is 0, and the search could not leave


@dataclass(frozen=True)
class GroupModel:
    """`groups` has only the columns that have a coefficient."""

    groups: Groups
    names: list[str]
    parameters: FloatArray
    fit: ModelFit | None


def check_model(method: str, given: object, random_intercept: bool) -> dict[str, object]:
    """The model's options, with underscores for dots."""
    if method == "HLfit":
        raise ClusterfxError(
            'model_method="HLfit" is not supported. "glmer" fits the same random-intercept model.'
        )
    check_choice("model_method", method, tuple(_OPTIONS))
    options = undotted(given, f"model_options for {method!r}", _OPTIONS[method])
    _check_family(options.get("family", "binomial"))
    if method != "oracle" and random_intercept != (method == "glmer"):
        raise ClusterfxError(
            'A formula with (1|group) goes with model_method="glmer", and one without it with '
            f'"glm". This one is {method!r}: change the formula or the method.'
        )
    return options


def _check_family(family: object) -> None:
    if isinstance(family, str):
        name = family
    else:  # as statsmodels' families
        name = type(family).__name__ + type(getattr(family, "link", None)).__name__
    if re.sub(r"\W|link", "", name.lower()) not in ("binomial", "binomiallogit"):
        raise ClusterfxError(f"The only family is binomial with the logit link, not {show(name)}.")


def find_model(
    method: str,
    options: Mapping[str, object],
    groups: Groups,
    names: list[str],
    response: BoolArray,
    notes: Notes,
) -> GroupModel:
    if method == "oracle":
        return _oracle(options, groups, names)
    nodes = check_count("nAGQ", options.get("nAGQ", 1))
    if nodes > limits.NODES:
        raise ClusterfxError(
            f"nAGQ={nodes} is more than the limit of {limits.NODES}; 25 is plenty."
        )
    model = fit_treatment_model(
        groups.clusters,
        groups.columns.copy(),
        names,
        response,
        notes,
        random_intercept=method == "glmer",
        nodes=nodes,
        start=_start(options.get("start"), names, method),
    )
    fit = ModelFit.of_treatment(model, names)
    with_kept_columns = replace(groups, columns=groups.columns[model.basis.kept])
    return GroupModel(with_kept_columns, fit.names, fit.params, fit)


def _oracle(options: Mapping[str, object], groups: Groups, names: list[str]) -> GroupModel:
    coefficients = _numbers("fixed.effects", options.get("fixed_effects"), names)
    random = options.get("random_effects")
    sigma = 0.0 if random is None else _numbers("random.effects", random, ["sigma"])[0]
    if sigma < 0:
        raise ClusterfxError(f"random.effects is a standard deviation, and can't be {sigma:g}.")
    if sigma == 0:
        return GroupModel(groups, names, coefficients, fit=None)
    return GroupModel(groups, [*names, "sigma"], np.append(coefficients, sigma), fit=None)


def _numbers(what: str, given: object, names: list[str]) -> FloatArray:
    values = [] if given is None else as_list(what, given)
    if len(values) != len(names):
        raise ClusterfxError(f"{what} needs one number for each of {listing(names, 12)}.")
    return np.array([check_number(what, value) for value in values])


def _start(given: object, names: list[str], method: str) -> FloatArray | None:
    """lme4 takes theta, or a list of theta and fixef. Only both together replace our own start."""
    if given is None:
        return None
    if not isinstance(given, dict):
        are_coefficients = method == "glm" or np.asarray(given).size > 1
        given = {"fixef" if are_coefficients else "theta": given}
    parts = undotted(given, "start", ["theta", "fixef"])
    fixef = _numbers("start's fixef", parts["fixef"], names) if "fixef" in parts else None
    theta = _numbers("start's theta", parts["theta"], ["sigma"]) if "theta" in parts else None
    if fixef is None or theta is None:
        return None
    return np.append(fixef, max(abs(theta[0]), _LEAST_START))
