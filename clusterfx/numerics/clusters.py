"""Rows laid out cluster by cluster, smallest clusters first, so that work can go in batches."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    chunks,
    offsets,
    spans,
    stable_order,
)
from clusterfx.numerics.threads import batch_rows, each

# Padding may grow a batch by this factor and so many rows, which costs less than another batch.
_PADDING_FACTOR = 1.1
_PADDING_ROWS = 1500


@dataclass(frozen=True)
class Batch:
    """Consecutive clusters, their rows, and the size of the largest."""

    clusters: slice
    rows: slice
    size: int


class Clusters:
    """The layout that follows from ascending cluster sizes."""

    def __init__(self, sizes: IntArray) -> None:
        self.sizes = sizes
        self.starts = offsets(sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def codes(self) -> IntArray:
        return np.repeat(np.arange(len(self), dtype=np.int32), self.sizes)

    def sum(self, values: FloatArray | BoolArray) -> FloatArray:
        """Totals by cluster along the last axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1, dtype=float)

    def sum_of(self, values: Callable[[slice], FloatArray]) -> FloatArray:
        """`sum` of values that are worked out for some rows at a time, and never all stored."""

        def batch_sums(batch: Batch) -> FloatArray:
            starts = self.starts[batch.clusters] - batch.rows.start
            return np.add.reduceat(values(batch.rows), starts, axis=-1)

        rows = int(self.starts[-1])
        row_edges = [*range(0, rows, batch_rows(rows)), rows]
        edges = np.unique(np.searchsorted(self.starts, row_edges))
        batches = [self._batch(first, last) for first, last in itertools.pairwise(edges)]
        return np.concatenate(each(batch_sums, batches, rows), axis=-1)

    def rows(self, clusters: IntArray) -> IntArray:
        return spans(self.starts[clusters], self.sizes[clusters])

    def equal_batches(self, budget: int) -> Iterator[Batch]:
        """Batches of clusters of one size, with at most `budget` rows unless one is larger."""
        edges = [0, *(np.flatnonzero(np.diff(self.sizes)) + 1), len(self)]
        for first, last in itertools.pairwise(edges):
            for part in chunks(last - first, int(self.sizes[first]), budget):
                yield self._batch(first + part.start, first + part.stop)

    def similar_batches(self, budget: int) -> Iterator[Batch]:
        """Batches that waste little when their clusters are padded to one size."""
        first = 0
        while first < len(self):
            sizes = self.sizes[first : first + budget // self.sizes[first] + 1]
            padded = sizes * np.arange(1, len(sizes) + 1)  # the rows, if the batch ended at each
            allowed = _PADDING_FACTOR * np.cumsum(sizes) + _PADDING_ROWS
            fits = (padded <= budget) & (padded <= allowed)
            count = len(sizes) if fits.all() else max(int(fits.argmin()), 1)
            yield self._batch(first, first + count)
            first += count

    def pad(self, batch: Batch, values: FloatArray | BoolArray, fill: float = 0.0) -> FloatArray:
        """A batch's part of `values` (..., rows), as (clusters, size, ...)."""
        sizes = self.sizes[batch.clusters]
        rows = values[..., batch.rows].T
        shape = (len(sizes), batch.size, *rows.shape[1:])
        if sizes[0] == batch.size:
            return np.ascontiguousarray(rows, float).reshape(shape)
        padded = np.full(shape, fill)
        padded[self.is_person(batch)] = rows
        return padded

    def pad_columns(self, batch: Batch, columns: FloatArray) -> FloatArray:
        """The same for (columns, rows), as (columns, clusters, size), which is quicker to fill."""
        is_person = self.is_person(batch)
        padded = np.zeros((len(columns), *is_person.shape))
        for target, column in zip(padded, columns):
            target[is_person] = column[batch.rows]
        return padded

    def is_person(self, batch: Batch) -> BoolArray:
        """Which places of a padded batch are not padding: (clusters, size)."""
        return np.arange(batch.size) < self.sizes[batch.clusters, None]

    def _batch(self, first: int, last: int) -> Batch:
        rows = slice(self.starts[first], self.starts[last])
        return Batch(slice(first, last), rows, int(self.sizes[last - 1]))


def sort_by_size(codes: IntArray, count: int) -> tuple[Clusters, IntArray, IntArray]:
    """The layout, the order of the rows that gives it, and the old code of each cluster."""
    sizes = np.bincount(codes, minlength=count)
    ranked = stable_order(sizes, int(sizes.max()) + 1)
    by_code = stable_order(codes, count)
    order = by_code[spans(offsets(sizes)[ranked], sizes[ranked])]
    return Clusters(sizes[ranked]), order, ranked
