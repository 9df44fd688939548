"""The variance and df of a weighted mean of clusters, where a few have much of the weight."""

from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import FloatArray, divide

LEAST_COVERAGE = 0.92  # that is foreseen for the plain interval, or the corrected one is used


class Correction(NamedTuple):
    """The plain variance is multiplied by `factor`, and has at most `df` degrees of freedom."""

    factor: FloatArray
    df: FloatArray


def correction(h: FloatArray, clusters: FloatArray) -> Correction:
    """For K `clusters` with the shares h of the weight, which are on the last axis.

    The plain variance is K/(K - 1) Σ h_j² (ȳ_j - μ̂)², with K - 1 df. But a heavy cluster pulls μ̂
    towards itself. If the ȳ_j vary alike, the h_j (ȳ_j - μ̂) have a covariance in proportion to

        G_jk = h_j h_k (δ_jk - h_j - h_k + Σ h²)

    So Σ h² / tr G should stand for K/(K - 1), with (tr G)² / tr G² df (Bell and McCaffrey 2002).
    For equal shares that changes nothing. It is used where the plain interval would be narrow.
    """
    s2, s3, s4, s5 = ((h**k).sum(axis=-1) for k in (2, 3, 4, 5))
    trace = s2 - 2 * s3 + s2**2
    trace_of_square = s4 * (1 + 4 * s2) - 4 * s5 + s2**4 - 4 * s2**2 * s3 + 2 * s3**2
    factor = divide(s2 * (clusters - 1), np.maximum(trace, 0) * clusters, np.nan)
    df = np.maximum(divide(trace**2, trace_of_square, np.nan), 1)
    critical = divide(special.stdtrit(clusters - 1.0, 0.975), np.sqrt(np.abs(factor)), np.nan)
    narrow = 1 - 2 * special.stdtr(df, -critical) < LEAST_COVERAGE
    return Correction(np.where(narrow, factor, 1.0), np.where(narrow, df, np.inf))
