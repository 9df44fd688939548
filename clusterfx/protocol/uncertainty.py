"""All that the results ask about how uncertain some estimates are."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import BoolArray, FloatArray, chunks

Contrasts: TypeAlias = sparse.csr_array
"""A row for each linear combination, and a column for each estimate."""


class Uncertainty(ABC):
    """What can't be known is NaN."""

    sharper = False
    """Whether some contrasts, taken alone, have a smaller variance than `covariance` gives them."""

    @abstractmethod
    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        """Of each row, taken alone. With `delta`, its weights are estimates, as for a log ratio."""

    @abstractmethod
    def df(self, contrasts: Contrasts) -> FloatArray:
        """The degrees of freedom of rows that each lie in one population; infinite if normal."""

    @abstractmethod
    def covariance(self, contrasts: Contrasts) -> FloatArray:
        """Of the rows jointly: C Σ Cᵀ, for one Σ."""

    def rows(self, contrasts: Contrasts) -> Any:
        """The rows' loadings on clusters or blocks, which are the same columns for any outcome."""
        return np.zeros((contrasts.shape[0], 0))


class Loadings(Uncertainty):
    """Σ = L Lᵀ, with a row of L for each estimate. A contrast has its estimates' least df."""

    def __init__(self, loadings: FloatArray, df: FloatArray | float = np.inf) -> None:
        self.loadings = loadings.reshape(-1, loadings.shape[-1])
        self.own_df = np.broadcast_to(np.ravel(df), len(self.loadings))

    def rows(self, contrasts: Contrasts) -> FloatArray:
        return contrasts @ self.loadings

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        # A few rows at a time: curves for many subgroups would fill the memory.
        parts = list(chunks(contrasts.shape[0], self.loadings.shape[1]))
        if len(parts) < 2:
            return row_squares(self.rows(contrasts))
        return np.concatenate([row_squares(self.rows(contrasts[part])) for part in parts])

    def df(self, contrasts: Contrasts) -> FloatArray:
        return least(contrasts, self.own_df)

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        rows = self.rows(contrasts)
        return rows @ rows.T


def row_numbers(contrasts: Contrasts) -> Any:
    """The row of each stored entry."""
    return np.repeat(np.arange(contrasts.shape[0]), np.diff(contrasts.indptr))


def least(contrasts: Contrasts, values: FloatArray) -> FloatArray:
    """For each row, the least value among the estimates that it involves."""
    found = np.full(contrasts.shape[0], np.inf)
    with np.errstate(invalid="ignore"):  # a NaN is meant to spread
        np.minimum.at(found, row_numbers(contrasts), values[contrasts.indices])
    return found


def involves(contrasts: Contrasts, marked: BoolArray) -> BoolArray:
    return np.bincount(row_numbers(contrasts), marked[contrasts.indices], contrasts.shape[0]) > 0


def row_squares(rows: Any) -> FloatArray:
    if not sparse.issparse(rows):
        return np.einsum("ij,ij->i", rows, rows)
    return np.bincount(row_numbers(rows), rows.data**2, rows.shape[0]).astype(float)
