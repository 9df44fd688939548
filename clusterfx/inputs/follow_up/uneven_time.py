"""Whether a rate's person-time lies in so few units that its intervals must be widened."""

from functools import partial
from typing import NamedTuple

import numpy as np

from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.follow_up.record import Units
from clusterfx.inputs.study import Study
from clusterfx.notes import About, Kind
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, renumber, totals
from clusterfx.numerics.person_time import UnitTotals, Widening, widening
from clusterfx.numerics.regression import shares_of_cluster

_FEWEST_DF = 2.5


def find_widening(study: Study, arms: Labels, units: Units, followed: BoolArray) -> Widening | None:
    """For the whole sample and each subgroup; None if none needs any."""
    assert study.follow_up is not None
    rows = slice(None) if followed.all() else followed
    time = study.follow_up.time if study.rows.all() else study.follow_up.time[study.rows]
    parts = _Parts.of_rows(study, arms, units, time, rows)
    groups = len(study.subgroup) + 1 if study.subgroup else 1
    if parts.cluster is not None:
        parts = parts.summed(groups, len(arms))

    everyone = parts._replace(group=np.zeros(len(parts.arm), dtype=int))
    found = np.array(_widening(everyone, 1, len(arms), units.equal_clusters))
    if study.subgroup is not None:
        with_none_first = _widening(parts, groups, len(arms), units.equal_clusters)
        found = np.hstack([found, np.array(with_none_first)[:, 1:]])
    needed = Widening(*found)
    if np.isinf(needed.most_df).all():
        return None
    _note_widening(study, needed, "rows" if parts.cluster is None else "clusters")
    return needed


class _Parts(NamedTuple):
    """Rows, or a cluster's rows that have one group and arm, with their totals for weights w."""

    cluster: IntArray | None
    group: IntArray  # 1 + the subgroup's code
    arm: IntArray
    events: FloatArray  # Σ w · events
    time: FloatArray  # Σ w · time
    weight: FloatArray  # Σ w
    squared: tuple[FloatArray, FloatArray] | None  # the last two with w², unless every w is 1

    @classmethod
    def of_rows(
        cls, study: Study, arms: Labels, units: Units, time: FloatArray, rows: BoolArray | slice
    ) -> "_Parts":
        cluster = None if units.clusters is None else units.clusters.codes[rows]
        arm = arms.codes[rows]
        group = np.zeros_like(arm) if study.subgroup is None else study.subgroup.codes[rows] + 1
        events, time = study.outcome[rows], time[rows]
        if units.weights is None:
            return cls(cluster, group, arm, events, time, np.ones(len(arm)), None)
        w = units.weights[rows]
        return cls(cluster, group, arm, w * events, w * time, w, (w**2 * time, w**2))

    def summed(self, groups: int, arms: int) -> "_Parts":
        assert self.cluster is not None
        shape = (int(self.cluster.max()) + 1, groups, arms)
        codes = (np.multiply(self.cluster, groups, dtype=int) + self.group) * arms + self.arm
        part, used = renumber(codes, int(np.prod(shape)))
        cluster, group, arm = np.unravel_index(used, shape)
        total = partial(totals, part, count=len(used))
        squared = None
        if self.squared is not None:
            squared = total(self.squared[0]), total(self.squared[1])
        sums = total(self.events), total(self.time), total(self.weight)
        return _Parts(cluster, group, arm, *sums, squared)


def _widening(parts: _Parts, groups: int, arms: int, equal_clusters: bool) -> Widening:
    scale: FloatArray | float = 1.0
    if parts.cluster is not None:
        parts = parts.summed(groups, arms)
    if parts.cluster is not None and equal_clusters:
        scale = shares_of_cluster(parts.weight, parts.cluster, parts.group) / parts.weight
    cell = np.multiply(parts.group, arms, dtype=int) + parts.arm
    poisson_time, poisson_weight = parts.squared or (parts.time, parts.weight)
    units = UnitTotals(
        cell,
        time=scale * parts.time,
        weight=scale * parts.weight,
        poisson_time=scale**2 * poisson_time,
        poisson_weight=scale**2 * poisson_weight,
    )
    return widening(units, totals(cell, scale * parts.events, groups * arms).reshape(groups, arms))


def _note_widening(study: Study, needed: Widening, units: str) -> None:
    about = About.populations(study.populations(), np.isfinite(needed.most_df))
    study.notes.add(
        Kind.SUPPORT,
        f"For {about.whom()}, a few {units} hold much of an arm's person-time. To allow for that, "
        f"the errors are made up to {np.sqrt(needed.variance.max()) - 1:.0%} larger, and the "
        "degrees of freedom fewer.",
        about=about,
    )
    if (few := needed.most_df < _FEWEST_DF).any():
        about = About.populations(study.populations(), few)
        study.notes.add(
            Kind.SUPPORT,
            f"For {about.whom()}, an arm's rate rests on one or two {units}, which hold most of "
            "its person-time. That is too few for a reliable interval.",
            urgent=True,
            about=about,
        )
