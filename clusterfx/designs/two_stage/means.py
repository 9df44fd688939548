"""The arms' means side by side, and the variance that each kind of contrast takes."""

from dataclasses import dataclass

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.numerics.regression import welch
from clusterfx.protocol import EVERYONE, Contrasts, Means


@dataclass(kw_only=True)
class TwoStageMeans(Means):
    """`df` and `design` are shaped like `estimate`; `design`'s last slot is the direct effect's.

    Comparisons across arms pay for `between` cluster-level covariates by `inflation`.
    """

    df: FloatArray
    design: FloatArray
    between: int
    inflation: float

    def _across(self, contrasts: Contrasts) -> BoolArray:
        arms = self.estimate.shape[2]
        return contrasts.first % arms != contrasts.second % arms

    def variance(self, contrasts: Contrasts) -> FloatArray:
        return super().variance(contrasts) * np.where(self._across(contrasts), self.inflation, 1)

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        scale = np.where(self._across(contrasts), np.sqrt(self.inflation), 1)
        return super().covariance(contrasts) * np.outer(scale, scale)

    def spread(self, contrasts: Contrasts) -> tuple[FloatArray, FloatArray]:
        ends, across = np.array([contrasts.first, contrasts.second]), self._across(contrasts)
        population, slot, arm = np.unravel_index(contrasts.first, self.estimate.shape)
        single = ends[0] == ends[1]
        design = self.design[population, np.where(single, slot, EVERYONE), arm]
        sharper = ~across & (slot != EVERYONE) & ~np.isnan(design)
        variance = np.where(sharper, design, self.variance(contrasts))
        own = np.einsum("ij,ij->i", self.loadings, self.loadings)[ends]
        df = self.df.ravel()[ends]
        df = np.where(across, np.maximum(welch(own, df) - self.between, 1), df.min(axis=0))
        return variance, np.where(np.isnan(variance) | (df < 1), np.nan, df)
