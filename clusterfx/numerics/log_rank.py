"""Whether some groups have more events, or more censoring, than their time at risk explains.

Each person's `excess` is their observed less expected count, so a group's total is the log-rank
statistic.
"""

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import (
    FloatArray,
    IntArray,
    divide,
    per_code,
    renumber,
    totals,
    varies_within,
)

_WORKING_CORRELATION = 0.05  # within a cluster; it only sets the clusters' weights


def log_rank_p_value(excess: FloatArray, codes: IntArray, cluster: IntArray | None) -> float:
    """The groups' `codes` are -1 for those in none. Clusters can only make the p-value larger."""
    group, used = renumber(codes.astype(int) + 1, int(codes.max()) + 2)
    groups = len(used)
    if groups < 2:
        return 1.0
    share = totals(group, None, groups) / len(group)
    variance = share * (1 - share) * (excess @ excess)
    observed = totals(group, excess, groups)
    of_people = special.chdtrc(groups - 1, (1 - share) @ divide(observed**2, variance))
    if cluster is None:
        return float(of_people)
    cluster, used = renumber(cluster, int(cluster.max()) + 1)
    clusters = len(used)
    if not varies_within(cluster, group, clusters):
        return max(float(of_people), _between_clusters(excess, group, cluster))
    robust = _robust_variance(excess, group, cluster, share)
    chi_square = (1 - share) @ divide(observed**2, np.maximum(variance, robust))
    return float(special.fdtrc(groups - 1, clusters - 1, chi_square / (groups - 1)))


def _between_clusters(excess: FloatArray, group: IntArray, cluster: IntArray) -> float:
    """For groups of whole clusters: the F test of a weighted analysis of the clusters' means."""
    sizes = np.bincount(cluster)
    means = totals(cluster, excess, len(sizes)) / sizes
    weights = sizes / (1 + (sizes - 1) * _WORKING_CORRELATION)
    group = per_code(cluster, group, len(sizes))
    groups = int(group.max()) + 1
    df_within = len(sizes) - groups
    if df_within < 1:
        return 1.0
    fitted = (totals(group, weights * means, groups) / totals(group, weights, groups))[group]
    between = weights @ (fitted - np.average(means, weights=weights)) ** 2 / (groups - 1)
    within = weights @ (means - fitted) ** 2 / df_within
    return float(special.fdtrc(groups - 1, df_within, divide(between, within, np.inf)))


def _robust_variance(
    excess: FloatArray, group: IntArray, cluster: IntArray, share: FloatArray
) -> FloatArray:
    """Of each group's Σ (member - share) · excess, from the spread of the clusters' parts."""
    groups = len(share)
    clusters = int(cluster.max()) + 1
    pair, used = renumber(cluster * groups + group, clusters * groups)
    pair_cluster, pair_group = np.divmod(used, groups)
    of_members = totals(pair, excess, len(used))
    of_everyone = totals(cluster, excess, clusters)
    squares = totals(pair_group, of_members**2, groups)
    products = totals(pair_group, of_members * of_everyone[pair_cluster], groups)
    uncentred = squares - 2 * share * products + share**2 * (of_everyone @ of_everyone)
    total = totals(pair_group, of_members, groups)
    return divide(clusters * uncentred - total**2, clusters - 1, np.inf)
