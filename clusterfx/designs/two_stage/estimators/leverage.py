"""The variance and df of a weighted mean of clusters, where a few have much of the weight."""

from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import FloatArray, divide

LEAST_COVERAGE = 0.92  # that is foreseen for the plain interval, or the corrected one is used


class Correction(NamedTuple):
    """The variance is `factor` · Σ_j h_j² (ȳ_j - μ̂)², with `df` degrees of freedom."""

    factor: FloatArray
    df: FloatArray


def correction(h: FloatArray, clusters: FloatArray) -> Correction:
    """For K `clusters` with the shares h of the weight, which are on the last axis.

    The plain factor is K/(K - 1), with K - 1 df. But a heavy cluster pulls μ̂ towards itself. If the
    ȳ_j vary alike, the terms h_j (ȳ_j - μ̂) have a covariance in proportion to

        G_jk = h_j h_k (δ_jk - h_j - h_k + Σ h²)

    So the unbiased factor is Σ h² / tr G, with (tr G)² / tr G² df (Bell and McCaffrey 2002). For
    equal shares those are the plain ones. They are used where the plain interval would be narrow.
    """
    plain = Correction(divide(clusters, clusters - 1, np.nan), clusters - 1.0)
    s2, s3, s4, s5 = ((h**k).sum(axis=-1) for k in (2, 3, 4, 5))
    trace = s2 - 2 * s3 + s2**2
    trace_of_square = s4 * (1 + 4 * s2) - 4 * s5 + s2**4 - 4 * s2**2 * s3 + 2 * s3**2
    factor = divide(s2, np.maximum(trace, 0), np.nan)
    df = np.maximum(divide(trace**2, trace_of_square, np.nan), 1)
    critical = special.stdtrit(plain.df, 0.975) * np.sqrt(divide(plain.factor, factor, np.nan))
    narrow = 1 - 2 * special.stdtr(df, -critical) < LEAST_COVERAGE
    return Correction(np.where(narrow, factor, plain.factor), np.where(narrow, df, plain.df))
