"""The sampled clusters and the people in them, checked against the design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.errors import ClusterfxError, listing, show
from clusterfx.inputs.data.labels import Labels, combine
from clusterfx.inputs.data.table import cite
from clusterfx.inputs.study import Study
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    divide,
    per_code,
    sums_of_products,
    totals,
)
from clusterfx.numerics.regression import Cells


@dataclass(frozen=True)
class Sampled:
    """One value for each sampled cluster. What the user didn't give is None."""

    labels: NDArray[Any]
    treated: BoolArray
    strata: Labels
    people: FloatArray
    size: FloatArray | None
    inclusion: FloatArray | None

    def by_stratum(self, values: FloatArray | None) -> FloatArray:
        return totals(self.strata.codes, values, len(self.strata))


class People:
    """The people with an outcome, in parts: their unit strata, or else their clusters."""

    def __init__(self, study: Study, design: CrePPS) -> None:
        self.observed = ~np.isnan(study.outcome)
        self.rows = slice(None) if self.observed.all() else self.observed
        self.cluster, self.count = study.group.codes[self.rows], len(study.group)
        parts, self.part_size = study.group, None
        if design.unit_strata is not None and design.unit_strata_size is not None:
            parts = combine([study.group, study.labels(design.unit_strata)], ":")
            self.part_size = read_sizes(study, parts, design.unit_strata_size, "unit stratum")
        self.parts = Cells.of(parts.codes[self.rows], len(parts))
        self.part_cluster = per_code(parts.codes, study.group.codes, len(parts))
        self.answered = self.by_cluster(self.parts.total)
        weight = np.where(
            self.parts.total > 0, 1.0 if self.part_size is None else self.part_size, 0
        )
        self.part_share = divide(weight, self.by_cluster(weight)[self.part_cluster])

    def by_cluster(self, values: FloatArray) -> FloatArray:
        """Totals of values by part."""
        return totals(self.part_cluster, values, self.count)

    def weights(self) -> FloatArray:
        """Each person's share of their cluster's mean."""
        return divide(self.part_share, self.parts.total)[self.parts.codes]

    def mean(self, values: FloatArray) -> FloatArray:
        return self.by_cluster(self.part_share * self.parts.mean(values))

    def mean_and_variance(
        self, values: FloatArray, size: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """Each cluster's mean, and its variance from sampling people; NaN if one was sampled."""
        means, deviation = self.parts.split(values)
        count = self.parts.total
        squares = sums_of_products(self.parts.codes, deviation, deviation, len(count))
        size = size if self.part_size is None else self.part_size
        unsampled = np.ones(len(count)) if size is None else 1 - count / size
        variance = divide(squares, count * (count - 1), np.nan) * unsampled
        variance[(unsampled == 0) | (count == 0)] = 0.0
        share = self.part_share
        return self.by_cluster(share * means), self.by_cluster(share**2 * variance)


def read_sample(study: Study, design: CrePPS, people: People) -> Sampled:
    clusters = study.group
    treated = clusters.constant(
        study.treated,
        f"The treatment {study.request.treatment.text!r}",
        'In this design a whole cluster has one treatment; see "two_stage" and "blocked".',
    )
    strata = Labels("", np.zeros(len(clusters), dtype=int), np.array([None]))
    if design.strata is not None:
        own = study.labels(design.strata)
        advice = f"If labels are reused, name the cluster as {own.name}:{clusters.name}."
        codes = clusters.constant(own.codes, f"The stratum {design.strata!r}", advice)
        strata = Labels(own.name, codes, own.levels)
    size = inclusion = None
    if design.size is not None and (design.frame is None or design.size in study.request.table):
        size = read_sizes(study, clusters, design.size, "cluster")
    if design.inclusion is not None:
        values = study.numbers(design.inclusion, "The inclusion probability")
        if (wrong := (values <= 0) | (values > 1 + 1e-9)).any():
            raise ClusterfxError(
                f"inclusion={design.inclusion!r} must lie in (0, 1], but holds "
                f"{cite(values, wrong, study.rows)}."
            )
        what = f"The inclusion probability {design.inclusion!r}"
        inclusion = clusters.constant(values, what, "It is the whole cluster's.")
    _require_both_arms(strata, treated, people.answered > 0)
    if not people.answered.all():
        lost = listing(clusters.levels[people.answered == 0])
        study.notes.add(Kind.SUPPORT, f"Clusters with no outcome are left out: {lost}.")
    count = totals(clusters.codes, None, len(clusters))
    return Sampled(clusters.levels, treated, strata, count, size, inclusion)


def read_sizes(study: Study, groups: Labels, name: str, noun: str) -> FloatArray:
    advice = f"It must be the whole {noun}'s population."
    sizes = groups.constant(study.numbers(name, "The size"), f"The size {name!r}", advice, noun)
    check_sizes(sizes, totals(groups.codes, None, len(groups)), groups.levels, name, noun)
    return sizes


def check_sizes(sizes: FloatArray, sampled: FloatArray, labels: Any, name: str, noun: str) -> None:
    if (short := sizes < sampled).any():
        first = short.argmax()
        raise ClusterfxError(
            f"The size {name!r} is {sizes[first]:g} in {noun} {show(labels[first])}, below the "
            f"{sampled[first]:g} people sampled there. It must count the whole population."
        )


def _require_both_arms(strata: Labels, treated: BoolArray, usable: BoolArray) -> None:
    cells: IntArray = (2 * strata.codes + treated)[usable]
    empty = totals(cells, None, 2 * len(strata)) == 0
    if empty.any():
        stratum, arm = divmod(int(empty.argmax()), 2)
        raise ClusterfxError(
            f"Stratum {show(strata.levels[stratum])} of {strata.name!r} has an empty arm: no "
            f"{('control', 'treated')[arm]} cluster with an outcome. Merge it with a similar "
            "stratum, or leave it out of the data and the population."
        )
