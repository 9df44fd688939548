"""`dim`: the plain mean of the people who were sampled."""

from clusterfx.designs.cre_pps.estimators.base import ClusterMeans, ClusterValues, SampledEstimator


def difference_in_means(clusters: ClusterMeans) -> ClusterValues:
    """Σ s ȳ / Σ s."""
    return ClusterValues(clusters.mean, clusters.answered)


DIFFERENCE_IN_MEANS = SampledEstimator(
    difference_in_means,
    "difference in the sampled people's means",
    needs_sizes=False,
    weights_by_sample=True,
    ignores_assignment=True,
)
