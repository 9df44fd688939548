"""The cells that each have a curve, and whether enough people in each reach the horizon."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from clusterfx.errors import ClusterfxError, counted, listing, show
from clusterfx.inputs.data.labels import Labels, label_text
from clusterfx.inputs.follow_up.record import FollowUp
from clusterfx.inputs.study import Study
from clusterfx.notes import EVERY_ROW, About, Kind
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, renumber, totals

FEW_AT_RISK = 10


@dataclass(frozen=True)
class CurveCells:
    """The `arms`, crossed with any levels `within`. `codes` are by row, and the rest by cell."""

    codes: IntArray
    arm: IntArray
    level: IntArray
    arms: Labels
    within: Labels | None

    @classmethod
    def of(cls, follow_up: FollowUp, rows: BoolArray | slice) -> "CurveCells":
        arms, within = follow_up.arms, follow_up.within
        assert arms is not None
        levels = 1 if within is None else len(within)
        pairs = np.multiply(arms.codes[rows], levels, dtype=int)
        if within is not None:
            pairs += within.codes[rows]
        codes, used = renumber(pairs, len(arms) * levels)
        return cls(codes, used // levels, used % levels, arms, within)

    def __len__(self) -> int:
        return len(self.arm)

    def name(self, cell: int) -> str:
        text = label_text(self.arms.levels[self.arm[cell]])
        if self.within is None:
            return text
        return f"{text}, {self.within.name}={label_text(self.within.levels[self.level[cell]])}"


def check_horizon(
    study: Study, cells: CurveCells, time: FloatArray, coverages: Sequence[Hashable] | None
) -> None:
    """Beyond a cell's last person its curve is unknown, and near them it is unsure."""
    outcome = study.request.outcome
    at_risk = totals(cells.codes, time >= outcome.horizon, len(cells))
    if at_risk.all():
        _note_few_at_risk(study, cells, at_risk, coverages)
        return
    longest = np.zeros(len(cells))
    np.maximum.at(longest, cells.codes, time)
    shortest = int(longest.argmin())
    fewer = ", or give within= fewer levels" if outcome.within else ""
    raise ClusterfxError(
        f"The horizon of {show(outcome.text)} is beyond the follow-up: in the group "
        f"{cells.name(shortest)!r}, nobody was followed past {label_text(longest[shortest])}. "
        f"Choose an at= no later than that, in the same unit as the time{fewer}."
    )


def _note_few_at_risk(
    study: Study, cells: CurveCells, at_risk: FloatArray, coverages: Sequence[Hashable] | None
) -> None:
    few = np.flatnonzero(at_risk < FEW_AT_RISK).tolist()
    if not few:
        return
    about = EVERY_ROW
    if coverages is not None:
        about = About(coverages=tuple({coverages[arm]: None for arm in cells.arm[few].tolist()}))
    fewest = counted(at_risk.min(), "person", "people")
    fewer = ", or fewer levels in within=" if study.request.outcome.within else ""
    study.notes.add(
        Kind.SUPPORT,
        f"Under {FEW_AT_RISK} people are still at risk at the horizon in "
        f"{listing(map(cells.name, few), 3)}: as few as {fewest}. The end of a curve then rests "
        f"on little, and intervals may be too narrow. Choose an earlier at={fewer}.",
        urgent=True,
        about=about,
    )
