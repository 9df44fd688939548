"""The small-sample variance: each unit's score, scaled to be unbiased under a working covariance.

A contrast is ℓᵀy, and the residuals are e = M y with M = I - X Xᵀ W. Let ℓ_i be ℓ on the rows of
unit i, a small block counting as one unit, and g_i = Mᵀ ℓ_i. Under the working covariance Φ, with
variance 1 and correlation ½ within a cluster,

    c_i = ℓ_iᵀ Φ ℓ_i / g_iᵀ Φ g_i        Var = Σ c_i (ℓ_iᵀ e)²
    G_ik = √(c_i c_k) g_iᵀ Φ g_k         df = (tr G)² / tr G²

after Bell and McCaffrey (2002), with a scalar for each unit in place of their matrix. `working`
has the sums over units.
"""

from typing import NamedTuple

import numpy as np

from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.regressors import Regressors
from clusterfx.blocks.variances.working import FITTED_EXACTLY, WorkingCovariance
from clusterfx.numerics.arrays import BoolArray, FloatArray

_ROUNDING = 1e-14
_KEPT_VALUES = 100_000  # of the contrasts' c, beyond one for each row


class VarianceAndDf(NamedTuple):
    variance: float
    df: float


class _Scaling(NamedTuple):
    """All of one contrast's variance that is free of the outcome."""

    c: FloatArray  # of the units that are several rows
    factor: float  # which makes good the units that are fitted exactly
    df: float


class SmallSample:
    """All that is free of the outcome. `subgroups` are those that use it."""

    def __init__(self, plan: Plan, subgroups: BoolArray) -> None:
        self.subgroups = subgroups
        self.arms = plan.layout.arms
        self._form = plan.linear_form()
        self._x = Regressors(plan.adjustment)
        self._weights = plan.layout.cells.weights
        self._working = WorkingCovariance(plan, self._x)
        self._known: dict[bytes, _Scaling] = {}

    def of(self, residual: FloatArray) -> "SmallSampleVariances":
        return SmallSampleVariances(self, residual)

    def variance_and_df(self, contrast: FloatArray, residual: FloatArray) -> VarianceAndDf:
        """`contrast` (subgroups, arms) weights the means. Both are NaN if nothing is left to go on.

        A unit that is fitted exactly is left out, and the others are scaled up to make good its
        part of Σ ℓ_iᵀ Φ ℓ_i.
        """
        ell = self._ell(contrast)
        key = _key(contrast)
        scaling = self._known.get(key) or self._scaling(ell)
        if (len(self._known) + 1) * len(scaling.c) <= len(ell) + _KEPT_VALUES:
            self._known[key] = scaling
        squares = self._working.scaled_squares(ell * residual, scaling.c)
        return VarianceAndDf(squares * scaling.factor, scaling.df)

    def _scaling(self, ell: FloatArray) -> _Scaling:
        sums, c = self._working.sums(ell)
        if not sums.trace > FITTED_EXACTLY * sums.working_variance:
            return _Scaling(c, np.nan, np.nan)
        factor = sums.working_variance / sums.trace
        trace_of_square = sums.trace_of_square()
        if trace_of_square < _ROUNDING * abs(sums.diagonal):  # for a unit fitted almost exactly
            return _Scaling(c, factor, df=1.0)  # the least that they can be
        return _Scaling(c, factor, sums.trace**2 / trace_of_square)

    def _ell(self, contrast: FloatArray) -> FloatArray:
        """ℓ, for each row."""
        x = self._x
        in_means = self._form.by_cell.reshape(-1, self.arms)
        by_cell = np.einsum("ct,ct->c", in_means, contrast[x.cell_subgroup])
        by_slopes = np.einsum("kt,ktv->kv", contrast, self._form.by_slopes)
        ell = by_cell.take(x.cell)
        for where in x.slope_sets:
            slopes = np.atleast_2d(by_slopes[where.subgroup]).sum(axis=0)
            ell[where.rows] += slopes @ x.covariates[:, where.rows]
        return ell if self._weights is None else ell * self._weights


class SmallSampleVariances:
    """One outcome's. Each takes a pass over the rows, and so is kept for later use."""

    def __init__(self, shared: SmallSample, residual: FloatArray) -> None:
        self.subgroups = shared.subgroups
        self._shared = shared
        self._residual = residual
        self._known: dict[bytes, VarianceAndDf] = {}

    def of_contrast(self, contrast: FloatArray) -> VarianceAndDf:
        """`contrast` is (subgroups, arms)."""
        if not np.isfinite(contrast).all():
            return VarianceAndDf(np.nan, np.nan)
        if not contrast.any():
            return VarianceAndDf(0.0, np.nan)
        scale = contrast.flat[np.abs(contrast).argmax()]
        unit_contrast = contrast / scale + 0.0  # which turns -0 into 0
        key = _key(unit_contrast)
        if key not in self._known:
            self._known[key] = self._shared.variance_and_df(unit_contrast, self._residual)
        variance, df = self._known[key]
        return VarianceAndDf(variance * scale**2, df)

    def least_df(self, estimated: BoolArray) -> FloatArray:
        """Each subgroup's, over its `estimated` arms against the first; infinite if it has none."""
        df = np.full(estimated.shape, np.inf)
        for subgroup, arm in np.argwhere(estimated & self.subgroups[:, None]):
            if arm > 0:
                contrast = np.zeros(estimated.shape)
                contrast[subgroup, [0, arm]] = -1, 1
                df[subgroup, arm] = self.of_contrast(contrast).df
        return df.min(axis=1)


def _key(contrast: FloatArray) -> bytes:
    involved = np.flatnonzero(contrast)
    return involved.tobytes() + contrast.flat[involved].tobytes()
