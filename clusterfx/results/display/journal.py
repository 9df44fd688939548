"""Several fits as one table for a journal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterfx.protocol import Analysis
from clusterfx.results.alignment import ADJUSTED, differences
from clusterfx.results.display.render import Interval, Number, Report, Sheet, Unprinted
from clusterfx.results.display.report import number_style
from clusterfx.results.scales import Scale

STARS = (0.05, 0.01, 0.001)

_Cell = str | Number | Interval | Unprinted


@dataclass(frozen=True)
class JournalColumn:
    """One fit. Every column's `effects` have the same rows, which are indexed by their names."""

    analysis: Analysis
    effects: pd.DataFrame
    control_mean: float


@dataclass(frozen=True)
class JournalStyle:
    scale: Scale
    level: float
    intervals: bool
    stars: bool
    digits: int | None
    families: Sequence[str] = ()  # the sentences that say how p-values were adjusted


def journal_report(
    columns: Mapping[str, JournalColumn], outcome: str, style: JournalStyle, notes: list[str]
) -> Report:
    fits = list(columns.values())
    scale = style.scale
    spec = f".{style.digits}f"
    if style.digits is None:
        spec = number_style(pd.concat([fit.effects for fit in fits]))
    rows: list[list[_Cell]] = []
    for i, name in enumerate(fits[0].effects.index):
        effects = [fit.effects.iloc[i] for fit in fits]
        rows.append([name, *(_estimate(effect, spec, style) for effect in effects)])
        below = Unprinted(f"  {_uncertainty_name(style)}")
        rows.append([below, *(_uncertainty(effect, spec, style) for effect in effects)])
        if ADJUSTED in effects[0]:
            rows.append([Unprinted("  adjusted p"), *map(_adjusted_p_value, effects)])
    unlike = differences({name: fit.analysis for name, fit in columns.items()})
    footer: list[list[_Cell]] = [
        [heading, *(texts.get(name, "") for name in columns)] for heading, texts in unlike.items()
    ]
    footer += _counts([fit.analysis for fit in fits])
    footer.append(["Control mean", *(Number(scale.per * fit.control_mean, spec) for fit in fits)])
    sheet = Sheet(["", *columns], rows + footer, len(footer))
    title = f"Effects on {outcome}{scale.unit}, on the {scale.words} scale"
    return Report(title, [sheet], notes, _remarks(fits, style))


def _estimate(effect: pd.Series, spec: str, style: JournalStyle) -> _Cell:
    if np.isnan(effect["estimate"]):
        return ""
    stars = 0
    if style.stars and not np.isinf(effect["conf_high"] - effect["conf_low"]):
        stars = sum(effect.get(ADJUSTED, effect["p_value"]) < threshold for threshold in STARS)
    return Number(effect["estimate"], spec, "{}" + "*" * stars)


def _uncertainty(effect: pd.Series, spec: str, style: JournalStyle) -> _Cell:
    if np.isnan(effect["estimate"]) or np.isnan(effect["std_error"]):
        return ""
    if style.intervals:
        return Interval(Number(effect["conf_low"], spec), Number(effect["conf_high"], spec))
    return Number(effect["std_error"], spec, "({})")


def _adjusted_p_value(effect: pd.Series) -> _Cell:
    p_value = effect.get(ADJUSTED, np.nan)
    return "" if np.isnan(p_value) else Number(p_value, ".3f", "p = {}")


def _uncertainty_name(style: JournalStyle) -> str:
    if style.intervals:
        return "interval"
    return f"std err of the {style.scale.logged}" if style.scale.is_ratio else "std err"


def _counts(analyses: Sequence[Analysis]) -> list[list[_Cell]]:
    """A row for the people, and one each for clusters and blocks if some fit has several."""
    rows: list[list[_Cell]] = [["People", *(Number(own.nobs, ",") for own in analyses)]]
    groups = [analysis.group_sizes() for analysis in analyses]
    for wanted in ("cluster", "block"):
        cells: list[_Cell] = [
            Number(len(sizes), ",") if noun == wanted and len(sizes) > 1 else ""
            for noun, sizes in groups
        ]
        if any(cells):
            rows.append([f"{wanted.capitalize()}s", *cells])
    return rows


def _remarks(fits: Sequence[JournalColumn], style: JournalStyle) -> list[str]:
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
        remarks.append(", ".join(f"{'*' * i} p < {p:g}" for i, p in enumerate(STARS, 1)) + ".")
    if style.families:
        remarks += style.families
        remarks.append(f"Each p shown{', and each star,' if style.stars else ''} is adjusted.")
    if any(fit.analysis.reference is not None for fit in fits):
        remarks.append("The control mean is that of the untreated at the reference coverage.")
    return remarks
