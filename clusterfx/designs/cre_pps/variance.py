"""The variances and degrees of freedom of the whole sample's two means and their difference."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.blocks.estimate import BlockFit
from clusterfx.blocks.pooled import PooledUncertainty
from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.designs.cre_pps.population import Population
from clusterfx.designs.cre_pps.sample import Sampled
from clusterfx.designs.cre_pps.syg import stratum_variances
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, rows_by_code
from clusterfx.numerics.regression import TOO_MANY_BETWEEN, between_inflation, welch
from clusterfx.protocol import TREATED, Contrasts
from clusterfx.protocol.uncertainty import involves

Clusters = tuple[BoolArray, FloatArray, FloatArray]
"""Which clusters have an outcome, their means, and those means' variances from sampling people."""


@dataclass(frozen=True)
class WholeVariance:
    """Each array is for the untreated mean, the treated mean and their difference."""

    name: str
    chosen: FloatArray
    neyman: FloatArray
    df: FloatArray

    def of(self, weights: FloatArray) -> float:
        """The variance of a combination of the two means."""
        terms = np.append(weights * weights.sum(), -weights.prod())
        chosen, neyman = (terms[terms != 0] @ v[terms != 0] for v in (self.chosen, self.neyman))
        return float(chosen if chosen >= 0 else np.maximum(neyman, 0))

    def adjusted(self, common: float, between: int, spare: int, notes: Notes) -> "WholeVariance":
        """After covariates: their mean's variance is common to both arms, and those that are
        constant in clusters cost precision.
        """
        scale, shift = np.array([1, 1, between_inflation(spare, between)]), [common, common, 0]
        if np.isnan(scale[2]):
            notes.add(Kind.SUPPORT, TOO_MANY_BETWEEN, urgent=True)
        return replace(
            self,
            chosen=self.chosen * scale + shift,
            neyman=self.neyman * scale + shift,
            df=np.maximum(self.df - [0, 0, between], 1),
        )


class SampledUncertainty(PooledUncertainty):
    """The whole sample has its own variances. Jointly, its loadings are scaled to its effect's."""

    def __init__(self, whole: BlockFit, parts: BlockFit | None, own: WholeVariance) -> None:
        loaded = _from_loadings(whole)[2]
        loadings = whole.loadings * np.sqrt(divide(own.chosen[2], loaded, 1.0))
        super().__init__(replace(whole, loadings=loadings, df=np.full((1, 2, 2), own.df[2])), parts)
        self.own = own

    def _whole_rows(self, contrasts: Contrasts) -> IntArray:
        return np.flatnonzero(~involves(contrasts, np.arange(contrasts.shape[1]) > TREATED))

    def variance(self, contrasts: Contrasts, *, delta: bool = False) -> FloatArray:
        variance, rows = super().variance(contrasts), self._whole_rows(contrasts)
        variance[rows] = [self.own.of(weights[:2]) for weights in contrasts[rows].toarray()]
        return variance

    def df(self, contrasts: Contrasts) -> FloatArray:
        df, rows = super().df(contrasts), self._whole_rows(contrasts)
        single = rows[np.diff(contrasts.indptr)[rows] == 1]
        df[single] = self.own.df[contrasts.indices[contrasts.indptr[single]]]
        return df


def _from_loadings(fit: BlockFit) -> FloatArray:
    loadings = np.where(fit.unknown.T, np.nan, fit.loadings.toarray())
    return np.append((loadings**2).sum(axis=1), ((loadings[1] - loadings[0]) ** 2).sum())


def neyman(
    design: CrePPS,
    sample: Sampled,
    population: Population,
    fit: BlockFit,
    clusters: Clusters,
    notes: Notes,
) -> WholeVariance:
    """S²_1/K_1 + S²_0/K_0 of the clusters' values in each stratum, with Welch's df."""
    total, strata = _from_loadings(fit), fit.strata
    cells, freedom = _large_cells(fit), (strata.units - 1)[~strata.small]
    small_df = fit.df[0, 0, 1] - freedom.sum()
    df = []
    for whole, arms in zip(total, ([0], [1], [0, 1])):
        rest = max(whole - cells[:, arms].sum(), 0) * strata.small.any()
        df.append(welch(np.append(cells[:, arms], rest), np.append(freedom[:, arms], small_df)))
    return WholeVariance("neyman", total, total, np.array(df))


def sen_yates_grundy(
    design: CrePPS,
    sample: Sampled,
    population: Population,
    fit: BlockFit,
    clusters: Clusters,
    notes: Notes,
) -> WholeVariance:
    """`stratum_variances` in the larger strata, and `neyman`'s part for the small ones."""
    plain = neyman(design, sample, population, fit, clusters, notes)
    cells, (usable, means, within) = _large_cells(fit), clusters
    total = (plain.chosen - [*cells.sum(axis=0), cells.sum()]) * fit.strata.small.any()
    members = rows_by_code(np.where(usable, sample.strata.codes, -1), len(sample.strata))
    for i in np.flatnonzero(~fit.strata.small):
        own = stratum_variances(design, sample, population, members[i], means, within, notes)
        total += (fit.strata.weight[i] / fit.weight[0]) ** 2 * own
    if total[2] < 0:
        notes.add(
            Kind.SUPPORT, 'The "syg" variance came out negative, so "neyman" is used.', urgent=True
        )
        return plain
    if not (total[:2] >= 0).all():
        notes.add(
            Kind.SUPPORT,
            'The "syg" variance of an arm\'s mean is negative, or needs two people in every '
            'cluster, so that mean has the "neyman" variance.',
        )
    joint = design.joint if isinstance(design.joint, str) else "given"
    chosen = np.where(total >= 0, total, plain.chosen)
    return replace(plain, name=f"syg, with {joint} joint probabilities", chosen=chosen)


VARIANCES = {"neyman": neyman, "syg": sen_yates_grundy}


def _large_cells(fit: BlockFit) -> FloatArray:
    """What each arm of the larger strata adds to the variance."""
    strata = fit.strata
    return ((strata.weight[:, None] / fit.weight[0]) ** 2 * strata.variance)[~strata.small]
