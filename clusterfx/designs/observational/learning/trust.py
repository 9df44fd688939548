"""Whether the learners are good enough for the intervals to hold.

With a propensity p and a mean outcome m, a direct effect has a bias of about

    mean of (p - p̂)(m - m̂) / (p̂ (1 - p̂))

which no standard error counts. Two things show parts of it. What the learners have wholly missed
leaves people who are alike with residuals that are alike. What they are still learning shows in how
far both have moved since they had a quarter of the clusters.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, totals
from clusterfx.numerics.regression import Cells

MOST_BIAS = 0.5  # in standard errors, beyond which a 95% interval covers under 92%
NEIGHBOURS = 20
_MANY_ERRORS = 2.2  # of the estimate of the bias
_MOST_COVARIATES = 6  # in which neighbours are sought
_MOST_PEOPLE = 40_000  # whose neighbours are
_WORSE_LOSS = 0.02  # as a share of the linear model's


@dataclass(frozen=True)
class Residuals:
    """Of held-out predictions, for the people with an outcome."""

    cluster: IntArray
    covariates: FloatArray  # (people, columns)
    treated: BoolArray
    propensity: FloatArray
    of_outcome: FloatArray

    @property
    def of_treatment(self) -> FloatArray:
        """(A - p̂) / (p̂ (1 - p̂))."""
        return (self.treated - self.propensity) / (self.propensity * (1 - self.propensity))

    def standard_error(self) -> float:
        """Roughly that of a direct effect."""
        terms = self.of_treatment * self.of_outcome
        return float(np.linalg.norm(np.bincount(self.cluster, terms - terms.mean()))) / len(terms)


def note_bias(residuals: Residuals, still_learning: float, notes: Notes) -> None:
    """`still_learning` is the formula's mean, with the quarter's learners in place of the truth.

    It is erratic where the quarter's learners are poor, so it may add to what was missed, but
    never clears it.
    """
    missed, noise = shared_misfit(residuals)
    error = residuals.standard_error()
    # Even linear models that are right would move, each by the noise of a quarter of the people.
    people, columns = residuals.covariates.shape
    noise_of_both = np.hypot(noise, 4 * error * np.sqrt((columns + 1) / people))
    signs = ((missed, noise), (missed + still_learning, noise_of_both))
    if any(abs(bias) > max(MOST_BIAS * error, _MANY_ERRORS * luck) for bias, luck in signs):
        notes.add(
            Kind.ASSUMPTION,
            "The learners have not fully learned how the covariates bear on the treatment and the "
            "outcome: their errors still go together. So the estimates may be biased by more than "
            "the intervals allow. Add terms that capture the pattern, or give richer learners as "
            "propensity= and outcome=, and see whether the estimates move.",
            urgent=True,
        )


def shared_misfit(residuals: Residuals) -> tuple[float, float]:
    """The mean product of one person's treatment residual and a neighbour's outcome residual.

    Neighbours are near in the covariates and in another cluster, so their noise is independent and
    only the learners' errors are shared (after Liu, Mukherjee and Robins 2020). The second value
    is its standard error, a U-statistic's over the pairs of clusters.
    """
    from scipy.spatial import KDTree

    points = _positions(residuals.covariates, residuals.treated)
    people = np.arange(0, len(points), len(points) // _MOST_PEOPLE + 1)
    _, near = KDTree(points).query(points[people], min(NEIGHBOURS + 1, len(points)), eps=0.5)
    person, neighbour = np.repeat(people, near.size // len(people)), near.ravel()
    apart = residuals.cluster[person] != residuals.cluster[neighbour]
    person, neighbour = person[apart], neighbour[apart]
    terms = residuals.of_treatment[person] * residuals.of_outcome[neighbour] / max(len(person), 1)
    clusters = int(residuals.cluster.max()) + 1
    places = (residuals.cluster[person], residuals.cluster[neighbour])
    by_pair = sparse.csr_array((terms, places), (clusters, clusters))
    either_way = by_pair + by_pair.T
    return float(terms.sum()), float(np.sqrt((either_way.data**2).sum() / 2))


def _positions(covariates: FloatArray, treated: BoolArray) -> FloatArray:
    """Standardized, for the covariates that tell most of the treatment. Jitter breaks the ties."""
    if covariates.shape[1] > _MOST_COVARIATES:
        telling = [_variance_of_means(column, treated) for column in covariates.T]
        covariates = covariates[:, np.argsort(telling, kind="stable")[-_MOST_COVARIATES:]]
    standardized = divide(covariates - covariates.mean(axis=0), covariates.std(axis=0))
    return standardized + np.random.default_rng(0).normal(0, 1e-3, standardized.shape)


def _variance_of_means(column: FloatArray, values: BoolArray) -> float:
    """Of the values' means in the column's tenths."""
    edges = np.quantile(column, np.arange(1, 10) / 10)
    tenth = edges.searchsorted(column, "left") + edges.searchsorted(column, "right")
    return float(Cells.of(tenth, 19).mean(values)[tenth].var())


def note_poor_learner(
    option: str, losses: FloatArray, linear: FloatArray, cluster: IntArray, notes: Notes
) -> None:
    """`losses` are each person's under a user's learner, and `linear` under the linear model."""
    excess = losses - linear
    error = np.linalg.norm(totals(cluster, excess - excess.mean(), int(cluster.max()) + 1))
    if excess.sum() > max(_WORSE_LOSS * linear.sum(), 3 * error):
        notes.add(
            Kind.ASSUMPTION,
            f"On clusters that it hasn't seen, {option} predicts worse than the linear model does "
            f"(its loss is {losses.mean():.4g}, against {linear.mean():.4g}), so the estimates "
            "can't be trusted. Tune it, or leave it out to use the default learner.",
            urgent=True,
        )
