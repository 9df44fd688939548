"""The propensity model's parameters: fitted as lme4 or glm would, or given."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
from clusterfx.inferference.integrands import Groups
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.numerics.propensity import fit_treatment_model
from clusterfx.protocol import ModelFit

_OPTIONS = {
    "glmer": ("nAGQ", "start", "family"),
    "glm": ("start", "family"),
    "oracle": ("fixed_effects", "random_effects", "family"),
}


@dataclass(frozen=True)
class Model:
    """`groups` has only the columns that have a coefficient."""

    groups: Groups
    names: list[str]
    parameters: FloatArray
    fit: ModelFit | None


def check_model(method: str, options: Any, random_intercept: bool) -> dict[str, Any]:
    if method == "HLfit":
        raise ClusterfxError(
            'model_method="HLfit" is not supported. "glmer" fits the same random-intercept model.'
        )
    check_choice("model_method", method, tuple(_OPTIONS))
    options = undotted(options, f"model_options for {method!r}", _OPTIONS[method])
    family = options.get("family", "binomial")
    if not isinstance(family, str):  # as statsmodels' families
        family = type(family).__name__ + type(getattr(family, "link", None)).__name__
    if re.sub(r"\W|link", "", family.lower()) not in ("binomial", "binomiallogit"):
        raise ClusterfxError(
            f"The only family is binomial with the logit link, not {show(family)}."
        )
    if method != "oracle" and random_intercept != (method == "glmer"):
        raise ClusterfxError(
            'A formula with (1|group) goes with model_method="glmer", and one without it with '
            f'"glm". This one is {method!r}: change the formula or the method.'
        )
    return options


def find_model(
    method: str,
    options: dict[str, Any],
    groups: Groups,
    names: list[str],
    response: BoolArray,
    notes: Notes,
) -> Model:
    if method == "oracle":
        fixed = _numbers("fixed.effects", options.get("fixed_effects"), names)
        random = options.get("random_effects")
        sigma = 0.0 if random is None else _numbers("random.effects", random, ["sigma"])[0]
        if sigma < 0:
            raise ClusterfxError(f"random.effects is a standard deviation, and can't be {sigma:g}.")
        return Model(
            groups, names + ["sigma"] * bool(sigma), np.append(fixed, [sigma] * bool(sigma)), None
        )
    nodes = check_count("nAGQ", options.get("nAGQ", 1))
    if nodes > 100:
        raise ClusterfxError(f"nAGQ={nodes} is more than the limit of 100; 25 is plenty.")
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
    return Model(
        replace(groups, columns=groups.columns[model.basis.kept]), fit.names, fit.params, fit
    )


def _numbers(what: str, given: Any, names: list[str]) -> FloatArray:
    values = [] if given is None else as_list(what, given)
    if len(values) != len(names):
        raise ClusterfxError(f"{what} needs one number for each of {listing(names, 12)}.")
    return np.array([check_number(what, value) for value in values])


def _start(given: Any, names: list[str], method: str) -> FloatArray | None:
    """lme4 takes theta, or a list of theta and fixef. Only both together replace our own start."""
    if given is None:
        return None
    if not isinstance(given, dict):
        given = {"fixef": given} if method == "glm" or np.size(given) > 1 else {"theta": given}
    parts = undotted(given, "start", ["theta", "fixef"])
    wanted = {"fixef": names, "theta": ["sigma"]}
    values = [_numbers(f"start's {k}", parts[k], wanted[k]) for k in wanted if k in parts]
    return np.append(values[0], max(abs(values[1][0]), 0.1)) if len(values) == 2 else None
