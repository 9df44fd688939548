"""The arguments of `interference`, checked before any data are read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from clusterfx.errors import ClusterfxError, check_choice, check_flag, check_level, check_number
from clusterfx.inferference.arguments import RFormula, parse_r_formula, sorted_allocations, undotted
from clusterfx.inferference.integrands import Integrand, read_integrand, refuse_unnamed
from clusterfx.inferference.model import check_model


@dataclass(frozen=True)
class RCall:
    text: str  # of the formula
    formula: RFormula
    alphas: list[float]
    model_method: str
    model_options: dict[str, object]
    propensity: Integrand
    likelihood: Integrand
    integrate_allocation: bool
    variance: str
    level: float
    rescale_factor: float


def check_call(given: Mapping[str, Any], known: list[str]) -> RCall:
    """Any argument that is not among the `known` ones must be named by an integrand."""
    formula = parse_r_formula(given["formula"])
    alphas = sorted_allocations(given["allocations"])
    check_choice("causal_estimation_method", given["causal_estimation_method"], ("ipw",))
    check_flag("integrate_allocation", given["integrate_allocation"])
    variance = _check_variance(given["causal_estimation_options"])
    factor = check_number("rescale_factor", given["rescale_factor"])
    if factor <= 0:
        raise ClusterfxError(f"rescale_factor must be positive, not {factor:g}.")
    level = check_level(given["conf_level"])
    options = check_model(given["model_method"], given["model_options"], formula.random_intercept)
    propensity, likelihood = _check_integrands(given, known)
    return RCall(
        text=given["formula"],
        formula=formula,
        alphas=alphas,
        model_method=given["model_method"],
        model_options=options,
        propensity=propensity,
        likelihood=likelihood,
        integrate_allocation=given["integrate_allocation"],
        variance=variance,
        level=level,
        rescale_factor=factor,
    )


def _check_variance(given: object) -> str:
    options = undotted(given, "causal_estimation_options", ["variance_estimation"])
    variance = options.get("variance_estimation", "robust")
    check_choice("variance_estimation", variance, ("robust", "naive"))
    return variance


def _check_integrands(given: Mapping[str, Any], known: list[str]) -> tuple[Integrand, Integrand]:
    """The propensity's, and the likelihood's, which is of participation and so isn't thinned."""
    extras = {name: value for name, value in given.items() if name not in known}
    propensity = read_integrand(given["propensity_integrand"], extras)
    likelihood = read_integrand(
        given["loglihood_integrand"] or given["propensity_integrand"],
        {**extras, "randomization": 1},
    )
    others = [name for name in extras if name != "randomization"]
    refuse_unnamed(others, known, propensity, likelihood)
    return propensity, likelihood
