"""Covariate adjustment for the designs that compare clusters' means: `two_stage` and `cre_pps`."""

from dataclasses import dataclass

import numpy as np

from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, how_many, totals
from clusterfx.numerics.basis import note_collinear
from clusterfx.numerics.identification import absorbed, involved, spans_any
from clusterfx.numerics.regression import (
    Cells,
    least_squares,
    root_mean_squares,
    shares_between_clusters,
)

_MOST_WITHIN = 0.1  # the share of a cluster-level covariate's variance that may be within clusters


@dataclass(frozen=True)
class CovariateFit:
    predicted: FloatArray  # x β̂ for each person, up to a constant
    kept: BoolArray  # the covariates that have a slope
    cluster_level: int  # the rank of their space that is constant within clusters, or nearly so


def fit_covariates(
    outcome: FloatArray,
    covariates: Matrix,
    cells: Cells,
    cluster: IntArray,
    randomized: FloatArray,
    cell_stratum: IntArray,
    *,
    whole_clusters: bool,
) -> CovariateFit:
    """Weighted least squares on the covariates and an intercept for each of the `cells`.

    `randomized` (dummies, cells) marks each thing that was randomized within a stratum. Covariates
    that span one of those are refused, unless a single column merely repeats it. `whole_clusters`
    says that no cluster lies in two cells.
    """
    columns = covariates.values
    norms = root_mean_squares(columns)
    centred = cells.centre(columns)
    slopes, basis = least_squares(centred, norms, cells.split(outcome)[1], cells.weights)
    of_several = [involved(direction[:, None], norms).sum() > 1 for direction in basis.null.T]
    ambiguous = basis.null[:, of_several]
    if ambiguous.size:
        strata = Cells.of(cell_stratum, cell_stratum.max() + 1, cells.total)
        imbalance = strata.centre(np.array([cells.mean(column) for column in columns]))
        if spans_any(ambiguous, imbalance, cells.total, norms, strata.centre(randomized)):
            raise absorbed(covariates.names, involved(ambiguous, norms))
    absorbing = cells if whole_clusters else None
    cluster_level = _cluster_level_rank(covariates, basis.kept, cluster, absorbing)
    # About the first person, so that the covariates' levels cost no digits.
    return CovariateFit(slopes @ (columns - columns[:, :1]), basis.kept, cluster_level)


def _cluster_level_rank(
    covariates: Matrix, kept: BoolArray, cluster: IntArray, absorbing: Cells | None
) -> int:
    """Columns can span a cluster's trait though none is one: x and peers(x) give its mean of x.

    Gaps that were filled in don't count against a column. What lies between the `absorbing` cells
    is their intercepts', and costs nothing more.
    """
    clusters = Cells.of(cluster, int(cluster.max()) + 1)
    columns = covariates.values
    if covariates.filled or not kept.all():
        columns = columns.copy()
        for j, filled in covariates.filled.items():
            if _is_cluster_level(columns[j, ~filled], cluster[~filled]):
                columns[j] = clusters.mean(columns[j])[cluster]
        columns = columns[kept]
    if absorbing is not None and len(absorbing.total) > 2:
        columns = absorbing.centre(columns)
    shares = shares_between_clusters(
        columns, totals(cluster, columns, len(clusters.total)), clusters.total
    )
    return how_many(shares >= 1 - _MOST_WITHIN)


def _is_cluster_level(column: FloatArray, cluster: IntArray) -> bool:
    _, within = Cells.of(cluster, int(cluster.max()) + 1).split(column)
    return bool(within @ within <= _MOST_WITHIN * len(column) * column.var())


def cluster_level_inflation(df: int, covariates: int) -> float:
    """ν(ν - 1) / ((ν - V)(ν - V - 1)): what V cluster-level slopes cost a comparison with ν df.

    It is NaN if they are too many.
    """
    if covariates == 0:
        return 1.0
    left = df - covariates
    return df * (df - 1) / (left * (left - 1)) if left > 1 else np.nan


def note_adjustment(names: list[str], fit: CovariateFit, notes: Notes) -> None:
    note_collinear("the adjustment", names, fit.kept, notes)
    notes.add(
        Kind.ASSUMPTION,
        "Adjusted for covariates, the estimates are consistent, not exactly unbiased.",
    )


def note_too_many_covariates(inflation: float, about: About, notes: Notes) -> None:
    if np.isnan(inflation):
        notes.add(
            Kind.SUPPORT,
            "There are too many cluster-level covariates for this few clusters, so comparisons "
            "between clusters have no standard error. Remove some.",
            urgent=True,
            about=about,
        )
