"""Means that were pooled over blocks, as the labelled estimates that results take."""

import numpy as np
from scipy import sparse

from clusterfx.blocks.estimate import BlockFit
from clusterfx.errors import Notes
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol import POSTSTRATIFIED, Contrasts, Estimates, Uncertainty
from clusterfx.protocol.uncertainty import involves, row_squares


class PooledUncertainty(Uncertainty):
    """That of the whole sample's means, the subgroups', and their post-stratified average.

    The last is Σ W_k μ_k / Σ W_k. `composition` writes every mean in terms of the fitted ones.
    """

    def __init__(self, whole: BlockFit, parts: BlockFit | None) -> None:
        fits, self.arms = [whole] if parts is None else [whole, parts], whole.means.shape[1]
        self.pair_df = np.concatenate([fit.df for fit in fits])
        self.unknown = np.concatenate([fit.unknown.ravel() for fit in fits])
        self.composition = sparse.eye_array(len(self.unknown), format="csr")
        self.loadings = _stacked([fit.loadings for fit in fits])
        self.among_people = _among_people(whole, parts)
        if parts is not None:
            share = np.append(0, divide(parts.weight, parts.weight.sum()))
            average = sparse.csr_array(np.kron(share, np.eye(self.arms)))
            self.composition = sparse.vstack([self.composition, average], "csr")
            summed = self.pair_df[share > 0].sum(axis=0) if share.any() else np.nan
            self.pair_df = np.concatenate([self.pair_df, np.minimum(summed, whole.df)])

    def rows(self, contrasts: Contrasts) -> sparse.csr_array:
        return contrasts @ self.composition @ self.loadings

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        fitted = contrasts @ self.composition
        variance = row_squares(fitted @ self.loadings) + self._gaps(contrasts)
        if self.among_people is not None:
            variance += np.maximum(
                np.einsum("ij,ij->i", fitted @ self.among_people, fitted.toarray()), 0
            )
        return variance

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        fitted, gaps = contrasts @ self.composition, self._gaps(contrasts)
        rows = fitted @ self.loadings
        covariance = (rows @ rows.T).toarray() + gaps + gaps[:, None]
        if self.among_people is not None:
            covariance += fitted @ (fitted @ self.among_people).T
        return covariance

    def df(self, contrasts: Contrasts) -> FloatArray:
        """The least df of the differences between the arms involved; for a mean, of all its own."""
        entries = contrasts.tocoo()
        population = np.zeros(contrasts.shape[0], dtype=int)
        used = np.zeros((len(population), self.arms), dtype=bool)
        population[entries.row], arm = np.divmod(entries.col, self.arms)
        used[entries.row, arm] = True
        others = used | (used.sum(axis=1, keepdims=True) == 1)
        pairs = used[:, :, None] & others[:, None] & ~np.eye(self.arms, dtype=bool)
        return np.where(pairs, self.pair_df[population], np.inf).min(axis=(1, 2))

    def _gaps(self, contrasts: Contrasts) -> FloatArray:
        """NaN for the rows that have no variance, else 0."""
        unknown = involves(contrasts, self.composition @ (1.0 * self.unknown) > 0)
        return np.where(unknown | np.isnan(self.df(contrasts)), np.nan, 0.0)


def pooled_estimates(
    whole: BlockFit, parts: BlockFit | None, uncertainty: PooledUncertainty, notes: Notes
) -> Estimates:
    means, populations = whole.means, [0]
    if parts is not None:
        found = parts.weight > 0
        average = divide(parts.weight[found] @ parts.means[found], parts.weight.sum(), np.nan)
        means = np.vstack([whole.means, parts.means, average])
        populations = [*range(len(means) - 1), POSTSTRATIFIED]
    return Estimates(
        means[None, :, :, None], populations, range(means.shape[1]), (None,), uncertainty, notes
    )


def _stacked(loadings: list[sparse.csr_array]) -> sparse.csr_array:
    width = max(part.shape[1] for part in loadings)
    padded = [
        sparse.csr_array((p.data, p.indices, p.indptr), (p.shape[0], width)) for p in loadings
    ]
    return padded[0] if len(padded) == 1 else sparse.vstack(padded, "csr")


def _among_people(whole: BlockFit, parts: BlockFit | None) -> FloatArray | None:
    if whole.people is None:
        return None
    own = whole.people.covariance(whole.people)
    if parts is None or parts.people is None:
        return own
    across = parts.people.covariance(whole.people)
    return np.block([[own, across.T], [across, parts.people.covariance(parts.people)]])
