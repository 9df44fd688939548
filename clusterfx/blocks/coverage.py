"""What the chosen variance's 95% interval can be expected to cover, from the design alone.

Under the small-sample variance's working covariance, let the estimate have the variance v, and let
the chosen variance have the mean r v and Satterthwaite's ν degrees of freedom. An interval with the
critical value t then covers P(|T_ν| < t √r). Sums over cells stand in for the hat matrix, so this
is quick, and exact only without covariates or fixed effects.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.blocks.estimate import BlockFit
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances import BlockVariance
from clusterfx.blocks.variances.working import CORRELATION
from clusterfx.numerics.arrays import FloatArray, divide, totals


def expected_coverage(
    plan: Plan, variance: BlockVariance, fit: BlockFit, *, means: bool = False, welch: bool = False
) -> FloatArray:
    """For each subgroup, the least over the arms' differences from the first, and any `means`.

    With `welch` the intervals have Welch's df, and not those of the `fit`.
    """
    layout = plan.layout
    arm = np.eye(layout.arms)
    contrasts = arm[:, 1:] - arm[:, :1]
    df = fit.df[:, 0, 1:]
    if means:
        contrasts = np.hstack([contrasts, arm])
        df = np.hstack([df, fit.df.min(axis=2)])
    form = plan.linear_form()
    cells = _cell_moments(plan, variance)
    slope_covariance, between_share = _slope_moments(plan)

    # Each cell's part of v and of r v: (strata, the cell's arm, contrasts).
    true_parts = (form.by_cell @ contrasts) ** 2 * cells.variance[..., None]
    bread = np.nan_to_num(fit.sandwich.bread) @ contrasts
    estimated_parts = bread**2 * cells.expected_squares[..., None]
    if not variance.corrects_leverage:
        estimated_parts *= _left_by_slopes(plan, between_share)[layout.subgroup, None, None]
    # The spread between small strata is unbiased.
    estimated_parts = np.where(plan.small[:, None, None], true_parts, estimated_parts)

    true_variance = layout.by_subgroup(np.einsum("bsa->ba", true_parts))
    if not variance.counts_slope_error:
        slopes = contrasts.T @ form.by_slopes
        true_variance += np.einsum("kav,vw,kaw->ka", slopes, slope_covariance, slopes)
    estimated_variance = layout.by_subgroup(np.einsum("bsa->ba", estimated_parts))
    ratio = divide(estimated_variance, true_variance, np.nan)
    if welch:
        df = _satterthwaite_df(plan, true_parts, layout.units - 1)
    critical = special.stdtrit(df, 0.975) * np.sqrt(ratio)
    true_df = _satterthwaite_df(plan, true_parts, cells.df)
    return np.fmin.reduce(1 - 2 * special.stdtr(true_df, -critical), axis=1)


class _CellMoments(NamedTuple):
    """Under the working covariance, each shaped (strata, arms)."""

    variance: FloatArray  # of the cell's weighted total, Σ w y
    expected_squares: FloatArray  # the mean of Σ_units (Σ w e)²
    df: FloatArray  # of that sum of squares


def _cell_moments(plan: Plan, variance: BlockVariance) -> _CellMoments:
    """A unit's total has the variance φ = ρ (Σ w)² + (1 - ρ) Σ w², for the correlation ρ.

    If it has the share h of its intercept's weight, its residual total has the variance

        φ (1 - 2h) + h² Σ φ,      summing over the intercept's units

    which a correction for leverage divides by 1 - h. The sum of squares has as many df as the cell
    has effective units, (Σ φ)² / Σ φ², times the share of them that the intercept leaves.
    """
    layout = plan.layout
    units = layout.units
    intercept_units = _sharing_an_intercept(plan, units)
    free_units = units * divide(intercept_units - 1, intercept_units)
    if layout.equal_units:  # φ = 1 and h = 1 / intercept_units
        return _CellMoments(units, units if variance.corrects_leverage else free_units, free_units)

    weight = layout.subcluster_weights()
    phi = weight**2
    if layout.subcluster is not None:
        squared_weights = layout.by_subcluster(layout.row_weights())
        phi = CORRELATION * phi + (1 - CORRELATION) * squared_weights
    cell_phi = layout.by_cell(phi)
    cell = layout.subcluster_cell
    leverage = weight / _sharing_an_intercept(plan, layout.arm_weight).take(cell)
    intercept_phi = _sharing_an_intercept(plan, cell_phi).take(cell)
    residual_variance = phi * (1 - 2 * leverage) + leverage**2 * intercept_phi
    if variance.corrects_leverage:
        residual_variance = divide(residual_variance, 1 - leverage)

    effective_units = divide(cell_phi**2, layout.by_cell(phi**2))
    df = np.maximum(effective_units * divide(free_units, units), np.minimum(free_units, 1))
    return _CellMoments(cell_phi, layout.by_cell(residual_variance), df)


def _sharing_an_intercept(plan: Plan, by_cell: FloatArray) -> FloatArray:
    """For each cell, the total over its intercept's cells: with fixed effects, its stratum's."""
    if not plan.method.fixed_effects:
        return by_cell
    return np.broadcast_to(by_cell.sum(axis=1, keepdims=True), by_cell.shape)


def _slope_moments(plan: Plan) -> tuple[FloatArray, float]:
    """The slopes' covariance, and the share of the covariates' variation that is between units."""
    layout = plan.layout
    columns = plan.adjustment.columns
    covariance = np.eye(len(columns))
    if not len(columns):
        return covariance, 1.0
    slope_sets = max(len(plan.adjustment.slope_sets), 1)
    weights = layout.cells.weights
    if weights is not None:
        covariance = (columns * weights**2) @ columns.T / slope_sets
    if layout.subcluster is None:
        return covariance, 1.0
    sums = layout.by_subcluster(columns)
    covariance = CORRELATION * sums @ sums.T / slope_sets + (1 - CORRELATION) * covariance
    weight = totals(layout.subcluster, weights, len(layout.subcluster_cell))
    return covariance, (sums**2 / weight).sum() / max(plan.adjustment.slope_count, 1)


def _left_by_slopes(plan: Plan, between_share: float) -> FloatArray:
    """The share of each subgroup's sum of squares that the slopes, and any fixed effects, leave.

    A slope takes a unit's worth of it only as far as its covariate varies between units.
    """
    layout = plan.layout
    fixed_effects = plan.method.fixed_effects
    intercepts = 1 if fixed_effects else layout.arms
    effects = layout.arms - 1 if fixed_effects else 0
    free_units = layout.by_subgroup((layout.units.sum(axis=1) - intercepts) * ~plan.small)
    slopes = free_units - effects - plan.residual_df
    return np.maximum(1 - divide(slopes * between_share + effects, free_units), 0)


def _satterthwaite_df(plan: Plan, parts: FloatArray, cell_df: FloatArray) -> FloatArray:
    """(Σ v)² / Σ (v² / df) over the variance's parts: (subgroups, contrasts).

    A larger stratum has a part for each cell. Each of K small strata is one part, with (K - 1)/K
    df. The arm with the larger total counts double, since it may well be the noisier too.
    """
    layout = plan.layout
    small = plan.small[:, None]
    by_arm = layout.by_subgroup(parts)
    is_larger = by_arm == by_arm.max(axis=1, keepdims=True)
    parts = parts * np.where(is_larger, 2, 1)[layout.subgroup]
    by_stratum = np.einsum("bsa->ba", parts)
    of_large = np.einsum("bsa,bs->ba", parts**2, divide(1, cell_df * ~small))
    count = layout.by_subgroup(plan.small)[layout.subgroup, None]
    of_small = by_stratum**2 * small * count / np.maximum(count - 1, 1)
    total = layout.by_subgroup(by_stratum)
    return divide(total**2, layout.by_subgroup(of_large + of_small), np.nan)
