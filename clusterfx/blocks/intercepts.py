"""The intercepts of a blocked trial's regression, which never get columns of their own."""

from typing import NamedTuple

import numpy as np

from clusterfx.blocks.layout import Layout
from clusterfx.blocks.pooling import CommonEffects
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, how_many


class InterceptColumns(NamedTuple):
    """The intercepts and common effects as orthonormal columns, by cell."""

    number: IntArray  # of the cell's intercept
    height: FloatArray  # that column's value
    effects: FloatArray  # (cells, arms - 1), or no columns if no stratum is joined


class Intercepts:
    """One for each cell, but in `joined` strata one for all arms, and their subgroup's effects.

    `rows` are those of the joined strata.
    """

    def __init__(self, layout: Layout, joined: BoolArray) -> None:
        self.layout = layout
        self.joined = joined
        self.count = layout.arms * how_many(~joined) + how_many(joined)
        self.effects: CommonEffects | None = None
        self.rows: slice | IntArray = slice(0)
        if not joined.any():
            return
        subgroup = layout.subgroup[joined]
        self.effects = CommonEffects(layout.arm_weight[joined], subgroup, layout.subgroups)
        self.count += int(self.effects.rank.sum())
        self.rows = slice(None)
        if not joined.all():
            self.rows = np.flatnonzero(np.repeat(joined, layout.arms)[layout.cells.codes])

    def misfit(self, means: FloatArray) -> FloatArray:
        """What these intercepts leave of the cells' means, on the joined `rows`."""
        if self.effects is None:
            return np.zeros(0)
        misfit = np.zeros(self.layout.units.shape)
        misfit[self.joined] = self.effects.misfit(means.reshape(misfit.shape)[self.joined])
        return misfit.ravel().take(self.layout.cells.codes[self.rows])

    def orthonormal(self) -> InterceptColumns:
        layout = self.layout
        joined = self.joined[:, None]
        cell = np.arange(layout.units.size).reshape(layout.units.shape)
        number = np.where(joined, cell[:, :1], cell)
        weight = np.where(joined, layout.weight[:, None], layout.arm_weight)
        count = 0 if self.effects is None else layout.arms - 1
        effects = np.zeros((*cell.shape, count))
        if self.effects is not None:
            effects[self.joined] = self.effects.columns()
        height = weight.ravel() ** -0.5
        return InterceptColumns(number.ravel(), height, effects.reshape(cell.size, count))
