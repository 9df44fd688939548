"""Sums over all 0/1 vectors with s ones, for every s, in quadratic rather than exponential time.

A result has one entry for each cluster and each s from 0 to its size, end to end.
"""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.numerics.clusters import Clusters

_NEVER = -1e9  # the log of zero, but safe to subtract from itself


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
    values = values if marker is None else np.vstack([values, marker])
    parts = []
    for batch in clusters.similar_batches(20_000):
        sums = _recurse(
            clusters.pad(batch, logs, _NEVER).T,
            clusters.pad(batch, values).transpose(1, 2, 0),
            marker is not None,
        )
        real = np.arange(batch.size + 1) <= clusters.sizes[batch.clusters, None]
        parts.append([np.moveaxis(part, -1, 0)[real] for part in sums])
    return SymmetricSums(*(np.concatenate(pieces) for pieces in zip(*parts)))


def _recurse(logs: FloatArray, values: FloatArray, marked: bool) -> tuple[FloatArray, ...]:
    """Add one person at a time, to all clusters (the last axis) at once."""
    size, count, groups = values.shape
    log_total = np.full((size + 1, groups), 2 * _NEVER * size)
    log_total[0] = 0.0
    mean = np.zeros((size + 1, count, groups))
    product = np.zeros((size + 1, count * marked, groups))
    for person in range(size):
        fewer, more = slice(0, person + 1), slice(1, person + 2)
        including = log_total[fewer] + logs[person]
        log_total[more] = np.logaddexp(log_total[more], including)
        chance = np.exp(including - log_total[more])[:, None]  # that this person is among the s
        joined = mean[fewer] + values[person]
        if marked:
            own = product[fewer] + values[person, -1] * joined + mean[fewer, -1:] * values[person]
            product[more] += chance * (own - product[more])
        mean[more] += chance * (joined - mean[more])
    return log_total, mean, product
