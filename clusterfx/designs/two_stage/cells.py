"""All that the estimators need to know of each subgroup, treatment and cluster."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, sums_of_products
from clusterfx.numerics.regression import Cells


@dataclass(frozen=True)
class Summaries:
    """Of the members with an outcome, each shaped (populations, treatments, clusters)."""

    count: FloatArray
    mean: FloatArray
    squares: FloatArray  # about the mean

    @property
    def people(self) -> FloatArray:
        """Everyone with an outcome, member or not: (treatments, clusters)."""
        return self.count[0]

    @property
    def members(self) -> FloatArray:
        return self.count.sum(axis=1)

    def of_clusters(self, clusters: IntArray) -> "Summaries":
        return Summaries(*(part[..., clusters] for part in (self.count, self.mean, self.squares)))

    def shifted(self, amount: FloatArray) -> "Summaries":
        return replace(self, mean=self.mean + amount)

    def share(self) -> FloatArray:
        """The mean of the member flag among the people with each treatment."""
        return divide(self.count, self.people)

    def sample_variance(self) -> FloatArray:
        """That of outcome x member flag among the people with each treatment; NaN for one."""
        squares = self.squares + self.count * self.mean**2 * (1 - self.share())
        return divide(squares, self.people - 1, np.nan)


def cell_codes(
    clusters: IntArray, count: int, treated: BoolArray, subgroup: IntArray | None
) -> IntArray:
    """Codes into (no subgroup and each subgroup, treatments, clusters)."""
    codes = np.zeros(len(clusters), int) if subgroup is None else np.add(subgroup, 1, dtype=int)
    codes *= 2
    codes += treated
    codes *= count
    codes += clusters
    return codes


def summarize(cells: Cells, shape: tuple[int, ...], outcome: FloatArray) -> Summaries:
    mean, deviation = cells.split(outcome)
    squares = sums_of_products(cells.codes, deviation, deviation, len(mean)).reshape(shape)
    count, mean = cells.total.reshape(shape).copy(), mean.reshape(shape)
    # The first layer, those in no subgroup, makes way for everyone.
    everyone = count.sum(axis=0)
    pooled = (divide(count, everyone) * mean).sum(axis=0)
    squares[0] = (squares + count * (mean - pooled) ** 2).sum(axis=0)
    count[0], mean[0] = everyone, pooled
    return Summaries(count, mean, squares)
