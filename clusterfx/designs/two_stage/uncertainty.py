"""The variance that each kind of contrast of the arms' means takes."""

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.numerics.regression import welch
from clusterfx.protocol import TREATED, UNTREATED, Contrasts, Loadings
from clusterfx.protocol.uncertainty import least, row_numbers


class TwoStageUncertainty(Loadings):
    """Jointly, each arm has its cluster terms' sample covariance over K, which is conservative.

    A single mean, or a direct effect, has its sharper variance where that is not NaN. Comparisons
    across arms pay for `between` cluster-level covariates by `inflation`, and by as many df.
    """

    sharper = True

    def __init__(
        self,
        loadings: FloatArray,  # (populations, means, arms, clusters)
        df: FloatArray,
        mean_variance: FloatArray,  # (populations, means, arms)
        direct_variance: FloatArray,  # (populations, arms)
        between: int,
        inflation: float,
    ) -> None:
        super().__init__(loadings, df)
        self.shape, self.between, self.inflation = mean_variance.shape, between, inflation
        self.mean_variance, self.direct_variance = mean_variance.ravel(), direct_variance

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        joint = super().variance(contrasts) * np.where(self._across(contrasts), self.inflation, 1)
        if delta or not contrasts.nnz:
            return joint
        sharper = self._sharper(contrasts)
        return np.where(np.isnan(sharper), joint, sharper)

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        return super().covariance(contrasts) * (
            self.inflation if self._across(contrasts).any() else 1
        )

    def df(self, contrasts: Contrasts) -> FloatArray:
        """K - 1 within an arm, and Welch's across arms."""
        parts = [self._in_arm(contrasts, arm) for arm in range(self.shape[2])]
        used = np.array([np.diff(part.indptr) > 0 for part in parts])
        variances = self._roughly(parts)
        own = np.where(used, [least(part, self.own_df) for part in parts], 0)
        across = np.maximum(welch(variances, own) - self.between * self._across(contrasts), 1)
        df = np.where(used.sum(axis=0) > 1, across, own.sum(axis=0))
        unknown = np.isnan(variances.sum(axis=0)) | (
            self._across(contrasts) & np.isnan(self.inflation)
        )
        return np.where(unknown | (df < 1), np.nan, df)

    def _roughly(self, parts: list[Contrasts]) -> FloatArray:
        """Variances to weigh the df by. With many clusters, L Lᵀ is quicker and precise enough."""
        if len(self.loadings) * 20 > self.loadings.shape[1]:
            return np.array([Loadings.variance(self, part) for part in parts])
        gram, variances = self.loadings @ self.loadings.T, []
        for part in parts:
            row = row_numbers(part)
            terms = (part @ gram)[row, part.indices] * part.data
            variances.append(np.bincount(row, terms, part.shape[0]))
        return np.maximum(variances, 0)

    def _in_arm(self, contrasts: Contrasts, arm: int) -> Contrasts:
        own = contrasts.indices % self.shape[2] == arm
        starts = np.append(0, np.cumsum(own))[contrasts.indptr]
        return sparse.csr_array(
            (contrasts.data[own], contrasts.indices[own], starts), contrasts.shape
        )

    def _across(self, contrasts: Contrasts) -> BoolArray:
        """Whether a row compares arms' levels, which is what cluster-level covariates move."""
        (populations, _, arms), rows = self.shape, contrasts.shape[0]
        population, _, arm = np.unravel_index(contrasts.indices, self.shape)
        cells, code = np.unique(
            (row_numbers(contrasts) * populations + population) * arms + arm, return_inverse=True
        )
        net, gross = (np.bincount(code, w) for w in (contrasts.data, np.abs(contrasts.data)))
        counted = cells[np.abs(net) > 1e-9 * gross] // arms  # a row and a population, for each arm
        return np.bincount(counted[1:][np.diff(counted) == 0] // populations, minlength=rows) > 0

    def _sharper(self, contrasts: Contrasts) -> FloatArray:
        """For multiples of one mean or of one direct effect; NaN for other rows."""
        terms, ends = np.diff(contrasts.indptr), contrasts.indptr[:-1] + np.array([[0], [1]])
        weight, index = (
            part.take(ends, mode="clip") for part in (contrasts.data, contrasts.indices)
        )
        population, mean, arm = np.unravel_index(index, self.shape)
        direct = (terms == 2) & (population[0] == population[1]) & (arm[0] == arm[1])
        direct &= (mean.min(axis=0) == UNTREATED) & (mean.max(axis=0) == TREATED)
        direct &= np.isclose(weight[0], -weight[1], rtol=1e-12, atol=0)
        variances = [self.mean_variance[index[0]], self.direct_variance[population[0], arm[0]]]
        return weight[0] ** 2 * np.select([terms == 1, direct], variances, np.nan)
