"""What a fit's options assume, and where a call may not ask what was meant."""

import numpy as np

from clusterfx.designs.observational.estimators import ESTIMATORS
from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.options import Observational
from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import FloatArray


def note_assumptions(study: FittedStudy, notes: Notes) -> None:
    _note_missing_outcomes(study, notes)
    _note_naive_variance(study.design, notes)
    _note_nothing_learned(study.design, notes)
    _note_subgroups(study, notes)


def note_single_coverage(design: Observational, coverages: set[float], notes: Notes) -> None:
    if design.policy == "correlated" and len(coverages) == 1:
        notes.add(
            Kind.DESIGN,
            "Effects under the correlated policy compare two coverages, and this fit has one. "
            "Give more with alpha=, or look at means().",
            urgent=True,
        )


def note_significance_level(alphas: FloatArray, coverage: FloatArray, notes: Notes) -> None:
    """A lone alpha of 0.05, say, that lies outside the clusters' coverage."""
    if len(alphas) != 1 or alphas[0] not in (0.01, 0.05, 0.1):
        return
    (alpha,) = alphas.tolist()
    if not coverage.min() <= alpha <= coverage.max():
        notes.add(
            Kind.DESIGN,
            f"alpha={alpha:g} is read as a coverage, and no cluster's is that far out. If "
            f"you meant a significance level, write level={1 - alpha:g}.",
            urgent=True,
            about=About(coverages=(alpha,)),
            remedy={"alpha": None, "level": 1 - alpha},
        )


def _note_missing_outcomes(study: FittedStudy, notes: Notes) -> None:
    if study.sample.observed.all():
        return
    cause = "the outcome model's terms"
    if study.weights is not None:
        untreated, treated = study.populations[0].response_rate
        cause = f"own treatment (response rates: {untreated:.3g} untreated, {treated:.3g} treated)"
        if study.sample.subgroup_labels:
            cause += "; in a subgroup's estimates it may depend on the subgroup too"
    notes.add(
        Kind.ASSUMPTION,
        "People without an outcome still count in their cluster. Whether an outcome is "
        f"missing is assumed to depend on nothing but {cause}.",
    )


def _note_naive_variance(design: Observational, notes: Notes) -> None:
    if design.variance == "naive" and ESTIMATORS[design.estimator].tags.only_predicts:
        notes.add(
            Kind.INTERVAL,
            'variance="naive" treats the outcome model as known, which leaves out most of this '
            "estimator's uncertainty. Its intervals are far too narrow.",
            urgent=True,
        )


def _note_nothing_learned(design: Observational, notes: Notes) -> None:
    if design._learns() and not design._learned_models():
        text = 'No model is learned, so nothing is cross-fitted, and this is estimator="dr".'
        notes.add(Kind.DESIGN, text)


def _note_subgroups(study: FittedStudy, notes: Notes) -> None:
    subgroups = study.populations[1:]
    if not subgroups:
        return
    one_armed = tuple(own.label for own in subgroups if not np.all(own.response_rate))
    if one_armed:
        about = About(subgroups=one_armed)
        notes.add(
            Kind.SUPPORT,
            f"In {about.whom()} no member has an outcome at one of the "
            "treatments. What is shown for that treatment is 0, missing or a model's guess.",
            urgent=True,
            about=about,
        )
    about = About(subgroups=tuple(study.sample.subgroup_labels))
    if study.weights is None:
        name = study.design.estimator
        text = f"{name} finds only those differences between subgroups that its model allows."
        notes.add(Kind.ASSUMPTION, text, about=about)
    if study.design.policy == "correlated":
        text = "For subgroups the correlated policy gives only the overall effect."
        notes.add(Kind.DESIGN, text, about=about)
