"""The variance that each kind of contrast of the arms' means takes."""

import numpy as np
from scipy import sparse

from clusterfx.designs.two_stage.estimators.leverage import Correction
from clusterfx.designs.two_stage.strata import StrataDf
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.regression import welch
from clusterfx.protocol import TREATED, UNTREATED, Contrasts, Influence, Uncertainty
from clusterfx.protocol.uncertainty import entry_counts, entry_rows, row_totals


class StrataParts:
    """The two parts of a stratified variance: the first `clusters` influences, and the rest."""

    def __init__(self, influence: FloatArray, df: StrataDf, clusters: int) -> None:
        self._within = Influence(influence[..., :clusters], df.within)
        self._between = None
        if influence.shape[-1] > clusters:
            self._between = Influence(influence[..., clusters:], df.between)

    def df(self, contrasts: Contrasts, by_arm: list[Contrasts]) -> FloatArray:
        """Welch's. Each arm is a term within the strata, and all small strata are one more."""
        terms = [(self._within, part) for part in by_arm]
        if self._between is not None:
            terms.append((self._between, contrasts))
        variances = np.array([source.variance(rows) for source, rows in terms])
        return welch(variances, np.array([source.df(rows) for source, rows in terms]))


class TwoStageUncertainty(Uncertainty):
    """Jointly, each arm has its cluster terms' sample covariance over K, which is conservative.

    A single mean, or a direct effect, has its design variance where that is not NaN. Means and
    comparisons across arms pay for the `cluster_level` covariates by the `inflation`, and the
    comparisons by as many df. Rows that take an arm's level have its correction `of_level`. In a
    direct effect that level cancels, so it keeps the `direct_variance` that its estimator gave.
    """

    sharper = True

    def __init__(
        self,
        influence: FloatArray,  # (populations, means, arms, clusters)
        df: FloatArray,  # (populations, means, arms)
        mean_variance: FloatArray,  # the same
        direct_variance: FloatArray,  # (populations, arms)
        of_level: Correction,  # (populations, means, arms)
        cluster_level: int,
        inflation: float,
        of_strata: StrataParts | None,
    ) -> None:
        self._of_strata = of_strata
        self.plain = Influence(influence, df)
        self._corrected = self.plain
        if np.isfinite(of_level.df).any():
            scaled = influence * np.sqrt(of_level.factor)[..., None]
            self._corrected = Influence(scaled, np.minimum(df, of_level.df))
        self._shape = mean_variance.shape
        self._arms = self._shape[-1]
        self._mean_variance = (mean_variance * of_level.factor).ravel()
        self._direct_variance = direct_variance
        self._cluster_level = cluster_level
        self._inflation = inflation

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        conservative = self.plain.variance(contrasts)
        if (corrected := self._needs_correction(contrasts)).any():
            conservative[corrected] = self._corrected.variance(contrasts[corrected])
        pays = self._pays_for_covariates(contrasts)
        conservative[pays] *= self._inflation
        if delta or not contrasts.nnz:
            return conservative
        design = self._design_variance(contrasts)
        design[pays] *= self._inflation
        return np.where(np.isnan(design), conservative, design)

    def influence(self, contrasts: Contrasts) -> FloatArray:
        """If one row pays or is corrected, all are, so that their products are a covariance."""
        inflation = self._inflation if self._pays_for_covariates(contrasts).any() else 1
        source = self._corrected if self._needs_correction(contrasts).any() else self.plain
        return source.influence(contrasts) * np.sqrt(inflation)

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        influence = self.influence(contrasts)
        return influence @ influence.T

    def df(self, contrasts: Contrasts) -> FloatArray:
        """K - 1 within an arm, and Welch's across arms. Strata leave fewer."""
        parts = [self._in_arm(contrasts, arm) for arm in range(self._arms)]
        # These three are (arms, rows).
        involved = np.array([entry_counts(part) > 0 for part in parts])
        arm_df = np.array([self.plain.df(part) for part in parts])
        if (corrected := self._needs_correction(contrasts)).any():
            arm_df = np.where(corrected, [self._corrected.df(part) for part in parts], arm_df)
        arm_df = np.where(involved, arm_df, 0)
        variances = self._rough_variances(parts)

        pays = self._pays_for_covariates(contrasts)
        across_arms = involved.sum(axis=0) > 1
        df = np.where(across_arms, welch(variances, arm_df), arm_df.sum(axis=0))
        if self._of_strata is not None:
            df = np.minimum(df, self._of_strata.df(contrasts, parts))
        df = np.where(across_arms, np.maximum(df - self._cluster_level * pays, 1), df)
        unknown = np.isnan(variances).any(axis=0) | (pays & np.isnan(self._inflation))
        return np.where(unknown | (df < 1 - 1e-9), np.nan, df)

    def _pays_for_covariates(self, contrasts: Contrasts) -> BoolArray:
        """Whether a row is a mean, or compares the levels of two arms in one population.

        Those are what cluster-level slopes move.
        """
        rows = contrasts.shape[0]
        if not self._cluster_level:
            return np.zeros(rows, dtype=bool)
        taken = self._levels_taken(contrasts, 1e-9)
        row_and_population, levels = np.unique(taken[:, :2], axis=0, return_counts=True)
        compares_levels = np.isin(np.arange(rows), row_and_population[levels > 1, 0])
        return compares_levels | (entry_counts(contrasts) == 1)

    def _needs_correction(self, contrasts: Contrasts) -> BoolArray:
        """Whether a row is mostly of some arm's level, which a direct effect's ratio seldom is."""
        rows = contrasts.shape[0]
        if self._corrected is self.plain:
            return np.zeros(rows, dtype=bool)
        return np.isin(np.arange(rows), self._levels_taken(contrasts, 0.5)[:, 0])

    def _levels_taken(self, contrasts: Contrasts, least: float) -> IntArray:
        """Each (row, population, arm) whose weights don't add up to 0, as a direct effect's do.

        Their sum must pass the share `least` of their sizes.
        """
        population, _, arm = np.unravel_index(contrasts.indices, self._shape)
        keys = np.column_stack([entry_rows(contrasts), population, arm])
        groups, group = np.unique(keys, axis=0, return_inverse=True)
        net_weight = np.bincount(group.ravel(), contrasts.data)
        gross_weight = np.bincount(group.ravel(), np.abs(contrasts.data))
        return groups[np.abs(net_weight) > least * gross_weight]

    def _design_variance(self, contrasts: Contrasts) -> FloatArray:
        """For multiples of one mean or of one direct effect; NaN for other rows."""
        entries = entry_counts(contrasts)
        first_two = contrasts.indptr[:-1] + np.array([[0], [1]])
        weight = contrasts.data.take(first_two, mode="clip")
        index = contrasts.indices.take(first_two, mode="clip")
        population, mean, arm = np.unravel_index(index, self._shape)
        is_direct = (entries == 2) & (population[0] == population[1]) & (arm[0] == arm[1])
        is_direct &= (mean.min(axis=0) == UNTREATED) & (mean.max(axis=0) == TREATED)
        is_direct &= np.isclose(weight[0], -weight[1], rtol=1e-12, atol=0)
        of_mean = self._mean_variance[index[0]]
        of_direct = self._direct_variance[population[0], arm[0]]
        return weight[0] ** 2 * np.select([entries == 1, is_direct], [of_mean, of_direct], np.nan)

    def _rough_variances(self, parts: list[Contrasts]) -> FloatArray:
        """Variances to weigh the df by. With many clusters, Φ Φᵀ is quicker and precise enough."""
        by_cluster = self._corrected.by_cluster
        means, clusters = by_cluster.shape
        if clusters < 20 * means:
            return np.array([self._corrected.variance(part) for part in parts])
        covariance = by_cluster @ by_cluster.T
        variances = []
        for part in parts:
            products = (part @ covariance)[entry_rows(part), part.indices] * part.data
            variances.append(row_totals(part, products))
        return np.maximum(variances, 0)

    def _in_arm(self, contrasts: Contrasts, arm: int) -> Contrasts:
        """The same rows, with only their weights on that arm's means."""
        kept = contrasts.indices % self._arms == arm
        starts = np.append(0, np.cumsum(kept))[contrasts.indptr]
        entries = (contrasts.data[kept], contrasts.indices[kept], starts)
        return sparse.csr_array(entries, contrasts.shape)
