"""The table of outcomes and contrasts, in R's order."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.numerics.basis import upper_triangle

_MARGINAL = 2


def loadings_of(terms: FloatArray, slopes: FloatArray, scores: FloatArray | None) -> FloatArray:
    """Each estimate's variance is the sum of squares along the last axis, the groups'.

    `slopes` is the gradient of the terms' mean. Without `scores` the variance is the naive one.
    """
    loadings = (terms - terms.mean(axis=-1, keepdims=True)) / terms.shape[-1]
    if scores is None:
        return loadings
    scale = np.linalg.norm(scores, axis=0)
    return loadings + divide(slopes, scale) @ np.linalg.pinv(divide(scores, scale), 1e-9)


def estimates_table(
    alphas: list[float], means: FloatArray, loadings: FloatArray, level: float, factor: float
) -> pd.DataFrame:
    """`means` is shaped (untreated, treated and marginal; allocations)."""
    effect, *places = zip(*_rows(range(len(alphas))))
    slot1, place1, slot2, place2 = map(np.array, places)
    contrast = slot2 >= 0
    estimate = factor * (means[slot1, place1] - contrast * means[slot2, place2])
    triangle = upper_triangle(loadings.reshape(means.size, -1).T).T.reshape(*means.shape, -1)
    gaps = triangle[slot1, place1] - contrast[:, None] * triangle[slot2, place2]
    error = factor * np.linalg.norm(gaps, axis=1)
    margin, treatments = special.ndtri((1 + level) / 2) * error, np.array([0, 1, np.nan])
    return pd.DataFrame(
        {
            "alpha1": np.array(alphas)[place1],
            "trt1": treatments[slot1],
            "alpha2": np.append(alphas, np.nan)[place2],
            "trt2": treatments[slot2],
            "marginal": slot1 == _MARGINAL,
            "effect_type": np.where(contrast, "contrast", "outcome"),
            "effect": effect,
            "estimate": estimate,
            "std.error": error,
            "conf.low": estimate - margin,
            "conf.high": estimate + margin,
        }
    )


def _rows(places: range) -> list[tuple[Any, ...]]:
    """The effect, then the slot and the allocation's place on each side; -1 for no side."""
    product, crossed = itertools.product, ((1, 0), (0, 1))
    return [
        *(("outcome", slot, i, -1, -1) for slot, i in product(range(3), places)),
        *(("direct", one, i, two, i) for (one, two), i in product(crossed, places)),
        *(("indirect", slot, i, slot, j) for j, slot, i in product(places, (0, 1), places)),
        *(("total", one, i, two, j) for (one, two), j, i in product(crossed, places, places)),
        *(("overall", _MARGINAL, i, _MARGINAL, j) for j, i in product(places, places)),
    ]
