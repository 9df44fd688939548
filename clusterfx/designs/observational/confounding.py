"""Whether the subgroups confound the treatment, in a way that no working model allows for."""

import numpy as np
from scipy import special

from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.sample import Sample
from clusterfx.errors import listing
from clusterfx.inputs.call import FitCall, as_atom
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, expit, totals
from clusterfx.numerics.basis import orthonormalize

SIGNIFICANT = 0.001
SUGGESTIVE = 0.01
_FEW_VALUES = 30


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


def model_columns(study: FittedStudy) -> list[FloatArray]:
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
    parts = [np.ones((1, len(study.inputs.outcome))), *model_columns(study)]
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
