"""Whether the clusters' sizes confound the treatment, in a way that no working model allows for."""

import numpy as np
from scipy import special

from clusterfx.designs.observational.confounding import SUGGESTIVE, both_reject, model_columns
from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.inputs.call import as_atom
from clusterfx.inputs.request import Request
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, divide, how_many

_SHAPES = ("log({})", "I({})")  # the terms that are tried, as a formula writes them
_FEWEST_DF = 5
_HALF_WEIGHT = 5  # people, in a cluster whose mean counts half as much as a huge one's


def note_size(study: FittedStudy, request: Request, notes: Notes) -> None:
    if study.design.probability is not None or not (shapes := _confounding_shapes(study)):
        return
    call = request.call
    first, *others = group = [
        as_atom(atom.reads[0]) if atom.is_column_or_category else atom.text
        for atom in request.group
    ]
    keys = f"[{', '.join(group)}]" if others else first
    size = f"{first}.groupby({keys}).transform('size')"
    terms = " + ".join(shape.format(size) for shape in shapes)
    name = ":".join(group).replace("`", "")
    notes.add(
        Kind.ASSUMPTION,
        f"Large and small clusters of {name!r} differ both in treatment and in outcome, "
        "but no working model allows for that, so the estimates are likely confounded. Add the "
        f"cluster's size to the covariates: {call.adding(terms, 'propensity', 'outcome')}.",
        urgent=True,
    )


def _confounding_shapes(study: FittedStudy) -> list[str]:
    """The one of `_SHAPES` that predicts both best, and then the other if it still does.

    The regressions are of the clusters' means, on those of the models' columns.
    """
    sample = study.sample
    sizes = sample.clusters.sizes
    if sizes[0] == sizes[-1]:
        return []
    sums = [sample.clusters.sum(columns) for columns in model_columns(study)]
    covariates = np.vstack([sizes, *sums]) / sizes
    if study.design._learned_models() and _has_size(covariates, sizes):
        return []  # a learner finds the shape for itself
    terms = np.array([np.log(sizes), sizes])
    chosen: list[str] = []
    for _ in _SHAPES:
        of_treatment = _p_values(sample.coverage, covariates, terms, sizes)
        if of_treatment.min() >= SUGGESTIVE:
            break
        of_outcome = _outcome_p_values(study, covariates, terms)
        confounds = both_reject(of_treatment, of_outcome)
        if not confounds.any():
            break
        best = int(np.where(confounds, of_treatment * of_outcome, np.inf).argmin())
        chosen.append(_SHAPES[best])
        covariates = np.vstack([covariates, terms[best]])
    return chosen


def _has_size(covariates: FloatArray, sizes: FloatArray) -> bool:
    """Whether some covariate changes with the sizes, which are sorted, and only with them."""
    same_size = np.diff(sizes) == 0
    changes = np.abs(np.diff(covariates)) > 1e-9 * np.abs(covariates[:, 1:])
    return bool(
        same_size.any() and (changes.any(axis=1) & ~changes[:, same_size].any(axis=1)).any()
    )


def _outcome_p_values(study: FittedStudy, covariates: FloatArray, terms: FloatArray) -> FloatArray:
    sample = study.sample
    clusters = sample.clusters
    share = sample.share()
    exposures = clusters.sum(np.array([sample.treated, share, sample.treated * share]))
    answered = clusters.sum(sample.observed)
    outcome = divide(clusters.sum(study.inputs.outcome), answered)
    return _p_values(outcome, np.vstack([covariates, exposures / clusters.sizes]), terms, answered)


def _p_values(
    y: FloatArray, columns: FloatArray, terms: FloatArray, people: FloatArray
) -> FloatArray:
    """That each of the `terms` adds nothing to the columns: weighted least squares, with HC2."""
    root = np.sqrt(people / (people + _HALF_WEIGHT))
    basis = _basis(columns * root)
    df = how_many(people) - len(basis) - 1.0
    if df < _FEWEST_DF:
        return np.ones(len(terms))
    weighted = np.vstack([y, terms]) * root
    left = weighted - (weighted @ basis.T) @ basis
    residual, added = left[0], left[1:]
    squares = (added**2).sum(axis=1)
    is_new = squares > 1e-12 * (weighted[1:] ** 2).sum(axis=1)
    added = divide(added, np.sqrt(squares * is_new)[:, None])  # of length 1, or else 0
    slope = added @ residual
    leverage = (basis**2).sum(axis=0) + added**2
    scores = added * (residual - slope[:, None] * added)
    error = np.sqrt(divide(scores**2, 1 - leverage).sum(axis=1))
    # Where a few clusters have the telling sizes, the robust error is itself unsure.
    effective = np.clip(divide(3, ((added**2) ** 2).sum(axis=1)), 1, df)
    return 2 * special.stdtr(effective, -divide(np.abs(slope), error))


def _basis(columns: FloatArray) -> FloatArray:
    """Orthonormal rows that span these."""
    columns = divide(columns, np.linalg.norm(columns, axis=1, keepdims=True))
    _, singular, basis = np.linalg.svd(columns, full_matrices=False)
    return basis[singular > 1e-9]
