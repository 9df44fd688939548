"""What unequal sizes do to a fit, beyond the usual formulas. These only decide what is said.

The sizes are taken to have a gamma distribution, with more small clusters than a log-normal one.
Their shares of a block then have Dirichlet's distribution, whose moments give these factors. The
`spread` is the square of the sizes' coefficient of variation.
"""

import numpy as np

from clusterfx.numerics.arrays import FloatArray
from clusterfx.sizing.plans import OutcomeKind, Plans

_LEAST = 0.3  # for 1 - spread, since no cluster is as small as a gamma distribution's can be


def spread_kept(plans: Plans) -> FloatArray:
    """After attrition, which takes more from some clusters than from others."""
    return plans.cv**2 + _chance_of_loss(plans) / plans.size_kept


def _chance_of_loss(plans: Plans) -> FloatArray:
    """Each person's. Person-time comes in no set portions, and is taken to be lost evenly."""
    return plans.attrition * (plans.one_by_one or plans.outcome is not OutcomeKind.RATE)


def between_factor(
    spread: FloatArray, in_arm: FloatArray, in_block: FloatArray, in_all: FloatArray
) -> FloatArray:
    """For τ, with so many clusters in a block's arm. In one large block it is 1 + cv²."""
    in_mean = (1 + spread) / (1 + spread / in_arm)
    return in_mean * (1 + spread / in_block) / (1 + spread / in_all)


def within_factor(
    spread: FloatArray, in_arm: FloatArray, in_block: FloatArray, in_all: FloatArray
) -> FloatArray:
    """For σ / n. It is large in small blocks, where a small cluster stands for large ones."""
    arm, block, trial = (np.maximum(1 - spread / m, _LEAST) for m in (in_arm, in_block, in_all))
    return block / (arm * trial)


def within_factor_if_alone(plans: Plans, in_block: FloatArray) -> FloatArray:
    """The same for a cluster that is alone in its block's arm, from the `sizes` that were given.

    For its size n, and the total R of the block's others, that is n̄ E[(n + R)² / n] / E[n + R]².
    """
    others = in_block - 1
    inverse = inverse_as_fitted(plans, 1 / plans.harmonic_size) * plans.size_kept  # n̄ E[1 / n]
    return (1 + 2 * others + (others**2 + others * plans.cv**2) * inverse) / in_block**2


def share_of_df(spread: FloatArray, in_block: FloatArray, in_all: FloatArray) -> FloatArray:
    """(E w²)² / E w⁴: what is left of the df, when the variance's terms have the weights w².

    In a pair w is the pair's size. A few clusters seldom include the largest, and so lose less:
    the exponent that allows for that is a rule of thumb.
    """
    spread = np.where(in_block[0] == 2, spread / 2, spread)
    in_large_trial = (1 + spread) / ((1 + 2 * spread) * (1 + 3 * spread))
    return in_large_trial ** (in_all / (in_all + 6))


def inverse_as_fitted(plans: Plans, inverse: FloatArray) -> FloatArray:
    """The mean of 1 / (a cluster's people in a mean), from the usual formula's value of it."""
    if plans.sizes is None:
        inverse = inverse / ((1 + plans.cv**2) * np.maximum(1 - plans.cv**2, _LEAST))
    # Of k people, a random number is kept. One alone is kept or lost whole, at no further cost.
    per_assigned = np.minimum(inverse * (1 - plans.attrition), 1)
    return inverse * (1 + _chance_of_loss(plans) * inverse * (1 - per_assigned**2))
