"""A baseline table as a journal prints it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from clusterfx.baselines import checks
from clusterfx.baselines.study import DescribedStudy
from clusterfx.baselines.traits import GAP, Trait
from clusterfx.inputs.data.labels import label_text
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import how_many
from clusterfx.results.arms import StudyArm, distinct
from clusterfx.results.display.naming import Renaming
from clusterfx.results.display.sheets import Cell, Indented, Number, PValue, Sheet, TwoNumbers

_LEAST_SPREAD = 1e-5  # that gets a fixed number of decimals

_CellsOf = Callable[[Trait, dict[object, pd.Series]], list[Cell]]
"""From a trait and its rows by arm, to the cells of a line."""


class FirstTable:
    def __init__(
        self, study: DescribedStudy, table: pd.DataFrame, rename: Renaming, digits: int | None
    ) -> None:
        self._study = study
        self._table = table
        self._traits = study.traits_in(table)
        self._rename = rename
        self._digits = digits
        self._control = next(iter(study.members))
        by_value = {arm.value: arm for arm in study.members}
        self._arms = [by_value[value] for value in table["arm"].unique() if value in by_value]
        self._compared = [arm for arm in self._arms if arm != self._control]

    def without_differences(self) -> list[Sheet]:
        rows = [*self._counts(), *self._lines(self._descriptions, len(self._arms))]
        return [Sheet(["", *map(self._heading, self._arms)], rows, centred=True)]

    def with_differences(self) -> list[Sheet]:
        """Those of two arms stand beside the means, and those of more have a panel below."""
        (described,) = self.without_differences()
        if not self._compared:
            return [described]
        if len(self._study.members) > 2:
            header = [self._rename("Differences")]
            for arm in self._compared:
                header += [self._heading(arm), "p"]
            rows = self._lines(self._differences, len(header) - 1)
            return [described, Sheet(header, rows, centred=True, together=2)]

        def all_cells(trait: Trait, rows: dict[object, pd.Series]) -> list[Cell]:
            row = rows.get(self._compared[0].value)
            standardized = "" if row is None else _number(row["standardized"], ".2f")
            described = self._descriptions(trait, rows)
            return [*described, *self._differences(trait, rows), standardized]

        header = [*(described.header or []), self._rename("Difference"), "p", self._rename("SMD")]
        counts = [[*row, "", "", ""] for row in self._counts()]
        return [Sheet(header, [*counts, *self._lines(all_cells, len(header) - 1)], centred=True)]

    def notes(self, differences: bool) -> list[str]:
        """Those that concern what is shown."""
        notes = Notes(self._study.notes)
        if not differences or not self._compared:
            return [note.text for note in notes if note.kind not in (Kind.INTERVAL, Kind.SUPPORT)]
        checks.note_differences(self._study, [trait for trait, _ in self._traits], notes)
        return notes.texts

    def remarks(self, differences: bool) -> list[str]:
        roster = self._study.roster
        remarks = ["Each arm has its mean (standard deviation), or its count (percentage)."]
        if roster.weights is not None:
            remarks.append("All but the counts are weighted.")
        if any(trait.level == GAP for trait, _ in self._traits):
            remarks.append("A level's percentage is of those who have a value.")
        if not roster.counted.all():
            remarks.append("Those whom a comparison leaves out are still counted and described.")
        if not differences or not self._compared:
            return remarks
        remarks.append(
            f"Differences are from the arm '{self._heading(self._control)}', with standard errors "
            f"in parentheses. For counts they are in percentage points. {self._study.method}"
        )
        remarks += remark_on_exact(self._table)
        if len(self._study.members) == 2:
            remarks.append(f"{self._rename('SMD')} is the difference in standard deviations.")
        if self._study.has_every_arm(self._table):
            remarks += self._joint_test()
        return remarks

    def _joint_test(self) -> list[str]:
        traits = [trait for trait, _ in self._traits]
        p_value = self._study.joint_test(traits).p_value
        if np.isnan(p_value):
            return []
        doubts = Notes()
        checks.note_rough_joint_test(self._study, traits, p_value, doubts)
        return [f"A joint test that all arms are alike has {PValue(p_value, True)}.", *doubts.texts]

    def _heading(self, arm: StudyArm) -> str:
        """Our own words begin with a capital, and the user's stay as they are."""
        name = arm.name(self._rename)
        return name[0].upper() + name[1:] if name.startswith(("treated", "untreated")) else name

    def _counts(self) -> list[list[Cell]]:
        members = [self._study.members[arm] for arm in self._arms]
        rows: list[list[Cell]] = [
            [self._rename("People"), *(Number(how_many(member), ",") for member in members)]
        ]
        if (cluster := self._study.roster.cluster) is not None:
            clusters = (Number(distinct(cluster[member]), ",") for member in members)
            rows.append([self._rename("Clusters"), *clusters])
        return rows

    def _lines(self, cells_of: _CellsOf, columns: int) -> list[list[Cell]]:
        """A category's name has a line to itself, above its levels."""
        lines: list[list[Cell]] = []
        above = None
        for trait, rows in self._traits:
            name: Cell = self._rename(trait.variable)
            if trait.level is not None:
                if trait.variable != above:
                    lines.append([name, *[""] * columns])
                name = Indented(str(name), self._level_name(trait))
            by_arm = {row["arm"]: row for _, row in rows.iterrows()}
            lines.append([name, *cells_of(trait, by_arm)])
            above = trait.variable
        return lines

    def _level_name(self, trait: Trait) -> str:
        if trait.level == GAP:
            return self._rename("Missing")
        name = self._rename(label_text(trait.level), trait.variable)
        return name if name.strip() else "(blank)"

    def _style(self, spread: float, digits: int) -> str:
        """The format that shows so many digits of this spread."""
        if self._digits is not None:
            return f",.{self._digits}f"
        if not spread > _LEAST_SPREAD:
            return ".6g" if not spread > 0 else ".3g"
        return f",.{max(digits - 1 - int(np.floor(np.log10(spread))), 0)}f"

    def _descriptions(self, trait: Trait, rows: dict[object, pd.Series]) -> list[Cell]:
        cells: list[Cell] = []
        is_share = trait.is_share
        spec = self._style(np.fmax.reduce([row["sd"] for row in rows.values()]), digits=3)
        has_level = trait.values[self._study.roster.data_rows] == 1
        for arm in self._arms:
            row = rows.get(arm.value)
            if row is None or np.isnan(row["mean"]):
                cells.append("")
            elif is_share:
                count = Number(how_many(has_level & self._study.members[arm]), ",")
                cells.append(TwoNumbers(count, Number(100 * row["mean"], ".1f"), "{} ({}%)"))
            else:
                cells.append(_with_spread(row["mean"], row["sd"], spec))
        return cells

    def _differences(self, trait: Trait, rows: dict[object, pd.Series]) -> list[Cell]:
        cells: list[Cell] = []
        unit, spec = 100, ".1f"
        if not trait.is_share:
            errors = [row["std_error"] for row in rows.values()]
            unit, spec = 1, self._style(np.fmin.reduce(errors), digits=2)
        for arm in self._compared:
            row = rows.get(arm.value)
            if row is None:
                cells += ["", ""]
                continue
            cells.append(_with_spread(unit * row["difference"], unit * row["std_error"], spec))
            cells.append("" if np.isnan(row["p_value"]) else PValue(row["p_value"]))
        return cells


def remark_on_exact(table: pd.DataFrame) -> list[str]:
    """Why a difference of 0 may lack a test."""
    if {"difference", "std_error"} <= set(table) and (
        (table["difference"] == 0) & table["std_error"].isna()
    ).any():
        return ["A trait that doesn't vary among those compared has no standard error."]
    return []


def _number(value: float, spec: str) -> Cell:
    return "" if np.isnan(value) else Number(value, spec)


def _with_spread(value: float, spread: float, spec: str) -> Cell:
    if np.isnan(value) or np.isnan(spread):
        return _number(value, spec)
    return TwoNumbers(Number(value, spec), Number(spread, spec), "{} ({})")
