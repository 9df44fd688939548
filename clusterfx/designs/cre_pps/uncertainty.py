"""The uncertainty of a sampled trial's means: the arms' spread, and the sampling error."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from clusterfx.blocks.estimate import BlockFit
from clusterfx.blocks.pooled import PooledUncertainty
from clusterfx.designs.cre_pps.sampling_error import SamplingError
from clusterfx.designs.cre_pps.subgroups import SubgroupFit
from clusterfx.designs.cre_pps.variance import EFFECT, WholeVariance, design_based
from clusterfx.numerics.arrays import FloatArray, IntArray, divide
from clusterfx.protocol import TREATED, UNTREATED, Contrasts
from clusterfx.protocol.uncertainty import entry_counts, involves, row_squares


class SampledUncertainty(PooledUncertainty):
    """A cluster's influence on a contrast is a + b, and apart from those c.

    a comes from its residuals, b from its part in the covariates' mean, and c from its part in the
    shares. The whole sample has its own variances for a. Jointly, it is scaled to its effect's.
    """

    def __init__(
        self,
        whole: BlockFit,
        variance: WholeVariance,
        sampling_error: SamplingError,
        subgroups: SubgroupFit | None,
    ) -> None:
        ratio = divide(variance.chosen[EFFECT], design_based(whole)[EFFECT], 1.0)
        df = np.full((1, 2, 2), variance.df[EFFECT])
        scaled = replace(whole, influence=whole.influence * np.sqrt(ratio), df=df)
        super().__init__(scaled, subgroups.fit if subgroups else None)
        self._whole = variance
        self._mean_df = variance.df[:EFFECT]
        if subgroups is not None:
            sampling_error = sampling_error.above(subgroups.sampling_error)
            self._mean_df = np.r_[self._mean_df, subgroups.mean_df.ravel(), np.nan, np.nan]
        self._by_shares = sampling_error.by_shares
        means, clusters = self._by_shares.shape
        of_strata = sparse.csr_array((means, whole.influence.shape[1] - clusters))
        self._by_covariates = sparse.hstack([of_strata, sampling_error.by_covariates], "csr")

    def influence(self, contrasts: Contrasts) -> sparse.csr_array:
        a, b, c = self._parts(contrasts)
        return sparse.hstack([a + b, c], "csr")

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        """Σ (a + b)² + Σ c², but with the variance that the row has on its own in place of Σ a²."""
        variance = super().variance(contrasts, delta=delta)
        rows = _whole_sample_rows(contrasts)
        weights = contrasts[rows].toarray()
        variance[rows] = [self._whole.of(row[UNTREATED], row[TREATED]) for row in weights]
        if not self._by_covariates.nnz and not self._by_shares.nnz:
            return variance
        a, b, c = self._parts(contrasts)
        of_covariates = row_squares(b)
        least = -np.sqrt(variance * of_covariates)  # for a correlation of -1
        covariance = np.maximum(np.nan_to_num((a * b).sum(axis=1)), least)
        return np.maximum(variance + 2 * covariance + of_covariates, 0) + row_squares(c)

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        a, b, c = self._parts(contrasts)
        return super().covariance(contrasts) + (a @ b.T + b @ a.T + b @ b.T + c @ c.T).toarray()

    def df(self, contrasts: Contrasts) -> FloatArray:
        df = super().df(contrasts)
        means = np.flatnonzero(entry_counts(contrasts) == 1)
        own = self._mean_df[contrasts.indices[contrasts.indptr[means]]]
        df[means] = np.where(np.isnan(own), df[means], own)
        return df

    def _parts(self, contrasts: Contrasts) -> tuple[sparse.csr_array, ...]:
        a = super().influence(contrasts)
        return a, contrasts @ self._by_covariates, contrasts @ self._by_shares


def _whole_sample_rows(contrasts: Contrasts) -> IntArray:
    """Those that involve only the first two means."""
    of_subgroups = np.arange(contrasts.shape[1]) > TREATED
    return np.flatnonzero(~involves(contrasts, of_subgroups))
