"""The means of a subgroup that some stratum lacks in one arm.

To leave that stratum out would tilt the subgroup towards the strata where it is common.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from clusterfx.blocks.estimate import BlockFit, BlockModel
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances import DESIGN_BASED
from clusterfx.blocks.variances.working import CORRELATION
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, totals
from clusterfx.numerics.regression import welch


@dataclass(frozen=True)
class Members:
    """A subgroup in each cluster, whose people's weights v add up to 1, members or not."""

    share: FloatArray  # m_c = Σ v over the members
    squares: FloatArray  # Σ v² over them
    mean: FloatArray  # ȳ_c, their mean outcome, or 0 if there are none


@dataclass(frozen=True)
class RatioOfTotals:
    """By arm. Degrees of freedom are NaN where there is no variance."""

    means: FloatArray
    influence: sparse.csr_array  # laid out as a `BlockFit`'s
    unknown: BoolArray
    mean_df: FloatArray
    effect_df: float

    def inflated(self, inflation: float, cluster_level: int) -> "RatioOfTotals":
        """After so many cluster-level covariates, as the whole sample is."""
        return replace(
            self,
            influence=self.influence * np.sqrt(np.nan_to_num(inflation)),
            unknown=self.unknown | np.isnan(inflation),
            mean_df=np.maximum(self.mean_df - cluster_level / 2, 1),
            effect_df=np.maximum(self.effect_df - cluster_level, 1),
        )


def ratio_of_totals(members: Members, plan: Plan, arm: IntArray) -> RatioOfTotals:
    """μ(t) = Σ ω_c m_c ȳ_c / Σ ω_c m_c over arm t's clusters, those with no member too.

    ω are the clusters' weights in the `plan` of the whole sample, which add up to 1 in each arm. To
    first order the error is that of the whole sample's mean of

        u_c = m_c (ȳ_c - μ(t)) / (√(1 - h_c) Σ ω m)

    where h_c, the cluster's share of Σ ω m, makes good its pull on μ(t).
    """
    omega = np.zeros(len(arm))
    omega[plan.layout.rows.select(np.arange(len(arm)))] = plan.layout.row_weights()
    share = totals(arm, omega * members.share, 2)
    leverage = omega * members.share / share[arm]
    means = totals(arm, leverage * members.mean, 2)
    residual = members.share * (members.mean - means[arm]) / share[arm]
    linearised = divide(residual, np.sqrt(np.maximum(1 - leverage, 0)))
    fit = BlockModel(plan, DESIGN_BASED).fit(linearised)

    # Satterthwaite's count of the clusters, under the small-sample variance's working covariance.
    phi = CORRELATION * members.share**2 + (1 - CORRELATION) * members.squares
    phi *= (omega / share[arm]) ** 2
    variances = totals(arm, phi, 2)
    df = np.maximum(variances**2 / totals(arm, phi**2, 2) - 1, 1)
    df = np.minimum(df, _df_of_arms(fit))
    unknown = fit.unknown[0] | (totals(arm, members.share > 0, 2) < 2)
    effect_df = np.nan if unknown.any() else np.minimum(welch(variances, df), fit.df[0, 0, 1])
    return RatioOfTotals(means, fit.influence, unknown, np.where(unknown, np.nan, df), effect_df)


def _df_of_arms(fit: BlockFit) -> FloatArray:
    """Each arm's own in the larger strata, and those between the small ones."""
    large = (fit.strata.units - 1)[~fit.strata.small].sum(axis=0)
    return large + fit.df[0, 0, 1] - large.sum()
