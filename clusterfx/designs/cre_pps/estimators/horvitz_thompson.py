"""`ht`: the unbiased estimator, for either kind of sample."""

from clusterfx.designs.cre_pps.estimators.base import ClusterMeans, ClusterValues, SampledEstimator


def horvitz_thompson(clusters: ClusterMeans) -> ClusterValues:
    """In proportion to size, the mean of ȳ with weights n/π; else the plain mean of n ȳ / n̄."""
    if clusters.proportional:
        return ClusterValues(clusters.mean, clusters.usable * clusters.expansion)
    assert clusters.size is not None and clusters.mean_size is not None
    return ClusterValues(clusters.size * clusters.mean / clusters.mean_size, clusters.usable)


HORVITZ_THOMPSON = SampledEstimator(
    horvitz_thompson,
    "Horvitz-Thompson",
    for_pps=True,
    uses_totals=True,
    normalized=False,
    ignores_assignment=True,
)
