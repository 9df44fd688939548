"""What is done to every table whose columns came with types."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.inputs.data.labels import label_text
from clusterfx.inputs.data.precision import like_column
from clusterfx.inputs.data.value_labels import ATTRIBUTE
from clusterfx.inputs.files.readers import Typed
from clusterfx.inputs.files.settings import Settings


def finish(typed: Typed, settings: Settings, *, replace_codes: bool) -> pd.DataFrame:
    """Trim text, blank out `na_values`, and keep the value labels in `attrs`."""
    frame = typed.frame.rename(columns=lambda name: str(name).strip())
    labels = {name.strip(): dict(own) for name, own in typed.labels.items() if own}
    settings.require_columns(frame.columns)
    for i, (name, values) in enumerate(frame.items()):
        own = labels.get(str(name), {})
        if (
            not isinstance(values.dtype, pd.CategoricalDtype)
            and pd.api.types.infer_dtype(values) == "string"
        ):
            values = values.str.strip()
            values = values.mask(values == "")
        if wanted := settings.missing_in(str(name)):
            values = _without(values, wanted, own)
        if own and replace_codes and (named := _labelled(values, own)) is not values:
            # A label that an unused code has too must lead back to the code that was used.
            used = set(values.dropna())
            shared = {own[code] for code in used}
            labels[str(name)] = {c: t for c, t in own.items() if c in used or t not in shared}
            values = named
        frame.isetitem(i, values)
    frame.attrs = {ATTRIBUTE: labels} if labels else {}
    return frame


def _without(values: pd.Series, texts: list[str], labels: Mapping[Any, str]) -> pd.Series:
    """A value goes if it is one of those numbers, or if its text or its label is one of them."""
    numbers = Settings.numbers(texts)
    if values.dtype.kind in "iuf":
        floats = (
            values.to_numpy(float, na_value=np.nan) if values.dtype.kind == "f" else np.array([0.1])
        )
        wanted = [*numbers, *(like_column(number, floats) for number in numbers)]
    else:
        distinct = values.dropna().map(lambda v: v if np.ndim(v) == 0 else None).unique()
        wanted = [
            v
            for v in distinct
            if label_text(v) in texts or set(Settings.numbers([str(v)])) & set(numbers)
        ]
    gone = values.isin([*wanted, *(code for code, label in labels.items() if label in texts)])
    if not gone.any():
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories(values[gone].unique().tolist())
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        values = values.convert_dtypes()  # or long identifiers would pass through floats
    return values.mask(gone)


def _labelled(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Codes as categories if each has its own label. A 0/1 column stays numeric."""
    codes = sorted(values.dropna().unique())
    names = [labels.get(code) for code in codes]
    if None in names or len(set(names)) < len(names) or set(codes) <= {0, 1}:
        return values
    return pd.Series(pd.Categorical(values.map(labels), np.array(names, dtype=object)))
