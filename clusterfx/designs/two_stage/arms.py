"""Which arm each cluster is in, and what the arms are called."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.errors import ClusterfxError, counted, listing, show
from clusterfx.inputs.data.labels import label_text, values_by_label
from clusterfx.inputs.study import Study
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, round_half_up, totals
from clusterfx.numerics.regression import Cells

_FAR = 0.1


@dataclass(frozen=True)
class Arms:
    """`names` are shown as alpha; `labels` are the data's own. `coverage` is the realised one."""

    of_cluster: IntArray
    names: tuple[Any, ...]
    labels: tuple[Any, ...]
    coverage: FloatArray

    def find(self, argument: str, value: Any) -> Any:
        for known in (self.names, self.labels):
            for name, other in zip(self.names, known):
                numeric = isinstance(value, numbers.Real) and isinstance(other, numbers.Real)
                if label_text(value) == label_text(other) or (
                    numeric and abs(value - other) < 1e-7
                ):
                    return name
        raise ClusterfxError(
            f"{argument}={show(value)} is no arm of this trial, whose arms are "
            f"{listing(self.names, 12)}. A two-stage trial says nothing of other coverages."
        )

    def describe(self) -> str:
        sizes = np.bincount(self.of_cluster)
        return ", ".join(
            f"{label_text(name)} ({counted(size, 'cluster')}, {coverage:.0%} treated)"
            for name, size, coverage in zip(self.names, sizes, self.coverage)
        )


def find_arms(study: Study, design: TwoStage) -> Arms:
    people = totals(2 * study.group.codes + study.treated, None, 2 * len(study.group)).reshape(
        -1, 2
    )
    sizes = people[:, 0] + people[:, 1]
    coverage = people[:, 1] / sizes
    if design.allocation is None:
        codes, labels = _infer(coverage, sizes, study.notes)
    else:
        allocation = study.labels(design.allocation)
        advice = "A whole cluster is in one arm. If labels are reused, name the cluster as a:b."
        codes = study.group.constant(allocation.codes, f"The arm {design.allocation!r}", advice)
        labels = allocation.levels.tolist()
    names = labels if design.coverages is None else _rename(labels, design)
    realised = Cells.of(codes, len(labels)).mean(coverage)
    numeric = all(isinstance(name, int | float) and not isinstance(name, bool) for name in names)
    order = np.argsort(names if numeric else realised, kind="stable")
    arms = Arms(
        np.argsort(order)[codes],
        tuple(names[i] for i in order),
        tuple(labels[i] for i in order),
        realised[order],
    )
    if numeric and all(0 <= name <= 1 for name in names):
        pairs = zip(arms.names, arms.coverage)
        if far := [f"arm {n:g} has {c:.2f}" for n, c in pairs if abs(n - c) > _FAR]:
            study.notes.add(
                Kind.SUPPORT,
                f"The realised coverage is far from the arm's label: {'; '.join(far)}. Effects "
                "describe the arms as they were run, so read alpha as a name. If these rows are "
                "only part of each cluster, that may be why; coverages= renames the arms.",
            )
    return arms


def _infer(coverage: FloatArray, sizes: FloatArray, notes: Notes) -> tuple[IntArray, list[Any]]:
    rounded = round_half_up(coverage * 20) / 20
    values, codes, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    if len(values) > 6 or counts.min() < 2:
        cause = "more than six values"
        if len(values) <= 6:
            cause = f"but only one cluster has {listing(values[counts < 2])}, and an arm needs two"
        raise ClusterfxError(
            f"The arms can't be inferred: the clusters' coverages round to {listing(values)}, "
            f"{cause}. Name the column "
            'with each cluster\'s arm: allocation="...".'
        )
    if _go_with_size(codes, coverage, sizes):
        raise ClusterfxError(
            f"The arms can't be inferred: the clusters' coverages ({listing(values)}) go with "
            "their sizes, as when one person in each household is treated, so comparing them "
            'would compare sizes. Name the column with each cluster\'s arm: allocation="...".'
        )
    notes.add(
        Kind.SUPPORT,
        f"The arms were inferred by rounding each cluster's coverage: {listing(values)}. If "
        "the trial had others, name their column with allocation=.",
    )
    return codes, values.tolist()


def _go_with_size(codes: IntArray, coverage: FloatArray, sizes: FloatArray) -> bool:
    """Whether two arms treat one fixed number, or sizes differ by arm beyond what chance gives."""
    arms, treated = Cells.of(codes, codes.max() + 1), np.rint(coverage * sizes)
    number, varies = arms.split(treated)
    fixed = number[(arms.mean(np.abs(varies)) == 0) & (number > 0)]
    means, within = arms.split(np.log(sizes))
    between = arms.total @ (means - np.log(sizes).mean()) ** 2
    if between < 1e-9:
        return False
    statistic = (len(sizes) - 1) * between / (between + within @ within)
    return len(set(fixed)) < len(fixed) or special.chdtrc(len(means) - 1, statistic) < 1e-4


def too_small(arms: Arms, people: FloatArray) -> BoolArray:
    """The clusters, in any arm, of a size that some arm could not split between the treatments.

    `people` is (treatments, clusters). An arm's coverage gives so small a cluster less than one
    person at a treatment, and some such cluster has none. Two clusters of each arm must be left.
    """
    sizes, count = people.sum(axis=0), len(arms.names)
    splits = Cells.of(arms.of_cluster, count, 1.0 * (sizes > 1))
    rarer = np.minimum(*(splits.mean(own / sizes) for own in people))[arms.of_cluster]
    lacking = (people.min(axis=0) == 0) & (rarer > 0) & (rarer * sizes < 1)
    for largest in np.unique(sizes[lacking])[::-1]:
        if np.bincount(arms.of_cluster[sizes > largest], minlength=count).min() > 1:
            return sizes <= largest
    return np.zeros(len(sizes), dtype=bool)


def _rename(labels: list[Any], design: TwoStage) -> list[float]:
    names = values_by_label(design.coverages, labels, "coverages")
    if len(set(names)) < len(names):
        raise ClusterfxError("coverages gives two arms one coverage. To pool them, use one label.")
    return names
