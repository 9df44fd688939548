"""`des_raj`: the clusters' totals, less what their sizes predict."""

from clusterfx.designs.cre_pps.estimators.base import ClusterMeans, ClusterValues, SampledEstimator
from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray
from clusterfx.numerics.regression import Cells


def des_raj(clusters: ClusterMeans) -> ClusterValues:
    """The plain mean of (n ȳ - θ (n - n̄)) / n̄."""
    assert clusters.size is not None and clusters.mean_size is not None
    total = clusters.size * clusters.mean
    theta = _slope(clusters, clusters.size, total) if clusters.theta is None else clusters.theta
    values = (total - theta * (clusters.size - clusters.mean_size)) / clusters.mean_size
    return ClusterValues(values, clusters.usable, theta if clusters.theta is None else None)


def _slope(clusters: ClusterMeans, size: FloatArray, total: FloatArray) -> float:
    """Of the totals on the sizes, with an intercept for each stratum and arm."""
    cells = Cells.of(clusters.cell, int(clusters.cell.max()) + 1, clusters.usable)
    centred_size = cells.split(size)[1] * clusters.usable
    centred_total = cells.split(total)[1]
    if not centred_size.any():
        raise ClusterfxError("Sizes don't vary within an arm, so theta= must be given.")
    return float(centred_size @ centred_total / (centred_size @ centred_size))


DES_RAJ = SampledEstimator(des_raj, "Des Raj", uses_totals=True, takes_theta=True)
