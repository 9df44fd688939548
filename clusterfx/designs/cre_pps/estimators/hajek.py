"""`hajek`: the ratio estimator."""

from clusterfx.designs.cre_pps.estimators.base import ClusterMeans, ClusterValues, SampledEstimator


def hajek(clusters: ClusterMeans) -> ClusterValues:
    """Σ (n/π) ȳ / Σ (n/π)."""
    return ClusterValues(clusters.mean, clusters.usable * clusters.expansion)


HAJEK = SampledEstimator(hajek, "difference in size-weighted means", ignores_assignment=True)
