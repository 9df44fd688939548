"""Who is treated in a cluster, given how many are.

Under a logistic model that law is free of the cluster's intercept. So it is the law Q of
independent coins with log odds η + t, given their sum S = s, for any t.
"""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, expit
from clusterfx.numerics.clusters import Batch, Clusters

_NEGLIGIBLE = 40.0  # a log probability


@dataclass(frozen=True)
class GivenCount:
    """With T = Σ A_l x_l, the sum of the columns over the treated."""

    log_vector: FloatArray  # (clusters,): log Q(A as observed | S = s)
    own: FloatArray  # (people,): Q(A_j as observed | S = s)
    surplus: FloatArray  # (columns, people): T observed - E[T | A_j as observed, S = s]


def given_count(
    clusters: Clusters, predictor: FloatArray, treated: BoolArray, columns: FloatArray
) -> GivenCount:
    """In time linear in the people, whatever the clusters' sizes."""
    law = GivenCount(np.empty(len(clusters)), np.empty(len(treated)), np.empty(columns.shape))
    for batch in clusters.similar_batches(6_000):
        real = np.arange(batch.size) < clusters.sizes[batch.clusters, None]
        log_vector, own, surplus = _invert(clusters, batch, real, predictor, treated, columns)
        law.log_vector[batch.clusters] = log_vector
        law.own[batch.rows] = own[real]
        law.surplus[:, batch.rows] = surplus[real].T
    return law


def _invert(
    clusters: Clusters,
    batch: Batch,
    real: BoolArray,
    predictor: FloatArray,
    treated: BoolArray,
    columns: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Q(S = s) is the coefficient of z^s in Π (1 - q + qz): a mean over roots of unity.

    For Q(A_j = a, S = s), person j's factor is replaced by Q(A_j = a) z^a. Arrays are
    (clusters, roots, people), and the padding has q = 0.
    """
    a, x = clusters.pad(batch, treated), clusters.pad(batch, columns)
    count = a.sum(axis=1)
    log_odds = _centred(clusters.pad(batch, predictor), real, count)
    q = expit(log_odds) * real
    coin = np.where(real, expit(log_odds * (2 * a - 1)), 1.0)  # Q(A_j as observed)
    widest = np.maximum(count, real.sum(axis=1) - count).max()
    angles, weights = _roots((q - q * q).sum(axis=1), int(widest))
    z = np.exp(1j * angles)
    factors = q[:, None] * (z - 1)[:, None]
    factors += 1
    transform = factors.prod(axis=2) * weights * np.exp(-1j * np.outer(count, angles))
    inverse = np.reciprocal(factors, out=factors)

    def at_own(by_root: FloatArray, by_person: FloatArray) -> FloatArray:
        """The mean over roots of z^A_j times the transform and these: (clusters, people, k)."""
        untreated = transform[..., None] * by_root
        both = by_person.swapaxes(1, 2) @ np.concatenate([untreated, untreated * z[:, None]], 2)
        return np.where(a[..., None], *np.split(both.real, 2, axis=2)[::-1])

    total = transform.real.sum(axis=1)
    sums = z[:, None] * (inverse @ (q[..., None] * x))  # Σ x_l q_l z / (1 - q_l + q_l z)
    joint = at_own(np.concatenate([np.ones((*transform.shape, 1)), sums], axis=2), inverse)
    others = np.maximum(joint[..., :1], 1e-300)  # Q(the others' count is s - A_j)
    log_vector, own = np.log(coin).sum(axis=1) - np.log(total), coin * others[..., 0]
    if not len(columns):
        return log_vector, own / total[:, None], x
    itself = q[..., None] * at_own(z[:, None], np.square(inverse, out=inverse))
    expected = (joint[..., 1:] - itself * x) / others + a[..., None] * x
    return log_vector, own / total[:, None], a[:, None] @ x - expected


def _centred(log_odds: FloatArray, real: BoolArray, count: FloatArray) -> FloatArray:
    """Shifted until about `count` heads are expected, so that Q(S = s) is not lost in rounding."""
    size = real.sum(axis=1)
    wanted = np.clip(count, 0.5, size - 0.5)
    shift = np.log(wanted / (size - wanted)) - log_odds.sum(axis=1) / size
    for _ in range(100):
        q = expit(log_odds + shift[:, None]) * real
        gap, variance = wanted - q.sum(axis=1), (q - q * q).sum(axis=1)
        if (gap**2 < 0.25 * variance + 1e-6).all():
            break
        shift += np.copysign(np.log1p(np.abs(gap) / (variance + 1e-3)), gap)
    return log_odds + shift[:, None]


def _roots(variance: FloatArray, widest: int) -> tuple[FloatArray, FloatArray]:
    """The angles of K roots of unity, and their weights, with conjugates counted twice.

    K roots confuse s with s ± K, which is impossible for K > `widest` and negligible beyond nine
    standard deviations. K is odd, as a factor can be 0 at z = -1.
    """
    roots = min(widest + 1, int(9 * np.sqrt(variance.max())) + 18) | 1
    angles = 2 * np.pi * np.arange(roots // 2 + 1) / roots
    angles = angles[(variance.min() - 1) * (1 - np.cos(angles)) < _NEGLIGIBLE]
    return angles, np.where(angles > 0, 2, 1) / roots
