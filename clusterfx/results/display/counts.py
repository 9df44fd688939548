"""The rows under a journal's table that say who was counted, in which arms."""

from collections.abc import Mapping, Sequence

import numpy as np

from clusterfx.numerics.arrays import BoolArray, how_many
from clusterfx.protocol import Analysis, HasRoster, Roster
from clusterfx.results.arms import (
    Rename,
    StudyArm,
    Treatments,
    arms_and_members,
    coverage_noun,
    coverages_in_words,
    distinct,
)
from clusterfx.results.display.follow_up import total_style
from clusterfx.results.display.sheets import Cell, Indented, Number

_PEOPLE = "People with an outcome"
_ROWS = "Rows with an outcome"

Tallies = dict[str, dict[str | None, Number]]
"""By heading and then by arm, with None for all arms together."""


def count_rows(
    analyses: Sequence[Analysis], fits: Sequence[str | None], rename: Rename
) -> list[list[Cell]]:
    """A row for whatever any analysis has, and a column for each. `fits` says whose each is."""
    # A rate's row may be a sum over people, but not if its fit has another kind of outcome too.
    of_people = {fit for fit, analysis in zip(fits, analyses) if not analysis.is_rate}
    by_fit = [
        _counts(analysis, _PEOPLE if fit in of_people else _ROWS, rename)
        for fit, analysis in zip(fits, analyses)
    ]
    rows: list[list[Cell]] = []
    for heading in [_PEOPLE, _ROWS, "Events", "Person-time", "Clusters", "Blocks"]:
        columns = [counts.get(heading, {}) for counts in by_fit]
        for arm in dict.fromkeys(arm for column in columns for arm in column):
            name = rename(heading) if arm is None else Indented(rename(heading), arm)
            rows.append([name, *(column.get(arm, "") for column in columns)])
    return rows


def _counts(analysis: Analysis, heading: str, rename: Rename) -> Tallies:
    if not isinstance(analysis, HasRoster):
        noun, sizes = analysis.group_sizes()
        totals_only = {heading: analysis.nobs, f"{noun.capitalize()}s": len(sizes)}
        return {name: _whole_numbers({None: count}) for name, count in totals_only.items()}
    roster = analysis.roster()
    arms = arms_and_members(roster, Treatments(analysis.formula.treatment, analysis.arm_labels))
    members: dict[str | None, BoolArray] = {None: roster.counted}
    members |= {arm.name(rename): member & roster.counted for arm, member in arms}
    counts = {heading: _whole_numbers({arm: how_many(own) for arm, own in members.items()})}
    if roster.cluster is not None:
        counts["Clusters"] = _whole_numbers(_clusters(roster, [arm for arm, _ in arms], rename))
    if roster.stages and (blocks := distinct(roster.stages[0].block[roster.counted])) > 1:
        counts["Blocks"] = _whole_numbers({None: blocks})

    if (follow_up := analysis.follow_up) is not None:
        columns = {"Events": follow_up.events_that_count()}
        if follow_up.is_rate:
            columns["Person-time"] = follow_up.time
        for name, column in columns.items():
            values = column[roster.data_rows]
            totals = {arm: float(values[own].sum()) for arm, own in members.items()}
            style = total_style(np.array(list(totals.values())))
            counts[name] = {arm: Number(total, style) for arm, total in totals.items()}
    return counts


def _clusters(roster: Roster, arms: list[StudyArm], rename: Rename) -> dict[str | None, int]:
    """Those that have an outcome: in all, and in each arm that whole clusters were given."""
    assert roster.cluster is not None
    cluster = roster.cluster[roster.counted]
    counts: dict[str | None, int] = {None: distinct(cluster)}
    if not roster.stages:
        return counts
    if roster.coverages:
        noun = coverage_noun(roster.coverages)
        names = dict(enumerate(coverages_in_words([c], noun, rename) for c in roster.coverages))
    else:
        names = {arm.treatment: arm.name(rename) for arm in arms}
    arm = roster.stages[0].arm[roster.counted]
    return counts | {name: distinct(cluster[arm == code]) for code, name in names.items()}


def _whole_numbers(counts: Mapping[str | None, int]) -> dict[str | None, Number]:
    return {arm: Number(count, ",") for arm, count in counts.items()}
