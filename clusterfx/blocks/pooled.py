"""Means that were pooled over blocks, as the labelled estimates that results take."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from clusterfx.blocks.estimate import BlockFit
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol import POSTSTRATIFIED, Contrasts, Estimates, Events, Uncertainty
from clusterfx.protocol.uncertainty import involves, row_squares


class PooledUncertainty(Uncertainty):
    """That of the whole sample's means, the subgroups', and their post-stratified average.

    The last is Σ W_k μ_k / Σ W_k. `composition` writes every mean in terms of the fitted ones.
    """

    def __init__(self, whole: BlockFit, parts: BlockFit | None) -> None:
        fits, self.arms = [whole] if parts is None else [whole, parts], whole.means.shape[1]
        self.pair_df = np.concatenate([fit.df for fit in fits])
        self.unknown = np.concatenate([fit.unknown.ravel() for fit in fits])
        self.unknown |= np.isnan(self.pair_df).any(axis=2).ravel()
        self.composition = sparse.eye_array(len(self.unknown), format="csr")
        self.loadings = _stacked([fit.loadings for fit in fits])
        self.among_people = _among_people(whole, parts)
        self.corrected = [fit.corrected for fit in fits]
        self.use = np.concatenate(
            [
                fit.corrected.use if fit.corrected else np.zeros(len(fit.weight), bool)
                for fit in fits
            ]
        )
        if self.use.any():
            self._match_corrected()
        if parts is not None:
            share = np.append(0, divide(parts.weight, parts.weight.sum()))
            average = sparse.csr_array(np.kron(share, np.eye(self.arms)))
            self.composition = sparse.vstack([self.composition, average], "csr")
            summed = self.pair_df[share > 0].sum(axis=0) if share.any() else np.nan
            self.pair_df = np.concatenate([self.pair_df, np.minimum(summed, whole.df)])
        self.lacking = self.composition @ (1.0 * self.unknown) > 0

    def _match_corrected(self) -> None:
        """Scale each such population's loadings, so that jointly no effect has less variance."""
        scale = np.ones((len(self.use), self.arms))
        pairs = np.eye(self.arms)[np.array(np.triu_indices(self.arms, 1))]
        gaps = pairs[1] - pairs[0]
        for population in np.flatnonzero(self.use).tolist():
            corrected, first = self.corrected[min(population, 1)], population * self.arms
            assert corrected is not None
            weights = np.zeros((len(gaps), len(corrected.use), self.arms))
            weights[:, max(population - 1, 0)] = gaps
            own = np.array([corrected.variance_and_df(pair)[0] for pair in weights])
            effects = sparse.csr_array(gaps) @ self.composition[first : first + self.arms]
            scale[population] = np.sqrt(np.nan_to_num(divide(own, self._loaded(effects))).max())
            self.unknown[first : first + self.arms] = ~np.isnan(own) @ np.abs(gaps) == 0
        self.loadings = sparse.diags_array(scale.ravel(), format="csr") @ self.loadings
        if self.among_people is not None:
            self.among_people *= np.outer(scale, scale)

    def rows(self, contrasts: Contrasts) -> sparse.csr_array:
        return contrasts @ self.composition @ self.loadings

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        variance = self._loaded(contrasts @ self.composition)
        for row, (own, _) in self._corrected(contrasts):
            variance[row] = own
        return variance + self._gaps(contrasts)

    def _loaded(self, fitted: Contrasts) -> FloatArray:
        variance = row_squares(fitted @ self.loadings)
        if self.among_people is not None:
            variance += np.maximum(
                np.einsum("ij,ij->i", fitted @ self.among_people, fitted.toarray()), 0
            )
        return variance

    def _corrected(self, contrasts: Contrasts) -> Iterator[tuple[int, tuple[float, float]]]:
        """The rows that take the small-sample variance, with it and its df."""
        if not self.use.any():
            return
        weights = (contrasts @ self.composition).toarray().reshape(-1, len(self.use), self.arms)
        for row, own in enumerate(weights):
            used = own.any(axis=1)
            # The whole sample and the subgroups are two regressions, which only loadings can join.
            if (used & self.use).any() and not (used[0] and used[1:].any()):
                corrected = self.corrected[0 if used[0] else 1]
                assert corrected is not None
                yield row, corrected.variance_and_df(own[:1] if used[0] else own[1:])

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        fitted, gaps = contrasts @ self.composition, self._gaps(contrasts)
        rows = fitted @ self.loadings
        covariance = (rows @ rows.T).toarray() + gaps + gaps[:, None]
        if self.among_people is not None:
            covariance += fitted @ (fitted @ self.among_people).T
        return covariance

    def df(self, contrasts: Contrasts) -> FloatArray:
        df = self._pair_df(contrasts)
        for row, (_, own) in self._corrected(contrasts):
            df[row] = own
        return df

    def _pair_df(self, contrasts: Contrasts) -> FloatArray:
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
        return np.where(involves(contrasts, self.lacking), np.nan, 0.0)


def pooled_estimates(
    whole: BlockFit, parts: BlockFit | None, uncertainty: PooledUncertainty, notes: Notes
) -> Estimates:
    means, populations, events = whole.means, [0], whole.events
    if parts is not None:
        found = parts.weight > 0
        average = divide(parts.weight[found] @ parts.means[found], parts.weight.sum(), np.nan)
        means = np.vstack([whole.means, parts.means, average])
        populations = [*range(len(means) - 1), POSTSTRATIFIED]
        events = (
            events
            and parts.events
            and Events(*(np.vstack([a, b, b.sum(axis=0)]) for a, b in zip(events, parts.events)))
        )
    events = events and Events(*(counts[..., None] for counts in events))
    labels = populations, range(means.shape[1]), (None,)
    return Estimates(means[None, :, :, None], *labels, uncertainty, notes, events=events)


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
