"""Several fits as one table for a journal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.notes import Notes
from clusterfx.protocol import UNTREATED, WHOLE
from clusterfx.results.display.render import Interval, Number, Report, Sheet, Unprinted
from clusterfx.results.display.report import number_style
from clusterfx.results.scales import Scale
from clusterfx.results.tables import Tables

STARS = (0.05, 0.01, 0.001)


def journal_report(
    parts: Mapping[str, pd.DataFrame],
    fits: Mapping[str, Tables],
    about: Mapping[Any, Any],
    *,
    intervals: bool,
    stars: bool,
    digits: int | None,
) -> Report:
    """Each part has a fit's numbers by effect. `about` is the comparison's attrs."""
    scale = Scale(about["scale"], about.get("per", 1))
    style = number_style(pd.concat(parts.values())) if digits is None else f".{digits}f"
    rows: list[list[Any]] = []
    for i, name in enumerate(next(iter(parts.values())).index):
        cells = [_cells(part.iloc[i], style, intervals, stars) for part in parts.values()]
        below = (
            "interval"
            if intervals
            else f"std err of the {scale.logged}"
            if scale.is_ratio
            else "std err"
        )
        rows += map(list, zip((name, Unprinted(f"  {below}")), *cells))
    counts = [own.analysis.group_sizes() for own in fits.values()]
    means = [scale.per * _control_mean(own, about.get("reference")) for own in fits.values()]
    footer = [["People", *(Number(own.analysis.nobs, ",") for own in fits.values())]]
    for noun in ("cluster", "block"):
        cells_of = [Number(len(n), ",") if own == noun and len(n) > 1 else "" for own, n in counts]
        footer += [[f"{noun.capitalize()}s", *cells_of]] * any(cells_of)
    footer.append(["Control mean", *(Number(mean, style) for mean in means)])
    remarks = [scale.sentence(), "Standard errors are in parentheses."]
    if intervals:
        remarks[1] = f"{100 * about['level']:g}% intervals are in brackets."
    elif scale.is_ratio:
        remarks[1] = (
            f"In parentheses are standard errors of the {scale.logged}, not of the estimate."
        )
    if stars:
        remarks.append(", ".join(f"{'*' * i} p < {p:g}" for i, p in enumerate(STARS, 1)) + ".")
    if any(own.analysis.reference is not None for own in fits.values()):
        remarks.append("The control mean is that of the untreated at the reference coverage.")
    title = (
        f"Effects on {about['outcome']}{scale.unit}, on the {scale.name.replace('_', ' ')} scale"
    )
    return Report(title, [Sheet(["", *parts], rows + footer, len(footer))], [], remarks)


def _cells(row: pd.Series, style: str, intervals: bool, stars: bool) -> tuple[Any, Any]:
    if np.isnan(row["estimate"]):
        return "", ""
    marks = "*" * sum(row["p_value"] < p for p in STARS) * stars
    below: Any = Number(row["std_error"], style, "({})")
    if intervals:
        below = Interval(*(Number(row[end], style) for end in ("conf_low", "conf_high")))
    return Number(row["estimate"], style, "{}" + marks), "" if np.isnan(row["std_error"]) else below


def _control_mean(tables: Tables, reference: Any) -> float:
    coverage, arm = tables.reference(reference)
    means = tables.at((coverage,), Notes())
    index = means.index(WHOLE, arm or UNTREATED, means.coverages.index(coverage))
    return float(means.values.ravel()[index]) if index >= 0 else np.nan
