"""Rows laid out cluster by cluster, smallest clusters first, so that work can go in batches."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, offsets, spans, stable_order
from clusterfx.numerics.threads import batch_rows, each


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

    def sum(self, values: NDArray[Any]) -> FloatArray:
        """Totals by cluster along the last axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1, dtype=float)

    def sum_of(self, values: Callable[[slice], FloatArray]) -> FloatArray:
        """`sum` of values that are worked out for some rows at a time, and never all held."""

        def work(batch: Batch) -> FloatArray:
            cuts = self.starts[batch.clusters] - batch.rows.start
            return np.add.reduceat(values(batch.rows), cuts, axis=-1)

        rows = int(self.starts[-1])
        edges = np.searchsorted(self.starts, [*range(0, rows, batch_rows(rows)), rows])
        batches = itertools.starmap(self._batch, itertools.pairwise(np.unique(edges)))
        return np.concatenate(each(work, batches, rows), axis=-1)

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
            padded, actual = sizes * np.arange(1, len(sizes) + 1), np.cumsum(sizes)
            fits = (padded <= budget) & (padded <= 1.1 * actual + 1500)
            count = len(sizes) if fits.all() else max(int(fits.argmin()), 1)
            yield self._batch(first, first + count)
            first += count

    def pad(self, batch: Batch, values: NDArray[Any], fill: float = 0.0) -> FloatArray:
        """A batch's part of `values` (..., rows), as (clusters, size, ...)."""
        sizes = self.sizes[batch.clusters]
        own = values[..., batch.rows].T
        if sizes[0] == batch.size:
            return np.ascontiguousarray(own, float).reshape(len(sizes), batch.size, *own.shape[1:])
        padded = np.full((len(sizes), batch.size, *own.shape[1:]), fill)
        padded[np.arange(batch.size) < sizes[:, None]] = own
        return padded

    def _batch(self, first: int, last: int) -> Batch:
        rows = slice(self.starts[first], self.starts[last])
        return Batch(slice(first, last), rows, int(self.sizes[last - 1]))


def sort_by_size(codes: IntArray, count: int) -> tuple[Clusters, IntArray, IntArray]:
    """The layout, the order of the rows that gives it, and the old code of each cluster."""
    sizes = np.bincount(codes, minlength=count)
    ranked = stable_order(sizes, int(sizes.max()) + 1)
    order = stable_order(codes, count)[spans(offsets(sizes)[ranked], sizes[ranked])]
    return Clusters(sizes[ranked]), order, ranked
