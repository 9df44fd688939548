"""The variances and degrees of freedom of the whole sample's two means and their difference."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.blocks.estimate import BlockFit
from clusterfx.designs.cre_pps import checks
from clusterfx.designs.cre_pps.syg import SenYatesGrundy
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, rows_by_code
from clusterfx.numerics.regression import welch
from clusterfx.protocol import TREATED, UNTREATED

EFFECT = 2
"""Arrays of three are for the untreated mean, the treated mean and, here, their difference."""

_ARMS_INVOLVED = ([UNTREATED], [TREATED], [UNTREATED, TREATED])


@dataclass(frozen=True)
class WholeVariance:
    name: str
    chosen: FloatArray
    neyman: FloatArray
    df: FloatArray

    def of(self, untreated: float, treated: float) -> float:
        """Var(a μ₀ + b μ₁) = a (a + b) Var μ₀ + b (a + b) Var μ₁ - a b Var(μ₁ - μ₀).

        Where the chosen variances make that negative, Neyman's are used.
        """
        both = untreated + treated
        weights = np.array([untreated * both, treated * both, -untreated * treated])
        used = weights != 0  # a variance that isn't needed may be NaN
        chosen = weights[used] @ self.chosen[used]
        return float(chosen if chosen >= 0 else np.maximum(weights[used] @ self.neyman[used], 0))

    def inflated(self, inflation: float, cluster_level: int) -> "WholeVariance":
        """After so many cluster-level covariates. The effect loses as many df, and a mean half."""
        return replace(
            self,
            chosen=self.chosen * inflation,
            neyman=self.neyman * inflation,
            df=np.maximum(self.df - cluster_level * np.array([0.5, 0.5, 1]), 1),
        )


def neyman(fit: BlockFit) -> WholeVariance:
    """S²_1/K_1 + S²_0/K_0 of the clusters' values in each stratum, with Welch's df.

    For those, each arm of a larger stratum is one term, and all the small strata are another.
    """
    strata = fit.strata
    variances = design_based(fit)
    large_terms = _large_strata_terms(fit)
    large_df = (strata.units - 1)[~strata.small]
    small_df = fit.df[0, UNTREATED, TREATED] - large_df.sum()
    df = []
    for variance, arms in zip(variances, _ARMS_INVOLVED):
        terms = large_terms[:, arms]
        small_term = max(variance - terms.sum(), 0) * strata.small.any()
        df.append(welch(np.append(terms, small_term), np.append(large_df[:, arms], small_df)))
    return WholeVariance("neyman", variances, variances, np.array(df))


def sen_yates_grundy(
    fit: BlockFit, plain: WholeVariance, syg: SenYatesGrundy, usable: BoolArray, notes: Notes
) -> WholeVariance:
    """That of `syg` in the larger strata, and for the small ones their part of Neyman's."""
    strata = fit.strata
    large_terms = _large_strata_terms(fit)
    of_large = np.array([large_terms[:, arms].sum() for arms in _ARMS_INVOLVED])
    variances = (plain.chosen - of_large) * strata.small.any()
    stratum = np.where(usable, syg.sample.strata.codes, -1)
    clusters = rows_by_code(stratum, len(syg.sample.strata))
    for large in np.flatnonzero(~strata.small):
        share = strata.weight[large] / fit.weight[0]
        variances += share**2 * syg.variances(clusters[large], notes)
    if variances[EFFECT] < 0:
        checks.note_negative_syg(notes)
        return plain
    if not (variances[:EFFECT] >= 0).all():
        checks.note_no_syg_for_a_mean(notes)
    joint = syg.design.joint if isinstance(syg.design.joint, str) else "given"
    chosen = np.where(variances >= 0, variances, plain.chosen)
    return replace(plain, name=f"syg, with {joint} joint probabilities", chosen=chosen)


def design_based(fit: BlockFit) -> FloatArray:
    untreated, treated = np.where(fit.unknown.T, np.nan, fit.influence.toarray())
    return np.array([(row**2).sum() for row in (untreated, treated, treated - untreated)])


def _large_strata_terms(fit: BlockFit) -> FloatArray:
    """What each arm of the larger strata adds to the variance."""
    strata = fit.strata
    share = strata.weight / fit.weight[0]
    return (share[:, None] ** 2 * strata.variance)[~strata.small]
