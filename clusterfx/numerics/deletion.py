"""How a fitted model's parameters move when one cluster is left out, by one Newton step."""

import numpy as np

from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, divide, renumber
from clusterfx.numerics.clusters import sort_by_size

LONGEST_STEP = 3.0
"""A longer move of a nonlinear model's predictor (its root mean square) is cut to this."""

_SINGULAR = 1e-8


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
    for batch in layout.similar_batches(16_000):
        x = layout.pad(batch, scaled)
        information[used[ranked[batch.clusters]]] = x.swapaxes(1, 2) @ x
    return information


def deletion_steps(
    scores: FloatArray, information: FloatArray, longest: float = np.inf
) -> FloatArray:
    """d_i = (J - J_i)⁻¹ ψ_i, for scores ψ (clusters, parameters) and information J_i.

    A direction that only cluster i informs, such as a level that no other has, doesn't move: the
    other clusters' predictions don't depend on it. One that it all but alone informs moves by
    `longest` at most.
    """
    root, steps = inverse_root(information.sum(axis=0)), np.empty(scores.shape)
    for part in chunks(len(scores), root.size, 1 << 19):
        leverage, score = root.T @ information[part] @ root, scores[part] @ root
        high = np.trace(leverage, axis1=1, axis2=2) > 0.5
        rest, step = np.eye(root.shape[1]) - leverage, np.empty(score.shape)
        step[~high] = np.linalg.solve(rest[~high], score[~high, :, None])[..., 0]
        values, vectors = np.linalg.eigh(rest[high])
        lengths = divide((score[high, None] @ vectors)[:, 0], values * (values > _SINGULAR))
        limit = longest / np.linalg.norm(root @ vectors, axis=1)
        step[high] = (vectors @ np.clip(lengths, -limit, limit)[..., None])[..., 0]
        steps[part] = step @ root.T
    return steps


def mixed_deletion_steps(scores: FloatArray, information: FloatArray, sigma: float) -> FloatArray:
    """`deletion_steps` for a model whose last parameter is a random intercept's sigma.

    The likelihood is even in sigma, so near 0 it is flat and J - J_i can have either sign. Where
    the plain step would move sigma by half of itself, it is taken in sigma² instead, in which the
    likelihood is regular, and stops at 0. It is returned as the change in sigma² over 2 sigma,
    which a derivative in sigma carries correctly.
    """
    rest = information[:, -1].sum(axis=0) - information[:, -1]  # sigma's row of J - J_i
    fixed = information[:, :-1, :-1]
    alone = deletion_steps(scores[:, :-1], fixed, LONGEST_STEP)
    follow = deletion_steps(rest[:, :-1], fixed, LONGEST_STEP)
    score = scores[:, -1] - np.einsum("ij,ij->i", rest[:, :-1], alone)
    curvature = rest[:, -1] - np.einsum("ij,ij->i", rest[:, :-1], follow)
    whole = abs(1 / np.linalg.inv(information.sum(axis=0))[-1, -1])
    in_square = np.maximum(curvature - scores[:, -1] / sigma, whole / 4)
    plain = np.abs(score) < curvature * sigma / 2
    step = np.where(plain, divide(score, curvature), np.minimum(score / in_square, sigma / 2))
    return np.column_stack([alone - follow * step[:, None], step])
