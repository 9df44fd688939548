"""Array types, and the few array helpers that every layer uses."""

import math
import threading
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

FloatArray = NDArray[Any]  # of doubles, which NumPy's stubs lose track of in arithmetic
IntArray = NDArray[Any]  # of any integer width
BoolArray = NDArray[np.bool_] | Any  # the stubs take any() along an axis for a scalar

_Element = TypeVar("_Element", bound=np.generic)

CACHE = 1 << 17
"""How many numbers a working array may hold and still stay in the processor's cache."""

_LARGEST_EXPONENT = 700.0  # exp overflows just above it
_LARGEST_FACTOR_EXPONENT = 340.0
_FACTORS_PER_LOG = 32


def divide(
    top: FloatArray | BoolArray | float,
    bottom: FloatArray | BoolArray | float,
    otherwise: float = 0.0,
) -> FloatArray:
    """`top / bottom` where the bottom is positive, and `otherwise` elsewhere."""
    positive = np.asarray(bottom) > 0
    out = np.empty(np.broadcast(top, bottom).shape)
    if positive.all():  # a mask makes it several times slower
        return np.divide(top, bottom, out=out)
    out.fill(otherwise)
    return np.divide(top, bottom, out=out, where=positive)


def how_many(flags: BoolArray) -> int:
    """The number that are true, many times faster than their sum."""
    return int(np.count_nonzero(flags))


def chunks(length: int, width: int = 1, budget: int = CACHE) -> Iterator[slice]:
    """Slices of an axis, such that `width` numbers for each item of one fit the budget."""
    step = max(budget // max(width, 1), 1)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def expit(values: FloatArray) -> FloatArray:
    """1 / (1 + exp(-x)). Working in one array makes it several times faster than SciPy's."""
    out = np.negative(values)
    np.minimum(out, _LARGEST_EXPONENT, out=out)
    np.exp(out, out=out)
    out += 1.0
    return np.divide(1.0, out, out=out)


def bounded_exp(values: FloatArray) -> FloatArray:
    """exp, capped so that a product of two is finite."""
    return np.exp(np.minimum(values, _LARGEST_FACTOR_EXPONENT))


def sum_of_logs(values: FloatArray) -> FloatArray:
    """Along the last axis, for values of at least 1. A product is far cheaper than a log."""
    starts = np.arange(0, values.shape[-1], _FACTORS_PER_LOG)
    with np.errstate(over="ignore"):
        products = np.multiply.reduceat(values, starts, axis=-1)
    logs = np.log(products if np.isfinite(products.max()) else values)
    if logs.shape[-1] == 1:
        return logs[..., 0]
    return logs @ np.ones(logs.shape[-1])  # faster than a sum along a short axis


class Scratch(threading.local):
    """Each thread's working memory to reuse, since fresh pages cost more than the arithmetic."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def arrays(self, count: int, shape: tuple[int, ...]) -> FloatArray:
        """Unset values, (count, *shape), which the next call overwrites."""
        size = count * math.prod(shape)
        if size > len(self._memory):
            self._memory = np.empty(size + size // 4)
        return self._memory[:size].reshape(count, *shape)


def renumber(codes: IntArray, bound: int) -> tuple[IntArray, IntArray]:
    """Close the gaps in codes that lie in [0, bound): the new codes, and each one's old value."""
    if bound > 4 * len(codes) + 1024:  # a table of every code would cost more than a sort
        used, dense = np.unique(codes, return_inverse=True)
        return dense, used
    present = np.zeros(bound, dtype=bool)
    present[codes] = True
    if present.all():
        return codes, np.arange(bound)
    return (np.cumsum(present) - 1)[codes], np.flatnonzero(present)


def stable_order(codes: IntArray, bound: int) -> IntArray:
    """A stable argsort of codes in [0, bound), in linear time."""
    if (codes[1:] >= codes[:-1]).all():
        return np.arange(len(codes))
    if codes.min() < 0 or codes.max() >= bound:  # SciPy would write outside its arrays
        raise IndexError(f"Codes must lie in [0, {bound}).")
    # To transpose a sparse matrix is to sort by counting, three times as fast as NumPy's sorts.
    entries = np.ones(len(codes), dtype=bool)
    column_starts = np.arange(len(codes) + 1)
    by_column = sparse.csc_array((entries, codes, column_starts), (bound, len(codes)))
    return by_column.tocsr().indices.astype(int, copy=False)


def narrow(codes: IntArray, bound: int) -> IntArray:
    """A copy of codes in [-1, bound), in the least memory."""
    return codes.astype(np.min_scalar_type(-bound))


def totals(codes: IntArray, values: FloatArray | BoolArray | None, count: int) -> FloatArray:
    """The sum of `values` for each code, or the number of rows if `values` is None.

    Values (rows,) give (count,), and values (columns, rows) give (columns, count).
    """
    if values is not None and values.ndim == 2:
        return np.array([totals(codes, row, count) for row in values]).reshape(len(values), count)
    return np.bincount(codes, values, count).astype(float, copy=False)


def sums_of_products(
    codes: IntArray, left: FloatArray, right: FloatArray, count: int
) -> FloatArray:
    """`totals` of the products, which are never all in memory at once."""
    sums = np.zeros(count)
    for part in chunks(len(codes), 4):
        np.add.at(sums, codes[part], left[part] * right[part])
    return sums


def per_code(codes: IntArray, values: NDArray[_Element], count: int) -> NDArray[_Element]:
    """For each code, the value of one of its rows; zero for a code that has none."""
    out = np.zeros(count, dtype=values.dtype)
    out[codes] = values
    return out


def first_varying(
    codes: IntArray, values: NDArray[np.generic], by_code: NDArray[np.generic]
) -> int | None:
    """The first row whose value is not its code's, if there is one."""
    for part in chunks(len(codes), 4):
        differs = by_code.take(codes[part]) != values[part]
        if differs.any():
            return int(part.start + differs.argmax())
    return None


def varies_within(codes: IntArray, values: NDArray[np.generic], count: int) -> bool:
    """Whether any of the `count` codes has rows with different values."""
    return first_varying(codes, values, per_code(codes, values, count)) is not None


def spans(starts: IntArray, lengths: IntArray) -> IntArray:
    """The ranges that begin at `starts` and have these lengths, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - offsets(lengths)[:-1], lengths)


def extreme_places(values: FloatArray) -> IntArray:
    """Those of the least and the greatest value. `argmin` alone would copy a read-only array."""
    parts = list(chunks(len(values)))
    bounds = np.array([(values[part].min(), -values[part].max()) for part in parts])
    low, high = (parts[number] for number in bounds.argmin(axis=0))
    return np.array([low.start + values[low].argmin(), high.start + values[high].argmax()])


def offsets(lengths: IntArray) -> IntArray:
    """Where each of consecutive runs begins, and last where they end."""
    return np.concatenate([[0], np.cumsum(lengths)])


def rows_by_code(codes: IntArray, count: int) -> list[IntArray]:
    """The rows that have each code, in order. Rows with code -1 are in none."""
    order = stable_order(codes + 1, count + 1)
    ends = np.cumsum(np.bincount(codes + 1, minlength=count + 1))
    return np.split(order, ends[:-1])[1:]


def round_half_up(values: FloatArray) -> FloatArray:
    """To the nearest whole number. A half goes up, even if rounding error left it just short."""
    return np.floor(values + 0.5 + 1e-9)
