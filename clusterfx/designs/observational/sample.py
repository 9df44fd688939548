"""The study sorted by cluster, and the populations that means are taken over."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    renumber,
    rows_by_code,
    sums_of_products,
    totals,
)
from clusterfx.numerics.clusters import Clusters

MAX_QUADRATIC_SIZE = 20_000


@dataclass(frozen=True)
class Estimate:
    """A mean at each coverage, each cluster's influence on it, and the terms that it averages."""

    value: FloatArray
    influence: FloatArray  # (coverages, clusters)
    terms: FloatArray  # (coverages, clusters that hold a member)

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(
            self.value + other.value, self.influence + other.influence, self.terms + other.terms
        )

    def times(self, factors: FloatArray) -> "Estimate":
        """Scaled at each coverage. A factor of 0 gives 0 even where the estimate failed."""
        column = factors[:, None]
        scaled = Estimate(factors * self.value, column * self.influence, column * self.terms)
        for part in (scaled.value, scaled.influence, scaled.terms):
            part[factors == 0] = 0.0
        return scaled

    def plus(self, influence: Any) -> "Estimate":
        return Estimate(self.value, self.influence + influence, self.terms)


@dataclass(frozen=True)
class Sample:
    """`outcome` is 0 where it is not `observed`. `subgroup` holds codes, -1 for none."""

    clusters: Clusters
    labels: NDArray[Any]
    treated: BoolArray
    outcome: FloatArray
    observed: BoolArray
    subgroup: IntArray | None
    subgroup_count: int

    @cached_property
    def treated_count(self) -> FloatArray:
        return self.clusters.sum(self.treated)

    @property
    def coverage(self) -> FloatArray:
        return self.treated_count / self.clusters.sizes

    @cached_property
    def arm_sizes(self) -> FloatArray:
        """The untreated and the treated in each cluster, shape (2, clusters)."""
        return np.array([self.clusters.sizes - self.treated_count, self.treated_count])

    @cached_property
    def response(self) -> Estimate:
        """The share of the untreated and of the treated whose outcome is known."""
        arms = np.array([~self.treated, self.treated])
        answered = (
            self.arm_sizes if self.observed.all() else self.clusters.sum(arms & self.observed)
        )
        if not answered.any(axis=1).all():
            raise ClusterfxError("Everyone with an outcome has the same treatment.")
        rate = answered.sum(axis=1) / self.arm_sizes.sum(axis=1)
        typical = self.arm_sizes.mean(axis=1, keepdims=True)
        influence = (answered - rate[:, None] * self.arm_sizes) / typical
        return Estimate(rate, influence, answered / typical)

    def populations(self) -> list["Population"]:
        """Everyone, then each subgroup."""
        members = [] if self.subgroup is None else rows_by_code(self.subgroup, self.subgroup_count)
        return [Population(self, slice(None)), *(Population(self, rows) for rows in members)]

    def take(self, drawn: IntArray, rows: IntArray) -> "Sample":
        return Sample(
            Clusters(self.clusters.sizes[drawn]),
            self.labels[drawn],
            self.treated[rows],
            self.outcome[rows],
            self.observed[rows],
            None if self.subgroup is None else self.subgroup[rows],
            self.subgroup_count,
        )

    def require_moderate_clusters(self, method: str) -> None:
        if self.clusters.sizes[-1] > MAX_QUADRATIC_SIZE:
            raise ClusterfxError(
                f"Cluster {self.labels[-1:].tolist()[0]!r} has {self.clusters.sizes[-1]:,} people, "
                f"and {method} takes time quadratic in cluster size; its limit is "
                f'{MAX_QUADRATIC_SIZE:,}. Use estimator="ipw" with the independent policy.'
            )


class Population:
    """Some members (`rows`), and the clusters that have any (`held`).

    Arrays of terms have one entry for each held cluster. Influences have one for every cluster.
    """

    def __init__(self, sample: Sample, rows: slice | IntArray) -> None:
        self.sample = sample
        self.rows = rows
        self.held: slice | IntArray = slice(None)
        self.codes, self.members = sample.clusters.codes, sample.clusters.sizes
        if not isinstance(rows, slice):
            self.codes, self.held = renumber(self.codes[rows], len(sample.clusters))
            self.members = np.bincount(self.codes)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def is_everyone(self) -> bool:
        return isinstance(self.rows, slice)

    @cached_property
    def _cells(self) -> IntArray:
        """Each member's arm and cluster as one code, and a spare code if they have no outcome."""
        cells = self.sample.treated[self.rows] * len(self)
        cells += self.codes
        cells[~self.sample.observed[self.rows]] = 2 * len(self)
        return cells

    def by_arm(self, values: FloatArray | None, times: FloatArray | None = None) -> FloatArray:
        """Each arm's part of the members' mean of `values * times`, shape (2, held). None is 1.

        Those with an outcome stand in for the rest of their arm.
        """
        own, count = None if values is None else values[self.rows], 2 * len(self) + 1
        if own is None or times is None:
            sums = totals(self._cells, own, count)
        else:
            sums = sums_of_products(self._cells, own, times[self.rows], count)
        return sums[:-1].reshape(2, -1) / (self.members * self.sample.response.value[:, None])

    def average(self, terms: FloatArray) -> Estimate:
        """The mean over held clusters, with the influence of their own terms."""
        value = terms.mean(axis=-1)
        return Estimate(value, self.scatter(terms - value[:, None]), terms)

    def scatter(self, terms: FloatArray) -> FloatArray:
        """Centred terms as influences."""
        if self.is_everyone:
            return terms
        influence = np.zeros((len(terms), len(self.sample.clusters)))
        influence[:, self.held] = terms * (len(self.sample.clusters) / len(self))
        return influence
