"""Putting the rows of neighbouring blocks together, so that their tables stay in the cache."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.numerics.arrays import IntArray, chunks, offsets, spans

_ROWS = 16_000  # in a batch, if there are few enough batches
_MOST = 256


class Batching:
    """Sorts rows by `block // size`. A full sort would reach for them at random, which is slower
    than all that it saves.
    """

    def __init__(self, block: IntArray, blocks: int) -> None:
        count = min(len(block) // _ROWS + 1, _MOST)
        self.size = -(-blocks // count)
        parts = list(chunks(len(block), 4))
        batches = [(block[part] // np.int32(self.size)).astype(np.uint8) for part in parts]
        lengths = np.array([np.bincount(batch, minlength=count) for batch in batches])
        starts = offsets(lengths.T.ravel())[:-1].reshape(count, -1).T
        self._places = np.empty(len(block), dtype=int)
        for part, batch, start, length in zip(parts, batches, starts, lengths):
            self._places[part][np.argsort(batch, kind="stable")] = spans(start, length)

    def sort(self, values: NDArray[Any]) -> NDArray[Any]:
        result = np.empty_like(values)
        result[self._places] = values
        return result
