"""Whether the subgroups or the clusters' sizes confound, in a way that no model allows for."""

import numpy as np
from scipy import special

from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.sample import Sample
from clusterfx.errors import listing
from clusterfx.inputs.call import FitCall, as_atom
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, expit, how_many, totals
from clusterfx.numerics.basis import orthonormalize

SIGNIFICANT = 0.001
SUGGESTIVE = 0.01
_FEW_VALUES = 30
_FEWEST_DF = 5
_HALF_WEIGHT = 5  # people, in a cluster whose mean counts half as much as a huge one's


def both_reject(first: FloatArray | float, second: FloatArray | float) -> BoolArray:
    """A bias is the product of two ties, and a strong one needs little of the other."""
    return (np.maximum(first, second) < SUGGESTIVE) & (np.minimum(first, second) < SIGNIFICANT)


def note_unmodelled_subgroups(
    study: FittedStudy, columns: list[str], call: FitCall, notes: Notes
) -> None:
    """`columns` define the subgroups. A model may name one and still lack their own levels."""
    if not columns or study.design.probability is not None:  # a known propensity needs no model
        return
    named = listing(columns)
    term = " * ".join(f"C({as_atom(name)})" for name in columns)
    advice = f"Add {term} to the covariates"
    if isinstance(study.design.propensity, str) or isinstance(study.design.outcome, str):
        advice += ", and to the formulas that you gave for the models"
    if _predicts_both(study):
        notes.add(
            Kind.ASSUMPTION,
            f"The subgroups of {named} differ both in treatment and in outcome, but no working "
            f"model allows for that, so the estimates are likely confounded. {advice}: "
            f"{call.adding(term, 'propensity', 'outcome')}.",
            urgent=True,
        )
    elif unused := [name for name in columns if name not in study.inputs.modelled]:
        notes.add(
            Kind.ASSUMPTION,
            f"No working model uses {listing(unused)}, which is safe only if the subgroups don't "
            f"differ in both treatment and outcome. {advice} to be sure.",
        )


def note_size(study: FittedStudy, call: FitCall, notes: Notes) -> None:
    if study.design.probability is not None or not _size_predicts_both(study):
        return
    first, *others = group = call.formula.group
    keys = f"[{', '.join(group)}]" if others else first
    term = f"log({first}.groupby({keys}).transform('size'))"
    advised = call.adding(term, "propensity", "outcome")
    notes.add(
        Kind.ASSUMPTION,
        f"Large and small clusters of {':'.join(group)!r} differ both in treatment and in outcome, "
        "but no working model allows for that, so the estimates are likely confounded. Add the "
        f"log of the cluster's size to the covariates: {advised}.",
        urgent=True,
    )


def _size_predicts_both(study: FittedStudy) -> bool:
    """In regressions of the clusters' means, on those of the models' columns and on log size."""
    sample = study.sample
    sizes = sample.clusters.sizes
    if sizes[0] == sizes[-1]:
        return False
    log_size = np.log(sizes)
    sums = [sample.clusters.sum(columns) for columns in _model_columns(study)]
    covariates = np.vstack([sizes, *sums]) / sizes
    if study.design._learned_models() and _is_among(log_size, covariates):
        return False  # a learner finds the shape for itself
    of_treatment = _added_p_value(sample.coverage, covariates, log_size, sizes)
    if of_treatment >= SUGGESTIVE:
        return False
    share = sample.share()
    exposures = sample.clusters.sum(np.array([sample.treated, share, sample.treated * share]))
    answered = sample.clusters.sum(sample.observed)
    outcome = divide(sample.clusters.sum(study.inputs.outcome), answered)
    columns = np.vstack([covariates, exposures / sizes])
    return bool(both_reject(of_treatment, _added_p_value(outcome, columns, log_size, answered)))


def _is_among(log_size: FloatArray, covariates: FloatArray) -> bool:
    """Whether some covariate is a function of the size, and not a constant."""
    same_size = np.diff(log_size) == 0
    steps = np.abs(np.diff(covariates)) > 1e-9 * np.abs(covariates[:, 1:])
    return bool((~steps[:, same_size].any(axis=1) & steps.any(axis=1)).any() & same_size.any())


def _added_p_value(
    y: FloatArray, columns: FloatArray, added: FloatArray, people: FloatArray
) -> float:
    """That `added` has no slope, by weighted least squares over the clusters, with HC2's error."""
    root = np.sqrt(people / (people + _HALF_WEIGHT))
    columns = columns * root
    basis = orthonormalize(columns).apply(columns) / np.sqrt(len(y))
    both = np.array([y, added]) * root
    residual, added = both - (both @ basis.T) @ basis
    squares = added @ added
    df = how_many(people) - len(basis) - 1.0
    if df < _FEWEST_DF or squares < 1e-12 * (both[1] @ both[1]):
        return 1.0
    slope = residual @ added / squares
    leverage = (basis**2).sum(axis=0) + added**2 / squares
    variance = divide((added * (residual - slope * added)) ** 2, 1 - leverage).sum() / squares**2
    # Where a few clusters have the telling sizes, the robust error is itself unsure.
    df = min(df, max(squares**2 / (added**4).sum() * 3, 1))
    return float(2 * special.stdtr(df, -divide(abs(slope), np.sqrt(variance))))


def _predicts_both(study: FittedStudy) -> bool:
    sample = study.sample
    treated = sample.treated.astype(float)
    covariates = _covariates(study)
    everyone = np.ones(len(treated), dtype=bool)
    of_treatment = _score_test(sample, treated, covariates, everyone)
    if of_treatment >= SUGGESTIVE:
        return False
    share = sample.share()
    columns = np.vstack([covariates, treated, share, treated * share])
    of_outcome = _score_test(sample, study.inputs.outcome, columns, sample.observed)
    return bool(both_reject(of_treatment, of_outcome))


def _model_columns(study: FittedStudy) -> list[FloatArray]:
    """What each working model knows of people."""
    inputs = study.inputs
    parts = [] if study.weights is None else [study.weights.propensity.data.columns]
    if inputs.matrix is not None:
        parts.append(inputs.matrix.parts)
    elif inputs.covariates is not None and study.design._learned_models():
        parts.append(inputs.covariates.values)
    return parts


def _covariates(study: FittedStudy) -> FloatArray:
    """All that the models know of people, with the fitted propensity for its curvature.

    If that has few values it is left out, as it could then stand in for a dummy that is missing.
    """
    parts = [np.ones((1, len(study.inputs.outcome))), *_model_columns(study)]
    if study.weights is not None:
        fitted = expit(study.weights.propensity.predictor())
        if len(np.unique(fitted[:: len(fitted) // 1000 + 1].round(9))) > _FEW_VALUES:
            parts.append(fitted[None])
    return np.vstack(parts)


def _score_test(sample: Sample, y: FloatArray, columns: FloatArray, used: BoolArray) -> float:
    """The p-value that no subgroup's dummy adds to the least squares fit of y on the columns.

    Cluster i's score for subgroup k is U_ik = Σ_j e_ij d_ijk, where e and d are what the columns
    leave of y and of the dummy. The largest Σ_i U_ik / √(Σ_i U_ik²) gets Bonferroni's bound.
    """
    assert sample.subgroup is not None
    columns = columns * used
    basis = orthonormalize(columns).apply(columns) / np.sqrt(len(y))
    residual = (y - (basis @ y) @ basis) * used
    subgroup = sample.subgroup.astype(int) + 1  # 0 for those in none
    subgroups = len(sample.subgroup_labels) + 1
    clusters = len(sample.clusters)
    sums = totals(subgroup * clusters + sample.clusters.codes, residual, subgroups * clusters)
    fitted = totals(subgroup, basis, subgroups).T @ sample.clusters.sum(basis * residual)
    scores = (sums.reshape(subgroups, clusters) - fitted)[1:]
    error = np.sqrt((scores**2).sum(axis=1))
    # A dummy that the columns already span has scores of rounding alone.
    informative = error > 1e-8 * np.sqrt(residual @ residual)
    largest = np.abs(divide(scores.sum(axis=1), error * informative)).max()
    return float(2 * special.ndtr(-largest) * (subgroups - 1))
