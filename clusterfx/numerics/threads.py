"""Sharing the batches of a large study between threads.

The batches follow from the data alone and their results keep their order, so the number of threads
changes no sum.
"""

import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from clusterfx.numerics.arrays import IntArray, chunks

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_Task = TypeVar("_Task")
_Output = TypeVar("_Output")
_Copied = TypeVar("_Copied", bound=np.generic)

LARGE = 500_000
"""With fewer rows, threads gain no more than they lose in waiting for Python's lock."""

_MOST_THREADS = 4
_running = threading.Lock()  # so that a thread starts no threads of its own


def batch_rows(rows: int) -> int:
    """How many to put in a batch. Threads need more, as they swap the lock at every NumPy call."""
    return 32_000 if rows >= LARGE else 16_000


def each(work: Callable[[_Task], _Output], items: Iterable[_Task], rows: int) -> list[_Output]:
    """`work` of each item, in a study of so many rows.

    It borrows BLAS's threads, so whatever limits those, such as threadpoolctl, limits these.
    """
    if rows >= LARGE and _running.acquire(blocking=False):
        try:
            count = min((library["num_threads"] for library in _blas().info()), default=1)
            if count > 1:
                with _blas().limit(limits=1), ThreadPoolExecutor(min(count, _MOST_THREADS)) as pool:
                    return list(pool.map(work, items))
        finally:
            _running.release()
    return list(map(work, items))


def gather(values: NDArray[_Copied], order: IntArray, out: NDArray[_Copied]) -> NDArray[_Copied]:
    """Write `values[order]` to `out`."""

    def copy(rows: slice) -> None:
        values.take(order[rows], out=out[rows], mode="clip")  # the default mode buffers `out`

    each(copy, chunks(len(order)), len(order))
    return out


@functools.cache
def _blas() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
