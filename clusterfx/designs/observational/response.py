"""Whether the chance of an outcome follows a covariate, in a way that biases the estimator."""

import itertools

import numpy as np
from scipy import special

from clusterfx.designs.observational.balance import every_covariate
from clusterfx.designs.observational.confounding import SUGGESTIVE, both_reject
from clusterfx.designs.observational.estimators import ESTIMATORS, OutcomeUse
from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.errors import listing
from clusterfx.inputs.call import FitCall, as_atom
from clusterfx.inputs.data.labels import label_text
from clusterfx.inputs.formula.terms import summands
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, how_many
from clusterfx.numerics.basis import orthonormalize
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.glm import fit_glm, mean_and_slope

_MOST_SUBGROUPS = 50  # that are tried, a column each


def note_selective_response(study: FittedStudy, by: list[str], call: FitCall, notes: Notes) -> None:
    """Responders stand in for all who have their treatment.

    That fails if, within a treatment, a covariate predicts both response and what the outcome
    model leaves. A learned model is free to use any covariate in each treatment, so it is spared.
    """
    sample = study.sample
    if sample.observed.all() or "outcome" in study.design._learned_models():
        return
    of_subgroups = _subgroup_columns(study, by)
    candidates = _covariate_columns(study, call.formula.treatment) | of_subgroups
    names, columns = list(candidates), np.array(list(candidates.values()))
    tests = 2 * len(names)
    biasing = np.zeros(len(names), dtype=bool)
    for arm in (~sample.treated, sample.treated):
        of_response = _response_p_values(sample.observed, columns, arm, sample.clusters) * tests
        if (suspects := of_response < SUGGESTIVE).any():
            of_outcome = _outcome_p_values(study, columns[suspects], arm) * how_many(suspects)
            biasing[suspects] |= both_reject(of_response[suspects], of_outcome)
    if not biasing.any():
        return
    named = list(itertools.compress(names, biasing))
    advised, remedy = _advice(study, call, by if of_subgroups.keys() & named else [])
    notes.add(
        Kind.ASSUMPTION,
        f"Within a treatment, {listing(named)} goes both with having "
        "an outcome and with the outcome, so responders don't stand for the rest, and the "
        "estimates are likely biased. An outcome model with slopes for each treatment allows for "
        f"that: {advised}.",
        urgent=True,
        remedy=remedy,
    )


def _covariate_columns(study: FittedStudy, treatment: str) -> dict[str, FloatArray]:
    """The neighbours' treatment, and the covariates' columns but for the flags of their gaps."""
    columns = {f"share({treatment})": study.sample.share(), **every_covariate(study)}
    return {name: values for name, values in columns.items() if not name.endswith("[missing]")}


def _subgroup_columns(study: FittedStudy, by: list[str]) -> dict[str, FloatArray]:
    """Each subgroup has its own response rates, but the whole sample's means don't use those."""
    sample = study.sample
    if sample.subgroup is None or len(sample.subgroup_labels) > _MOST_SUBGROUPS:
        return {}
    return {
        f"{', '.join(by)} = {label_text(label)}": 1.0 * (sample.subgroup == code)
        for code, label in enumerate(sample.subgroup_labels)
    }


def _response_p_values(
    responded: BoolArray, columns: FloatArray, arm: BoolArray, clusters: Clusters
) -> FloatArray:
    in_arm = arm.astype(float)
    share = in_arm / in_arm.sum()
    residual = (responded - share @ responded) * in_arm
    deviations = columns - (columns @ share)[:, None]
    return _score_p_values(residual, deviations, in_arm, clusters, norms=columns**2 @ in_arm)


def _outcome_p_values(study: FittedStudy, columns: FloatArray, arm: BoolArray) -> FloatArray:
    """That each column, in that arm, adds nothing to the estimator's own model of the outcome."""
    inputs = study.inputs
    sample = study.sample
    tags = ESTIMATORS[study.design.estimator].tags
    is_shared = inputs.matrix is not None and tags.outcome_model is not OutcomeUse.REFITTED
    used = 1.0 * (sample.observed & (arm | is_shared))
    if not (sample.observed & arm).any():
        return np.ones(len(columns))
    model = np.ones((1, len(used))) if inputs.matrix is None else inputs.matrix.observed(sample)
    model = orthonormalize(model, used).apply(model)
    fit = fit_glm(inputs.family, model, inputs.outcome, used)
    fitted, slope = mean_and_slope(inputs.family, fit.coefficients @ model)
    weights = slope * used
    added = columns * arm
    slopes = np.linalg.lstsq((model * weights) @ model.T, (model * weights) @ added.T)[0]
    residual = (inputs.outcome - fitted) * used
    deviations = added - slopes.T @ model
    return _score_p_values(residual, deviations, weights, sample.clusters, added**2 @ weights)


def _score_p_values(
    residual: FloatArray,
    deviations: FloatArray,
    weights: FloatArray,
    clusters: Clusters,
    norms: FloatArray,
) -> FloatArray:
    """Σ_i U_i over its error, for cluster i's score U_i = Σ_j residual_ij · deviation_ij.

    The error is the cluster-robust one, or the model's own if that is larger, as it is for a rare
    level. Deviations that are rounding, beside the columns' `norms`, tell nothing.
    """
    scores = clusters.sum(deviations * residual)
    information = deviations**2 @ weights
    by_model = information * divide(residual @ residual, weights.sum())
    error = np.sqrt(np.maximum((scores**2).sum(axis=1), by_model))
    z = divide(scores.sum(axis=1), error * (information > 1e-18 * norms))
    return 2 * special.ndtr(-np.abs(z))


def _advice(study: FittedStudy, call: FitCall, by: list[str]) -> tuple[FitCall, dict[str, object]]:
    design = study.design
    treatment = call.formula.treatment
    models = [
        own.lstrip("~ ") for own in (design.outcome, design.propensity) if isinstance(own, str)
    ]
    subgroups = " * ".join(f"C({as_atom(name)})" for name in by)
    parts = [f"share({treatment})", *models, call.formula.covariates, subgroups]
    terms = dict.fromkeys(term for part in parts if part for term in summands(part))
    remedy: dict[str, object] = {"outcome": f"{treatment} * ({' + '.join(terms)})"}
    if study.inputs.matrix is None:
        remedy["estimator"] = "dr"
    if design.policy == "correlated":
        remedy["policy"] = "independent"
    return call.setting(**remedy), remedy
