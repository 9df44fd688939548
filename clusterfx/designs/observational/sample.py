"""The study sorted by cluster, and the populations that means are taken over."""

import functools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.labels import LabelArray
from clusterfx.notes import About
from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    chunks,
    divide,
    renumber,
    rows_by_code,
    totals,
)
from clusterfx.numerics.clusters import Clusters


@dataclass(frozen=True)
class Sample:
    """Who is in the study. `subgroup` holds codes, -1 for none."""

    clusters: Clusters
    labels: LabelArray
    treated: BoolArray
    observed: BoolArray  # whether there is an outcome
    subgroup: IntArray | None
    subgroup_labels: list[Hashable]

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

    def share(self) -> FloatArray:
        """Of each person's neighbours, the share who are treated; 0 for someone alone."""
        codes = self.clusters.codes
        return divide(self.treated_count[codes] - self.treated, self.clusters.sizes[codes] - 1)

    def populations(self, average: str) -> list["Population"]:
        """Everyone, then each subgroup."""
        populations = [Population(self, None, slice(None), average)]
        if self.subgroup is not None:
            members = rows_by_code(self.subgroup, len(self.subgroup_labels))
            for label, rows in zip(self.subgroup_labels, members):
                populations.append(Population(self, label, rows, average))
        return populations

    def take(self, drawn: IntArray, rows: IntArray) -> "Sample":
        """Those clusters, whose people are these `rows`."""
        return Sample(
            Clusters(self.clusters.sizes[drawn]),
            self.labels[drawn],
            self.treated[rows],
            self.observed[rows],
            None if self.subgroup is None else self.subgroup[rows],
            self.subgroup_labels,
        )

    def require_moderate_clusters(self, method: str) -> None:
        if self.clusters.sizes[-1] > limits.QUADRATIC_CLUSTER:
            raise ClusterfxError(
                f"Cluster {self.labels[-1:].tolist()[0]!r} has {self.clusters.sizes[-1]:,} people, "
                f"and {method} takes time quadratic in cluster size; its limit is "
                f"{limits.QUADRATIC_CLUSTER:,}. The independent policy has none with "
                'estimator="ipw", or with "dr" and the default outcome model.'
            )


class Population:
    """Some members (`rows`), and the clusters in which any are `present`.

    A mean is that of those clusters' terms. A term is a sum over members divided by `divisor`:
    their number, or to average over individuals the mean number. `weights` are the terms of 1.
    """

    def __init__(
        self, sample: Sample, label: Hashable, rows: slice | IntArray, average: str
    ) -> None:
        self.sample = sample
        self.label = label  # None for everyone
        self.rows = rows
        self.present: slice | IntArray = slice(None)
        self.codes = sample.clusters.codes  # each member's cluster, among those present
        self.members = sample.clusters.sizes
        if not self.is_everyone:
            self.codes, self.present = renumber(self.codes[rows], len(sample.clusters))
            self.members = np.bincount(self.codes)
        self.divisor = self.members.astype(float)
        if average == "individuals" and len(self):
            self.divisor[:] = self.members.mean()
        self.weights = self.members / self.divisor
        self.all_observed = bool(sample.observed[rows].all())

    def __len__(self) -> int:
        return len(self.members)

    @property
    def is_everyone(self) -> bool:
        return isinstance(self.rows, slice)

    def about(self, alphas: Iterable[float] | None = None) -> About:
        """Its rows of a table of effects; by default at every coverage."""
        return About((self.label,), None if alphas is None else tuple(map(float, alphas)))

    @cached_property
    def _cells(self) -> IntArray:
        """Each member's cell: with an outcome or without, then treatment, then cluster."""
        cells = self.sample.treated[self.rows] * len(self)
        cells += self.codes
        cells[~self.sample.observed[self.rows]] += 2 * len(self)
        return cells

    @cached_property
    def _counts(self) -> FloatArray:
        if self.is_everyone and self.all_observed:
            return np.array([self.sample.arm_sizes, np.zeros((2, len(self)))])
        return totals(self._cells, None, 4 * len(self)).reshape(2, 2, -1)

    @property
    def answered(self) -> FloatArray:
        """The untreated and the treated members who have an outcome, (2, present)."""
        return self._counts[0]

    @property
    def assigned(self) -> FloatArray:
        """The same, with an outcome or not."""
        return self._counts.sum(axis=0)

    @cached_property
    def response_rate(self) -> FloatArray:
        return divide(self.answered.sum(axis=1), self.assigned.sum(axis=1))

    def by_arm(self, *factors: FloatArray | None) -> FloatArray:
        """Each treatment's part of the term for a product of factors, (2, present). None is 1.

        Those with an outcome stand in for the rest who have their treatment.
        """
        answered, _ = self._sums(factors)
        return divide(answered, self.divisor * self.response_rate[:, None])

    def by_arm_of_everyone(self, values: FloatArray | None) -> FloatArray:
        """The same of values that every member has, with an outcome or not."""
        return self._sums([values]).sum(axis=0) / self.divisor

    def terms(self, values: FloatArray | None) -> FloatArray:
        """Of values that every member has, with an outcome or not: (present,)."""
        return self._sums([values]).sum(axis=(0, 1)) / self.divisor

    def _sums(self, factors: Iterable[FloatArray | None]) -> FloatArray:
        """Of the product in each cell, which is never formed for everyone at once."""
        given = [values[self.rows] for values in factors if values is not None]
        if not given:
            return self._counts
        sums = np.zeros((2, 2, len(self)))
        for part in chunks(len(self.codes), 4):
            product = functools.reduce(np.multiply, (values[part] for values in given))
            np.add.at(sums.reshape(-1), self._cells[part], product)
        return sums

    def scatter(self, values: FloatArray) -> FloatArray:
        """From (k, present) to (k, clusters), with 0 for the others."""
        if self.is_everyone:
            return values
        spread = np.zeros((len(values), len(self.sample.clusters)))
        spread[:, self.present] = values
        return spread
