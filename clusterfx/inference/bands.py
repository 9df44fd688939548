"""Simultaneous bands: intervals that hold at every point of a curve at once."""

import functools

import numpy as np

from clusterfx.inference.contrasts import correlation
from clusterfx.numerics.arrays import FloatArray, chunks

_DRAWS = 100_000
_KEPT_ROWS = 6  # of draws, which are enough for most curves


def band_critical_value(covariance: FloatArray, df: float, level: float) -> float:
    """The `level` quantile of max_k |Z_k| / √(χ²_df / df), from draws with a fixed seed.

    Z is normal with the estimates' correlations, so the ratios are multivariate t.
    """
    root = _correlation_root(covariance)
    normals = _normals(root.shape[1])
    parts = chunks(_DRAWS, len(root))
    largest = np.concatenate([np.abs(root @ normals[:, part]).max(axis=0) for part in parts])
    if np.isfinite(df):
        largest /= np.sqrt(np.random.default_rng(1).chisquare(df, _DRAWS) / df)
    return float(np.quantile(largest, level))


def _normals(rows: int) -> FloatArray:
    """Fewer rows are the first of more."""
    if rows <= _KEPT_ROWS:
        return _kept_normals()[:rows]
    return np.random.default_rng(0).standard_normal((rows, _DRAWS))


@functools.cache
def _kept_normals() -> FloatArray:
    return np.random.default_rng(0).standard_normal((_KEPT_ROWS, _DRAWS))


def _correlation_root(covariance: FloatArray) -> FloatArray:
    """R, with R Rᵀ the correlation matrix. A smooth curve needs only a few columns."""
    values, vectors = np.linalg.eigh(correlation(covariance))
    # An eigenvector's sign is arbitrary. Fixing it makes the draws repeatable.
    direction = np.sqrt(np.arange(1.0, len(values) + 1))
    vectors = vectors * np.sign(direction @ vectors)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return root[:, values > 1e-10][:, ::-1]
