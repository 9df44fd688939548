"""Slopes that a regression leaves open, and whether an effect depends on them.

Each column of `null` combines the covariates into something that the intercepts absorb. `offsets`
(covariates, cells) are the cells' means about their stratum's, and `norms` the covariates' sizes.
"""

from collections.abc import Sequence

import numpy as np

from clusterfx.errors import ClusterfxError, listing
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.basis import Basis


def involved(null: FloatArray, norms: FloatArray) -> BoolArray:
    """The covariates that have a part in these directions."""
    sizes = np.abs(null) * norms[:, None]
    return (sizes > 1e-6 * sizes.max(axis=0, initial=0)).any(axis=1)


def _patterns(null: FloatArray, offsets: FloatArray, norms: FloatArray) -> FloatArray:
    """What each direction adds to each cell, with rounding set to 0."""
    patterns = divide(null.T @ offsets, (norms @ np.abs(null))[:, None])
    return patterns * (np.abs(patterns) > 1e-10)


def moves_effects(
    null: FloatArray, offsets: FloatArray, weight: FloatArray, arms: int, norms: FloatArray
) -> BoolArray:
    """For each direction, whether it shifts one arm of some stratum against another."""
    patterns = _patterns(null, offsets, norms).reshape(null.shape[1], len(weight) // arms, arms)
    patterns = np.where(weight.reshape(-1, arms) > 0, patterns, np.nan)
    return (np.nanmax(patterns, axis=2) - np.nanmin(patterns, axis=2) > 1e-9).any(axis=1)


def spans_any(
    null: FloatArray, offsets: FloatArray, weight: FloatArray, norms: FloatArray, wanted: FloatArray
) -> bool:
    """Whether those directions add up to one of the `wanted` patterns of the cells."""
    patterns, wanted = _patterns(null, offsets, norms).T[weight > 0], wanted.T[weight > 0]
    rest = wanted - patterns @ np.linalg.lstsq(patterns, wanted, rcond=1e-9)[0]
    return bool((np.linalg.norm(rest, axis=0) < 1e-6 * np.linalg.norm(wanted, axis=0)).any())


def absorbed(names: Sequence[str], culprits: BoolArray) -> ClusterfxError:
    return ClusterfxError(
        f"The covariates absorb the treatment: it is a combination of "
        f"{listing(np.array(names)[culprits], 4)}, so its effect can't be told from theirs. Remove "
        "them. Groups that were randomized whole are clusters, not covariates: name them with "
        "cluster= in a blocked trial, and after the bar in the other designs."
    )


def share_open_slopes(basis: Basis, covariance: FloatArray, norms: FloatArray) -> Basis:
    """For covariates that come once for each arm: the solution whose arms' slopes differ least.

    It minimises Σ_t (β_t - β̄)ᵀ Σ (β_t - β̄), for Σ the covariates' covariance, and so is free of
    how they are coded. Directions that this doesn't settle stay in `null`.
    """
    arms = len(basis.kept) // len(covariance)
    spread = np.sqrt(np.diag(covariance))
    varies = spread > 1e-9 * norms[: len(spread)] * np.sqrt(arms)
    units = np.tile(np.where(varies, spread, np.maximum(norms[: len(spread)], 1e-300)), arms)[
        :, None
    ]
    correlation = divide(covariance, np.outer(spread * varies, spread * varies))
    penalty = np.kron(np.eye(arms) - 1 / arms, correlation)
    null = np.linalg.qr(basis.null * units)[0]
    values, vectors = np.linalg.eigh(null.T @ penalty @ null)
    settled, transform = null @ vectors[:, values > 1e-9], basis.transform * units
    transform -= settled @ (settled.T @ penalty @ transform / values[values > 1e-9, None])
    return Basis(transform / units, basis.kept, null @ vectors[:, values <= 1e-9] / units)
