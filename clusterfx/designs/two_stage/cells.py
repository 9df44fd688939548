"""All that the estimators need to know of each subgroup, treatment and cluster."""

from dataclasses import dataclass, replace

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, sums_of_products
from clusterfx.numerics.rates import Rates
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
        """At either treatment: (populations, clusters)."""
        return self.count.sum(axis=1)

    def of_clusters(self, clusters: IntArray) -> "Summaries":
        return Summaries(
            self.count[..., clusters], self.mean[..., clusters], self.squares[..., clusters]
        )

    def shifted(self, amount: FloatArray) -> "Summaries":
        """Those of the outcome plus that amount."""
        return replace(self, mean=self.mean + amount)

    def share(self) -> FloatArray:
        """The mean of the member flag among the people with each treatment."""
        return divide(self.count, self.people)

    def sample_variance(self) -> FloatArray:
        """That of outcome · member flag among the people with each treatment; NaN for one."""
        squares = self.squares + self.count * self.mean**2 * (1 - self.share())
        return divide(squares, self.people - 1, np.nan)

    def covariance_with_flag(self) -> FloatArray:
        """The sample covariance of outcome · member flag with the flag; 0 for one person."""
        return divide(self.count * self.mean * (1 - self.share()), self.people - 1)


@dataclass(frozen=True)
class EventsAndTime:
    """The summaries of both, and their sums of `products` about their means."""

    events: Summaries
    time: Summaries
    products: FloatArray

    def linearised(self, rates: Rates) -> Summaries:
        """Those of (events - r · time) / μ(time), for rates that line up with the cells."""
        with_events = rates.linearised(self.events.squares, self.products)
        with_time = rates.linearised(self.products, self.time.squares)
        squares = np.maximum(rates.linearised(with_events, with_time), 0)
        mean = rates.linearised(self.events.mean, self.time.mean)
        return Summaries(self.events.count, mean, squares)


def cell_codes(
    cluster: IntArray, clusters: int, treated: BoolArray, subgroup: IntArray | None
) -> IntArray:
    """Codes into (no subgroup and each subgroup, treatments, clusters), built in place."""
    codes = np.zeros(len(cluster), int) if subgroup is None else np.add(subgroup, 1, dtype=int)
    codes *= 2
    codes += treated
    codes *= clusters
    codes += cluster
    return codes


def with_everyone_first(counts: FloatArray) -> FloatArray:
    """Counts by those codes, with everyone's in place of those in no subgroup."""
    return np.concatenate([counts.sum(axis=0, keepdims=True), counts[1:]])


def summarize(cells: Cells, shape: tuple[int, ...], outcome: FloatArray) -> Summaries:
    mean, deviation = cells.split(outcome)
    squares = sums_of_products(cells.codes, deviation, deviation, len(mean)).reshape(shape)
    mean = mean.reshape(shape)
    count = cells.total.reshape(shape)
    counts = with_everyone_first(count)
    pooled_mean = (divide(count, counts[0]) * mean).sum(axis=0)
    squares[0] = (squares + count * (mean - pooled_mean) ** 2).sum(axis=0)
    mean[0] = pooled_mean
    return Summaries(counts, mean, squares)


def summed_products(
    cells: Cells, shape: tuple[int, ...], first: FloatArray, second: FloatArray
) -> FloatArray:
    """Of two outcomes about their means, laid out like their summaries."""
    count = cells.total.reshape(shape)
    shares = divide(count, count.sum(axis=0))
    deviations, between = [], []
    for outcome in (first, second):
        mean, deviation = cells.split(outcome)
        deviations.append(deviation)
        between.append(mean.reshape(shape) - (shares * mean.reshape(shape)).sum(axis=0))
    products = sums_of_products(cells.codes, deviations[0], deviations[1], count.size)
    products = products.reshape(shape)
    products[0] = (products + count * between[0] * between[1]).sum(axis=0)
    return products
