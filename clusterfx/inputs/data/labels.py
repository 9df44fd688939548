"""Labels of any dtype as integer codes."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clusterfx.errors import ClusterfxError, as_typed_number, listing, show
from clusterfx.inputs.data.precision import EXACT_IN_DOUBLE, EXACT_IN_SINGLE, is_single, shortest
from clusterfx.numerics.arrays import (
    FloatArray,
    IntArray,
    chunks,
    first_varying,
    per_code,
    renumber,
    varies_within,
)

LabelArray = NDArray[Any]
"""Labels of clusters, subgroups or arms, of whatever type the data gave them."""

BY_SEPARATOR = " / "  # in the labels of subgroups that several columns make

_Scalar = TypeVar("_Scalar", bound=np.generic)

_RANGE_PER_ROW = 4  # integers that span less than this are coded by a table, without hashing
_FEW_FLOATS = 4  # this many distinct floats are coded by comparing, without hashing
_SAMPLE_ROWS = 1000  # where those few are looked for
_MOST_SHORTENED = 10_000  # `shortest` goes through text, which is slow
_FEWEST_CROWDED = 8  # large values, for their spacing to mean anything
_ZERO_FRACTION = re.compile(r"\.0*$")


@dataclass(frozen=True)
class Labels:
    """Each row's code, -1 where it has none, and the label that each code stands for."""

    name: str
    codes: IntArray
    levels: LabelArray
    rounded: bool = False  # whether they were floats too large to tell neighbouring integers apart

    def __len__(self) -> int:
        return len(self.levels)

    def determines(self, values: NDArray[_Scalar]) -> bool:
        """Whether the rows of each label all have one value."""
        return not varies_within(self.codes, values, len(self))

    def constant(
        self, values: NDArray[_Scalar], what: str, advice: str, noun: str = "cluster"
    ) -> NDArray[_Scalar]:
        """One value for each label, refusing values that vary under a label."""
        by_label = per_code(self.codes, values, len(self))
        row = first_varying(self.codes, values, by_label)
        if row is not None:
            label = show(self.levels[self.codes[row]])
            raise ClusterfxError(f"{what} varies within {noun} {label} of {self.name!r}. {advice}")
        return by_label


def label_text(label: object) -> str:
    """A label as text, the same for 3, 3.0 and '3', and for a date in any type."""
    if isinstance(label, pd.Timestamp) and label.tz is None and label == label.normalize():
        return str(label.date())
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(as_typed_number(label))


def to_labels(name: str, values: pd.Series, most: float = np.inf) -> Labels:
    """Code a column in sorted order, or in its categories' order. Unused categories go.

    A caller that will refuse more than `most` labels is spared their sorting.
    """
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        integers = values.to_numpy(np.int64)
        lowest = int(integers.min())
        span = int(integers.max()) - lowest
        if span < _RANGE_PER_ROW * len(integers):
            codes, used = renumber(integers - lowest, span + 1)
            return Labels(name, codes, used + lowest)

    codes, distinct = _factorize(name, values)
    order = _sorting_order(distinct) if len(distinct) <= most else np.arange(len(distinct))
    codes = _recoded(codes, order)
    levels = distinct[order].to_numpy(dtype=object)
    if pd.api.types.infer_dtype(levels) == "floating":
        return _float_labels(name, codes, levels.astype(float))
    return Labels(name, codes, levels)


def _factorize(name: str, values: pd.Series) -> tuple[IntArray, pd.Index]:
    """Each row's code, and the distinct values in no particular order."""
    if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
        values = _one_spelling(values)
    try:
        if values.dtype == float:
            return _factorize_floats(values.to_numpy())
        return pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise ClusterfxError(f"{name!r} holds values that can't be labels: {error}.") from None


def _factorize_floats(numbers: FloatArray) -> tuple[IntArray, pd.Index]:
    sampled = np.unique(numbers[:_SAMPLE_ROWS])
    if len(sampled) <= _FEW_FLOATS:  # such as a trial's arms
        places = np.zeros(len(numbers), dtype=np.int8)  # from 1, and 0 for any other value
        for place, value in enumerate(sampled, 1):
            places += (numbers == value) * np.int8(place)
        if places.all():
            return places - 1, pd.Index(sampled)
    # Unprompted, pandas makes room for as many labels as rows.
    codes, distinct = pd.factorize(numbers, size_hint=256)
    return codes, pd.Index(distinct)


def _one_spelling(values: pd.Series) -> pd.Series:
    """Text such as '7' or '7.0' as the number 7, where the column has that number too."""
    try:
        distinct = values.dropna().unique()
    except TypeError:  # refused by the caller
        return values
    numbers = {
        label_text(value): value
        for value in distinct
        if isinstance(value, Real) and not isinstance(value, bool)
    }
    replacements = {}
    for value in distinct:
        if isinstance(value, str):
            text = _ZERO_FRACTION.sub("", value.strip())
            if text in numbers:
                replacements[value] = numbers[text]
    if not replacements:
        return values
    return pd.Series([replacements.get(value, value) for value in values], dtype=object)


def _sorting_order(distinct: pd.Index) -> IntArray:
    try:
        return distinct.argsort()
    except TypeError:  # of types that can't be compared
        return np.argsort([str(label) for label in distinct], kind="stable")


def _recoded(codes: IntArray, order: IntArray) -> IntArray:
    """Each code as its place in `order`. To save memory, `codes` may be overwritten."""
    places = np.full(len(order) + 1, -1)  # the last entry keeps -1 as it is
    places[order] = np.arange(len(order))
    codes = np.require(codes, int, "W")
    for part in chunks(len(codes), 4):
        codes[part] = places.take(codes[part])
    return codes


def _float_labels(name: str, codes: IntArray, levels: FloatArray) -> Labels:
    """Whole numbers become integers, and single-precision ones lose their false digits."""
    whole = bool((levels == np.round(levels)).all())
    exact = bool(np.abs(levels).max() < EXACT_IN_DOUBLE)
    rounded = whole and len(levels) > 1 and (not exact or _crowded_singles(levels))
    if whole and exact:
        levels = levels.astype(np.int64)
    elif len(levels) <= _MOST_SHORTENED:
        levels = shortest(levels)
    return Labels(name, codes, levels, rounded)


def _crowded_singles(floats: FloatArray) -> bool:
    """Whether these are single-precision identifiers that lie as close as that type allows."""
    large = np.sort(floats[np.abs(floats) >= EXACT_IN_SINGLE])
    if len(large) < _FEWEST_CROWDED or not is_single(floats):
        return False
    closest_possible = np.spacing(np.abs(large[1:]).astype(np.float32))
    return bool((np.diff(large) <= closest_possible).any())


def combine(parts: Sequence[Labels], joint: str) -> Labels:
    """The combinations that occur, with their names joined. A row that lacks a part has none."""
    result = parts[0]
    for part in parts[1:]:
        result = _crossed(result, part, joint)
    return result


def _crossed(left: Labels, right: Labels, joint: str) -> Labels:
    complete = (left.codes >= 0) & (right.codes >= 0)
    pairs = (left.codes * len(right) + right.codes)[complete]
    codes = np.full(len(complete), -1)
    codes[complete], used_pairs = renumber(pairs, len(left) * len(right))
    left_texts = _texts(left.levels)[used_pairs // len(right)]
    right_texts = _texts(right.levels)[used_pairs % len(right)]
    return Labels(left.name + joint + right.name, codes, left_texts + joint + right_texts)


def _texts(levels: LabelArray) -> LabelArray:
    return np.array([label_text(label) for label in levels], dtype=object)


def match_labels(wanted: LabelArray, known: LabelArray) -> IntArray:
    """Where each wanted label is among the known ones, compared as text; -1 if it is not."""
    places = {label_text(label): place for place, label in enumerate(known.tolist())}
    return np.array([places.get(label_text(label), -1) for label in wanted.tolist()], dtype=int)


def values_by_label(
    given: Mapping[Any, object] | pd.Series, labels: Sequence[Hashable] | LabelArray, what: str
) -> list[Any]:
    """The values of a mapping that must have exactly these labels as its keys."""
    values = {label_text(label): value for label, value in given.items()}
    texts = [label_text(label) for label in labels]
    if unshared := sorted(set(values) ^ set(texts)):
        raise ClusterfxError(
            f"{what} must have one entry for each of {listing(labels)}, but the two differ on "
            f"{listing(unshared)}."
        )
    return [values[text] for text in texts]
