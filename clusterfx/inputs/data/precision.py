"""Single-precision numbers, as they were typed: 0.7, and not 0.699999988.

Such a column is known by its values, whatever type it has been widened to since.
"""

from typing import Any

import numpy as np

from clusterfx.numerics.arrays import FloatArray


def is_single(values: FloatArray) -> bool:
    """Whether single precision holds every value exactly. Gaps are passed over."""
    with np.errstate(over="ignore"):
        return all(
            np.array_equal(part.astype(np.float32), part, equal_nan=True)
            for part in (values[:64], values)  # most columns fail at once
        )


def as_typed(values: FloatArray) -> FloatArray:
    """The decimals of six digits or fewer that round to these values, if all have one.

    Otherwise they were computed and not typed, and stay as they are.
    """
    head = values[:4096]
    if not is_single(head) or np.array_equal(np.rint(values), values, equal_nan=True):
        return values
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(values))), 0, 22)
        typed = np.rint(values * scale) / scale
        return typed if np.array_equal(typed.astype(np.float32), values, equal_nan=True) else values


def shortest(values: FloatArray) -> FloatArray:
    """For a few labels: each with the fewest digits that single precision tells apart."""
    if not is_single(values):
        return values
    return np.where(
        values == np.rint(values), values, values.astype(np.float32).astype(str).astype(float)
    )


def like_column(number: Any, column: FloatArray) -> Any:
    """A number to compare with a column, rounded as the column's own values were."""
    if isinstance(number, float | np.floating) and is_single(column) and abs(float(number)) < 1e38:
        rounded = float(np.float32(number))
        return number if rounded.is_integer() else rounded
    return number
