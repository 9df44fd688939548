"""How a fitted model's parameters move when one cluster is left out, by one Newton step."""

import numpy as np

from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, divide, renumber
from clusterfx.numerics.clusters import sort_by_size

LONGEST_STEP = 3.0
"""A longer move of a nonlinear model's predictor (its root mean square) is cut to this."""

_SINGULAR = 1e-8  # an eigenvalue of I - H_i that counts as 0
_SAFE_LEVERAGE = 0.5  # up to this trace of H_i, I - H_i is safe to invert
_BATCH_ROWS = 16_000
_BATCH_VALUES = 1 << 19


def inverse_root(information: FloatArray) -> FloatArray:
    """W with W Wᵀ the pseudo-inverse of the information."""
    values, vectors = np.linalg.eigh(information)
    kept = values > 1e-15 * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept])


def cluster_information(
    columns: FloatArray, weights: FloatArray, codes: IntArray, count: int
) -> FloatArray:
    """Σ w x xᵀ within each cluster: (clusters, columns, columns)."""
    dense, used = renumber(codes, count)
    layout, order, ranked = sort_by_size(dense, len(used))
    information = np.zeros((count, len(columns), len(columns)))
    scaled = columns.take(order, axis=1)
    scaled *= np.sqrt(weights[order])
    for batch in layout.similar_batches(_BATCH_ROWS):
        x = layout.pad_columns(batch, scaled).swapaxes(0, 1)  # (clusters, columns, people)
        information[used[ranked[batch.clusters]]] = x @ x.swapaxes(1, 2)
    return information


def deletion_steps(
    scores: FloatArray, information: FloatArray, longest: float = np.inf
) -> FloatArray:
    """d_i = (J - J_i)⁻¹ ψ_i, for scores ψ (clusters, parameters) and information J_i.

    A direction that only cluster i informs, such as a level that no other has, doesn't move: the
    other clusters' predictions don't depend on it. One that it all but alone informs moves by
    `longest` at most.
    """
    # In coordinates where J is the identity, J_i is the leverage H_i, and d_i = (I - H_i)⁻¹ ψ_i.
    root = inverse_root(information.sum(axis=0))
    steps = np.empty(scores.shape)
    for part in chunks(len(scores), root.size, _BATCH_VALUES):
        half = np.tensordot(information[part], root, 1)
        leverage = np.tensordot(half, root, (1, 0))
        score = scores[part] @ root
        remaining = np.eye(root.shape[1]) - leverage
        high = np.trace(leverage, axis1=1, axis2=2) > _SAFE_LEVERAGE
        low = ~high if high.any() else slice(None)  # which copies nothing
        step = np.empty(score.shape)
        step[low] = np.linalg.solve(remaining[low], score[low, :, None])[..., 0]
        step[high] = _bounded_steps(remaining[high], score[high], root, longest)
        steps[part] = step @ root.T
    return steps


def _bounded_steps(
    remaining: FloatArray, scores: FloatArray, root: FloatArray, longest: float
) -> FloatArray:
    """(I - H_i)⁻¹ ψ_i by eigenvectors: 0 along a singular one, and cut to `longest` along any."""
    values, vectors = np.linalg.eigh(remaining)
    values = np.where(values > _SINGULAR, values, 0.0)
    lengths = divide((scores[:, None] @ vectors)[:, 0], values)
    limit = longest / np.linalg.norm(root @ vectors, axis=1)
    return (vectors @ np.clip(lengths, -limit, limit)[..., None])[..., 0]


def mixed_deletion_steps(scores: FloatArray, information: FloatArray, sigma: float) -> FloatArray:
    """`deletion_steps` for a model whose last parameter is a random intercept's sigma.

    The likelihood is even in sigma, so near 0 it is flat and J - J_i can have either sign. Where
    the plain step would move sigma by half of itself, it is taken in sigma² instead, in which the
    likelihood is regular, and stops at 0. It is returned as the change in sigma² over 2 sigma,
    which a derivative in sigma carries correctly.
    """
    sigma_row = information[:, -1].sum(axis=0) - information[:, -1]  # of J - J_i
    cross = sigma_row[:, :-1]

    # The coefficients' step at a fixed sigma, and how they follow a step in sigma.
    at_fixed_sigma = deletion_steps(scores[:, :-1], information[:, :-1, :-1], LONGEST_STEP)
    per_sigma = deletion_steps(cross, information[:, :-1, :-1], LONGEST_STEP)

    # Sigma's score and information with the coefficients profiled out (a Schur complement).
    score = scores[:, -1] - np.einsum("ij,ij->i", cross, at_fixed_sigma)
    curvature = sigma_row[:, -1] - np.einsum("ij,ij->i", cross, per_sigma)
    plain_step = divide(score, curvature)

    # The same in sigma², kept to at least a quarter of all the clusters' information.
    full_curvature = abs(1 / np.linalg.inv(information.sum(axis=0))[-1, -1])
    square_curvature = np.maximum(curvature - scores[:, -1] / sigma, full_curvature / 4)
    square_step = np.minimum(score / square_curvature, sigma / 2)

    is_short = np.abs(score) < curvature * sigma / 2
    step = np.where(is_short, plain_step, square_step)
    return np.column_stack([at_fixed_sigma - per_sigma * step[:, None], step])
