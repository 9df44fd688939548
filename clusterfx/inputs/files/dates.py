"""Dates and times, in one type whatever the format."""

import re

import pandas as pd

TIME_TYPE = "datetime64[us]"

# The one spelling that means the same everywhere. A time with a zone stays text.
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)


def parse_dates(texts: list[str]) -> pd.DatetimeIndex | None:
    """None unless each is a real date, written as 2024-03-01 with or without a time."""
    if not texts or not all(map(_ISO.fullmatch, texts)):
        return None
    try:
        return pd.to_datetime(texts, format="ISO8601").astype(TIME_TYPE)
    except ValueError:
        return None


def as_times(values: pd.Series) -> pd.Series:
    """A column of dates or of times with no zone, in that type. Any other stays as it is."""
    if values.dtype.kind == "M":
        is_finer = values.dt.unit == "ns" and values.dt.nanosecond.any()
        return values if is_finer else values.dt.as_unit("us")
    if values.dtype == object and pd.api.types.infer_dtype(values) in ("date", "datetime"):
        return values.astype(TIME_TYPE)
    return values
