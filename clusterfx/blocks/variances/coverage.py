"""What the chosen variance's 95% interval can be expected to cover, from the design alone.

Under the small-sample variance's working covariance, let the estimate have the variance v, and let
the chosen variance have the mean r v and Satterthwaite's ν degrees of freedom. An interval with the
critical value t then covers P(|T_ν| < t √r). Sums over cells stand in for the hat matrix, so this
is quick, and exact only without covariates or fixed effects.
"""

import numpy as np
from scipy import special

from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.small_sample import CORRELATION
from clusterfx.numerics.arrays import FloatArray, divide, totals


def expected_coverage(plan: Plan, gain: FloatArray, df: FloatArray) -> FloatArray:
    """For each subgroup, the least over the arms' differences from the first.

    `gain` and `df` are the chosen variance's, as in `Parts` and `BlockFit`.
    """
    layout, small = plan.layout, plan.small[:, None, None]
    true_gain, effects = plan.sensitivity(np.ones(len(layout), dtype=bool))
    noise, left, cell_df = _cells(plan)
    omega, shrinkage = _slopes(plan)
    # These are (strata, the cell's arm, the arm that is compared).
    true, chosen = ((g[..., 1:] - g[..., :1]) ** 2 for g in (true_gain, np.nan_to_num(gain)))
    true *= noise[..., None]
    large = chosen * left[..., None] * shrinkage[layout.subgroup, None, None]
    variance = layout.by_subgroup(np.einsum("bsa->ba", true))
    mean = layout.by_subgroup(np.einsum("bsa->ba", np.where(small, true, large)))
    if plan.method.variance == "design":  # the robust ones have scores for the slopes
        slopes = effects[:, 1:] - effects[:, :1]
        variance += np.einsum("kav,vw,kaw->ka", slopes, omega, slopes)
    own_df = _satterthwaite(plan, true, cell_df)
    critical = special.stdtrit(df[:, 0, 1:], 0.975) * np.sqrt(divide(mean, variance, np.nan))
    return np.fmin.reduce(1 - 2 * special.stdtr(own_df, -critical), axis=1)


def _cells(plan: Plan) -> tuple[FloatArray, FloatArray, FloatArray]:
    """For each cell: its weighted total's variance, the mean of its Σ_units (Σ w e)², and its df.

    A unit whose total has the variance φ, and which has the share ω of its intercept's weight,
    leaves φ (1 - 2ω) + ω² Σφ. hc2 divides that by 1 - ω.
    """
    layout, fixed, units = plan.layout, plan.method.fixed_effects, plan.layout.units
    pool = (lambda v: v.sum(axis=1, keepdims=True) + 0 * v) if fixed else (lambda v: v)
    spare = units * divide(pool(units) - 1, pool(units))
    if layout.piece is None and layout.cells.weights is None:
        return units, units if plan.method.variance == "hc2" else spare, spare
    weight = layout.by_piece(np.ones(len(layout.cells.codes)))
    noise = weight**2
    if layout.piece is not None:
        squares = weight if layout.cells.weights is None else layout.by_piece(layout.cells.weights)
        noise = CORRELATION * noise + (1 - CORRELATION) * squares
    total, cell = layout.by_cell(noise), layout.piece_cell
    share = weight / pool(layout.arm_weight).take(cell)
    left = noise * (1 - 2 * share) + share**2 * pool(total).take(cell)
    left = layout.by_cell(divide(left, 1 - share) if plan.method.variance == "hc2" else left)
    effective = divide(total**2, layout.by_cell(noise**2))
    return total, left, np.maximum(effective * divide(spare, units), np.minimum(spare, 1))


def _slopes(plan: Plan) -> tuple[FloatArray, FloatArray]:
    """The slopes' covariance, and the share of each subgroup's squares that they leave."""
    layout, columns = plan.layout, plan.adjustment.columns
    regressions, weights = max(len(plan.adjustment.regressions), 1), layout.cells.weights
    omega, between = np.eye(len(columns)), 1.0
    if len(columns) and weights is not None:
        omega = (columns * weights**2) @ columns.T / regressions
    if len(columns) and layout.piece is not None:
        sums, weight = (
            layout.by_piece(columns),
            totals(layout.piece, weights, len(layout.piece_cell)),
        )
        omega = CORRELATION * sums @ sums.T / regressions + (1 - CORRELATION) * omega
        between = (sums**2 / weight).sum() / max(
            plan.adjustment.parameters - plan.adjustment.intercepts.count, 1
        )
    if plan.method.variance == "hc2":
        return omega, np.ones(layout.subgroups)
    effects = (layout.arms - 1) * plan.method.fixed_effects
    intercepts = 1 if plan.method.fixed_effects else layout.arms
    spare = layout.by_subgroup((layout.units.sum(axis=1) - intercepts) * ~plan.small)
    spent = (spare - effects - plan.residual_df) * between + effects
    return omega, np.maximum(1 - divide(spent, spare), 0)


def _satterthwaite(plan: Plan, true: FloatArray, cell_df: FloatArray) -> FloatArray:
    """The df of the cells' parts and the small strata's, (subgroups, the arm that is compared).

    The arm with the larger part counts double, since it may well be the noisier too.
    """
    layout, small = plan.layout, plan.small[:, None]
    by_arm = layout.by_subgroup(true)
    true = true * np.where(by_arm == by_arm.max(axis=1, keepdims=True), 2, 1)[layout.subgroup]
    squares = np.einsum("bsa,bs->ba", true**2, divide(1, cell_df * ~small))
    whole = np.einsum("bsa->ba", true)
    count = layout.by_subgroup(plan.small)[layout.subgroup, None]
    squares += whole**2 * small * count / np.maximum(count - 1, 1)
    return divide(layout.by_subgroup(whole) ** 2, layout.by_subgroup(squares), np.nan)
