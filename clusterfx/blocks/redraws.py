"""The design-based analysis of many assignments at once, from sums over cells.

An estimate and its variance depend on an assignment only through each cell's sums of a few products
of its units' totals. For a stack of assignments, those are one sparse matrix product.
"""

import numpy as np
from scipy import sparse

from clusterfx.numerics.arrays import FloatArray, IntArray, divide, totals
from clusterfx.numerics.regression import Cells
from clusterfx.protocol import Pair


class CellMoments:
    """For units with the weights W and the weighted totals s of some variables (units, k)."""

    def __init__(self, sums: FloatArray, weight: FloatArray, block: IntArray, blocks: int) -> None:
        both = np.column_stack([weight, sums])
        self.upper, self.width, self.blocks = np.triu_indices(both.shape[1]), both.shape[1], blocks
        terms = np.hstack([both, both[:, self.upper[0]] * both[:, self.upper[1]]])
        units, count = terms.shape
        columns = (block[:, None] * count + np.arange(count)).ravel()
        starts = np.arange(units + 1) * count
        self.terms = sparse.csr_array((terms.ravel(), columns, starts), (units, blocks * count)).T

    def of(self, member: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For one arm's units (draws, units), by draw and block: W = Σ W, the means m = Σ s / W,
        and Σ (s - W m)(s - W m)ᵀ.
        """
        sums = (self.terms @ member.T).T.reshape(len(member), self.blocks, -1)
        products = np.empty((*sums.shape[:2], self.width, self.width))
        products[..., *self.upper] = products[..., *self.upper[::-1]] = sums[..., self.width :]
        weight = sums[..., 0]
        means = divide(sums[..., 1 : self.width], weight[..., None])
        lean = products[..., 0, 1:] - products[..., :1, 0] * means / 2
        cross = means[..., :, None] * lean[..., None, :]
        return weight, means, products[..., 1:, 1:] - cross - cross.swapaxes(-1, -2)


class Redraws:
    """`design_based` for one population, pooled by size, with pooled slopes or none.

    `columns` are the outcome, the dose and then any covariates, by row. Blocks weigh as `share`
    says, or by their weight. Small blocks must have no covariates, and go by `pashley_miratrix`.
    A unit whose block is -1 is left out.
    """

    def __init__(
        self,
        columns: FloatArray,
        weights: FloatArray,
        unit: IntArray,
        arm: IntArray,
        block: IntArray,
        compared: tuple[int, int],
        share: FloatArray | None = None,
    ) -> None:
        self.kept, self.compared, blocks = block >= 0, compared, int(block.max()) + 1
        weights = weights * self.kept[unit]
        block = np.maximum(block, 0)
        centred = Cells.of(block[unit], blocks, weights).centre(columns)
        self.squares = (centred * weights) @ centred.T
        sums, weight = totals(unit, centred * weights, len(arm)).T, totals(unit, weights, len(arm))
        self.moments, self.arms = CellMoments(sums, weight, block, blocks), int(arm.max()) + 1
        cells = arm.astype(int) * blocks + block
        self.units = totals(cells, 1.0 * self.kept, self.arms * blocks).reshape(self.arms, blocks)
        share = totals(block, weight, blocks) if share is None else share
        self.share, self.covariates = share / share.sum(), len(columns) - 2
        self.small = (self.units == 1).any(axis=0)
        self.df = self.units - 1 - self.covariates * self.share * self.units / self.units.sum(0)

    @property
    def applies(self) -> bool:
        small = self.share[self.small]
        if len(small) and (self.covariates or 2 * small.max() >= small.sum() * (1 - 1e-9)):
            return False
        return bool((self.df[:, ~self.small] > 1e-9).all())

    def __call__(self, assignments: IntArray) -> Pair:
        arms = range(self.arms) if self.covariates else self.compared
        cells = {arm: self.moments.of(1.0 * (assignments == arm)) for arm in arms}
        adjust = self._adjustment(list(cells.values()))
        gaps = (cells[self.compared[0]][1] - cells[self.compared[1]][1]) @ adjust
        covariance = np.zeros((len(assignments), *self.squares.shape))
        for arm in self.compared:
            weight, _, squares = cells[arm]
            factor = self.share**2 * ~self.small * divide(self.units[arm], self.df[arm])
            covariance += np.einsum("rb,rbij->rij", factor / weight**2, squares)
        covariance = adjust.swapaxes(1, 2) @ covariance @ adjust
        if self.small.any():
            share, total = self.share[self.small], self.share[self.small].sum()
            g = share**2 / (total - 2 * share)
            apart = gaps[:, self.small] - (share @ gaps[:, self.small])[:, None] / total
            covariance += np.einsum(
                "b,rbi,rbj->rij", g * total**2 / (total + g.sum()), apart, apart
            )
        return as_pair(self.share @ gaps, covariance)

    def _adjustment(self, cells: list[tuple[FloatArray, ...]]) -> FloatArray:
        """[I; -β̂] for each draw, which takes the variables to the adjusted outcome and dose."""
        within = self.squares - sum((m * w[..., None]).swapaxes(1, 2) @ m for w, m, _ in cells)
        scale = divide(1, np.sqrt(np.diag(self.squares)[2:, None]))
        inverse = np.linalg.pinv(within[:, 2:, 2:] * scale * scale.T, 1e-11, hermitian=True)
        slopes = scale * (inverse @ (scale * within[:, 2:, :2]))
        return np.concatenate([np.broadcast_to(np.eye(2), (len(slopes), 2, 2)), -slopes], axis=1)


def as_pair(effects: FloatArray, covariance: FloatArray) -> Pair:
    """From (draws, 2) and (draws, 2, 2), as a single row."""
    return Pair(effects[:, None], covariance[:, None, *np.triu_indices(2)])
