"""`interference`: from R's formula and arguments to its result."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, check_choice, check_flag, check_number
from clusterfx.inferference.arguments import RFormula, in_either_order, parse_r_formula, undotted
from clusterfx.inferference.blocks import sorted_allocations
from clusterfx.inferference.estimates import estimates_table, loadings_of
from clusterfx.inferference.integrands import Groups, Integrand, refuse_unnamed
from clusterfx.inferference.model import check_model, find_model
from clusterfx.inferference.result import Interference
from clusterfx.inferference.weights import arrange, compute_weights
from clusterfx.inputs.binary import to_binary
from clusterfx.inputs.formula.expressions import caller_names
from clusterfx.inputs.formula.factors import evaluate_column
from clusterfx.inputs.formula.matrix import build_matrix
from clusterfx.inputs.study import Request, prepare
from clusterfx.notes import Kind, Notes, warn
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.results.inference import check_level
from clusterfx.results.models import WorkingModel


@in_either_order
def interference(
    formula: str,
    allocations: Any,
    data: Any,
    model_method: str = "glmer",
    model_options: dict[str, Any] | None = None,
    *,
    propensity_integrand: Any = "logit_integrand",
    loglihood_integrand: Any = None,
    causal_estimation_method: str = "ipw",
    causal_estimation_options: dict[str, Any] | None = None,
    conf_level: float = 0.95,
    rescale_factor: float = 1,
    integrate_allocation: bool = True,
    runSilent: bool = True,
    method: str | None = None,
    method_args: dict[str, Any] | None = None,
    **extras: Any,
) -> Interference:
    """Estimate effects under interference by inverse probability weighting, as R's does.

    Positional arguments may also come in R's order, in which the two integrands follow the formula.

    Parameters
    ----------
    formula : str
        ``outcome | treatment [| participation] ~ covariates [+ (1|group)] | group``.
    allocations : sequence of float
        Coverages in [0, 1].
    data : DataFrame, dict or path
    model_method : {"glmer", "glm", "oracle"}
        ``"glmer"`` uses the Laplace approximation unless ``nAGQ`` says otherwise.
    model_options : dict, optional
        ``nAGQ``, ``start`` and ``family``; for the oracle, ``fixed.effects`` and
        ``random.effects`` (a standard deviation, or None).
    propensity_integrand, loglihood_integrand : callable or "logit_integrand"
        A callable gets those of ``b, X, A, parameters, allocation`` and of `extras` that it
        names, and is integrated over b for each group. The second is by default the first.
    causal_estimation_method : {"ipw"}
    causal_estimation_options : dict, optional
        ``{"variance_estimation": "robust"}``, the default, or ``"naive"``.
    conf_level : float
    rescale_factor : float
        Multiplies estimates, errors and limits.
    integrate_allocation : bool
        Whether a callable integrand divides by the allocation's probability itself.
    runSilent, method, method_args
        Accepted for R's sake. Nothing is printed, and no derivative needs choosing.
    **extras
        ``randomization``, the chance that a participant is treated (by default 1); what the
        integrands name; and any argument above with R's dots, as ``**{"conf.level": 0.9}``.

    Returns
    -------
    Interference

    Examples
    --------
    >>> import clusterfx as cfx
    >>> from clusterfx.inferference import interference
    >>> data = cfx.datasets.vaccine_study(seed=1).data
    >>> formula = "infected | vaccinated ~ age + distance + (1|village) | village"
    >>> interference(formula, allocations=[0.3, 0.45, 0.6], data=data).estimates.shape
    (60, 11)
    """
    given = {**locals(), **undotted(extras, "The call")}
    known = list(inspect.signature(interference).parameters)
    extras = {name: value for name, value in given.items() if name not in known}
    parsed, alphas, notes = parse_r_formula(formula), sorted_allocations(allocations), Notes()
    variance, level, factor = _check_options(given)
    options = check_model(given["model_method"], given["model_options"], parsed.random_intercept)
    integrand = Integrand(given["propensity_integrand"], extras)
    likelihood = Integrand(
        given["loglihood_integrand"] or given["propensity_integrand"],
        {**extras, "randomization": 1},
    )
    refuse_unnamed(
        [name for name in extras if name != "randomization"], known, integrand, likelihood
    )
    if len(alphas) < 2:
        notes.add(
            Kind.DESIGN, "Fewer than two allocations give no indirect, total or overall effect."
        )
    request = Request(parsed.parts, data, None, "raise", caller_names())
    with request.explaining():
        groups, names, outcome, treated, response = _read(request, parsed)
    model = find_model(given["model_method"], options, groups, names, response, notes)
    groups, at = model.groups, model.parameters
    weights = compute_weights(integrand, groups, treated, at, alphas, given["integrate_allocation"])
    scores = likelihood.integrate(groups, response, at)[1]

    sums = groups.clusters.sum(np.array([outcome * ~treated, outcome * treated, outcome]))
    terms = weights.values * (sums / groups.clusters.sizes)[:, None, groups.back]
    slopes = terms[..., None] * weights.gradient
    loadings = loadings_of(terms, slopes.mean(axis=2), scores if variance == "robust" else None)
    warn([*request.table.notes.urgent, *notes])
    return Interference(
        estimates=estimates_table(alphas, terms.mean(axis=2), loadings, level, factor),
        weights=pd.DataFrame(weights.values[2].T, groups.labels, alphas),
        weightd=weights.derivatives(),
        scores=pd.DataFrame(scores, groups.labels, model.names),
        point_estimates=_as_r_list(terms.T),
        Upart=_as_r_list(slopes.transpose(2, 3, 1, 0)),
        models={"propensity_model": WorkingModel(model.fit)} if model.fit else {},
        summary={
            "formula": formula,
            "oracle": model.fit is None,
            "ngroups": len(groups.labels),
            "nallocations": len(alphas),
            "npredictors": len(at),
            "ntreatments": 2,
            "allocations": alphas,
            "treatments": [0, 1],
            "predictors": model.names,
            "variance_estimation": variance,
            "conf_level": level,
        },
    )


def _check_options(given: dict[str, Any]) -> tuple[str, float, float]:
    check_choice("causal_estimation_method", given["causal_estimation_method"], ("ipw",))
    check_flag("integrate_allocation", given["integrate_allocation"])
    name = "causal_estimation_options"
    variance = undotted(given[name], name, ["variance_estimation"]).get(
        "variance_estimation", "robust"
    )
    check_choice("variance_estimation", variance, ("robust", "naive"))
    if (factor := check_number("rescale_factor", given["rescale_factor"])) <= 0:
        raise ClusterfxError(f"rescale_factor must be positive, not {factor:g}.")
    return variance, check_level(given["conf_level"]), factor


def _read(
    request: Request, parsed: RFormula
) -> tuple[Groups, list[str], FloatArray, BoolArray, BoolArray]:
    """The groups and their columns' names; the outcome, the treatment and what is modelled."""
    atoms = [request.outcome, request.treatment, *request.group, *request.covariates.atoms]
    if parsed.participation:
        atoms.append(request.scope.compile(parsed.participation))
    request.table.complete([name for atom in atoms for name in atom.columns.values()])
    study = prepare(request)
    study.require_several_clusters()
    response = study.treated
    if parsed.participation:
        values = evaluate_column(atoms[-1], request.table, study.rows)
        response = to_binary(values, parsed.participation, "participation")
    matrix = build_matrix(request.covariates, request.table, study.rows)
    groups, order = arrange(study.group, matrix.values)
    return groups, matrix.names, study.outcome[order], study.treated[order], response[order]


def _as_r_list(terms: FloatArray) -> dict[str, Any]:
    """The first axis is the groups', and the last has the two treatments and the marginal."""
    parts = {"marginal_outcomes": terms[..., 2], "outcomes": terms[..., :2]}
    return {name: {"groups": part, "overall": part.mean(axis=0)} for name, part in parts.items()}
