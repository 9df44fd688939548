"""The column of adjusted p-values, and the words that say what their family was."""

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, check_choice, counted, in_prose
from clusterfx.inference.multiplicity import adjusted_p_values

_ANY_FALSE = "which limits the chance of any false finding"
_SHARE_FALSE = "which limits the expected share of false findings"
ADJUSTMENTS = {
    "bonferroni": f"Bonferroni's method, {_ANY_FALSE}",
    "holm": f"Holm's method, {_ANY_FALSE}",
    "fdr": f"Benjamini and Hochberg's method, {_SHARE_FALSE}",
    "sharpened": f"Anderson's sharpened q-values, {_SHARE_FALSE}, and can be less than p",
}
_MOST_NAMED = 6


def check_adjustment(method: str | None) -> None:
    if isinstance(method, str) and method == "westfall_young":
        raise ClusterfxError(
            "Westfall and Young's p-values come from redrawing a trial's assignment. Use "
            'cfx.randomization_test(fit, p_adjust="westfall_young"), or here p_adjust="holm".'
        )
    if method is not None:
        check_choice("p_adjust", method, tuple(ADJUSTMENTS))


def with_adjusted(table: pd.DataFrame, method: str | None, level: float) -> pd.DataFrame:
    """A table of effects, with `p_adjusted` if there is a method.

    The family is its rows that have a p-value, less those that compare the reference with itself.
    """
    if method is None:
        return table
    in_family = table["alpha"].ne(table["reference"]) & table["p_value"].notna()
    p_values = np.where(in_family, table["p_value"], np.nan)
    adjusted = table.assign(p_adjusted=adjusted_p_values(p_values, method))
    remark = (
        f"The adjusted p-values are by {ADJUSTMENTS[method]}. Their family is "
        f"{describe_family(table[in_family])}. The intervals are not adjusted."
    )
    if table["alpha"].eq(table["reference"]).any():
        remark += " Rows whose alpha is the reference are in no family."
    remarks = [*table.attrs.get("remarks", []), remark]
    adjusted.attrs = table.attrs | {"remarks": remarks, "p_adjust": method, "level": level}
    return adjusted


def describe_family(rows: pd.DataFrame) -> str:
    """Such as "6 tests: of ate, on y1 and y2, in the whole sample and 2 subgroups"."""
    if rows.empty:
        return "empty"
    parts = [f"of {_in_words(rows['effect'], 'effect')}"]
    if "outcome" in rows:
        parts.append(f"on {_in_words(rows['outcome'], 'outcome')}")
    if "arm" in rows:
        parts.append(f"for {counted(rows['arm'].nunique(), 'arm')} against the reference")
    if coverages := rows["alpha"].nunique():
        parts.append(f"at {counted(coverages, 'coverage')}")
    if subgroups := rows["subgroup"].nunique():
        whole = "the whole sample and " if rows["subgroup"].isna().any() else ""
        parts.append(f"in {whole}{counted(subgroups, 'subgroup')}")
    return f"{counted(len(rows), 'test')}: {', '.join(parts)}"


def _in_words(names: pd.Series, noun: str) -> str:
    distinct = names.unique().tolist()
    return counted(len(distinct), noun) if len(distinct) > _MOST_NAMED else in_prose(distinct)
