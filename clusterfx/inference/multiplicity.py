"""P-values that allow for the other tests in their family."""

import numpy as np

from clusterfx.numerics.arrays import FloatArray

_IN_STATSMODELS = {"bonferroni": "bonferroni", "holm": "holm", "fdr": "fdr_bh"}
_SHARPENED_GRID = np.arange(1, 1001) / 1000


def adjusted_p_values(p_values: FloatArray, method: str) -> FloatArray:
    """By "bonferroni", "holm", "fdr" or "sharpened". A NaN stays so, and is not in the family."""
    adjusted = np.full(len(p_values), np.nan)
    tested = ~np.isnan(p_values)
    if tested.any():
        family = p_values[tested]
        adjusted[tested] = _sharpened(family) if method == "sharpened" else _plain(family, method)
    return adjusted


def _plain(p_values: FloatArray, method: str) -> FloatArray:
    from statsmodels.stats.multitest import multipletests  # which is slow to import

    _, adjusted, _, _ = multipletests(p_values, method=_IN_STATSMODELS[method])
    return adjusted


def _sharpened(p_values: FloatArray) -> FloatArray:
    """Anderson's (2008) q-value: the least q, in thousandths, at which a two-stage test rejects.

    The first stage is Benjamini and Hochberg's at q′ = q / (1 + q), and rejects r of the m
    hypotheses. The second is theirs at q′ m / (m - r) (Benjamini, Krieger and Yekutieli 2006).
    """
    m = len(p_values)
    one_stage = _plain(p_values, "fdr")
    first_level = _SHARPENED_GRID / (1 + _SHARPENED_GRID)
    rejected = np.searchsorted(np.sort(one_stage), first_level, side="right")
    second_level = np.where(rejected < m, first_level * m / np.maximum(m - rejected, 1), np.inf)
    least = np.searchsorted(second_level, one_stage)
    return np.append(_SHARPENED_GRID, 1.0)[least]


def step_down(extremes: FloatArray, observed: FloatArray) -> FloatArray:
    """Westfall and Young's (1993) p-values, from each test's statistic under the same draws.

    `extremes` are (tests, draws), and larger the further they are from the null. A test's p-value
    is the share of draws in which the largest statistic, among it and the tests that look weaker,
    reaches its `observed` one. No test then gets less than one that looks stronger.
    """
    weakest_first = np.argsort(observed, kind="stable")
    largest = np.fmax.accumulate(extremes[weakest_first], axis=0)
    reached = (largest >= observed[weakest_first, None]).sum(axis=1)
    shares = reached / np.maximum((~np.isnan(largest)).sum(axis=1), 1)
    p_values = np.empty(len(observed))
    p_values[weakest_first] = np.maximum.accumulate(shares[::-1])[::-1]
    return p_values
