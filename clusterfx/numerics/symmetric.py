"""Sums over all 0/1 vectors with s ones, for every s, in quadratic rather than exponential time.

A result has one entry for each cluster and each s from 0 to its size, end to end.
"""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.numerics.clusters import Clusters

_NEVER = -1e9  # the log of zero, but safe to subtract from itself
_BATCH_ROWS = 20_000


@dataclass(frozen=True)
class SymmetricSums:
    """Give a vector `a` the weight exp(a @ logs).

    `log_total` is the log of the elementary symmetric polynomial. `mean` (entries, values) is the
    weighted mean of `values @ a`. With a marker, the marked count `marker @ a` is the last value,
    and `product` holds the mean of its product with each value.
    """

    log_total: FloatArray
    mean: FloatArray
    product: FloatArray


def symmetric_sums(
    clusters: Clusters, logs: FloatArray, values: FloatArray, marker: BoolArray | None = None
) -> SymmetricSums:
    """`logs` and `marker` have shape (people,), and `values` has (values, people)."""
    if marker is not None:
        values = np.vstack([values, marker])
    parts = []
    for batch in clusters.similar_batches(_BATCH_ROWS):
        padded = _add_people(
            clusters.pad(batch, logs, _NEVER).T,
            clusters.pad(batch, values).transpose(1, 2, 0),
            marked=marker is not None,
        )
        possible = np.arange(batch.size + 1) <= clusters.sizes[batch.clusters, None]
        parts.append([np.moveaxis(sums, -1, 0)[possible] for sums in padded])
    log_totals, means, products = zip(*parts)
    return SymmetricSums(
        np.concatenate(log_totals), np.concatenate(means), np.concatenate(products)
    )


def _add_people(
    logs: FloatArray, values: FloatArray, *, marked: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The recursion e_s ← e_s + exp(log_j) e_(s-1), one person j at a time, and the means with it.

    The results' first axis is s. Every array's last axis is the clusters', which go all at once.
    """
    size, width, clusters = values.shape
    log_total = np.full((size + 1, clusters), 2 * _NEVER * size)
    log_total[0] = 0.0
    mean = np.zeros((size + 1, width, clusters))
    product = np.zeros((size + 1, width if marked else 0, clusters))
    for person in range(size):
        fewer = slice(0, person + 1)  # s - 1
        more = slice(1, person + 2)  # s
        log_with = log_total[fewer] + logs[person]
        log_total[more] = np.logaddexp(log_total[more], log_with)
        chance = np.exp(log_with - log_total[more])[:, None]  # that this person is among the s
        mean_with = mean[fewer] + values[person]
        if marked:
            mark = values[person, -1]
            product_with = product[fewer] + mark * mean_with + mean[fewer, -1:] * values[person]
            product[more] += chance * (product_with - product[more])
        mean[more] += chance * (mean_with - mean[more])
    return log_total, mean, product
