"""From a request to the sorted sample and the columns of its working models."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from clusterfx.designs.observational.learning.learners import require_scikit_learn
from clusterfx.designs.observational.options import Observational
from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix, build_outcome_matrix
from clusterfx.designs.observational.outcome.model import choose_family
from clusterfx.designs.observational.propensity import Assignment
from clusterfx.designs.observational.sample import Sample
from clusterfx.designs.observational.variance import require_moderate_jackknife
from clusterfx.errors import ClusterfxError, listing
from clusterfx.inputs.binary import read_binary
from clusterfx.inputs.data.table import cite
from clusterfx.inputs.formula.matrix import Matrix, build_matrix
from clusterfx.inputs.formula.terms import Terms
from clusterfx.inputs.study import Request, Study, prepare
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.clusters import sort_by_size
from clusterfx.numerics.threads import gather


@dataclass(frozen=True)
class Inputs:
    """A model that the estimator doesn't use is None."""

    sample: Sample
    assignment: Assignment | None
    matrix: OutcomeMatrix | None
    family: str
    covariates: Matrix | None = None  # the formula's, unless they are the propensity model's

    def take(self, drawn: IntArray) -> "Inputs":
        """The same for a list of clusters, in ascending order, that may repeat."""
        rows = self.sample.clusters.rows(drawn)
        return Inputs(
            self.sample.take(drawn, rows),
            self.assignment.take(rows) if self.assignment else None,
            self.matrix.take(drawn, rows) if self.matrix else None,
            self.family,
        )


def read_inputs(request: Request, design: Observational) -> tuple[Study, Inputs, dict[str, str]]:
    """The study, its arrays, and how each covariate was read."""
    request.require_clusters("observational")
    propensity, outcome = _model_terms(request, design)
    models = [terms for terms in (propensity, outcome) if terms is not None]
    if learning := design._learned_models():
        require_scikit_learn()
        models.append(request.covariates)
    known = design.probability if isinstance(design.probability, str) else None
    study = prepare(request, columns=[design.participation, known], models=models, randomized=False)
    used = {name for terms in models for name in terms.columns}
    if unused := [name for name in request.covariates.columns if name not in used]:
        study.notes.add(
            Kind.SUPPORT, f"No working model uses the covariates {listing(unused)}.", urgent=True
        )
    sample, order = _sort(study)
    family = "gaussian"
    if outcome is not None and design.estimator != "dr_picov":
        family = choose_family(design.family, sample, request.outcome.text)
    if design.policy == "correlated" or design.estimator == "dr_picov":
        method = f"estimator={design.estimator!r}"
        sample.require_moderate_clusters("the correlated policy" if outcome is None else method)
    matrix = None if outcome is None else build_outcome_matrix(outcome, study, sample, order)
    if matrix is not None and family != "gaussian" and not matrix.separable:
        sample.require_moderate_clusters(f"a {family} model in which a covariate meets the count")
    assignment, kinds = None, dict[str, str]()
    if propensity is not None:
        assignment, kinds = _modelled(study, design, propensity, order)
    elif design.probability is not None:
        chance = _known(study, design.probability)[order]
        assignment = Assignment([], np.zeros((0, len(order))), sample.treated, chance)
    if design.variance == "small_sample":
        widths = [len(model.names) for model in (assignment, matrix) if model]
        require_moderate_jackknife(len(sample.clusters), max(widths, default=0))
    covariates = None
    if learning or (propensity is not request.covariates and request.covariates.atoms):
        # If only balance() would use them, a fault in them is no reason to refuse the fit.
        with contextlib.suppress(*() if learning else (ClusterfxError,)):
            columns = study.covariates(np.ones(len(order), dtype=bool))
            covariates = replace(columns, values=columns.values[:, order], filled={})
            kinds |= columns.kinds if learning else {}
    inputs = Inputs(sample, assignment, matrix, family, covariates)
    return study, inputs, kinds | (matrix.kinds if matrix else {})


def outcome_formula(request: Request, design: Observational) -> str:
    treatment, covariates = request.formula.treatment, request.formula.covariates
    rest = f" {covariates}" if covariates.startswith("-") else f" + {covariates}"
    default = f"{treatment} * share({treatment}){rest if covariates else ''}"
    return default if design.outcome is None else design.outcome


def _model_terms(request: Request, design: Observational) -> tuple[Terms | None, Terms | None]:
    propensity, outcome, learned = None, None, design._learned_models()
    if design.estimator != "reg" and design.probability is None and "propensity" not in learned:
        given = design.propensity
        propensity = request.covariates if given is None else request.terms(given)
    if design.estimator not in ("ipw", "hajek") and "outcome" not in learned:
        outcome = request.terms(outcome_formula(request, design), exposures=True)
    return propensity, outcome


def _sort(study: Study) -> tuple[Sample, IntArray]:
    study.require_shared_clusters()
    clusters, order, ranked = sort_by_size(study.group.codes, len(study.group))
    outcome = gather(study.outcome, order, np.empty(len(order)))
    lacking = np.isnan(outcome)
    outcome[lacking] = 0.0
    subgroup = study.subgroup
    codes, count = (subgroup.codes.take(order), len(subgroup)) if subgroup else (None, 0)
    labels = study.group.levels[ranked]
    return Sample(
        clusters, labels, study.treated.take(order), outcome, ~lacking, codes, count
    ), order


def _modelled(
    study: Study, design: Observational, terms: Terms, order: IntArray
) -> tuple[Assignment, dict[str, str]]:
    matrix, response = (
        build_matrix(terms, study.request.table, study.rows),
        _response(study, design),
    )
    spare = np.empty(len(order))
    for column in matrix.values:
        column[:] = gather(column, order, spare)
    names, columns, response = matrix.names, matrix.values, response.take(order)
    flags = range(len(names) - matrix.indicators, len(names))
    if lopsided := [i for i in flags if np.ptp(response[columns[i] == 1] * 1) == 0]:
        study.notes.add(
            Kind.SUPPORT,
            f"The propensity model leaves out {listing(names[i] for i in lopsided)}, as the few "
            "people with that gap all have one treatment. Their filled-in values stay.",
        )
        names, columns = np.delete(names, lopsided).tolist(), np.delete(columns, lopsided, axis=0)
    return Assignment(names, columns, response), matrix.kinds


def _response(study: Study, design: Observational) -> BoolArray:
    name = design.participation
    if name is None:
        return study.treated
    values = study.request.table.values(name, study.rows)
    if values.nunique() == 1:
        raise ClusterfxError(
            f"participation={name!r} has only one value. If everyone took part, the chance of "
            f"treatment is known: use probability={design.randomization:g} instead."
        )
    took_part = read_binary(values, name, name, study.request.table, "participation")
    if (wrong := study.treated & ~took_part).any():
        raise ClusterfxError(
            f"Only participants can be treated, but a treated person has participation={name!r} "
            f"equal to {cite(values, wrong, study.rows)}."
        )
    if design.randomization == 1 and (wrong := took_part & ~study.treated).any():
        raise ClusterfxError(
            f"randomization=1 says that every participant is treated, but an untreated person has "
            f"participation={name!r} equal to {cite(values, wrong, study.rows)}."
        )
    return took_part


def _known(study: Study, probability: float | str) -> FloatArray:
    if not isinstance(probability, str):
        return np.full(len(study.treated), float(probability))
    chance = study.numbers(probability, "The probability")
    if (wrong := (chance <= 0) | (chance >= 1)).any():
        raise ClusterfxError(
            f"probability={probability!r} must lie strictly between 0 and 1, so that everyone "
            f"could have had either treatment, but holds {cite(chance, wrong, study.rows)}."
        )
    return chance
