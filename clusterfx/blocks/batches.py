"""Putting the rows of neighbouring blocks together, so that their tables stay in the cache."""

import math

import numpy as np

from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, offsets, spans

_ROWS = 16_000  # in a batch, if there are few enough batches
_MOST = 256  # batches, whose numbers then fit a byte


class Batching:
    """Sorts rows by `block // size`, and knows the new `places` of the rows.

    A full sort would reach for the rows at random, which is slower than all that it saves. So
    each chunk of rows is sorted on its own, and dealt out to the batches.
    """

    def __init__(self, block: IntArray, blocks: int) -> None:
        count = min(len(block) // _ROWS + 1, _MOST)
        self.size = math.ceil(blocks / count)
        parts = list(chunks(len(block), 4))
        batches = [(block[part] // np.int32(self.size)).astype(np.uint8) for part in parts]
        # These are (chunks, batches): how many rows a chunk gives a batch, and where they go.
        lengths = np.array([np.bincount(batch, minlength=count) for batch in batches])
        starts = offsets(lengths.T.ravel())[:-1].reshape(count, -1).T
        self.places = np.empty(len(block), dtype=int)
        for part, batch, start, length in zip(parts, batches, starts, lengths):
            self.places[part][np.argsort(batch, kind="stable")] = spans(start, length)

    def sort(self, values: FloatArray | IntArray) -> FloatArray | IntArray:
        result = np.empty_like(values)
        result[self.places] = values
        return result
