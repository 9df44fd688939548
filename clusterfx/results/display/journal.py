"""Several fits as one table for a journal."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, in_prose
from clusterfx.inference.intervals import mean_intervals
from clusterfx.inputs.data.labels import label_text
from clusterfx.notes import Note, Notes
from clusterfx.protocol import WHOLE, Analysis, HasCurves
from clusterfx.results.alignment import ADJUSTED, differences, subgroups_differ
from clusterfx.results.arms import StudyArm, Treatments, coverage_noun, unchanged
from clusterfx.results.display import naming
from clusterfx.results.display.counts import count_rows
from clusterfx.results.display.journal_options import own_rows
from clusterfx.results.display.report import number_style
from clusterfx.results.display.sheets import (
    Cell,
    Number,
    PValue,
    Report,
    Sheet,
    TwoNumbers,
    Unprinted,
)
from clusterfx.results.effects import EFFECTS
from clusterfx.results.keys import is_missing
from clusterfx.results.scales import Scale
from clusterfx.results.shared_notes import merged_notes
from clusterfx.results.tables import Tables


class ControlMean(NamedTuple):
    arm: StudyArm
    estimate: float
    std_error: float

    @classmethod
    def of(cls, tables: Tables, reference: Hashable) -> "ControlMean":
        analysis = tables.analysis
        coverage, treatment = tables.reference(reference)
        noun = "coverage" if isinstance(analysis, HasCurves) else coverage_noun(analysis.alphas)
        treatments = Treatments(analysis.formula.treatment, analysis.arm_labels)
        arm = StudyArm(treatments, treatment, coverage, noun)
        means = tables.means_at((coverage,), Notes())
        index = means.index(WHOLE, treatment, means.coverages.index(coverage))
        if index < 0:
            return cls(arm, np.nan, np.nan)
        mean = mean_intervals(means, np.atleast_1d(index), level=0.95, per=1)
        return cls(arm, mean.estimate.item(), mean.std_error.item())


@dataclass(frozen=True)
class JournalColumn:
    """One fit. Every column's `effects` have the same rows, which are indexed by their names."""

    fit: str | None  # which several outcomes share
    parts: tuple[str, ...]  # of its name: the fit's own, its outcome, or both
    analysis: Analysis
    effects: pd.DataFrame
    control: ControlMean
    notes: Notes


@dataclass(frozen=True, kw_only=True)
class JournalStyle:
    """The options of `Comparison.summary`, and what they apply to."""

    scale: Scale
    level: float
    families: Sequence[str]  # the sentences that say how p-values were adjusted
    intervals: bool
    stars: tuple[float, ...]
    digits: int | None
    notes: bool
    words: bool
    rename: naming.Renaming
    keep: list[str]
    drop: list[str]
    rows: object
    caption: str | None
    label: str | None


def journal_report(all_columns: Mapping[str, JournalColumn], style: JournalStyle) -> Report:
    """The whole table is named first, so that `labels` may name what is then left out."""
    rename = style.rename
    _sheet(all_columns, style)
    _title(all_columns, style)
    rename.require_one_meaning_each()

    columns = _chosen(all_columns, style.keep, style.drop)
    known = [own for name, column in all_columns.items() for own in (name, *column.parts)]
    shown = [(name, *column.parts) for name, column in columns.items()]
    sheet = _sheet(columns, style, own_rows(style.rows, shown, known))
    notes = _notes(columns, rename) if style.notes else []
    title = _title(columns, style) if style.caption is None else style.caption
    remarks = _remarks(style)
    if _has_subgroups(list(columns.values())):
        remarks.append("The control mean and the counts are of the whole sample.")
    return Report(title, [sheet], notes, remarks, style.caption is not None, style.label)


def _chosen(
    columns: Mapping[str, JournalColumn], keep: list[str], drop: list[str]
) -> dict[str, JournalColumn]:
    """A row's own name picks that row alone. Any other name of an effect picks all its rows."""
    names = list(columns)
    effects = columns[names[0]].effects
    of_rows: dict[str, list[int]] = {}
    for place, effect in enumerate(effects["effect"]):
        of_rows.setdefault(effect, []).append(place)
    of_rows |= {name: [place] for place, name in enumerate(effects.index)}
    of_columns: dict[str, list[int]] = {}
    for place, (name, column) in enumerate(columns.items()):
        for part in dict.fromkeys([name, *column.parts]):
            of_columns.setdefault(part, []).append(place)
    for option, given in (("keep", keep), ("drop", drop)):
        for name in given:
            if name not in of_rows and name not in of_columns:
                raise naming.unknown_name(option, name, [*of_columns, *of_rows])

    kept = [names[place] for place in naming.chosen(of_columns, len(names), keep, drop)]
    rows = naming.chosen(of_rows, len(effects), keep, drop)
    if len(kept) < len(names):  # some rows may have been the others' alone
        estimated = np.any([columns[name].effects["estimate"].notna() for name in kept], axis=0)
        rows = [row for row in rows if kept and estimated[row]]
    if not kept or (not rows and (keep or drop)):
        raise ClusterfxError("keep= and drop= leave nothing of this table to show.")
    return {name: replace(columns[name], effects=columns[name].effects.iloc[rows]) for name in kept}


def _sheet(
    columns: Mapping[str, JournalColumn], style: JournalStyle, own: Sequence[list[Cell]] = ()
) -> Sheet:
    fits = list(columns.values())
    specs = [_number_style(fit.effects, style.digits) for fit in fits]
    rows: list[list[Cell]] = []
    for place, name in enumerate(_row_names(fits, style)):
        cells = [(fit.effects.iloc[place], spec) for fit, spec in zip(fits, specs)]
        rows.append([name, *(_estimate(effect, spec, style) for effect, spec in cells)])
        below = Unprinted(f"  {_uncertainty_name(style)}")
        rows.append([below, *(_uncertainty(effect, spec, style) for effect, spec in cells)])
        if any(ADJUSTED in fit.effects for fit in fits):
            adjusted = (_adjusted_p_value(effect) for effect, _ in cells)
            rows.append([Unprinted("  adjusted p"), *adjusted])
    footer = [
        *_unlike(columns, style.rename),
        *own,
        *_control_means(fits, specs, style),
        *count_rows([fit.analysis for fit in fits], [column.fit for column in fits], style.rename),
    ]
    header = [_column_name(name, column, style.rename) for name, column in columns.items()]
    return Sheet(["", *header], rows + footer, len(footer), centred=True)


def _number_style(effects: pd.DataFrame, digits: int | None) -> str:
    return "," + (number_style(effects) if digits is None else f".{digits}f")


def _column_name(name: str, column: JournalColumn, rename: naming.Renaming) -> str:
    by_parts = ": ".join(map(rename, column.parts))
    return rename(name) if rename.renames(name) else by_parts


def _row_names(fits: Sequence[JournalColumn], style: JournalStyle) -> list[str]:
    """A row is named in words if any part of its name has a label."""
    rename = style.rename
    effects = fits[0].effects
    analyses = [fit.analysis for fit in fits]
    by = None if subgroups_differ(analyses) else next((a.by for a in analyses if a.by), None)

    def in_words(rename: naming.Rename) -> list[str]:
        subgroups = [_subgroup(label, by, rename) for label in effects["subgroup"]]
        return list(map("".join, zip(naming.effects_in_words(effects, rename), subgroups)))

    names = []
    for name, labelled, usual in zip(effects.index, in_words(rename), in_words(unchanged)):
        if rename.renames(name):
            names.append(rename(name))
        else:
            names.append(labelled if style.words or labelled != usual else name)
    return names


def _subgroup(label: object, by: str | None, rename: naming.Rename) -> str:
    if is_missing(label):
        return ""
    text = label_text(label)
    column = f"{rename(by)}: " if by else ""
    own = rename(text, by or "subgroup")
    return f" ({column}{text})" if own == text else f" ({own})"


def _estimate(effect: pd.Series, spec: str, style: JournalStyle) -> Cell:
    if np.isnan(effect["estimate"]):
        return ""
    stars = 0
    if not np.isinf(effect["conf_high"] - effect["conf_low"]):
        stars = sum(effect.get(ADJUSTED, effect["p_value"]) < p for p in style.stars)
    return Number(effect["estimate"], spec, "{}" + "*" * stars)


def _uncertainty(effect: pd.Series, spec: str, style: JournalStyle) -> Cell:
    if np.isnan(effect["estimate"]) or np.isnan(effect["std_error"]):
        return ""
    if style.intervals:
        low, high = Number(effect["conf_low"], spec), Number(effect["conf_high"], spec)
        return TwoNumbers(low, high, "[{}, {}]")
    return Number(effect["std_error"], spec, "({})")


def _adjusted_p_value(effect: pd.Series) -> Cell:
    p_value = effect.get(ADJUSTED, np.nan)
    return "" if np.isnan(p_value) else PValue(p_value, named=True)


def _uncertainty_name(style: JournalStyle) -> str:
    if style.intervals:
        return "interval"
    return f"std err of the {style.scale.logged}" if style.scale.is_ratio else "std err"


def _unlike(columns: Mapping[str, JournalColumn], rename: naming.Renaming) -> list[list[Cell]]:
    """What the fits don't agree on, but for outcomes that head their columns already."""
    unlike = differences({name: column.analysis for name, column in columns.items()})
    if all(column.analysis.outcome_name in column.parts for column in columns.values()):
        unlike.pop("Outcome", None)
    return [
        [rename(heading), *(rename(texts[name]) if name in texts else "" for name in columns)]
        for heading, texts in unlike.items()
    ]


def _control_means(
    fits: Sequence[JournalColumn], specs: Sequence[str], style: JournalStyle
) -> list[list[Cell]]:
    """A row for each arm that is some fit's control. A ratio's decimals don't suit its means."""
    rows: dict[str, list[Cell]] = {}
    whom = ", whole sample" if _has_subgroups(fits) else ""
    for place, (fit, spec) in enumerate(zip(fits, specs)):
        arm, estimate, error = fit.control
        if style.scale.is_ratio:
            spec = _number_style(pd.DataFrame({"std_error": [error]}), style.digits)
        name = f"{style.rename('Control mean')} ({arm.name(style.rename)}{whom})"
        cells = rows.setdefault(name, [""] * len(fits))
        cells[place] = "" if np.isnan(estimate) else Number(style.scale.per * estimate, spec)
    return [[name, *cells] for name, cells in rows.items()]


def _title(columns: Mapping[str, JournalColumn], style: JournalStyle) -> str:
    outcomes = (style.rename(column.analysis.outcome_name) for column in columns.values())
    scale = style.scale
    named = in_prose(list(dict.fromkeys(outcomes)))
    return f"Effects on {named}{scale.unit}, on the {scale.words} scale"


def _notes(columns: Mapping[str, JournalColumn], rename: naming.Renaming) -> list[str]:
    """One that only some columns have begins with their names."""
    notes, outcomes = {}, {}
    for name, column in columns.items():
        shown = _column_name(name, column, rename)
        shown = name if shown in notes else shown
        notes[shown] = [note for note in column.notes if _may_concern(note, column.effects)]
        outcomes[shown] = column.analysis.formula.outcome
    of_one_fit = len({column.fit for column in columns.values()}) == 1
    return merged_notes(notes, outcomes, of_one_fit=of_one_fit).texts


def _may_concern(note: Note, effects: pd.DataFrame) -> bool:
    """A note goes only if it is about other kinds of effect, or subgroups when none is shown."""
    shown = set(effects["effect"])
    if not shown <= EFFECTS.keys():  # the user has renamed some
        return True
    if "total" in shown:  # which at one coverage is the direct effect
        shown.add("direct")
    averages_subgroups = any(effect.endswith("_poststratified") for effect in shown)
    uses_subgroups = averages_subgroups or effects["subgroup"].notna().any()
    return any(
        (rows.effects is None or shown & set(rows.effects))
        and (uses_subgroups or rows.subgroups is None or None in rows.subgroups)
        for rows in note.about
    )


def _has_subgroups(fits: Sequence[JournalColumn]) -> bool:
    return bool(fits[0].effects["subgroup"].notna().any())


def _remarks(style: JournalStyle) -> list[str]:
    scale = style.scale
    remarks = [scale.sentence()]
    if style.intervals:
        remarks.append(f"{100 * style.level:g}% intervals are in brackets.")
    elif scale.is_ratio:
        remarks.append(
            f"In parentheses are standard errors of the {scale.logged}, not of the estimate."
        )
    else:
        remarks.append("Standard errors are in parentheses.")
    if style.stars:
        marks = (f"{'*' * count} p < {p:g}" for count, p in enumerate(style.stars, 1))
        remarks.append(f"{', '.join(marks)}.")
    if style.families:
        remarks += style.families
        remarks.append(f"Each p shown{', and each star,' if style.stars else ''} is adjusted.")
    return remarks
