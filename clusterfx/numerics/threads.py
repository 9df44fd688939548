"""Sharing the batches of a large study between threads.

The batches follow from the data alone and their results keep their order, so the number of threads
changes no sum.
"""

import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from numpy.typing import NDArray

from clusterfx.numerics.arrays import IntArray, chunks

Item = TypeVar("Item")
Result = TypeVar("Result")

LARGE = 500_000
"""With fewer rows, threads gain no more than they lose in waiting for Python's lock."""

_MOST = 4
_running = threading.Lock()


def batch_rows(rows: int) -> int:
    """How many to put in a batch. Threads need more, as they swap the lock at every NumPy call."""
    return 32_000 if rows >= LARGE else 16_000


def each(work: Callable[[Item], Result], items: Iterable[Item], rows: int) -> list[Result]:
    """`work` of each item, in a study of so many rows.

    It borrows BLAS's threads, so whatever limits those, such as threadpoolctl, limits these.
    """
    if rows >= LARGE and _running.acquire(blocking=False):
        try:
            count = min((library["num_threads"] for library in _blas().info()), default=1)
            if count > 1:
                with _blas().limit(limits=1), ThreadPoolExecutor(min(count, _MOST)) as pool:
                    return list(pool.map(work, items))
        finally:
            _running.release()
    return list(map(work, items))


def gather(values: NDArray[Any], order: IntArray, out: NDArray[Any]) -> NDArray[Any]:
    """Write `values[order]` to `out`."""
    each(lambda p: values.take(order[p], out=out[p], mode="clip"), chunks(len(order)), len(order))
    return out


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
