"""What is done to every table whose columns came with types."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from clusterfx.inputs.data.labels import label_text
from clusterfx.inputs.data.precision import EXACT_IN_DOUBLE, like_column
from clusterfx.inputs.data.recoding import RECORD, record_codes
from clusterfx.inputs.data.value_labels import ATTRIBUTE, ValueLabels
from clusterfx.inputs.files.dates import as_times
from clusterfx.inputs.files.numerals import plain_numbers
from clusterfx.inputs.files.readers import Typed
from clusterfx.inputs.files.settings import Settings


def finish(typed: Typed, settings: Settings) -> pd.DataFrame:
    """Trim text, blank out `na_values`, settle the types, and keep the value labels in `attrs`."""
    frame = typed.frame.rename(columns=lambda name: str(name).strip())
    all_labels = {name.strip(): dict(labels) for name, labels in typed.labels.items() if labels}
    settings.require_columns(frame.columns)
    for place, (name, values) in enumerate(frame.items()):
        labels = all_labels.get(name, {})
        values = _trimmed(values)
        if missing := settings.missing_in(name):
            values = _without(values, missing, labels)
        values = _gaps_as_nan(as_times(values))
        if labels and settings.labels:
            categories = _as_categories(values, labels)
            if categories is not None:
                all_labels[name] = _reversible(labels, values)
                values = categories
        frame.isetitem(place, values)
    frame.attrs = {}
    if all_labels:
        frame.attrs = {ATTRIBUTE: all_labels, RECORD: record_codes(frame, all_labels)}
    return frame


def _gaps_as_nan(values: pd.Series) -> pd.Series:
    """Integers with gaps as floats, as from a text file, unless those would round them."""
    if values.dtype == object:
        is_integer = pd.api.types.infer_dtype(values) in ("integer", "empty")
    else:
        is_integer = values.dtype.kind in "iu"
    if not is_integer or not values.hasnans or values.dropna().abs().ge(EXACT_IN_DOUBLE).any():
        return values
    return pd.Series(values.to_numpy(float, na_value=np.nan), values.index)


def _trimmed(values: pd.Series) -> pd.Series:
    """Text without spaces around it, and missing where it is empty."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values
    if pd.api.types.infer_dtype(values) != "string":
        return values
    values = values.str.strip()
    return values.mask(values == "")


def _without(values: pd.Series, texts: list[str], labels: ValueLabels) -> pd.Series:
    """A value goes if it is one of those numbers, or if its text or its label is one of them."""
    by_label = [code for code, label in labels.items() if label in texts]
    is_missing = values.isin([*_values_meant(texts, values), *by_label])
    if not is_missing.any():
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories(values[is_missing].unique().tolist())
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        values = values.convert_dtypes()  # or long identifiers would pass through floats
    return values.mask(is_missing)


def _values_meant(texts: list[str], column: pd.Series) -> list[object]:
    """What these texts stand for in a column of this type."""
    numbers = plain_numbers(texts)
    if column.dtype.kind in "iu":
        return [*numbers]
    if column.dtype.kind == "f":
        floats = column.to_numpy(float, na_value=np.nan)
        return [*numbers, *(like_column(number, floats) for number in numbers)]
    scalars = column.dropna().map(lambda value: value if np.ndim(value) == 0 else None)
    return [
        value
        for value in scalars.unique()
        if label_text(value) in texts or not set(numbers).isdisjoint(plain_numbers([str(value)]))
    ]


def _as_categories(values: pd.Series, labels: ValueLabels) -> pd.Series | None:
    """Codes as categories if each has its own label, or else None. A 0/1 column stays numeric."""
    codes = sorted(values.dropna().unique())
    names = [labels.get(code) for code in codes]
    if None in names or len(set(names)) < len(names) or set(codes) <= {0, 1}:
        return None
    return pd.Series(pd.Categorical(values.map(labels), np.array(names, dtype=object)))


def _reversible(labels: ValueLabels, codes: pd.Series) -> dict[Hashable, str]:
    """Drop unused codes that share a used code's label, so that the label leads back to it."""
    used_codes = set(codes.dropna())
    used_labels = {labels[code] for code in used_codes}
    return {
        code: label
        for code, label in labels.items()
        if code in used_codes or label not in used_labels
    }
