"""The table of outcomes and contrasts, in R's order."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from clusterfx.inferference.weights import MARGINAL
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.numerics.basis import upper_triangle

_Side = tuple[int, int]
"""A mean (0, 1 or MARGINAL), and an allocation's place."""

_NO_SIDE = (-1, -1)


def influence_of(terms: FloatArray, gradient: FloatArray, scores: FloatArray | None) -> FloatArray:
    """The influence on the means of `terms` (..., groups), whose squares sum to the variance.

    For group i of m it is (term_i - mean) / m + G (SᵀS)⁻¹ S_i, with G the means' `gradient`
    (..., parameters) and S the `scores` (groups, parameters). As in R, their outer product stands
    for the information. Without `scores` the variance is the naive one.
    """
    influence = (terms - terms.mean(axis=-1, keepdims=True)) / terms.shape[-1]
    if scores is None:
        return influence
    scale = np.linalg.norm(scores, axis=0)  # so that no covariate's unit makes S look singular
    return influence + divide(gradient, scale) @ np.linalg.pinv(divide(scores, scale), 1e-9)


def estimates_table(
    alphas: list[float], means: FloatArray, influence: FloatArray, level: float, factor: float
) -> pd.DataFrame:
    """`means` is shaped (untreated, treated and marginal; allocations)."""
    effects, first_sides, second_sides = zip(*_rows(len(alphas)))
    mean1, place1 = np.transpose(first_sides)
    mean2, place2 = np.transpose(second_sides)
    is_contrast = mean2 >= 0
    estimate = factor * (means[mean1, place1] - is_contrast * means[mean2, place2])

    # A root of the means' covariance gives the errors that the influence would, in fewer columns.
    root = upper_triangle(influence.reshape(means.size, -1).T).T.reshape(*means.shape, -1)
    differences = root[mean1, place1] - is_contrast[:, None] * root[mean2, place2]
    error = factor * np.linalg.norm(differences, axis=1)
    margin = special.ndtri((1 + level) / 2) * error

    # The last of each is for _NO_SIDE, and of the treatments for MARGINAL too.
    allocations = np.append(alphas, np.nan)
    treatments = np.array([0, 1, np.nan])
    return pd.DataFrame(
        {
            "alpha1": allocations[place1],
            "trt1": treatments[mean1],
            "alpha2": allocations[place2],
            "trt2": treatments[mean2],
            "marginal": mean1 == MARGINAL,
            "effect_type": np.where(is_contrast, "contrast", "outcome"),
            "effect": effects,
            "estimate": estimate,
            "std.error": error,
            "conf.low": estimate - margin,
            "conf.high": estimate + margin,
        }
    )


def _rows(allocations: int) -> Iterator[tuple[str, _Side, _Side]]:
    """Each row's effect and its two sides."""
    places = range(allocations)
    for mean, i in itertools.product((0, 1, MARGINAL), places):
        yield "outcome", (mean, i), _NO_SIDE
    for treatment, i in itertools.product((1, 0), places):
        yield "direct", (treatment, i), (1 - treatment, i)
    for j, treatment, i in itertools.product(places, (0, 1), places):
        yield "indirect", (treatment, i), (treatment, j)
    for treatment, j, i in itertools.product((1, 0), places, places):
        yield "total", (treatment, i), (1 - treatment, j)
    for j, i in itertools.product(places, places):
        yield "overall", (MARGINAL, i), (MARGINAL, j)
