"""The design-based analysis of many assignments at once, from sums over cells.

An estimate and its variance depend on an assignment only through each cell's sums of a few products
of its units' totals. For a stack of assignments, those are one sparse matrix product.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, totals
from clusterfx.numerics.regression import Cells
from clusterfx.protocol import JointEffects, Randomization

_OUTCOMES = 2  # the outcome and the dose, which come before any covariates


class ArmMoments(NamedTuple):
    """Of one arm's units, which have the weights W and the totals s, by draw and block."""

    weight: FloatArray  # Σ W
    means: FloatArray  # m = Σ s / Σ W, with an axis for the variables
    squares: FloatArray  # Σ (s - W m)(s - W m)ᵀ, with two


class UnitProducts:
    """Each unit's weight W and weighted totals s of some variables, and all their products."""

    def __init__(self, sums: FloatArray, weight: FloatArray, block: IntArray, blocks: int) -> None:
        """`sums` are (units, variables)."""
        linear = np.column_stack([weight, sums])
        self._blocks = blocks
        self._width = linear.shape[1]
        self._left, self._right = np.triu_indices(self._width)
        terms = np.hstack([linear, linear[:, self._left] * linear[:, self._right]])
        # A unit's terms go in its own block's columns.
        units, count = terms.shape
        columns = (block[:, None] * count + np.arange(count)).ravel()
        starts = np.arange(units + 1) * count
        self._terms = sparse.csr_array((terms.ravel(), columns, starts), (units, blocks * count)).T

    def moments(self, in_arm: FloatArray) -> ArmMoments:
        """`in_arm` (draws, units) is 1 for the arm's units, and else 0."""
        sums = (self._terms @ in_arm.T).T.reshape(len(in_arm), self._blocks, -1)
        products = np.empty((len(in_arm), self._blocks, self._width, self._width))
        products[..., self._left, self._right] = sums[..., self._width :]
        products[..., self._right, self._left] = sums[..., self._width :]
        weight = sums[..., 0]
        means = divide(sums[..., 1 : self._width], weight[..., None])
        # Σ (s - W m)(s - W m)ᵀ = Σ s sᵀ - m hᵀ - h mᵀ, where h = Σ W s - m Σ W² / 2.
        h = products[..., 0, 1:] - products[..., :1, 0] * means / 2
        cross = means[..., :, None] * h[..., None, :]
        return ArmMoments(weight, means, products[..., 1:, 1:] - cross - cross.swapaxes(-1, -2))


class _BlockCounts(NamedTuple):
    """By draw and block. A block that lacks an arm has no `share`."""

    units: FloatArray  # with a first axis for the arms, as has `df`
    share: FloatArray
    df: FloatArray
    small: BoolArray

    @property
    def one_dominates(self) -> BoolArray:
        """In each draw, whether one small block has half their weight."""
        small = self.share * self.small
        return 2 * small.max(axis=1) >= small.sum(axis=1) * (1 - 1e-9)


class Redraws:
    """`design_based` for one population, pooled by size, with pooled slopes or none.

    `columns` are the outcome, the dose and then any covariates, by row, and `unit` is each row's.
    Blocks weigh as `share` says, or by their weight. A unit whose block is -1 is left out. The
    units in each block and arm are counted afresh for each draw only if those `counts_vary`.
    """

    def __init__(
        self,
        columns: FloatArray,
        weights: FloatArray,
        unit: IntArray,
        units: Randomization,
        compared: tuple[int, int],
        share: FloatArray | None = None,
        *,
        counts_vary: bool = False,
    ) -> None:
        self._compared = compared
        self._covariates = len(columns) - _OUTCOMES
        self._arms = int(units.arm.max()) + 1
        blocks = int(units.block.max()) + 1
        kept = units.block >= 0
        block = np.maximum(units.block, 0)
        weights = weights * kept[unit]

        centred = Cells.of(block[unit], blocks, weights).centre(columns)
        self._squares = (centred * weights) @ centred.T
        unit_sums = totals(unit, centred * weights, len(block)).T
        unit_weight = totals(unit, weights, len(block))
        self._products = UnitProducts(unit_sums, unit_weight, block, blocks)

        self._weight = totals(block, unit_weight, blocks) if share is None else share[:blocks]
        entries = (kept.astype(float), block, np.arange(len(block) + 1))
        self._in_block = sparse.csr_array(entries, (len(block), blocks)).T
        self._observed = self._counts(units.arm[None])
        self._counts_vary = counts_vary

    def _counts(self, assignments: IntArray) -> _BlockCounts:
        arms = range(self._arms)
        units = np.array([(self._in_block @ (1.0 * (assignments == arm)).T).T for arm in arms])
        complete = (units > 0).all(axis=0)
        weight = self._weight * complete
        share = divide(weight, weight.sum(axis=1, keepdims=True), np.nan)
        df = units - 1 - self._covariates * divide(share * units, units.sum(axis=0))
        return _BlockCounts(units, share, df, small=complete & (df <= 1e-9).any(axis=0))

    @property
    def applies(self) -> bool:
        """Whether it is the fit's own variance. Small blocks must have no covariates for that."""
        observed = self._observed
        return not (observed.small.any() and (self._covariates or observed.one_dominates.any()))

    def __call__(self, assignments: IntArray) -> JointEffects:
        counts = self._counts(assignments) if self._counts_vary else self._observed
        arms = range(self._arms) if self._covariates else self._compared
        moments = {arm: self._products.moments(1.0 * (assignments == arm)) for arm in arms}
        adjust = self._adjustment(list(moments.values()))
        first, second = self._compared
        block_effects = (moments[first].means - moments[second].means) @ adjust

        covariance = np.zeros((len(assignments), *self._squares.shape))
        for arm in self._compared:
            factor = counts.share**2 * ~counts.small * divide(counts.units[arm], counts.df[arm])
            by_draw = divide(factor, moments[arm].weight ** 2)
            covariance += np.einsum("rb,rbij->rij", by_draw, moments[arm].squares)
        covariance = adjust.swapaxes(1, 2) @ covariance @ adjust
        effects = counts.share[:, None] @ block_effects
        if counts.small.any():
            covariance += _between_small_blocks(counts, block_effects, effects)
        return as_one_row(effects[:, 0], covariance)

    def _adjustment(self, arms: list[ArmMoments]) -> FloatArray:
        """[I; -β̂] for each draw, which takes the variables to the adjusted outcome and dose."""
        between = sum(
            (arm.means * arm.weight[..., None]).swapaxes(1, 2) @ arm.means for arm in arms
        )
        within = self._squares - between
        x = slice(_OUTCOMES, None)
        # On a common scale, so that the covariates' units don't decide the rank.
        scale = divide(1, np.sqrt(np.diag(self._squares)[x, None]))
        inverse = np.linalg.pinv(within[:, x, x] * scale * scale.T, 1e-11, hermitian=True)
        slopes = scale * (inverse @ (scale * within[:, x, :_OUTCOMES]))
        identity = np.broadcast_to(np.eye(_OUTCOMES), (len(slopes), _OUTCOMES, _OUTCOMES))
        return np.concatenate([identity, -slopes], axis=1)


def _between_small_blocks(
    counts: _BlockCounts, block_effects: FloatArray, effects: FloatArray
) -> FloatArray:
    """`pashley_miratrix`, times the square of those blocks' share.

    Where that fails, their effects' squared distances from the pooled `effects` stand in.
    """
    ever_small = counts.small.any(axis=0)
    block_effects = block_effects[:, ever_small]
    share = (counts.share * counts.small)[:, ever_small]
    total = share.sum(axis=1, keepdims=True)
    g = divide(share**2, total - 2 * share)
    fails = counts.one_dominates[:, None]
    weight = np.where(fails, share**2, g * divide(total**2, total + g.sum(axis=1, keepdims=True)))
    centre = np.where(fails[..., None], effects, divide(share, total)[:, None] @ block_effects)
    deviation = block_effects - centre
    return (deviation * weight[..., None]).swapaxes(1, 2) @ deviation


def as_one_row(effects: FloatArray, covariance: FloatArray) -> JointEffects:
    """From (draws, 2) and (draws, 2, 2)."""
    return JointEffects(effects[:, None], covariance[:, None])
