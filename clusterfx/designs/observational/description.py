"""How a fitted observational study describes itself, and its standing cautions."""

from typing import Any

from numpy.typing import NDArray

from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.inputs import outcome_formula
from clusterfx.designs.observational.options import ESTIMATORS
from clusterfx.errors import counted, listing
from clusterfx.inputs.study import Request
from clusterfx.notes import Kind, Notes


def describe(request: Request, study: FittedStudy) -> dict[str, str]:
    design = study.design
    facts = {
        "Estimator": f"{design.estimator}: {ESTIMATORS[design.estimator]}",
        "Policy": design.policy,
    }
    if design.average == "individuals":
        facts["Average"] = "over individuals"
    if design.weighting == "count":
        facts["Weights"] = (
            "count: assumes that it matters how many of a person's neighbours are treated, "
            "and not which of them"
        )
    if study.weights is not None and "propensity" in study.models:
        terms = request.formula.covariates if design.propensity is None else design.propensity
        random = " + a random intercept" if study.weights.propensity.sigma else ""
        response = design.participation or request.formula.treatment
        facts["Propensity"] = f"logistic, {response} ~ {terms or '1'}{random}"
    elif study.weights is not None:
        facts["Propensity"] = f"known, {design.probability}"
    if design.randomization is not None:
        facts["Randomization"] = f"{design.randomization:.4g} of participants"
    if study.inputs.matrix is not None:
        facts["Outcome model"] = f"{study.inputs.family}, {outcome_formula(request, design)}"
    if learned := design._learned_models():
        for role, name in (("propensity", "Propensity"), ("outcome", "Outcome model")):
            if role in study.models and (loss := study.models[role].held_out):
                facts[name] = (
                    f"{loss.learner}; held-out {loss.measure} {loss.value:.4g}, against the linear "
                    f"model's {loss.linear:.4g}"
                )
        facts["Cross-fitting"] = (
            f"of the {' and '.join(learned)}: {design.folds} folds of clusters, "
            f"{counted(design.repeats, 'split')}, seed {design.seed}"
        )
        return facts | {"Variance": "from the spread of the clusters' terms, with t intervals"}
    jackknife = ": one-step jackknife, with t intervals" * study.variance.leave_out
    return facts | {"Variance": design.variance + jackknife}


def note_assumptions(study: FittedStudy, subgroups: NDArray[Any], notes: Notes) -> None:
    design, sample = study.design, study.sample
    if not sample.observed.all():
        untreated, treated = study.populations[0].response_rate
        cause = f"own treatment (response rates: {untreated:.3g} untreated, {treated:.3g} treated)"
        if sample.subgroup_count:
            cause += "; in a subgroup's estimates it may depend on the subgroup too"
        notes.add(
            Kind.SUPPORT,
            "People without an outcome still count in their cluster. Whether an outcome is "
            "missing is assumed to depend on nothing but "
            + ("the outcome model's terms." if design.estimator == "reg" else f"{cause}."),
        )
    if design.variance == "naive" and design.estimator in ("reg", "dr_wls", "dr_picov"):
        notes.add(
            Kind.SUPPORT,
            'variance="naive" treats the outcome model as known, which leaves out most of this '
            "estimator's uncertainty. Its intervals are far too narrow.",
            urgent=True,
        )
    if design.estimator == "dml" and not design._learned_models():
        notes.add(
            Kind.SUPPORT,
            'No model is learned, so nothing is cross-fitted, and this is estimator="dr".',
        )
    one_armed = [not population.response_rate.all() for population in study.populations[1:]]
    if any(one_armed):
        notes.add(
            Kind.SUPPORT,
            f"In {listing(subgroups[one_armed])} no member has an outcome at one of the "
            "treatments. What is shown for that treatment is 0, missing or a model's guess.",
            urgent=True,
        )
    if sample.subgroup_count and design.estimator == "reg":
        notes.add(
            Kind.SUPPORT,
            "reg finds only those differences between subgroups that its model allows.",
        )
    if sample.subgroup_count and design.policy == "correlated":
        notes.add(
            Kind.SUPPORT, "For subgroups the correlated policy gives only the overall effect."
        )
