"""The design-based analysis of many assignments at once, from sums over cells.

An estimate and its variance depend on an assignment only through each cell's sums of a few products
of its units' totals. For a stack of assignments, those are one sparse matrix product.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import FloatArray, IntArray, divide, totals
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


class Redraws:
    """`design_based` for one population, pooled by size, with pooled slopes or none.

    `columns` are the outcome, the dose and then any covariates, by row, and `unit` is each row's.
    Blocks weigh as `share` says, or by their weight. A unit whose block is -1 is left out.
    """

    def __init__(
        self,
        columns: FloatArray,
        weights: FloatArray,
        unit: IntArray,
        units: Randomization,
        compared: tuple[int, int],
        share: FloatArray | None = None,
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

        share = totals(block, unit_weight, blocks) if share is None else share
        self._share = share / share.sum()
        cell = units.arm.astype(int) * blocks + block
        self._units = totals(cell, kept.astype(float), self._arms * blocks).reshape(-1, blocks)
        self._small = (self._units == 1).any(axis=0)
        slope_share = self._share * self._units / self._units.sum(axis=0)
        self._df = self._units - 1 - self._covariates * slope_share

    @property
    def applies(self) -> bool:
        """Whether it is the fit's own variance. Small blocks must have no covariates for that."""
        if self._small.any() and (self._covariates or self._one_small_block_dominates):
            return False
        return bool((self._df[:, ~self._small] > 1e-9).all())

    @property
    def _one_small_block_dominates(self) -> bool:
        small = self._share[self._small]
        return bool(2 * small.max() >= small.sum() * (1 - 1e-9))

    def __call__(self, assignments: IntArray) -> JointEffects:
        arms = range(self._arms) if self._covariates else self._compared
        moments = {arm: self._products.moments(1.0 * (assignments == arm)) for arm in arms}
        adjust = self._adjustment(list(moments.values()))
        first, second = self._compared
        block_effects = (moments[first].means - moments[second].means) @ adjust

        covariance = np.zeros((len(assignments), *self._squares.shape))
        for arm in self._compared:
            factor = self._share**2 * ~self._small * divide(self._units[arm], self._df[arm])
            by_draw = factor / moments[arm].weight ** 2
            covariance += np.einsum("rb,rbij->rij", by_draw, moments[arm].squares)
        covariance = adjust.swapaxes(1, 2) @ covariance @ adjust
        if self._small.any():
            covariance += self._between_small_blocks(block_effects)
        return as_one_row(self._share @ block_effects, covariance)

    def _between_small_blocks(self, effects: FloatArray) -> FloatArray:
        """`pashley_miratrix`, times the square of those blocks' share.

        Where that fails, their effects' squared distances from the pooled effect stand in.
        """
        share = self._share[self._small]
        if self._one_small_block_dominates:
            deviation = effects[:, self._small] - (self._share @ effects)[:, None]
            return np.einsum("b,rbi,rbj->rij", share**2, deviation, deviation)
        effects = effects[:, self._small]
        total = share.sum()
        g = share**2 / (total - 2 * share)
        deviation = effects - (share @ effects)[:, None] / total
        return np.einsum("b,rbi,rbj->rij", g * total**2 / (total + g.sum()), deviation, deviation)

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


def as_one_row(effects: FloatArray, covariance: FloatArray) -> JointEffects:
    """From (draws, 2) and (draws, 2, 2)."""
    return JointEffects(effects[:, None], covariance[:, None])
