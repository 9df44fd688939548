"""Which arm each cluster is in, and what the arms are called."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.errors import ClusterfxError, counted, listing, show
from clusterfx.inputs.data.labels import Labels, label_text, values_by_label
from clusterfx.inputs.study import Study
from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, round_half_up, totals
from clusterfx.numerics.regression import Cells

FAR_FROM_LABEL = 0.1  # for an arm's realised coverage
_MOST_INFERRED = 6


@dataclass(frozen=True)
class Arms:
    """`names` are shown as alpha; `labels` are the data's own. `coverage` is the realised one."""

    of_cluster: IntArray
    names: tuple[Hashable, ...]
    labels: tuple[Hashable, ...]
    coverage: FloatArray

    def find(self, argument: str, value: object) -> Hashable:
        """The name of the arm that the user gave by its name, or else by its label."""
        for name, known in [*zip(self.names, self.names), *zip(self.names, self.labels)]:
            if _same_label(value, known):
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


@dataclass(frozen=True)
class Participants:
    """Each person's cluster, treatment and subgroup, and the clusters' arms and strata."""

    cluster: IntArray
    treated: BoolArray
    subgroup: IntArray | None
    arms: Arms
    strata: Labels | None

    @property
    def clusters(self) -> int:
        return len(self.arms.of_cluster)

    def counts(self) -> FloatArray:
        return _count_people(self.cluster.astype(int), self.treated, self.clusters)


def find_arms(study: Study, design: TwoStage) -> Arms:
    """In the order of their names if those are numbers, and else of their realised coverage."""
    untreated, treated = _count_people(study.group.codes, study.treated, len(study.group))
    sizes = untreated + treated
    coverage = treated / sizes
    if design.allocation is None:
        codes, labels = _infer(treated, sizes)
        _note_inferred(labels, study.notes)
    else:
        allocation = study.labels(design.allocation)
        advice = "A whole cluster is in one arm. If labels are reused, name the cluster as a:b."
        codes = study.group.constant(allocation.codes, f"The arm {design.allocation!r}", advice)
        labels = allocation.levels.tolist()
    names = labels if design.coverages is None else _rename(labels, design)
    realised = Cells.of(codes, len(labels)).mean(coverage)
    numeric = all(isinstance(name, int | float) and not isinstance(name, bool) for name in names)
    order = np.argsort(names if numeric else realised, kind="stable")
    names = [names[i] for i in order]
    if numeric:
        _note_far_from_label(names, realised[order], study.notes)
    labels = [labels[i] for i in order]
    return Arms(np.argsort(order)[codes], tuple(names), tuple(labels), realised[order])


def too_small(arms: Arms, people: FloatArray) -> BoolArray:
    """The clusters, in any arm, of a size that some arm could not split between the treatments.

    `people` is (treatments, clusters). An arm's coverage gives so small a cluster less than one
    person at a treatment, and some such cluster has none. Two clusters of each arm must be left.
    """
    sizes = people.sum(axis=0)
    count = len(arms.names)
    splittable = Cells.of(arms.of_cluster, count, (sizes > 1).astype(float))
    untreated, treated = people / sizes
    rarer_share = np.minimum(splittable.mean(untreated), splittable.mean(treated))[arms.of_cluster]
    unsplit = (people.min(axis=0) == 0) & (rarer_share > 0) & (rarer_share * sizes < 1)
    for largest in np.unique(sizes[unsplit])[::-1]:
        if np.bincount(arms.of_cluster[sizes > largest], minlength=count).min() > 1:
            return sizes <= largest
    return np.zeros(len(sizes), dtype=bool)


def _count_people(cluster: IntArray, treated: BoolArray, clusters: int) -> FloatArray:
    """(treatments, clusters)."""
    return totals(2 * cluster + treated, None, 2 * clusters).reshape(-1, 2).T


def _same_label(given: object, known: Hashable) -> bool:
    if label_text(given) == label_text(known):
        return True
    if isinstance(given, numbers.Real) and isinstance(known, numbers.Real):
        return abs(float(given) - float(known)) < 1e-7
    return False


def _rename(labels: Sequence[Hashable], design: TwoStage) -> list[float]:
    names = values_by_label(design.coverages, labels, "coverages")
    if len(set(names)) < len(names):
        raise ClusterfxError("coverages gives two arms one coverage. To pool them, use one label.")
    return names


def _infer(treated: FloatArray, sizes: FloatArray) -> tuple[IntArray, list[float]]:
    """Each cluster's arm and the arms' coverages, by rounding to the nearest twentieth."""
    rounded = round_half_up(treated / sizes * 20) / 20
    values, codes, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    if len(values) > _MOST_INFERRED:
        raise _not_inferred(f"round to {listing(values)}, more than six values")
    if counts.min() < 2:
        raise _not_inferred(
            f"round to {listing(values)}, but only one cluster has {listing(values[counts < 2])}, "
            "and an arm needs two"
        )
    if _go_with_size(Cells.of(codes, len(values)), treated, sizes):
        raise _not_inferred(
            f"({listing(values)}) go with their sizes, as when one person in each household is "
            "treated, so comparing them would compare sizes"
        )
    return codes, values.tolist()


def _not_inferred(cause: str) -> ClusterfxError:
    return ClusterfxError(
        f"The arms can't be inferred: the clusters' coverages {cause}. Name the column with each "
        'cluster\'s arm: allocation="...".'
    )


def _go_with_size(arms: Cells, treated: FloatArray, sizes: FloatArray) -> bool:
    """Whether two arms treat one fixed number, or log sizes differ by arm far beyond chance."""
    log_sizes = np.log(sizes)
    means, within = arms.split(log_sizes)
    between = arms.total @ (means - log_sizes.mean()) ** 2
    if between < 1e-9:
        return False
    number, deviation = arms.split(treated)
    fixed_numbers = number[(arms.mean(np.abs(deviation)) == 0) & (number > 0)]
    if len(set(fixed_numbers)) < len(fixed_numbers):
        return True
    chi_square = (len(sizes) - 1) * between / (between + within @ within)
    return special.chdtrc(len(means) - 1, chi_square) < 1e-4


def _note_inferred(coverages: list[float], notes: Notes) -> None:
    notes.add(
        Kind.DESIGN,
        f"The arms were inferred by rounding each cluster's coverage: {listing(coverages)}. If "
        "the trial had others, name their column with allocation=.",
    )


def _note_far_from_label(names: list[float], realised: FloatArray, notes: Notes) -> None:
    if not all(0 <= name <= 1 for name in names):
        return
    far = {name: own for name, own in zip(names, realised) if abs(name - own) > FAR_FROM_LABEL}
    if far:
        found = "; ".join(f"arm {name:g} has {coverage:.2f}" for name, coverage in far.items())
        notes.add(
            Kind.DESIGN,
            f"The realised coverage is far from the arm's label: {found}. Effects "
            "describe the arms as they were run, so read alpha as a name. If these rows are "
            "only part of each cluster, that may be why; coverages= renames the arms.",
            about=About(coverages=tuple(far)),
        )
