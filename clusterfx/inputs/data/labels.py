"""Labels of any dtype as integer codes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clusterfx.errors import ClusterfxError, as_typed_number, listing, show
from clusterfx.inputs.data.precision import is_single, shortest
from clusterfx.numerics.arrays import (
    FloatArray,
    IntArray,
    chunks,
    first_varying,
    per_code,
    renumber,
)

LabelArray = NDArray[Any]
"""Labels of clusters, subgroups or arms, of whatever type the data gave them."""


@dataclass(frozen=True)
class Labels:
    """Each row's code, -1 where it has none, and the label that each code stands for."""

    name: str
    codes: IntArray
    levels: LabelArray
    rounded: bool = False  # whether they were floats too large to tell neighbouring integers apart

    def __len__(self) -> int:
        return len(self.levels)

    def constant(self, values: NDArray[Any], what: str, advice: str, noun: str = "cluster") -> Any:
        """One value for each label, refusing values that vary under a label."""
        single = per_code(self.codes, values, len(self))
        if (row := first_varying(self.codes, values, single)) is not None:
            label = show(self.levels[self.codes[row]])
            raise ClusterfxError(f"{what} varies within {noun} {label} of {self.name!r}. {advice}")
        return single


def label_text(label: Any) -> str:
    """A label as text, the same for 3, 3.0 and '3'."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(as_typed_number(label))


def to_labels(name: str, values: pd.Series, most: float = np.inf) -> Labels:
    """Code a column in sorted order, or in its categories' order. Unused categories go.

    A caller that will refuse more than `most` labels is spared their sorting.
    """
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        integers = values.to_numpy(np.int64)
        low, high = int(integers.min()), int(integers.max())
        if high - low < 4 * len(integers):
            codes, used = renumber(integers - low, high - low + 1)
            return Labels(name, codes, used + low)
    if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
        values = _one_spelling(values)
    try:
        codes, uniques = (
            pd.factorize(values) if values.dtype != float else _factorize_floats(values)
        )
    except (TypeError, NotImplementedError) as error:
        raise ClusterfxError(f"{name!r} holds values that can't be labels: {error}.") from None
    try:
        order = uniques.argsort() if len(uniques) <= most else np.arange(len(uniques))
    except TypeError:
        order = np.argsort([str(label) for label in uniques], kind="stable")
    levels = uniques[order].to_numpy(dtype=object)
    rounded = False
    if pd.api.types.infer_dtype(levels) == "floating":
        floats = levels.astype(float)
        largest, whole = np.abs(floats).max(), (floats == np.round(floats)).all()
        rounded = whole and len(floats) > 1 and (largest >= 2**53 or _crowded_singles(floats))
        short = shortest(floats) if len(floats) <= 10_000 else floats
        levels = floats.astype(np.int64) if whole and largest < 2**53 else short
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    codes = np.require(codes, int, "W")
    for part in chunks(len(codes), 4):
        codes[part] = rank.take(codes[part])
    return Labels(name, codes, levels, rounded)


def _crowded_singles(floats: FloatArray) -> bool:
    """Whether these are single-precision identifiers that lie as close as that type allows."""
    large = np.sort(floats[np.abs(floats) >= 2**24])
    if len(large) < 8 or not is_single(floats):
        return False
    return bool((np.diff(large) <= np.spacing(np.abs(large[1:]).astype(np.float32))).any())


def _one_spelling(values: pd.Series) -> pd.Series:
    """Text such as '7' or '7.0' as the number 7, where the column has that number too."""
    try:
        distinct = values.dropna().unique()
    except TypeError:  # refused by the caller
        return values
    numbers = {
        label_text(v): v for v in distinct if isinstance(v, Real) and not isinstance(v, bool)
    }
    same = {
        text: numbers[key]
        for text in distinct
        if isinstance(text, str) and (key := re.sub(r"\.0*$", "", text.strip())) in numbers
    }
    return pd.Series([same.get(value, value) for value in values], dtype=object) if same else values


def _factorize_floats(values: pd.Series) -> tuple[IntArray, pd.Index]:
    numbers = values.to_numpy()
    if (
        len(few := np.unique(numbers[:1000])) <= 4
    ):  # such as a trial's arms: compare, and don't hash
        places = np.zeros(len(numbers), dtype=np.int8)
        for place, value in enumerate(few, 1):
            places += (numbers == value) * np.int8(place)
        if places.all():
            return places - 1, pd.Index(few)
    # Unprompted, pandas makes room for as many labels as rows.
    codes, uniques = pd.factorize(numbers, size_hint=256)
    return codes, pd.Index(uniques)


def combine(parts: Sequence[Labels], joint: str) -> Labels:
    """The combinations that occur, with their names joined. A row that lacks a part has none."""
    result = parts[0]
    for part in parts[1:]:
        complete = (result.codes >= 0) & (part.codes >= 0)
        pairs = (result.codes * len(part) + part.codes)[complete]
        codes = np.full(len(complete), -1)
        codes[complete], used = renumber(pairs, len(result) * len(part))
        left, right = (
            np.array([label_text(label) for label in side.levels], dtype=object)
            for side in (result, part)
        )
        levels = left[used // len(part)] + joint + right[used % len(part)]
        result = Labels(result.name + joint + part.name, codes, levels)
    return result


def match_labels(wanted: NDArray[Any], known: NDArray[Any]) -> IntArray:
    """Where each wanted label is among the known ones, compared as text; -1 if it is not."""
    places = {label_text(label): place for place, label in enumerate(known.tolist())}
    return np.array([places.get(label_text(label), -1) for label in wanted.tolist()], dtype=int)


def values_by_label(given: Any, labels: Sequence[Any] | NDArray[Any], what: str) -> list[Any]:
    """The values of a mapping that must have exactly these labels as its keys."""
    values = {label_text(label): value for label, value in given.items()}
    texts = [label_text(label) for label in labels]
    if odd := sorted(set(values) ^ set(texts)):
        raise ClusterfxError(
            f"{what} must have one entry for each of {listing(labels)}, but the two differ on "
            f"{listing(odd)}."
        )
    return [values[text] for text in texts]
