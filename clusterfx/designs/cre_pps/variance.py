"""The variances and degrees of freedom of the whole sample's two means and their difference."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.designs.cre_pps.population import Population
from clusterfx.designs.cre_pps.sample import Sampled
from clusterfx.designs.cre_pps.syg import stratum_variances
from clusterfx.errors import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, rows_by_code, totals
from clusterfx.numerics.blocks.estimate import BlockFit
from clusterfx.numerics.regression import TOO_MANY_BETWEEN, between_inflation, welch
from clusterfx.protocol import TREATED, Contrasts
from clusterfx.protocol.pooled import PooledMeans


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
            notes.add(TOO_MANY_BETWEEN, urgent=True)
        return replace(
            self,
            chosen=self.chosen * scale + shift,
            neyman=self.neyman * scale + shift,
            df=np.maximum(self.df - [0, 0, between], 1),
        )


@dataclass(kw_only=True)
class SampledMeans(PooledMeans):
    """The whole sample has its own variances; its loadings serve for correlations."""

    whole: WholeVariance

    def variance(self, contrasts: Contrasts) -> FloatArray:
        variance = super().variance(contrasts)
        for i in np.flatnonzero(contrasts.first <= TREATED):
            arms = [contrasts.first[i], contrasts.second[i]]
            variance[i] = self.whole.of(totals(np.array(arms), contrasts.weights[:, i], 2))
        return variance

    def spread(self, contrasts: Contrasts) -> tuple[FloatArray, FloatArray]:
        variance, df = super().spread(contrasts)
        single = (contrasts.first <= TREATED) & (contrasts.first == contrasts.second)
        df[single] = self.whole.df[contrasts.first[single]]
        return variance, df


def neyman_variance(fit: BlockFit) -> WholeVariance:
    loadings, strata = fit.loadings.toarray(), fit.strata
    total = np.append((loadings**2).sum(axis=1), ((loadings[1] - loadings[0]) ** 2).sum())
    cells, freedom = _large_cells(fit), (strata.units - 1)[~strata.small]
    small_df = fit.df[0] - freedom.sum()
    df = []
    for whole, arms in zip(total, ([0], [1], [0, 1])):
        rest = max(whole - cells[:, arms].sum(), 0) * strata.small.any()
        df.append(welch(np.append(cells[:, arms], rest), np.append(freedom[:, arms], small_df)))
    return WholeVariance("neyman", total, total, np.array(df))


def syg_variance(
    design: CrePPS,
    sample: Sampled,
    population: Population,
    fit: BlockFit,
    clusters: tuple[BoolArray, FloatArray, FloatArray],
    notes: Notes,
) -> WholeVariance:
    """`clusters` holds which have an outcome, their means, and those means' variances."""
    neyman, cells, (usable, means, within) = neyman_variance(fit), _large_cells(fit), clusters
    total = (neyman.chosen - [*cells.sum(axis=0), cells.sum()]) * fit.strata.small.any()
    members = rows_by_code(np.where(usable, sample.strata.codes, -1), len(sample.strata))
    for i in np.flatnonzero(~fit.strata.small):
        own = stratum_variances(design, sample, population, members[i], means, within, notes)
        total += (fit.strata.weight[i] / fit.weight[0]) ** 2 * own
    if total[2] < 0:
        notes.add('The "syg" variance came out negative, so "neyman" is used.', urgent=True)
        return neyman
    if not (total[:2] >= 0).all():
        notes.add(
            'The "syg" variance of an arm\'s mean is negative, or needs two people in every '
            'cluster, so that mean has the "neyman" variance.'
        )
    joint = design.joint if isinstance(design.joint, str) else "given"
    chosen = np.where(total >= 0, total, neyman.chosen)
    return replace(neyman, name=f"syg, with {joint} joint probabilities", chosen=chosen)


def _large_cells(fit: BlockFit) -> FloatArray:
    """What each arm of the larger strata adds to the variance."""
    strata = fit.strata
    return ((strata.weight[:, None] / fit.weight[0]) ** 2 * strata.variance)[~strata.small]
