"""Which means each effect compares, and what the rows of a table are called."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clusterfx import protocol
from clusterfx.inputs.labels import label_text
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.protocol import EVERYONE, TREATED, UNTREATED, Analysis, Columns, Contrasts, Means

KEYS = ["effect", "subgroup", "alpha", "reference"]


@dataclass(frozen=True)
class Effect:
    """The first slot at alpha, against the second at alpha or (`across`) at the reference."""

    first: int
    second: int
    across: bool
    title: str
    words: str


EFFECTS = {
    "direct": Effect(
        TREATED, UNTREATED, False, "Direct effect", "treated against untreated, both at coverage a"
    ),
    "indirect": Effect(
        UNTREATED,
        UNTREATED,
        True,
        "Indirect effect on the untreated",
        "spillover: the untreated at coverage a against the untreated at coverage r",
    ),
    "indirect_treated": Effect(
        TREATED,
        TREATED,
        True,
        "Indirect effect on the treated",
        "spillover: the treated at coverage a against the treated at coverage r",
    ),
    "total": Effect(
        TREATED,
        UNTREATED,
        True,
        "Total effect",
        "the treated at coverage a against the untreated at coverage r",
    ),
    "overall": Effect(
        EVERYONE, EVERYONE, True, "Overall effect", "everyone at coverage a against everyone at r"
    ),
    "ate": Effect(
        TREATED, UNTREATED, False, "Average effect", "the average effect: treated against untreated"
    ),
    "ate_poststratified": Effect(
        protocol.TREATED_POSTSTRATIFIED,
        protocol.UNTREATED_POSTSTRATIFIED,
        False,
        "Post-stratified average effect",
        "the subgroups' effects, averaged with their sizes as weights",
    ),
}


@dataclass(frozen=True)
class Rows:
    """Rows of an effects table. `first` and `second` index the flattened means."""

    effect: NDArray[Any]
    population: IntArray
    subgroup: NDArray[Any]
    alpha: NDArray[Any]
    reference: NDArray[Any]
    first: IntArray
    second: IntArray
    at_reference: BoolArray

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, chosen: Any) -> "Rows":
        return Rows(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def keys(self) -> Columns:
        return {name: getattr(self, name) for name in KEYS}

    def contrasts(self, weights: FloatArray | None = None) -> Contrasts:
        if weights is None:
            weights = np.outer([1.0, -1.0], np.ones(len(self)))
        return Contrasts(self.first, self.second, weights)


def effect_rows(
    analysis: Analysis, means: Means, grid: tuple[Any, ...], shown: list[int], reference: int
) -> Rows:
    """The effects that the means identify, at the `shown` places of the grid of coverages."""
    index = np.arange(means.estimate.size).reshape(means.estimate.shape)
    effects = [EFFECTS[name] for name in analysis.effects]
    shape = (len(index), len(effects), len(shown))
    population, which, place = (axis.ravel() for axis in np.indices(shape))
    place = np.array(shown)[place]
    across = np.array([effect.across for effect in effects])[which]
    slots = np.array([(effect.first, effect.second) for effect in effects])[which]
    first = index[population, slots[:, 0], place]
    second = index[population, slots[:, 1], np.where(across, reference, place)]
    values = coverage_values((*grid, None))
    rows = Rows(
        np.array(analysis.effects, dtype=object)[which],
        population,
        analysis.subgroups[population],
        values[place],
        values[np.where(across, reference, -1)],
        first,
        second,
        across & (place == reference),
    )
    return rows[means.defined.ravel()[first] & means.defined.ravel()[second]]


def coverage_values(grid: tuple[Any, ...]) -> NDArray[Any]:
    """Coverages as a column: floats, unless the arms have other labels."""
    values = [np.nan if value is None else value for value in grid]
    numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)
    return np.array(values, dtype=float if numeric else object)


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def row_names(keys: Any) -> list[str]:
    """Names such as 'indirect(0.6, 0.3)[urban]', from the key columns of a table."""

    def spell(digits: int) -> list[str]:
        names = []
        for effect, subgroup, *coverages in zip(*(keys[name] for name in KEYS)):
            inside = ", ".join(coverage_text(c, digits) for c in coverages if not is_missing(c))
            tail = "" if is_missing(subgroup) else f"[{label_text(subgroup)}]"
            names.append(f"{effect}({inside}){tail}" if inside else effect + tail)
        return names

    short = spell(6)
    return short if len(set(short)) == len(short) else spell(13)


def coverage_text(value: Any, digits: int = 6) -> str:
    fractional = isinstance(value, float) and not value.is_integer()
    return f"{value:.{digits}g}" if fractional else label_text(value)


def row_keys(table: Any, names: Sequence[str] = KEYS) -> pd.Index:
    """Text that is equal for rows with the same key, whatever the labels' types."""
    columns = (
        [repr(None if pd.isna(v) else coverage_text(v, 10)) for v in table[n].tolist()]
        for n in names
    )
    return pd.Index(list(map(" ".join, zip(*columns))), dtype=object)
