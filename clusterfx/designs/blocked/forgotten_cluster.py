"""Whether larger groups were randomized than the call says."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterfx.designs.blocked.options import Blocked
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.study import Study
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import (
    IntArray,
    divide,
    how_many,
    per_code,
    renumber,
    spans,
    totals,
    varies_within,
)

CHANCE = 1e-6  # low enough for a table of a thousand columns
FEWEST_LEVELS = 3  # in each arm

# The screen takes runs of rows from all over the data, which may be sorted by cluster or by arm.
_RUNS = 16
_RUN_LENGTH = 256
_FEWEST_REPEATS = 5
_MOST_CONFIRMED = 4  # columns that are read in full
# Two clusters of one arm may share the value of a trait. This many such ties are no chance.
_MOST_TIES = 10


@dataclass(frozen=True)
class _Suspect:
    """A column, and how many groups it makes within the blocks, in the rows that were read."""

    name: str
    groups: int

    @property
    def is_named_as_id(self) -> bool:
        return re.search(r"(?i:^id(?![a-z])|(?<![a-z])id$)|[a-z]I[dD]$", self.name) is not None


def note_forgotten_cluster(
    study: Study, design: Blocked, arm: IntArray, clusters: Labels | None
) -> None:
    """Look for another column within whose levels the treatment never varies, far beyond chance."""
    request = study.request
    suspects = _likeliest_first(_screen(study, design, arm, clusters))[:_MOST_CONFIRMED]
    confirmed = [_confirm(study, suspect.name, arm, clusters) for suspect in suspects]
    if likeliest := _likeliest_first([suspect for suspect in confirmed if suspect]):
        cluster = likeliest[0].name
        units = "people" if clusters is None else f"the clusters of {clusters.name!r}"
        study.notes.add(
            Kind.DESIGN,
            f"The treatment never varies within {cluster!r}, which is far beyond chance if {units} "
            "were randomized one by one. If those groups were assigned whole, the errors are too "
            f"small: write {request.call.setting(cluster=cluster)}. If they were formed after the "
            "assignment, as a class can be, their members may still share their luck. If the "
            "column only records the arm, as a price or a stratum's code might, ignore this.",
            urgent=True,
            remedy={"cluster": cluster},
        )


def _screen(
    study: Study, design: Blocked, arm: IntArray, clusters: Labels | None
) -> list[_Suspect]:
    """The columns whose values repeat among a few thousand units, and never across arms."""
    request = study.request
    if clusters is None:
        people = _runs(len(arm))
    else:
        people = per_code(clusters.codes, np.arange(len(arm)), len(clusters))[_runs(len(clusters))]
    rows = people if study.rows.all() else np.flatnonzero(study.rows)[people]
    arms = int(arm[people].max()) + 1
    block = study.group.codes[people].astype(int) * len(rows)
    arm = arm[people]
    known = {*request.outcome.reads, *request.treatment.reads, design.uptake, design.weights}
    suspects = []
    for name, codes, levels in request.table.label_columns(rows):
        if name in known or levels <= FEWEST_LEVELS:
            continue
        keys = np.sort(((block + codes) * arms + arm)[codes >= 0])
        groups = keys // arms
        repeats = how_many(groups[1:] == groups[:-1])
        if repeats >= _FEWEST_REPEATS and repeats == how_many(keys[1:] == keys[:-1]):
            suspects.append(_Suspect(name, len(keys) - repeats))
    return suspects


def _runs(count: int) -> IntArray:
    if count <= _RUNS * _RUN_LENGTH:
        return np.arange(count)
    starts = np.linspace(0, count - _RUN_LENGTH, _RUNS).astype(int)
    return spans(starts, np.full(_RUNS, _RUN_LENGTH))


def _likeliest_first(suspects: list[_Suspect]) -> list[_Suspect]:
    """Those with fewer groups first, so that schools come before their classes.

    But a trait of schools has slightly fewer groups than their identifier, if a few share a value.
    So all that are near the fewest rank alike, and of those the one with the most groups is first.
    """
    fewest = min((suspect.groups for suspect in suspects), default=0)
    with_ties = fewest + min(_MOST_TIES, fewest // 2)
    return sorted(
        suspects,
        key=lambda own: (max(own.groups, with_ties), -own.groups, not own.is_named_as_id),
    )


def _confirm(study: Study, name: str, arm: IntArray, clusters: Labels | None) -> _Suspect | None:
    """The column, by the name to give as `cluster`, if it holds up in all the rows."""
    try:
        level, values = pd.factorize(study.request.table.column(name)[study.rows])
    except (ClusterfxError, TypeError, ValueError):
        return None
    known = level >= 0
    if how_many(known) < len(known) / 2:
        return None
    unit = np.arange(len(arm)) if clusters is None else clusters.codes
    level, unit, block = level[known], unit[known], study.group.codes[known].astype(int)
    arms = int(arm.max()) + 1
    arm = arm[known].astype(int)
    group, pairs = renumber(block * len(values) + level, len(study.group) * len(values))
    if varies_within(group, arm, len(pairs)) or varies_within(unit, group, int(unit.max()) + 1):
        return None
    in_arms = totals(level * arms + arm, None, len(values) * arms).reshape(-1, arms) > 0
    if in_arms.sum(axis=0).min() < FEWEST_LEVELS:
        return None
    _, one_each = np.unique(unit, return_index=True)
    if _log_chance(group[one_each], block[one_each], arm[one_each]) > np.log(CHANCE):
        return None
    # A code for block and arm looks just like the clusters of a paired trial. Those are believed
    # only if no cluster was named, and no label is used in two blocks.
    is_reused = len(pairs) > len(values)
    if len(pairs) == len(np.unique(block * arms + arm)) and (is_reused or clusters is not None):
        return None
    if not is_reused:
        return _Suspect(name, len(pairs))
    blocks = [column for atom in study.request.group for column in atom.reads]
    return _Suspect(":".join([*blocks, name]), len(pairs))


def _log_chance(group: IntArray, block: IntArray, arm: IntArray) -> float:
    """That no group of units has two arms: Σ_groups log Σ_t p_tⁿ, for its block's shares p_t."""
    arms = int(arm.max()) + 1
    counts = totals(block * arms + arm, None, (int(block.max()) + 1) * arms).reshape(-1, arms)
    shares = divide(counts, counts.sum(axis=1, keepdims=True))
    sizes = np.bincount(group)
    chances = (shares[per_code(group, block, len(sizes))] ** sizes[:, None]).sum(axis=1)
    return float(np.log(np.maximum(chances, 1e-300)).sum())
