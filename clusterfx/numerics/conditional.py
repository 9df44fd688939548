"""Who is treated in a cluster, given how many are.

Under a logistic model that law is free of the cluster's intercept. So it is the law Q of
independent coins B_j with log odds η_j + t, given that their sum S is the observed s, for any t.

Let coin j fall as the observed A_j did with chance c_j, and let σ_j be 1 for the untreated and -1
for the treated. Then B_j - A_j is 0 or σ_j, and has the generating function

    g_j(z) = c_j + (1 - c_j) z^σ_j

Q(S = s) is the constant term of G = Π g_j, which is G's mean over the roots of unity.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from clusterfx.numerics.arrays import BoolArray, FloatArray, expit
from clusterfx.numerics.clusters import Clusters

ComplexArray = NDArray[np.complex128]

_NEGLIGIBLE = 40.0  # minus a log probability
_BATCH_ROWS = 6_000
_MOST_STEPS = 100


@dataclass(frozen=True)
class GivenCount:
    """With T = Σ A_l x_l, the sum of the columns over the treated."""

    log_vector: FloatArray  # (clusters,): log Q(A as observed | S = s)
    own_treatment: FloatArray  # (people,): Q(A_j as observed | S = s)
    excess: FloatArray  # (columns, people): T observed - E[T | A_j as observed, S = s]


def given_count(
    clusters: Clusters, predictor: FloatArray, treated: BoolArray, columns: FloatArray
) -> GivenCount:
    """In time linear in the people, whatever the clusters' sizes."""
    law = GivenCount(np.empty(len(clusters)), np.empty(len(treated)), np.zeros(columns.shape))
    varying = np.flatnonzero(np.ptp(columns, axis=1))  # an intercept's T is s, and has no excess
    for batch in clusters.similar_batches(_BATCH_ROWS):
        # A batch is (people, clusters), so that sums and products over people are long and quick.
        sizes = clusters.sizes[batch.clusters]
        place = np.arange(batch.size)[:, None]
        is_person = place < sizes
        rows = clusters.starts[batch.clusters] + np.minimum(place, sizes - 1)
        x = columns.take(rows, axis=1)[varying]
        padded = _padded_law(predictor[rows], treated[rows], x, is_person)
        cluster = clusters.codes[batch.rows]
        position = np.arange(batch.rows.start, batch.rows.stop) - clusters.starts[cluster]
        people = position * len(sizes) + (cluster - batch.clusters.start)
        law.log_vector[batch.clusters] = padded.log_vector
        law.own_treatment[batch.rows] = padded.own_treatment.take(people)
        law.excess[varying, batch.rows] = padded.excess.reshape(-1, rows.size).take(people, axis=1)
    return law


def _padded_law(
    log_odds: FloatArray, treated: BoolArray, columns: FloatArray, is_person: BoolArray
) -> GivenCount:
    """With ⟨·⟩ for the mean over the roots, the others' count is as observed with chance ⟨G / g_j⟩.

    The padding has c = 1 and σ = 0, so its g is 1.
    """
    sign = (1.0 - 2.0 * treated) * is_person
    treated_count = (treated & is_person).sum(axis=0)
    log_odds = _centred(log_odds, is_person, treated_count)
    as_observed = np.where(is_person, expit(-sign * log_odds), 1.0)
    flipped = 1 - as_observed
    widest = np.maximum(treated_count, is_person.sum(axis=0) - treated_count).max()
    roots, weights = _roots((as_observed * flipped).sum(axis=0), int(widest))

    # One real matrix product gives every g_j at every root: (people, clusters, roots).
    coefficients = np.stack([as_observed, flipped, sign * flipped], axis=-1)
    powers = np.array([np.ones_like(roots), roots.real, 1j * roots.imag])
    factors = (coefficients.reshape(-1, 3) @ _as_real(powers)).view(complex)
    factors = factors.reshape(*sign.shape, len(roots))
    product = factors.prod(axis=0) * weights  # G, weighted so that a sum over roots is ⟨·⟩
    inverse = np.reciprocal(factors, out=factors)

    total = product.real.sum(axis=1)
    others = np.maximum(_sums_over_roots(product[:, None], inverse)[0], 1e-300)
    excess = columns
    if len(columns):
        excess = _excess(sign * columns, as_observed, product, inverse, others)
    log_vector = np.log(as_observed).sum(axis=0) - np.log(total)
    return GivenCount(log_vector, as_observed * others / total, excess)


def _excess(
    signed: FloatArray,
    as_observed: FloatArray,
    product: ComplexArray,
    inverse: ComplexArray,
    others: FloatArray,
) -> FloatArray:
    """T observed - T = -Σ_l σ_l x_l 1(coin l flips). `signed` holds σ x; `inverse` is overwritten.

    Given that coin j falls as observed and S = s, another coin l does too with chance
    c_l ⟨G / (g_j g_l)⟩ / ⟨G / g_j⟩. The sum over l is taken over all, and j's term removed.
    """
    weighted = signed * as_observed
    by_root = np.ascontiguousarray(weighted.transpose(2, 0, 1)) @ _as_real(inverse).swapaxes(0, 1)
    over_all = _sums_over_roots(product[:, None] * by_root.view(complex), inverse)
    of_itself = weighted * _sums_over_roots(product[:, None], np.square(inverse, out=inverse))
    if_all_flip = signed.sum(axis=1, keepdims=True) - signed
    return (over_all - of_itself) / others - if_all_flip


def _sums_over_roots(by_cluster: ComplexArray, by_person: ComplexArray) -> FloatArray:
    """The real part of the products' sums, from (clusters, k, roots) and (people, clusters, roots).

    The result is (k, people, clusters).
    """
    sums = _as_real(by_cluster.conj()) @ _as_real(by_person).transpose(1, 2, 0)
    return sums.transpose(1, 2, 0)


def _as_real(values: ComplexArray) -> FloatArray:
    """The same memory, with the real and imaginary parts side by side on the last axis."""
    return values.view(float)


def _centred(log_odds: FloatArray, is_person: BoolArray, count: FloatArray) -> FloatArray:
    """Shifted until about `count` heads are expected, so that Q(S = s) is not lost in rounding."""
    size = is_person.sum(axis=0)
    wanted = np.clip(count, 0.5, size - 0.5)
    shift = np.log(wanted / (size - wanted)) - (log_odds * is_person).sum(axis=0) / size
    for _ in range(_MOST_STEPS):
        heads = expit(log_odds + shift) * is_person
        gap = wanted - heads.sum(axis=0)
        variance = (heads - heads * heads).sum(axis=0)
        if (gap**2 < 0.25 * variance + 1e-6).all():
            break
        shift += np.copysign(np.log1p(np.abs(gap) / (variance + 1e-3)), gap)  # Newton's, damped
    return log_odds + shift


def _roots(variance: FloatArray, widest: int) -> tuple[ComplexArray, FloatArray]:
    """K roots of unity and their weights, with conjugates counted twice and left out.

    K roots confuse s with s ± K, which is impossible for K > `widest` and negligible beyond nine
    standard deviations. K is odd, as a factor can be 0 at z = -1. Roots where G is negligible go.
    """
    count = min(widest + 1, int(9 * np.sqrt(variance.max())) + 18) | 1
    angles = 2 * np.pi * np.arange(count // 2 + 1) / count
    angles = angles[(variance.min() - 1) * (1 - np.cos(angles)) < _NEGLIGIBLE]
    return np.exp(1j * angles), np.where(angles > 0, 2, 1) / count
