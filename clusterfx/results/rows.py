"""Which means each effect compares, and what the rows of a table are called."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from clusterfx.errors import as_list, check_choice
from clusterfx.inputs.data.labels import label_text
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.protocol import (
    EVERYONE,
    POSTSTRATIFIED,
    TREATED,
    UNTREATED,
    WHOLE,
    Analysis,
    Columns,
    Contrasts,
    Estimates,
)

KEYS = ["effect", "subgroup", "alpha", "reference"]


@dataclass(frozen=True)
class Effect:
    """The first arm at alpha, against the second at alpha or (`across`) at the reference."""

    first: int
    second: int
    across: bool
    title: str
    words: str
    poststratified: bool = False
    outcome: int = 0  # each kind of complier effect is held as one more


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
        TREATED,
        UNTREATED,
        False,
        "Post-stratified average effect",
        "the subgroups' effects, averaged with their sizes as weights",
        poststratified=True,
    ),
}
_COMPLIERS = {
    "ate": ("Complier average effect", "the effect of uptake on those whom the offer moves"),
    "direct": (
        "Complier direct effect",
        "the effect of own uptake at coverage a, on those whom their own offer moves",
    ),
    "indirect": (
        "Complier indirect effect, no offer",
        "the same for those without an offer whose uptake moves with coverage, a against r",
    ),
    "indirect_treated": (
        "Complier indirect effect, with an offer",
        "the same for those with an offer whose uptake moves with coverage, a against r",
    ),
}
EFFECTS |= {
    f"complier_{name}": replace(EFFECTS[name], title=title, words=words, outcome=max(i, 1))
    for i, (name, (title, words)) in enumerate(_COMPLIERS.items())
}


@dataclass(frozen=True)
class Rows:
    """Rows of an effects table. `first` and `second` index the flattened means, `width` in all."""

    effect: NDArray[Any]
    population: IntArray
    subgroup: NDArray[Any]
    alpha: NDArray[Any]
    reference: NDArray[Any]
    first: IntArray
    second: IntArray
    at_reference: BoolArray
    complier: BoolArray
    arm: NDArray[Any] | None  # with more than two
    width: int

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, chosen: Any) -> "Rows":
        return replace(
            self, **{k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        )

    def keys(self) -> Columns:
        return {name: getattr(self, name) for name in key_names(["arm"] * (self.arm is not None))}

    def of_offer(self, size: int) -> Contrasts:
        """The same comparisons, among the `size` means of one outcome."""
        return replace(
            self, first=self.first % size, second=self.second % size, width=size
        ).contrasts()

    def contrasts(self, weights: FloatArray | None = None) -> Contrasts:
        """`weights` (2, rows) are those of the first mean and the second; by default 1 and -1."""
        values = np.tile([1.0, -1.0], len(self)) if weights is None else weights.T.ravel()
        columns = np.column_stack([self.first, self.second]).ravel()
        starts = np.arange(0, len(columns) + 1, 2)
        return sparse.csr_array((values, columns, starts), (len(self), self.width))


def key_names(table: Any) -> list[str]:
    return [KEYS[0], "arm", *KEYS[1:]] if "arm" in table else KEYS


def effect_names(analysis: Analysis) -> list[str]:
    compliers = [f"complier_{name}" for name in analysis.effects if name in _COMPLIERS]
    return [*analysis.effects, *(compliers if analysis.uptake else ())]


def effect_rows(
    analysis: Analysis, means: Estimates, alphas: tuple[Any, ...], reference: Any, control: int = 0
) -> Rows:
    """The effects that the means identify, at these coverages. Those on compliers come last.

    With more than two arms, each is compared with the arm `control`.
    """
    names, labels = effect_names(analysis), analysis.arm_labels or []
    others = [arm for arm in range(len(labels)) if arm != control] if analysis.several_arms else [0]
    shape = (len(analysis.subgroups), len(names), len(others), len(alphas))
    subgroup, which, other, place = (axis.ravel() for axis in np.indices(shape))
    place = np.array([means.coverages.index(alpha) for alpha in alphas])[place]
    first_arm, second_arm, across, averaged, outcome = np.array(
        [
            (e.first, e.second, e.across, e.poststratified, e.outcome)
            for e in map(EFFECTS.get, names)
            if e
        ]
    )[which].T
    population = np.where(averaged, POSTSTRATIFIED, subgroup)
    base, values = means.coverages.index(reference), coverage_values((*means.coverages, None))
    arm, against = None, values[np.where(across, base, -1)]
    if analysis.several_arms:
        first_arm, second_arm = np.array(others)[other], np.full(len(other), control)
        arm, against = (np.array(labels, dtype=object)[side] for side in (first_arm, second_arm))
    first = means.index(population, first_arm, place, outcome)
    second = means.index(population, second_arm, np.where(across, base, place), outcome)
    rows = Rows(
        np.array(names, dtype=object)[which],
        population,
        analysis.subgroups[subgroup],
        values[place],
        against,
        first,
        second,
        (across > 0) & (place == base),
        outcome > 0,
        arm,
        means.values.size,
    )
    wanted = (first >= 0) & (second >= 0) & ((subgroup == WHOLE) | (averaged == 0))
    wanted &= ~(rows.complier & rows.at_reference)
    return rows[
        np.r_[np.flatnonzero(wanted & ~rows.complier), np.flatnonzero(wanted & rows.complier)]
    ]


def coverage_values(grid: tuple[Any, ...]) -> NDArray[Any]:
    """Coverages as a column: floats, unless the arms have other labels."""
    values = [np.nan if value is None else value for value in grid]
    numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)
    return np.array(values, dtype=float if numeric else object)


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def compared(keys: Any) -> list[Any]:
    """The key columns that say what is compared with what."""
    return [keys[name] for name in ("arm", "alpha", "reference") if name in keys]


def row_names(keys: Any) -> list[str]:
    """Names such as 'indirect(0.6, 0.3)[urban]', from the key columns of a table."""

    def spell(digits: int) -> list[str]:
        names = []
        for effect, subgroup, *coverages in zip(keys["effect"], keys["subgroup"], *compared(keys)):
            inside = ", ".join(coverage_text(c, digits) for c in coverages if not is_missing(c))
            tail = "" if is_missing(subgroup) else f"[{label_text(subgroup)}]"
            names.append(f"{effect}({inside}){tail}" if inside else effect + tail)
        return names

    short = spell(6)
    return short if len(set(short)) == len(short) else spell(13)


def coverage_text(value: Any, digits: int = 6) -> str:
    fractional = isinstance(value, float) and not value.is_integer()
    return f"{value:.{digits}g}" if fractional else label_text(value)


def row_keys(table: Any, names: Sequence[str] | None = None) -> pd.Index:
    """Text that is equal for rows with the same key, whatever the labels' types."""
    columns = (
        [repr(None if pd.isna(v) else coverage_text(v, 10)) for v in table[n].tolist()]
        for n in names or key_names(table)
    )
    return pd.Index(list(map(" ".join, zip(*columns))), dtype=object)


def choose_effects(table: pd.DataFrame, effect: Any) -> pd.DataFrame:
    if effect is None:
        return table
    for name in (names := as_list("effect", effect)):
        check_choice("effect", name, tuple(table["effect"].unique()))
    return table[table["effect"].isin(names)].reset_index(drop=True)


def without_trivial(table: pd.DataFrame) -> pd.DataFrame:
    """Without the rows that keep a curve whole by comparing the reference with itself."""
    return table[table["alpha"].ne(table["reference"])]
