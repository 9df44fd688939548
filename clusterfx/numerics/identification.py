"""Slopes that a regression leaves open, and whether an effect depends on them.

Each column of `null` combines the covariates into something that the intercepts absorb. `offsets`
(covariates, cells) are the cells' means about their stratum's, and `norms` the covariates' sizes.
"""

from collections.abc import Sequence

import numpy as np

from clusterfx.errors import ClusterfxError, listing
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.basis import Basis

_ROUNDING = 1e-9  # of numbers that are scaled to about 1


def involved(null: FloatArray, norms: FloatArray) -> BoolArray:
    """The covariates that have a part in these directions."""
    sizes = np.abs(null) * norms[:, None]
    return (sizes > 1e-6 * sizes.max(axis=0, initial=0)).any(axis=1)


def _patterns(null: FloatArray, offsets: FloatArray, norms: FloatArray) -> FloatArray:
    """What each direction adds to each cell (directions, cells), with rounding set to 0."""
    patterns = divide(null.T @ offsets, (norms @ np.abs(null))[:, None])
    return patterns * (np.abs(patterns) > 1e-10)


def moves_effects(
    null: FloatArray, offsets: FloatArray, weight: FloatArray, arms: int, norms: FloatArray
) -> BoolArray:
    """For each direction, whether it shifts one arm of some stratum against another."""
    strata = len(weight) // arms
    patterns = _patterns(null, offsets, norms).reshape(null.shape[1], strata, arms)
    patterns = np.where(weight.reshape(strata, arms) > 0, patterns, np.nan)
    range_over_arms = np.nanmax(patterns, axis=2) - np.nanmin(patterns, axis=2)
    return (range_over_arms > _ROUNDING).any(axis=1)


def spans_any(
    null: FloatArray, offsets: FloatArray, weight: FloatArray, norms: FloatArray, wanted: FloatArray
) -> bool:
    """Whether those directions add up to one of the `wanted` patterns of the cells."""
    occupied = weight > 0
    patterns = _patterns(null, offsets, norms).T[occupied]  # (cells, directions)
    targets = wanted.T[occupied]
    residuals = targets - patterns @ np.linalg.lstsq(patterns, targets, rcond=_ROUNDING)[0]
    is_spanned = np.linalg.norm(residuals, axis=0) < 1e-6 * np.linalg.norm(targets, axis=0)
    return bool(is_spanned.any())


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
    norms = norms[: len(covariance)]
    deviations = np.sqrt(np.diag(covariance))
    varies = deviations > _ROUNDING * norms * np.sqrt(arms)

    # In standard units, the sum to minimise is βᵀ penalty β.
    units = np.where(varies, deviations, np.maximum(norms, 1e-300))
    units = np.tile(units, arms)[:, None]
    deviations = np.where(varies, deviations, 0.0)
    correlation = divide(covariance, np.outer(deviations, deviations))
    penalty = np.kron(np.eye(arms) - 1 / arms, correlation)

    # Move each solution to the least penalty, along the open directions in which that curves.
    null = np.linalg.qr(basis.null * units)[0]
    curvatures, directions = np.linalg.eigh(null.T @ penalty @ null)
    is_settled = curvatures > _ROUNDING
    settled = null @ directions[:, is_settled]
    transform = basis.transform * units
    transform -= settled @ (settled.T @ penalty @ transform / curvatures[is_settled, None])
    still_open = null @ directions[:, ~is_settled]
    return Basis(transform / units, basis.kept, still_open / units)
