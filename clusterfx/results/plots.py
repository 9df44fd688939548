"""What each kind of plot shows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from clusterfx.errors import ClusterfxError, Notes, as_list, check_choice, refuse_unused
from clusterfx.inputs.labels import label_text
from clusterfx.protocol import Analysis
from clusterfx.results import drawing
from clusterfx.results.rows import EFFECTS, compared, coverage_text, is_missing
from clusterfx.results.tables import Tables

_TAKES = {
    "effects": ("alpha", "reference", "effect", "scale", "level", "simultaneous"),
    "means": ("alpha", "level"),
    "weights": ("alpha",),
    "coverage": (),
}
_COVERAGE = "Coverage (share treated)"
_SCALES = {"difference": "Difference in", "ratio": "Ratio of", "efficacy": "Efficacy on"}
_ARMS = {0: "Untreated", 1: "Treated"}


@dataclass(frozen=True)
class Choices:
    alpha: Any = None
    reference: Any = None
    effect: Any = None
    scale: str = "difference"
    level: float | None = None
    simultaneous: bool = False


def plot(
    tables: Tables, kind: str, choices: Choices, level: float, ax: Any, notes: Notes
) -> Figure:
    check_choice("kind", kind, tuple(_TAKES))
    given = {
        name: value is not None and (default is None or value != default)
        for (name, value), default in zip(vars(choices).items(), vars(Choices()).values())
    }
    refuse_unused(f"to kind={kind!r}", **{k: v for k, v in given.items() if k not in _TAKES[kind]})
    analysis = tables.analysis
    if kind == "coverage":
        return _coverage(analysis, ax)
    if kind == "weights":
        alphas = tables.alphas(choices.alpha, notes) if analysis.continuous else ()
        return drawing.weight_histograms(alphas, analysis.weights(alphas), 30, ax)
    if choices.alpha is None and analysis.continuous:
        choices = replace(choices, alpha=_span(analysis))
    if kind == "means":
        return _means(analysis, tables.means(choices.alpha, level, notes), level, ax)
    options = (choices.reference, choices.scale, level, choices.simultaneous)
    table = choose_effects(tables.effects(choices.alpha, *options, notes), choices.effect)
    interval = f"{100 * level:g}% {'simultaneous band' if choices.simultaneous else 'interval'}"
    axis = f"{axis_name(choices.scale, analysis.formula.outcome)} ({interval})"
    if analysis.continuous and table["alpha"].nunique() > 1:
        return _effect_curves(analysis, table, axis, choices.scale, ax)
    table = table[table["alpha"].ne(table["reference"])]
    # Each effect's subgroups go together, in the effects' own order.
    table = table.iloc[
        np.argsort(
            table.groupby(
                ["effect", "arm" if "arm" in table else "alpha"], sort=False, dropna=False
            ).ngroup(),
            kind="stable",
        )
    ]
    return effect_forest(
        row_titles(table), [("", table.assign(row=range(len(table))))], axis, choices.scale, ax
    )


def row_titles(table: pd.DataFrame) -> list[str]:
    """The rows in words, such as 'Total effect, 0.6 vs 0.3: urban'."""
    titles = []
    for effect, subgroup, *coverages in zip(table["effect"], table["subgroup"], *compared(table)):
        at = " vs ".join(coverage_text(value) for value in coverages if not is_missing(value))
        within = "" if is_missing(subgroup) else f": {label_text(subgroup)}"
        titles.append(EFFECTS[effect].title + (f", {at}" if at else "") + within)
    return titles


def axis_name(scale: str, outcome: str) -> str:
    return f"{_SCALES[scale]} {outcome}"


def choose_effects(table: pd.DataFrame, effect: Any) -> pd.DataFrame:
    if effect is None:
        return table
    for name in (names := as_list("effect", effect)):
        check_choice("effect", name, tuple(table["effect"].unique()))
    return table[table["effect"].isin(names)]


def effect_forest(
    names: list[str], series: drawing.Series, axis: str, scale: str, ax: Any
) -> Figure:
    if not names:
        raise ClusterfxError("There is no effect to draw: alpha must differ from the reference.")
    figure, axes = drawing.forest_axes(len(names), len(series), ax)
    points = drawing.forest(axes, names, series)
    drawing.no_effect(axes, scale, vertical=True)
    drawing.label(axes, axis, "Effect")
    if len(series) > 1:
        _legend(figure, axes, points, [name for name, _ in series], ax is None)
    return figure


def _span(analysis: Analysis) -> Any:
    low, high = np.quantile(analysis.observed_coverage(), [0.1, 0.9])
    shown = [*analysis.alphas, analysis.reference]
    low, high = min(max(low, 0.02), *shown), max(min(high, 0.98), *shown)
    if high - low < 0.1:
        low, high = low - min(0.05, low / 2), high + min(0.05, (1 - high) / 2)
    return np.unique(np.append(np.linspace(low, high, 41), analysis.reference).round(12))


def _subgroup_name(subgroup: Any) -> str:
    return "All" if is_missing(subgroup) else label_text(subgroup)


def _by_subgroup(table: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    parts = table.groupby(pd.factorize(table["subgroup"])[0], sort=False)
    return [(part["subgroup"].iloc[0], part) for _, part in parts]


def _legend(figure: Figure, axes: Any, handles: list[Any], names: list[str], own: bool) -> None:
    if own:
        drawing.legend(figure, handles, names, loc="outside lower center", ncols=min(len(names), 4))
    else:
        drawing.legend(axes, handles, names)


def _effect_curves(
    analysis: Analysis, table: pd.DataFrame, axis: str, scale: str, ax: Any
) -> Figure:
    effects = list(table.groupby("effect", sort=False))
    figure, axes = drawing.panels(len(effects), ax)
    shared, handles = len(axes) < len(effects), dict[str, Any]()
    styles: dict[str, int] = {}
    for i, own in enumerate(axes):
        series = []
        for effect, rows in effects if shared else [effects[i]]:
            for subgroup, curve in _by_subgroup(rows):
                parts = [EFFECTS[effect].title] * shared + [_subgroup_name(subgroup)] * bool(
                    analysis.by
                )
                series.append((", ".join(parts), curve))
        order = [styles.setdefault(name, len(styles)) for name, _ in series]
        lines = drawing.curves(own, series, analysis.observed_coverage(), order)
        handles |= {name: line for (name, _), line in zip(series, lines)}
        drawing.no_effect(own, scale, vertical=False)
        reference = pd.concat([curve["reference"] for _, curve in series]).max()
        against = _COVERAGE if is_missing(reference) else f"Coverage (against {reference:g})"
        drawing.label(own, against, axis, "" if shared else EFFECTS[effects[i][0]].title)
    if len(handles) > 1:
        _legend(figure, axes[0], list(handles.values()), list(handles), ax is None)
    return figure


def _means(analysis: Analysis, table: pd.DataFrame, level: float, ax: Any) -> Figure:
    axis = f"Mean {analysis.formula.outcome} ({100 * level:g}% interval)"
    table = table.assign(
        arm=table["treatment"]
        .map(label_text if analysis.several_arms else _ARMS)
        .fillna("Everyone"),
        panel=[_subgroup_name(subgroup) for subgroup in table["subgroup"]],
    )
    return (_mean_curves if analysis.continuous else _mean_forest)(analysis, table, axis, ax)


def _mean_curves(analysis: Analysis, table: pd.DataFrame, axis: str, ax: Any) -> Figure:
    parts = _by_subgroup(table)
    figure, axes = drawing.panels(len(parts), ax)
    shared, handles = len(axes) < len(parts), dict[str, Any]()
    for i, (_, rows) in enumerate(parts):
        own, panel = axes[i % len(axes)], rows["panel"].iloc[0]
        series = [
            (f"{arm}, {panel}" if shared else arm, part)
            for arm, part in rows.groupby("arm", sort=False)
        ]
        styles = [int(part["treatment"].fillna(2).iloc[0]) + 3 * i * shared for _, part in series]
        lines = drawing.curves(own, series, analysis.observed_coverage(), styles)
        handles |= {name: line for (name, _), line in zip(series, lines)}
        if ax is None and i:
            own.sharey(axes[0])
            own.autoscale(axis="y")
        drawing.label(own, _COVERAGE, axis, panel if analysis.by and not shared else "")
    _legend(figure, axes[0], list(handles.values()), list(handles), ax is None)
    return figure


def _mean_forest(analysis: Analysis, table: pd.DataFrame, axis: str, ax: Any) -> Figure:
    table["row"] = table.groupby(["subgroup", "alpha"], sort=False, dropna=False).ngroup()
    names = []
    for row in table.drop_duplicates("row").sort_values("row").itertuples():
        arm = [] if is_missing(row.alpha) else [f"Arm {coverage_text(row.alpha)}"]
        names.append(", ".join(arm + [row.panel] * bool(analysis.by or not arm)))
    series = list(table.groupby("arm", sort=False))
    figure, own = drawing.forest_axes(len(names), len(series), ax)
    points = drawing.forest(own, names, series)
    drawing.label(own, axis, "Group")
    _legend(figure, own, points, [name for name, _ in series], ax is None)
    return figure


def _coverage(analysis: Analysis, ax: Any) -> Figure:
    figure, (axes,) = drawing.panels(1, ax)
    edges = (np.arange(22) - 0.5) / 20
    axes.hist(
        analysis.observed_coverage(), edges.tolist(), color=drawing.COLOURS[0], edgecolor="white"
    )
    axes.locator_params(axis="y", integer=True)
    drawing.label(axes, _COVERAGE, f"{analysis.group_noun.capitalize()}s")
    return figure
