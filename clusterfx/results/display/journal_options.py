"""What the user may ask of a journal's table, checked."""

import numbers
from collections.abc import Iterable, Mapping, Sequence, Set

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, as_list, check_count, check_share, counted, show
from clusterfx.results.display.naming import unknown_name
from clusterfx.results.display.sheets import Cell, Number

USUAL_STARS = (0.05, 0.01, 0.001)
_MOST_DIGITS = 7

_Names = tuple[str, ...]
"""A column's own name, and then those of its fit and its outcome."""


def read_stars(stars: object) -> tuple[float, ...]:
    """The p-values under which an estimate gets its first star, its second, and so on."""
    if isinstance(stars, bool | np.bool_):
        return USUAL_STARS if stars else ()
    if isinstance(stars, str | Mapping) or stars is None:
        raise ClusterfxError(
            f"stars must be True, False or p-values such as (0.1, 0.05, 0.01), not {show(stars)}."
        )
    thresholds = {check_share("stars", p, zero=False, one=False) for p in as_list("stars", stars)}
    return tuple(sorted(thresholds, reverse=True))


def read_digits(digits: object) -> int | None:
    return None if digits is None else min(check_count("digits", digits, 0), _MOST_DIGITS)


def own_rows(rows: object, shown: Sequence[_Names], known: list[str]) -> list[list[Cell]]:
    """`rows=`, with a cell for each of the columns that are `shown`."""
    if rows is None:
        return []
    if not isinstance(rows, Mapping):
        raise ClusterfxError(
            'rows must map each heading to its cells, as in {"Covariates": ["No", "Yes"]}, not '
            f"{show(rows)}."
        )
    return [
        [str(heading), *map(_own_cell, _own_values(heading, values, shown, known))]
        for heading, values in rows.items()
    ]


def _own_values(
    heading: object, values: object, shown: Sequence[_Names], known: list[str]
) -> list[object]:
    if isinstance(values, Set):
        raise ClusterfxError(f"rows[{show(heading)}] is a set, which has no order. Give a list.")
    is_named = isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    if is_named or isinstance(values, Mapping):
        by_name = {str(name): value for name, value in values.items()}  # type: ignore[attr-defined]
        for name in by_name:
            if name not in known:
                raise unknown_name(f"rows[{show(heading)}]", name, known)
        return [next((by_name[name] for name in names if name in by_name), None) for names in shown]
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values] * len(shown)
    cells = list(values)
    if len(cells) != len(shown):
        raise ClusterfxError(
            f"rows[{show(heading)}] has {counted(len(cells), 'cell')}, and the table has "
            f"{counted(len(shown), 'column')}. Give one for each, or a dict by the fits' names."
        )
    return cells


def _own_cell(value: object) -> Cell:
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, numbers.Integral):
        return Number(int(value), "d" if abs(int(value)) < 10_000 else ",")  # it may be a year
    if isinstance(value, numbers.Real):
        number = float(value)
        return "" if np.isnan(number) else Number(number, ",.0f" if abs(number) >= 1000 else ".4g")
    return "" if value is None or value is pd.NA else str(value)
