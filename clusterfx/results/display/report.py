"""What a summary says."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from clusterfx.inputs.data.labels import label_text
from clusterfx.protocol import Analysis
from clusterfx.results.display.escaping import one_line
from clusterfx.results.display.frame import WIDTH
from clusterfx.results.display.render import Number, Report, Sheet
from clusterfx.results.inference import t_values
from clusterfx.results.rows import EFFECTS, row_names
from clusterfx.results.scales import Scale


def fit_report(
    analysis: Analysis, table: pd.DataFrame, scale: Scale, level: float, notes: list[str]
) -> Report:
    formula = analysis.formula
    covariates = [f"{name} ({kind})" for name, kind in analysis.covariates.items()]
    groups = f"{':'.join(formula.group)} ({len(analysis.observed_coverage()):,} in all)"
    facts = {
        "Outcome": formula.outcome,
        "Treatment": _treatment(analysis),
        **({"Uptake": analysis.uptake} if analysis.uptake else {}),
        analysis.group_noun.capitalize(): groups if formula.group else "none",
        "People": f"{analysis.nobs:,}",
        "Covariates": ", ".join(covariates) or "none",
    }
    if analysis.by:
        facts["Subgroups"] = f"{analysis.by} ({len(analysis.subgroups) - 1:,} in all)"
    centre = table["estimate"].to_numpy()
    if scale.name == "efficacy":  # so that the statistic has the efficacy's sign
        centre = -np.log(np.maximum(1 - centre, 1e-300))
    elif scale.is_ratio:
        centre = np.log(np.maximum(centre, 1e-300))
    statistic = t_values(centre, table["std_error"].to_numpy())
    # A complier effect's test is that of the offer's effect.
    of_offer = np.sign(centre) * -special.stdtrit(table["df"], table["p_value"] / 2)
    table = table.assign(statistic=np.where(_on_compliers(table), of_offer, statistic))
    heading = scale.name.replace("_", " ") if scale.is_ratio else scale.unit.strip() or "estimate"
    error = "se of log" if scale.is_ratio else "std err"
    sheets = [
        facts_sheet(facts | analysis.facts),
        coefficient_sheet(table.set_axis(row_names(table)), level, heading, error),
        _legend(table),
    ]
    return Report(analysis.title, sheets, notes, _remarks(table, scale))


def _treatment(analysis: Analysis) -> str:
    if analysis.arm_labels is None:
        return analysis.formula.treatment
    control, *others = map(label_text, analysis.arm_labels)
    return f"{analysis.formula.treatment} ({', '.join(others)} against {control})"


def _on_compliers(table: pd.DataFrame) -> pd.Series:
    return table["effect"].str.startswith("complier")


def facts_sheet(facts: dict[str, str]) -> Sheet:
    return Sheet(None, [[f"{name}:", text] for name, text in facts.items()])


def coefficient_sheet(
    table: pd.DataFrame, level: float, heading: str, error: str = "std err"
) -> Sheet:
    letter = "z" if np.isinf(table["df"]).all() else "t"
    tail, style = (1 - level) / 2, number_style(table)
    columns = {
        heading: ("estimate", style),
        error: ("std_error", style),
        letter: ("statistic", ".2f"),
        **({"df": ("df", ".1f")} if letter == "t" else {}),
        f"P>|{letter}|": ("p_value", ".3f"),
        f"[{tail:.4g}": ("conf_low", style),
        f"{1 - tail:.4g}]": ("conf_high", style),
    }
    cells = [[Number(value, spec) for value in table[name]] for name, spec in columns.values()]
    return Sheet(["", *columns], [list(row) for row in zip(table.index, *cells)])


def number_style(table: pd.DataFrame) -> str:
    """A format that shows two digits of the smallest error, if one fits all."""
    errors = table["std_error"][table["std_error"] > 0]
    if errors.empty or errors.min() < 1e-5 or errors.max() > 1e4 * errors.min():
        return ".4g"
    return f".{max(2 - int(np.floor(np.log10(errors.min()))), 0)}f"


def _legend(table: pd.DataFrame) -> Sheet:
    rows = []
    for name, first in table.groupby("effect", sort=False).head(1).set_index("effect").iterrows():
        arguments = "" if pd.isna(first["alpha"]) else "(a, r)" if EFFECTS[name].across else "(a)"
        words = EFFECTS[name].words
        if "arm" in table:
            arguments, words = (
                "(a, r)",
                words.replace("treated against untreated", "arm a against r"),
            )
        rows.append([f"{name}{arguments}", words])
    return Sheet(None, rows)


def _remarks(table: pd.DataFrame, scale: Scale) -> list[str]:
    remarks = [scale.sentence()]
    if scale.is_ratio:
        remarks.append(
            f"Standard errors are those of the {scale.logged}, and tests are of a ratio of 1."
        )
    if table["alpha"].notna().any():
        remarks.append("Coverage is the share of a cluster that is treated.")
    if _on_compliers(table).any():
        remarks.append(
            "Compliers take the treatment if offered it, and not otherwise. Their effects assume "
            "that offers act only through uptake, and that nobody does the opposite of the offer. "
            "Their intervals are Fieller's, and their tests are those of the offer's effect."
        )
    return remarks


def at_a_glance(first_line: str, table: pd.DataFrame, warnings: Sequence[str]) -> str:
    """What a bare fit prints: the whole sample's first effects, and the warnings."""
    whole = table[table["subgroup"].isna()]
    main = whole.set_axis(row_names(whole))[["estimate", "conf_low", "conf_high", "p_value"]][:12]
    lines = [textwrap.fill(first_line, WIDTH), *([repr(main)] if len(main) else [])]
    lines += [f"... and {len(table) - len(main):,} more"] * (len(table) > len(main))
    wrapped = (
        textwrap.fill(one_line(f"Warning: {text}"), WIDTH, subsequent_indent="  ")
        for text in warnings
    )
    return "\n".join([*lines, *wrapped])
