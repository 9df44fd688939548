"""How a fitted observational study describes itself, and its standing cautions."""

from typing import Any

from numpy.typing import NDArray

from clusterfx.designs.observational.inputs import Inputs, outcome_formula
from clusterfx.designs.observational.options import ESTIMATORS, Observational
from clusterfx.designs.observational.sample import Sample
from clusterfx.designs.observational.weighting import Weighting
from clusterfx.errors import Notes, listing
from clusterfx.inputs.study import Request
from clusterfx.numerics.arrays import totals


def describe(
    request: Request, design: Observational, inputs: Inputs, weighting: Weighting | None
) -> dict[str, str]:
    facts = {
        "Estimator": f"{design.estimator}: {ESTIMATORS[design.estimator]}",
        "Policy": design.policy,
    }
    if weighting is not None and weighting.model is not None:
        terms = request.formula.covariates if design.propensity is None else design.propensity
        random = " + a random intercept" if weighting.sigma else ""
        response = design.participation or request.formula.treatment
        facts["Propensity"] = f"logistic, {response} ~ {terms or '1'}{random}"
    elif weighting is not None:
        facts["Propensity"] = f"known, {design.probability}"
    if design.randomization is not None:
        facts["Randomization"] = f"{design.randomization:.4g} of participants"
    if inputs.matrix is not None:
        facts["Outcome model"] = f"{inputs.family}, {outcome_formula(request, design)}"
    return facts | {"Variance": design.variance}


def note_assumptions(
    design: Observational, sample: Sample, subgroups: NDArray[Any], notes: Notes
) -> None:
    if not sample.observed.all():
        untreated, treated = sample.response.value
        cause = f"own treatment (response rates: {untreated:.3g} untreated, {treated:.3g} treated)"
        notes.add(
            "People without an outcome still count in their cluster. Whether an outcome is "
            "missing is assumed to depend on nothing but "
            + ("the outcome model's terms." if design.estimator == "reg" else f"{cause}.")
        )
    if design.variance == "naive" and design.estimator in ("reg", "dr_wls", "dr_picov"):
        notes.add(
            'variance="naive" treats the outcome model as known, which leaves out most of this '
            "estimator's uncertainty. Its intervals are far too narrow.",
            urgent=True,
        )
    if sample.subgroup is not None:
        cells = (2 * sample.subgroup + sample.treated)[sample.observed & (sample.subgroup >= 0)]
        one_armed = totals(cells, None, 2 * len(subgroups)).reshape(-1, 2).min(axis=1) == 0
        if one_armed.any():
            notes.add(
                f"In {listing(subgroups[one_armed])} no member has an outcome at one of the "
                "treatments. What is shown for that treatment is 0, missing or a model's guess.",
                urgent=True,
            )
    if sample.subgroup_count and design.estimator == "reg":
        notes.add("reg finds only those differences between subgroups that its model allows.")
    if sample.subgroup_count and design.policy == "correlated":
        notes.add("For subgroups the correlated policy gives only the overall effect.")
