"""The variance of a ratio of means, where the residuals come from a common effect.

Such residuals assume that the arms differ by the same amount in every block. A constant ratio
doesn't, and would leave its own trace in them. To first order a log ratio is s₁ μ₁ - s₀ μ₀, for the
link's slopes s. That is the plain difference for the outcome s · y, in which each row takes its own
arm's slope. So that outcome is fitted, and the ratio gets the variance of its difference.
"""

import numpy as np
from scipy import sparse

from clusterfx.blocks.estimate import Rescaling
from clusterfx.numerics.arrays import FloatArray, divide


def ratio_variances(
    rescaling: Rescaling, gradients: FloatArray, weights: sparse.csr_array
) -> FloatArray:
    """Row r is Σ_k Σ_t weights[r, k] · gradients[r, t] · μ_k(t), over subgroups k and arms t.

    Rows that weight the same subgroup must have the same slope for an arm that both involve.
    """
    in_row = (weights != 0).astype(float)
    involves = in_row.T @ (gradients != 0)
    slopes = divide(in_row.T @ np.abs(gradients), involves)  # (subgroups, arms)
    # Only each subgroup's relative slopes, so that all can still share the covariates' slopes.
    typical = divide(slopes.sum(axis=1), np.count_nonzero(slopes, axis=1), 1.0)
    relative = np.where(slopes > 0, slopes / typical[:, None], 1.0)
    arms = np.arange(gradients.shape[1])
    entries = weights.tocoo()
    values = (entries.data * typical[entries.col])[:, None] * np.sign(gradients)[entries.row]
    means = entries.col[:, None] * len(arms) + arms
    places = (np.repeat(entries.row, len(arms)), means.ravel())
    differences = sparse.csr_array((values.ravel(), places), (len(gradients), slopes.size))
    differences.eliminate_zeros()
    return rescaling.fit(relative).variances(differences)
