"""The key columns of a table of effects, and the names that they give its rows."""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from clusterfx.errors import as_list, check_choice
from clusterfx.inputs.data.labels import LabelArray, label_text
from clusterfx.protocol import Coverages

KEYS = ["effect", "subgroup", "alpha", "reference"]

Keyed: TypeAlias = pd.DataFrame | Mapping[str, LabelArray]
"""A table that has the key columns, or those alone."""


def key_names(columns: Container[str]) -> list[str]:
    """With more than two arms, `arm` follows `effect`. With several outcomes, `outcome` leads."""
    names = [KEYS[0], "arm", *KEYS[1:]] if "arm" in columns else KEYS
    return ["outcome", *names] if "outcome" in columns else names


def coverage_values(coverages: Coverages) -> LabelArray:
    """Coverages as a column: floats, unless the arms have other labels."""
    values = [np.nan if value is None else value for value in coverages]
    numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)
    return np.array(values, dtype=float if numeric else object)


def is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def compared(table: Keyed) -> list[LabelArray]:
    """The key columns that say what is compared with what."""
    return [table[name] for name in ("arm", "alpha", "reference") if name in table]


def coverage_text(value: object, digits: int = 6) -> str:
    fractional = isinstance(value, float) and not value.is_integer()
    return f"{value:.{digits}g}" if fractional else label_text(value)


def row_names(table: Keyed) -> list[str]:
    """Names such as 'indirect(0.6, 0.3)[urban]', with more digits if two would be the same."""
    rows = list(zip(table["effect"], table["subgroup"], zip(*compared(table))))
    names = [_row_name(*row, digits=6) for row in rows]
    outcomes = table["outcome"] if "outcome" in table else [None] * len(names)
    if len(set(zip(outcomes, names))) < len(names):
        return [_row_name(*row, digits=13) for row in rows]
    return names


def _row_name(effect: str, subgroup: object, sides: Sequence[object], digits: int) -> str:
    name = effect
    if inside := ", ".join(coverage_text(side, digits) for side in sides if not is_missing(side)):
        name += f"({inside})"
    if not is_missing(subgroup):
        name += f"[{label_text(subgroup)}]"
    return name


def row_keys(table: pd.DataFrame, names: Sequence[str] | None = None) -> pd.Index:
    """Text that is equal for rows with the same key, whatever the labels' types."""
    columns = [
        [_key_text(value, 17 if name == "subgroup" else 10) for value in table[name].tolist()]
        for name in names or key_names(table)
    ]
    return pd.Index([" ".join(row) for row in zip(*columns)], dtype=object)


def _key_text(value: object, digits: int) -> str:
    return repr(None if pd.isna(value) else coverage_text(value, digits))


def choose_effects(table: pd.DataFrame, effect: str | Sequence[str] | None) -> pd.DataFrame:
    if effect is None:
        return table
    names = effect_names(effect, table["effect"].unique())
    return table[table["effect"].isin(names)].reset_index(drop=True)


def effect_names(effect: str | Sequence[str], present: Iterable[str]) -> list[str]:
    """What `effect=` names, refusing an effect that is not `present`."""
    names = as_list("effect", effect)
    choices = tuple(dict.fromkeys(present))
    for name in names:
        check_choice("effect", name, choices)
    return names


def without_trivial(table: pd.DataFrame) -> pd.DataFrame:
    """Without the rows that keep a curve whole by comparing the reference with itself."""
    return table[table["alpha"].ne(table["reference"])]
