"""Single-precision numbers, as they were typed: 0.7, and not 0.699999988.

Such a column is known by its values, whatever type it has been widened to since.
"""

import numpy as np

from clusterfx.numerics.arrays import FloatArray

EXACT_IN_DOUBLE = 2**53
"""Double precision holds every whole number below this."""

EXACT_IN_SINGLE = 2**24
"""Single precision holds every whole number below this."""

_LARGEST_SINGLE = 1e38
_TYPED_DIGITS = 6  # single precision tells apart all decimals of this many digits
_LARGEST_EXACT_POWER = 22  # of ten, in double precision

# Most columns are not single precision, and their first values show it.
_FIRST_LOOK = 64
_SECOND_LOOK = 4096


def is_single(values: FloatArray) -> bool:
    """Whether single precision holds every value exactly. Gaps are passed over."""
    with np.errstate(over="ignore"):
        return all(
            np.array_equal(part.astype(np.float32), part, equal_nan=True)
            for part in (values[:_FIRST_LOOK], values)
        )


def as_typed(values: FloatArray) -> FloatArray:
    """The decimals of six digits or fewer that round to these values, if all have one.

    Otherwise they were computed and not typed, and stay as they are.
    """
    if not is_single(values[:_SECOND_LOOK]):
        return values
    if np.array_equal(np.rint(values), values, equal_nan=True):
        return values
    with np.errstate(all="ignore"):
        decimals = _TYPED_DIGITS - 1 - np.floor(np.log10(np.abs(values)))
        scale = 10.0 ** np.clip(decimals, 0, _LARGEST_EXACT_POWER, out=decimals)
        typed = np.rint(values * scale) / scale
        round_back = np.array_equal(typed.astype(np.float32), values, equal_nan=True)
    return typed if round_back else values


def shortest(values: FloatArray) -> FloatArray:
    """For a few labels: each with the fewest digits that single precision tells apart."""
    if not is_single(values):
        return values
    shortened = values.astype(np.float32).astype(str).astype(float)
    return np.where(values == np.rint(values), values, shortened)


def like_column(number: object, column: FloatArray) -> object:
    """A number to compare with a column, rounded as the column's own values were."""
    if not isinstance(number, float | np.floating):
        return number
    if is_single(column) and abs(float(number)) < _LARGEST_SINGLE:
        rounded = float(np.float32(number))
        return number if rounded.is_integer() else rounded
    return number
