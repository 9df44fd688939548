"""What each kind of plot shows, for one fit or several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from clusterfx.errors import ClusterfxError, check_choice, refuse_unused
from clusterfx.inputs.data.labels import label_text
from clusterfx.notes import Notes
from clusterfx.protocol import Analysis
from clusterfx.results.balance import balance_table
from clusterfx.results.plots import drawing
from clusterfx.results.plots.curves import COVERAGE, draw_curves, span
from clusterfx.results.plots.forests import draw_balance, draw_forest
from clusterfx.results.rows import (
    EFFECTS,
    choose_effects,
    compared,
    coverage_text,
    is_missing,
    without_trivial,
)
from clusterfx.results.scales import Scale
from clusterfx.results.tables import Tables

_TAKES = {
    "effects": ("alpha", "reference", "effect", "scale", "per", "level", "simultaneous", "label"),
    "means": ("alpha", "per", "level", "label"),
    "balance": ("alpha", "label"),
    "weights": ("alpha",),
    "coverage": (),
    "sizes": (),
}


@dataclass(frozen=True)
class Choices:
    alpha: Any = None
    reference: Any = None
    effect: Any = None
    scale: str = "difference"
    per: float = 1
    level: float | None = None
    simultaneous: bool = False
    label: Any = None


def plot(
    tables: Tables, kind: str, choices: Choices, level: float, ax: Any, notes: Notes
) -> Figure:
    check_choice("kind", kind, tuple(_TAKES))
    given = {
        name: value is not None and (default is None or value != default)
        for (name, value), default in zip(vars(choices).items(), vars(Choices()).values())
    }
    refuse_unused(f"to kind={kind!r}", **{k: v for k, v in given.items() if k not in _TAKES[kind]})
    analysis, name = tables.analysis, "" if choices.label is None else str(choices.label)
    if kind == "coverage":
        edges, noun = (np.arange(22) - 0.5) / 20, analysis.group_noun
        return drawing.histogram(analysis.observed_coverage(), edges, COVERAGE, noun, ax)
    if kind == "sizes":
        noun, sizes = analysis.group_sizes()
        width = np.ceil((np.ptp(sizes) + 1) / 30)
        edges = np.arange(sizes.min() - 0.5, sizes.max() + width, width)
        return drawing.histogram(sizes, edges, f"People in the {noun}", noun, ax)
    if kind == "weights":
        alphas = tables.alphas(choices.alpha, notes) if analysis.continuous else ()
        return drawing.weight_histograms(alphas, analysis.weights(alphas), 30, ax)
    if kind == "balance":
        table = balance_table(analysis, tables.alphas(choices.alpha, notes))
        at = ["" if is_missing(a) else f"at {coverage_text(a)}" for a in table["alpha"]]
        return draw_balance(
            table.assign(series=drawing.joined(name, _arms(analysis, table), at)), ax
        )
    return estimates({name: tables}, kind, choices, level, ax, notes)


def estimates(
    fits: Mapping[str, Tables], kind: str, choices: Choices, level: float, ax: Any, notes: Notes
) -> Figure:
    """Effects or means: as curves if any coverage can be asked for, else as a forest."""
    analyses, scale = [own.analysis for own in fits.values()], Scale(choices.scale, choices.per)
    curved = all(analysis.continuous for analysis in analyses)
    alpha, parts = span(analyses) if curved and choices.alpha is None else choices.alpha, []
    for name, own in fits.items():
        if kind == "means":
            part = own.means(alpha, level, scale, notes)
            part = part.assign(what=_arms(own.analysis, part))
        else:
            part = own.effects(alpha, choices.reference, scale, level, choices.simultaneous, notes)
        parts.append(with_subgroups(part, own.analysis).assign(fit=name))
    table = pd.concat(parts, ignore_index=True)
    outcome = " and ".join(dict.fromkeys(analysis.formula.outcome for analysis in analyses))
    interval = f" ({100 * level:g}% {'simultaneous band' if choices.simultaneous else 'interval'})"
    if kind == "means":
        return _means(table, analyses, curved, f"Mean {outcome}{scale.unit}{interval}", ax)
    table, axis = choose_effects(table, choices.effect), scale.axis(outcome) + interval
    if not curved or table["alpha"].nunique() < 2:
        return effect_forest(table, axis, scale, ax)
    panel = [EFFECTS[effect].title for effect in table["effect"]]
    table = table.assign(panel=panel, series=drawing.joined(table["fit"], table["who"]))
    return draw_curves(table, analyses, axis, scale.null, ax)


def with_subgroups(table: pd.DataFrame, analysis: Analysis) -> pd.DataFrame:
    """Add `who`, a row's population, and `sized`, the same with its column and its size."""
    if not analysis.by:
        return table.assign(who="", sized="")
    names = ["All", *map(label_text, analysis.subgroups[1:])]
    long = ["All", *(f"{analysis.by}: {name}" for name in names[1:])]
    sized = [f"{name} (n = {size:,})" for name, size in zip(long, analysis.population_sizes())]
    places = {label: i for i, label in enumerate(analysis.subgroups) if i}
    own = [0 if is_missing(label) else places[label] for label in table["subgroup"]]
    return table.assign(who=np.take(names, own), sized=np.take(sized, own))


def effect_forest(table: pd.DataFrame, axis: str, scale: Scale, ax: Any) -> Figure:
    table, titles = without_trivial(table), []
    for effect, *sides in zip(table["effect"], *compared(table)):
        at = " vs ".join(coverage_text(value) for value in sides if not is_missing(value))
        titles.append(EFFECTS[effect.removesuffix("_poststratified")].title + f", {at}" * bool(at))
    table = table.assign(heading="", row=titles, series=table["fit"])
    if table["who"].any():
        # Fits that disagree on a subgroup's size still share its row.
        who = table["who"].replace("", "All")
        sized = table["sized"].replace("", "All").groupby(who)
        row = sized.transform("first").where(sized.transform("nunique") == 1, who)
        row = row.mask(table["effect"] == "ate_poststratified", "All, post-stratified")
        table = table.assign(heading=titles, row=row)
    return draw_forest(table, axis, "Effect", scale.null, ax)


def _arms(analysis: Analysis, table: pd.DataFrame) -> Any:
    names = label_text if analysis.several_arms else {0: "Untreated", 1: "Treated"}
    return table["treatment"].map(names).fillna("Everyone")


def _means(
    table: pd.DataFrame, analyses: list[Analysis], curved: bool, axis: str, ax: Any
) -> Figure:
    if curved and len(analyses) > 1:
        panel, series = drawing.joined(table["what"], table["who"]), table["fit"]
        return draw_curves(table.assign(panel=panel, series=series), analyses, axis, None, ax)
    table = table.assign(series=drawing.joined(table["fit"], table["what"]))
    if curved:
        return draw_curves(table.assign(panel=table["who"]), analyses, axis, None, ax)
    if table.empty:
        raise ClusterfxError("There is no mean to draw at that alpha.")
    arm = ["" if is_missing(alpha) else f"Arm {coverage_text(alpha)}" for alpha in table["alpha"]]
    heading, row = (arm, table["sized"]) if table["who"].any() else ("", pd.Series(arm))
    return draw_forest(
        table.assign(heading=heading, row=row.replace("", "All")), axis, "Group", None, ax
    )
