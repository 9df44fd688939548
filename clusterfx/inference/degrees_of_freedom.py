"""The degrees of freedom of hypotheses that may compare populations."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import FloatArray, IntArray, divide
from clusterfx.protocol import Contrasts, Estimates


def each_df(means: Estimates, contrasts: Contrasts) -> FloatArray:
    """Each row's, taken alone."""
    return np.array([joint_df(means, contrasts[[row]]) for row in range(contrasts.shape[0])])


def joint_df(means: Estimates, contrasts: Contrasts) -> float:
    """ν for the rows together. Within one population it is the least of the rows' own.

    Across populations it is Welch's. Subgroups that share clusters aren't independent evidence,
    so it is at most the whole sample's df for the same effects.
    """
    populations = np.unique(means.population_of(contrasts.indices))
    if len(populations) == 1:
        return float(means.uncertainty.df(contrasts).min())
    parts = [_PopulationPart.of(means, contrasts, population) for population in populations]
    ceiling = np.fmin.reduce([part.whole_sample_df for part in parts], initial=np.inf)
    return float(np.minimum(ceiling, _welch_df(parts, contrasts.shape[0])))


@dataclass(frozen=True)
class _PopulationPart:
    """What one population's means add to the `rows` of the hypotheses that involve them."""

    rows: IntArray
    covariance: FloatArray
    df: float
    whole_sample_df: float  # of the same contrasts

    @classmethod
    def of(cls, means: Estimates, contrasts: Contrasts, population: int) -> "_PopulationPart":
        entries = contrasts.tocoo()
        inside = means.population_of(entries.col) == population
        weights = entries.data[inside]
        columns = entries.col[inside]
        rows, row = np.unique(entries.row[inside], return_inverse=True)
        shape = (len(rows), contrasts.shape[1])
        part = sparse.csr_array((weights, (row, columns)), shape)
        in_whole_sample = sparse.csr_array((weights, (row, means.in_whole_sample(columns))), shape)
        return cls(
            rows,
            means.uncertainty.covariance(part),
            means.uncertainty.df(part).min(),
            means.uncertainty.df(in_whole_sample).min(),
        )


def _welch_df(parts: list[_PopulationPart], q: int) -> float:
    """For q hypotheses to whose covariance V = Σ V_k population k adds V_k, with ν_k df:

        ν = (q + q²) / Σ_k [tr (V_k V⁻¹)² + (tr V_k V⁻¹)²] / ν_k

    For one hypothesis that is Welch's (Σ V_k)² / Σ (V_k² / ν_k).
    """
    total = np.zeros((q, q))
    for part in parts:
        total[np.ix_(part.rows, part.rows)] += part.covariance
    if not np.isfinite(total).all():
        return np.nan
    # By way of the correlations, so that the hypotheses' units don't decide the rank.
    scale = np.sqrt(np.outer(np.diag(total), np.diag(total)))
    inverse = divide(np.linalg.pinv(divide(total, scale), hermitian=True), scale)
    denominator = 0.0
    for part in parts:
        share = part.covariance @ inverse[np.ix_(part.rows, part.rows)]
        denominator += (np.trace(share @ share) + np.trace(share) ** 2) / part.df
    return (q + q**2) / denominator if denominator else np.inf
