"""All that the results ask about how uncertain some estimates are."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, chunks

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

    def influence(self, contrasts: Contrasts) -> FloatArray | sparse.csr_array:
        """Each cluster's or block's part in each row's error, (rows, units).

        The units are the same for any outcome of one fit. People who were randomized one by one
        are too many to keep, and have no columns.
        """
        return np.zeros((contrasts.shape[0], 0))

    def rests_on_small_blocks(self, contrasts: Contrasts) -> bool:
        """Whether these rows' covariance comes from the spread between blocks, and not within."""
        return False


class Influence(Uncertainty):
    """Σ = Φ Φᵀ, where Φ holds each independent cluster's influence on each estimate.

    A contrast has the least df of the estimates that it involves.
    """

    def __init__(self, influence: FloatArray, df: FloatArray | float = np.inf) -> None:
        """The clusters are on the last axis of `influence`, and the others are the estimates'."""
        self.by_cluster = influence.reshape(-1, influence.shape[-1])
        self.estimate_df = np.broadcast_to(np.ravel(df), len(self.by_cluster))

    def influence(self, contrasts: Contrasts) -> FloatArray:
        return contrasts @ self.by_cluster

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        # A few rows at a time: curves for many subgroups would fill the memory.
        parts = list(chunks(contrasts.shape[0], self.by_cluster.shape[1]))
        if len(parts) < 2:
            return row_squares(self.influence(contrasts))
        return np.concatenate([row_squares(self.influence(contrasts[part])) for part in parts])

    def df(self, contrasts: Contrasts) -> FloatArray:
        return least_involved(contrasts, self.estimate_df)

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        influence = self.influence(contrasts)
        return influence @ influence.T


def entry_rows(contrasts: Contrasts) -> IntArray:
    """The row of each stored entry, as `contrasts.indices` is its column."""
    return np.repeat(np.arange(contrasts.shape[0]), entry_counts(contrasts))


def entry_counts(contrasts: Contrasts) -> IntArray:
    """How many estimates each row involves."""
    return np.diff(contrasts.indptr)


def each_row(contrasts: Contrasts, chosen: BoolArray) -> Iterator[tuple[int, FloatArray]]:
    """The chosen rows, made dense one at a time."""
    for row in np.flatnonzero(chosen).tolist():
        entries = slice(*contrasts.indptr[row : row + 2])
        weights = np.zeros(contrasts.shape[1])
        weights[contrasts.indices[entries]] = contrasts.data[entries]
        yield row, weights


def row_totals(contrasts: Contrasts, by_entry: FloatArray) -> FloatArray:
    """For each row, the sum of a value that is given for each stored entry."""
    return np.bincount(entry_rows(contrasts), by_entry, contrasts.shape[0]).astype(float)


def least_involved(contrasts: Contrasts, values: FloatArray) -> FloatArray:
    """For each row, the least value among the estimates that it involves."""
    least = np.full(contrasts.shape[0], np.inf)
    with np.errstate(invalid="ignore"):  # a NaN is meant to spread
        np.minimum.at(least, entry_rows(contrasts), values[contrasts.indices])
    return least


def involves(contrasts: Contrasts, marked: BoolArray) -> BoolArray:
    """Whether each row involves a marked estimate."""
    return row_totals(contrasts, marked[contrasts.indices]) > 0


def row_squares(rows: FloatArray | sparse.csr_array) -> FloatArray:
    """Each row's sum of squares."""
    if isinstance(rows, np.ndarray):
        return np.einsum("ij,ij->i", rows, rows)
    return row_totals(rows, rows.data**2)
