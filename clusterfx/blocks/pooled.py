"""Means that were pooled over blocks, as the labelled estimates that results take."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from clusterfx.blocks.covariance import PeopleCovariance, covariance_across
from clusterfx.blocks.estimate import BlockFit
from clusterfx.blocks.ratios import ratio_variances
from clusterfx.blocks.variances.small_sample import VarianceAndDf
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, totals
from clusterfx.protocol import POSTSTRATIFIED, WHOLE, Contrasts, Estimates, Events, Uncertainty
from clusterfx.protocol.uncertainty import each_row, entry_counts, involves, row_squares


class PooledUncertainty(Uncertainty):
    """That of the whole sample's means, the subgroups', and their post-stratified average.

    The first two kinds are *fitted*, each by its own regression. The last is Σ W_k μ_k / Σ W_k.
    """

    def __init__(self, whole: BlockFit, subgroups: BlockFit | None) -> None:
        fits = [whole] if subgroups is None else [whole, subgroups]
        self._arms = whole.means.shape[1]
        self._influence = _stacked([fit.influence for fit in fits])
        self._among_people = _covariance_among_people(whole, subgroups)
        self._pair_df = np.concatenate([fit.df for fit in fits])  # (populations, arms, arms)
        self._in_small_blocks = np.concatenate([_mostly_small(fit) for fit in fits])
        self._outside = np.concatenate([fit.outside for fit in fits])
        self._rescalings = [fit.rescaling for fit in fits]
        self._of_whole = whole.small_sample
        self._of_subgroups = subgroups.small_sample if subgroups else None
        self._small_sample = np.concatenate([_uses_small_sample(fit) for fit in fits])

        unknown = np.vstack([fit.unknown for fit in fits]) | np.isnan(self._pair_df).any(axis=2)
        for population in np.flatnonzero(self._small_sample).tolist():
            unknown[population] = self._lacks_small_sample(population)
            if (has_no_df := np.isnan(self._pair_df[population])).any():
                _, df = self._of_pairs(population, self._all_pairs)
                self._pair_df[population, has_no_df] = np.fmin.reduce(df)
        self._scales = np.where(self._small_sample, np.nan, 1.0)  # NaN until one is needed
        # Every mean, in terms of the fitted ones.
        self._composition = sparse.eye_array(unknown.size, format="csr")
        if subgroups is not None:
            self._add_poststratified(whole, subgroups)
        self._unknown = self._composition @ unknown.ravel().astype(float) > 0

    def influence(self, contrasts: Contrasts) -> sparse.csr_array:
        return self._scaled(contrasts @ self._composition) @ self._influence

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        fitted = contrasts @ self._composition
        variance = np.full(fitted.shape[0], np.nan)
        by_sandwich = np.ones(len(variance), dtype=bool)
        for row, small_sample in self._small_sample_rows(contrasts):
            variance[row] = small_sample.variance
            by_sandwich[row] = False
        if by_sandwich.any():
            rest = fitted if by_sandwich.all() else fitted[np.flatnonzero(by_sandwich)]
            variance[by_sandwich] = self._sandwich_variance(self._scaled(rest))
        if delta and any(self._rescalings):
            self._correct_ratios(contrasts, variance)
        return np.where(involves(contrasts, self._unknown), np.nan, variance)

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        fitted = self._scaled(contrasts @ self._composition)
        influence = fitted @ self._influence
        covariance = (influence @ influence.T).toarray()
        if self._among_people is not None:
            covariance += self._among_people.between(fitted)
        unknown = involves(contrasts, self._unknown)
        return np.where(unknown | unknown[:, None], np.nan, covariance)

    def df(self, contrasts: Contrasts) -> FloatArray:
        df = self._least_pair_df(contrasts)
        for row, small_sample in self._small_sample_rows(contrasts):
            df[row] = small_sample.df
        return df

    def rests_on_small_blocks(self, contrasts: Contrasts) -> bool:
        populations = (contrasts @ self._composition).indices // self._arms
        return bool(self._in_small_blocks[populations].all())

    def _add_poststratified(self, whole: BlockFit, subgroups: BlockFit) -> None:
        """Its df are the sum of the subgroups', but no more than the whole sample's.

        If that has none, they are the least of the subgroups'.
        """
        shares = np.append(0, divide(subgroups.size, subgroups.size.sum()))
        average = sparse.csr_array(np.kron(shares, np.eye(self._arms)))
        self._composition = sparse.vstack([self._composition, average], "csr")
        own = self._pair_df[shares > 0] if shares.any() else np.full(whole.df.shape, np.nan)
        df = np.where(np.isnan(whole.df), own.min(axis=0), np.minimum(own.sum(axis=0), whole.df))
        self._pair_df = np.concatenate([self._pair_df, df])

    def _scaled(self, fitted: Contrasts) -> Contrasts:
        """Make the joint covariance at least as cautious as the small-sample variance.

        That variance is found anew for each contrast, and so has no matrix. A population that uses
        it keeps the sandwich's correlations, with its influences multiplied by

            max over pairs of arms of √(small-sample variance / sandwich variance)
        """
        if not self._small_sample.any():
            return fitted
        involved = np.unique(fitted.indices // self._arms)
        for population in involved[np.isnan(self._scales[involved])]:
            wanted, _ = self._of_pairs(population, self._all_pairs)
            sandwich = self._sandwich_variance(self._differences(population, self._all_pairs))
            self._scales[population] = np.sqrt(np.nan_to_num(divide(wanted, sandwich)).max())
        scaled = fitted.copy()
        scaled.data *= self._scales[fitted.indices // self._arms]
        return scaled

    def _lacks_small_sample(self, population: int) -> BoolArray:
        """The arms that have no variance against any other. Pairs are tried only as needed."""
        lacks = np.ones(self._arms, dtype=bool)
        for pair in self._all_pairs:
            if lacks[pair].any() and not np.isnan(self._of_pairs(population, pair[None])[0]).all():
                lacks[pair] = False
        return lacks

    @cached_property
    def _all_pairs(self) -> IntArray:
        """Of arms: (pairs, 2)."""
        return np.array(list(itertools.combinations(range(self._arms), 2)))

    def _differences(self, population: int, pairs: IntArray) -> Contrasts:
        """The second arm of each pair less the first, as contrasts of the fitted means."""
        signs = np.tile([-1.0, 1.0], len(pairs))
        means = population * self._arms + pairs.ravel()
        shape = (len(pairs), len(self._small_sample) * self._arms)
        return sparse.csr_array((signs, means, 2 * np.arange(len(pairs) + 1)), shape)

    def _of_pairs(self, population: int, pairs: IntArray) -> FloatArray:
        """The small-sample variances of those differences, and their df: (2, pairs)."""
        rows = each_row(self._differences(population, pairs), np.ones(len(pairs), dtype=bool))
        return np.array([self._small_sample_of(weights) for _, weights in rows]).T

    def _correct_ratios(self, contrasts: Contrasts, variance: FloatArray) -> None:
        """Overwrite the variances of the rows that compare two arms within one population."""
        rows = np.flatnonzero((entry_counts(contrasts) == 2) & np.isfinite(variance))
        entries = contrasts.indptr[rows, None] + np.arange(2)
        population, arm = np.divmod(contrasts.indices[entries], self._arms)
        gradients = np.zeros((len(rows), self._arms))
        np.put_along_axis(gradients, arm, contrasts.data[entries], axis=1)
        # Each row's population, in terms of the fitted ones.
        weights = self._composition[population[:, 0] * self._arms][:, :: self._arms]
        compares_arms = (population[:, 0] == population[:, 1]) & (gradients.min(axis=1) < 0)
        compares_arms &= (gradients.max(axis=1) > 0) & ~involves(weights, self._outside)

        whole = population[:, 0] == WHOLE
        averaged = population[:, 0] == len(self._outside)
        kinds = ((whole, 0), (~whole & ~averaged, 1), (averaged, 1))
        for kind, fit in kinds:
            chosen = kind & compares_arms
            if chosen.any() and (rescaling := self._rescalings[fit]):
                own = weights[np.flatnonzero(chosen)]
                own = own[:, 1:] if fit else own[:, :1]
                variance[rows[chosen]] = ratio_variances(rescaling, gradients[chosen], own)

    def _sandwich_variance(self, fitted: Contrasts) -> FloatArray:
        """For contrasts of the fitted means."""
        variance = row_squares(fitted @ self._influence)
        if self._among_people is not None:
            variance += self._among_people.variances(fitted)
        return variance

    def _small_sample_rows(self, contrasts: Contrasts) -> Iterator[tuple[int, VarianceAndDf]]:
        """The rows that take the small-sample variance."""
        if not self._small_sample.any():
            return
        fitted = contrasts @ self._composition
        fitted.eliminate_zeros()

        def involving(populations: BoolArray) -> BoolArray:
            return involves(fitted, np.repeat(populations, self._arms))

        # The whole sample and the subgroups are two regressions, which only influences join.
        is_whole = np.arange(len(self._small_sample)) == WHOLE
        spans_both = involving(is_whole) & involving(~is_whole)
        chosen = involving(self._small_sample) & ~spans_both & ~involving(self._outside)
        for row, weights in each_row(fitted, chosen):
            yield row, self._small_sample_of(weights)

    def _small_sample_of(self, weights: FloatArray) -> VarianceAndDf:
        """For a contrast of the fitted means: of the whole sample's, or of the subgroups'."""
        weights = weights.reshape(-1, self._arms)
        in_whole = weights[WHOLE].any()
        variances = self._of_whole if in_whole else self._of_subgroups
        assert variances is not None
        return variances.of_contrast(weights[:1] if in_whole else weights[1:])

    def _least_pair_df(self, contrasts: Contrasts) -> FloatArray:
        """The least df of the differences between the arms involved; for a mean, of all its own."""
        entries = contrasts.tocoo()
        population = np.zeros(contrasts.shape[0], dtype=int)
        involved = np.zeros((len(population), self._arms), dtype=bool)
        population[entries.row] = entries.col // self._arms
        involved[entries.row, entries.col % self._arms] = True
        is_mean = involved.sum(axis=1, keepdims=True) == 1
        against = involved | is_mean
        pairs = involved[:, :, None] & against[:, None] & ~np.eye(self._arms, dtype=bool)
        return np.where(pairs, self._pair_df[population], np.inf).min(axis=(1, 2))


def pooled_estimates(
    whole: BlockFit, subgroups: BlockFit | None, uncertainty: PooledUncertainty, notes: Notes
) -> Estimates:
    means = whole.means
    populations = [WHOLE]
    events = whole.events
    if subgroups is not None:
        estimated = subgroups.weight > 0
        total = subgroups.size[estimated] @ subgroups.means[estimated]
        average = divide(total, subgroups.size.sum(), np.nan)
        means = np.vstack([whole.means, subgroups.means, average])
        populations = [*range(len(means) - 1), POSTSTRATIFIED]
        events = _stacked_events(whole.events, subgroups.events)
    if events is not None:
        events = Events(*(part[..., None] for part in events))
    arms = range(means.shape[1])
    values = means[None, :, :, None]
    return Estimates(values, populations, arms, (None,), uncertainty, notes, events=events)


def _stacked_events(whole: Events | None, subgroups: Events | None) -> Events | None:
    """The post-stratified average rests on all the subgroups' events."""
    if whole is None or subgroups is None:
        return None
    nonzero = np.vstack([whole.nonzero, subgroups.nonzero, subgroups.nonzero.sum(axis=0)])
    rarer = np.vstack([whole.rarer, subgroups.rarer, subgroups.rarer.sum(axis=0)])
    return Events(nonzero, rarer, np.vstack([whole.skewness, subgroups.skewness, whole.skewness]))


def _uses_small_sample(fit: BlockFit) -> BoolArray:
    return fit.small_sample.subgroups if fit.small_sample else np.zeros(len(fit.weight), bool)


def _mostly_small(fit: BlockFit) -> BoolArray:
    """The subgroups that have over half their weight in small strata."""
    strata = fit.strata
    small = strata.small
    return totals(strata.subgroup[small], strata.weight[small], len(fit.weight)) > fit.weight / 2


def _stacked(influences: list[sparse.csr_array]) -> sparse.csr_array:
    """One above the other, the narrower with columns of zeros added."""
    width = max(part.shape[1] for part in influences)
    padded = [
        sparse.csr_array((part.data, part.indices, part.indptr), (part.shape[0], width))
        for part in influences
    ]
    return padded[0] if len(padded) == 1 else sparse.vstack(padded, "csr")


def _covariance_among_people(
    whole: BlockFit, subgroups: BlockFit | None
) -> PeopleCovariance | None:
    """What people add to the fitted means' covariance, if they are the units."""
    if whole.people is None or subgroups is None or subgroups.people is None:
        return whole.among_people
    assert whole.among_people is not None and subgroups.among_people is not None
    across = covariance_across(whole.people, subgroups.people)
    return whole.among_people.followed_by(subgroups.among_people, across)
