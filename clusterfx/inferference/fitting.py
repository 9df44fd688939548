"""`interference`: from R's formula and arguments to its result."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import ClusterfxError
from clusterfx.inferference.arguments import RFormula, in_either_order, undotted
from clusterfx.inferference.call import RCall, check_call
from clusterfx.inferference.estimates import estimates_table, influence_of
from clusterfx.inferference.groups import Groups, arrange
from clusterfx.inferference.integrands import IntegrandLike
from clusterfx.inferference.model import GroupModel, find_model
from clusterfx.inferference.result import Interference
from clusterfx.inferference.weights import MARGINAL, compute_weights
from clusterfx.inputs.binary import to_binary
from clusterfx.inputs.formula.expressions import caller_names
from clusterfx.inputs.formula.factors import evaluate_column
from clusterfx.inputs.formula.matrix import build_matrix
from clusterfx.inputs.request import Request
from clusterfx.inputs.study import prepare
from clusterfx.notes import Kind, Notes, Reporting, warn
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.results.models import WorkingModel


@dataclass(frozen=True)
class _GroupedData:
    """The people, in the order of the groups' rows."""

    groups: Groups
    names: list[str]  # of the groups' columns
    outcome: FloatArray
    treated: BoolArray
    response: BoolArray  # what is modelled: participation if there is any, and else the treatment


@in_either_order
def interference(
    formula: str,
    allocations: ArrayLike,
    data: object,
    model_method: str = "glmer",
    model_options: Mapping[str, object] | None = None,
    *,
    propensity_integrand: IntegrandLike = "logit_integrand",
    loglihood_integrand: IntegrandLike | None = None,
    causal_estimation_method: str = "ipw",
    causal_estimation_options: Mapping[str, object] | None = None,
    conf_level: float = 0.95,
    rescale_factor: float = 1,
    integrate_allocation: bool = True,
    runSilent: bool = True,
    method: str | None = None,
    method_args: Mapping[str, object] | None = None,
    **extras: object,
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
    # An argument that is spelt with R's dots arrives in `extras`, and replaces its namesake.
    given = {**locals(), **undotted(extras, "The call")}
    call = check_call(given, known=list(inspect.signature(interference).parameters))
    notes = Notes()
    _note_single_allocation(call.alphas, notes)
    with Reporting():
        request = Request(call.formula.parts, data, None, "raise", caller_names(wrappers=1))
        with request.explaining():
            people = _read(request, call.formula)
        model = find_model(
            call.model_method,
            call.model_options,
            people.groups,
            people.names,
            people.response,
            notes,
        )
        people = replace(people, groups=model.groups)  # less any collinear columns
        result = _estimate(call, people, model)
        # The result keeps no notes, so the model's are warnings even if they are not urgent.
        warn([*request.table.notes.urgent, *notes])
    return result


def _note_single_allocation(alphas: list[float], notes: Notes) -> None:
    if len(alphas) < 2:
        notes.add(
            Kind.DESIGN, "Fewer than two allocations give no indirect, total or overall effect."
        )


def _read(request: Request, formula: RFormula) -> _GroupedData:
    if request.outcome.measure is not None:
        raise ClusterfxError(f"inferference has no {request.outcome.measure.usage}. Use cfx.fit.")
    atoms = [request.outcome.value, request.treatment, *request.group, *request.covariates.atoms]
    if formula.participation:
        atoms.append(request.scope.compile(formula.participation))
    request.table.complete([name for atom in atoms for name in atom.columns.values()])
    study = prepare(request)
    study.require_several_clusters()
    response = study.treated
    if formula.participation:
        values = evaluate_column(atoms[-1], request.table, study.rows)
        response = to_binary(values, formula.participation, "participation")
    matrix = build_matrix(request.covariates, request.table, study.rows)
    groups, order = arrange(study.group, matrix.values)
    return _GroupedData(
        groups, matrix.names, study.outcome[order], study.treated[order], response[order]
    )


def _estimate(call: RCall, people: _GroupedData, model: GroupModel) -> Interference:
    """Each mean is the groups' average of weight * Σ y / n, summing over those it is about."""
    groups = people.groups
    weights = compute_weights(
        call.propensity,
        groups,
        people.treated,
        model.parameters,
        call.alphas,
        call.integrate_allocation,
    )
    scores = call.likelihood.integrate(groups, people.response, model.parameters).gradient

    y = people.outcome
    sums = groups.sum(np.array([y * ~people.treated, y * people.treated, y]))
    terms = weights.values * (sums / groups.sizes)[:, None]  # (means, allocations, groups)
    gradients = terms[..., None] * weights.log_gradient  # and then parameters
    influence = influence_of(
        terms, gradients.mean(axis=2), scores if call.variance == "robust" else None
    )
    means = terms.mean(axis=2)
    return Interference(
        estimates=estimates_table(call.alphas, means, influence, call.level, call.rescale_factor),
        weights=pd.DataFrame(weights.values[MARGINAL].T, groups.labels, call.alphas),
        weightd=weights.derivatives(),
        scores=pd.DataFrame(scores, groups.labels, model.names),
        point_estimates=_as_r_list(terms.T),
        Upart=_as_r_list(gradients.transpose(2, 3, 1, 0)),
        models={"propensity_model": WorkingModel(model.fit)} if model.fit else {},
        summary=_summary(call, model),
    )


def _as_r_list(terms: FloatArray) -> dict[str, dict[str, FloatArray]]:
    """The first axis is the groups', and the last has the two treatments and the marginal."""
    parts = {"marginal_outcomes": terms[..., MARGINAL], "outcomes": terms[..., :MARGINAL]}
    return {name: {"groups": part, "overall": part.mean(axis=0)} for name, part in parts.items()}


def _summary(call: RCall, model: GroupModel) -> dict[str, object]:
    return {
        "formula": call.text,
        "oracle": model.fit is None,
        "ngroups": len(model.groups.labels),
        "nallocations": len(call.alphas),
        "npredictors": len(model.parameters),
        "ntreatments": 2,
        "allocations": call.alphas,
        "treatments": [0, 1],
        "predictors": model.names,
        "variance_estimation": call.variance,
        "conf_level": call.level,
    }
