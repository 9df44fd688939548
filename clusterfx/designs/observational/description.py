"""How a fitted observational study describes itself in a summary."""

from clusterfx.designs.observational.estimators import ESTIMATORS
from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.inputs import outcome_formula
from clusterfx.errors import counted
from clusterfx.inputs.request import Request

_MODEL_HEADINGS = {"propensity": "Propensity", "outcome": "Outcome model"}


def describe(request: Request, study: FittedStudy) -> dict[str, str]:
    design = study.design
    facts = {
        "Estimator": f"{design.estimator}: {ESTIMATORS[design.estimator].tags.description}",
        "Policy": design.policy,
    }
    if design.average == "individuals":
        facts["Average"] = "over individuals"
    if design.weighting == "count":
        facts["Weights"] = (
            "count: assumes that it matters how many of a person's neighbours are treated, "
            "and not which of them"
        )
    if study.weights is not None:
        facts["Propensity"] = _propensity(request, study, study.weights.propensity.sigma)
    if design.randomization is not None:
        facts["Randomization"] = f"{design.randomization:.4g} of participants"
    if study.inputs.matrix is not None:
        facts["Outcome model"] = f"{study.inputs.family}, {outcome_formula(request, design)}"
    if design._learned_models():
        return facts | _learning(study)
    facts["Variance"] = str(design.variance)
    if study.variance.leave_out:
        facts["Variance"] += ": one-step jackknife, with t intervals"
    return facts


def _propensity(request: Request, study: FittedStudy, sigma: float) -> str:
    design = study.design
    if "propensity" not in study.models:
        return f"known, {design.probability}"
    response = design.participation or request.formula.treatment
    terms = request.formula.covariates if design.propensity is None else design.propensity
    random = " + a random intercept" if sigma else ""
    return f"logistic, {response} ~ {terms or '1'}{random}"


def _learning(study: FittedStudy) -> dict[str, str]:
    design = study.design
    facts = {}
    for role, heading in _MODEL_HEADINGS.items():
        if role in study.models and (loss := study.models[role].held_out):
            facts[heading] = (
                f"{loss.learner}; held-out {loss.measure} {loss.value:.4g}, against the linear "
                f"model's {loss.linear:.4g}"
            )
    facts["Cross-fitting"] = (
        f"of the {' and '.join(design._learned_models())}: {design.folds} folds of clusters, "
        f"{counted(design.repeats, 'split')}, seed {design.seed}"
    )
    facts["Variance"] = "from the spread of the clusters' terms, with t intervals"
    return facts
