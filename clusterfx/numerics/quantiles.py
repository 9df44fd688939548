"""Weighted quantiles of many groups at once, without sorting all the rows."""

from typing import NamedTuple

import numpy as np

from clusterfx.numerics.arrays import CACHE, FloatArray, IntArray, offsets, totals

_MOST_BINS = 4096


class LowestPart(NamedTuple):
    quantile: FloatArray
    total: FloatArray  # Σ weight · value, the value at the quantile counting in part


def lowest_parts(
    values: FloatArray, weights: FloatArray, codes: IntArray, groups: IntArray, masses: FloatArray
) -> LowestPart:
    """For each of the `groups`, its lowest values whose weights add up to that mass.

    `codes` give each row's group. A mass must be positive, and less than its group's. A histogram
    finds the bin in which each part ends, and only those bins are sorted.
    """
    count = int(codes.max()) + 1
    bins = int(np.clip(CACHE // count, 1, _MOST_BINS))
    least = values.min()
    width = (values.max() - least or 1.0) / (bins - 0.5)
    cell = codes * bins + ((values - least) / width).astype(int)
    weighted = weights * values
    weight_below = offsets(totals(cell, weights, count * bins))
    total_below = offsets(totals(cell, weighted, count * bins))
    start = groups * bins
    last = np.searchsorted(weight_below, weight_below[start] + masses) - 1

    is_last = np.zeros(count * bins, dtype=bool)
    is_last[last] = True
    rows = np.flatnonzero(is_last[cell])
    rows = rows[np.lexsort((values[rows], cell[rows]))]
    first = np.searchsorted(cell[rows], last)
    end = np.searchsorted(cell[rows], last, side="right")
    weight_before = offsets(weights[rows])
    total_before = offsets(weighted[rows])
    wanted = weight_before[first] + masses - (weight_below[last] - weight_below[start])
    place = np.clip(np.searchsorted(weight_before, wanted) - 1, first, end - 1)
    quantile = values[rows[place]]
    total = total_below[last] - total_below[start] + total_before[place] - total_before[first]
    return LowestPart(quantile, total + (wanted - weight_before[place]) * quantile)
