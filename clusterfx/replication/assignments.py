"""The assignments that a sharp null allows: all of them, or random ones."""

import itertools
from functools import cached_property

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import IntArray, offsets
from clusterfx.protocol import SharpNull


class Assignments:
    """The movable units, which are in two arms, are dealt afresh within their blocks."""

    def __init__(self, null: SharpNull) -> None:
        self.observed, moving = null.units.arm, np.flatnonzero(null.movable)
        arm, block = self.observed[moving], null.units.block[moving]
        self.arms = np.array([arm.min(), arm.max()])
        self.places = moving[np.lexsort((null.key[moving], arm, block))]
        self.block = np.unique(null.units.block[self.places], return_inverse=True)[1]
        self.second = self.observed[self.places] != self.arms[0]
        self.sizes, self.seconds = np.bincount(self.block), np.bincount(self.block, self.second)
        self.ways = np.rint(special.comb(self.sizes, self.seconds))

    @property
    def count(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.ways.prod())

    def random(self, draws: int, rng: np.random.Generator) -> IntArray:
        """One sort shuffles every block, as a key holds the block, random bits and the arm."""
        spare = 62 - len(self.sizes).bit_length()
        keys = rng.integers(2**spare, size=(draws, len(self.block))) << 1
        keys |= self.block << (spare + 1) | self.second
        keys.sort(axis=1)
        return self._whole(keys & 1)

    def numbered(self, numbers: range) -> IntArray:
        """A number's digits, in the mixed base of the blocks' `ways`, pick each block's."""
        second, left = np.tile(self.second, (len(numbers), 1)), np.array(numbers)
        for start, size, rarer, chosen in self._choices:
            left, digit = np.divmod(left, len(chosen))
            second[:, start : start + size] = not rarer
            np.put_along_axis(second, start + chosen[digit], rarer, axis=1)
        return self._whole(second * 1)

    @cached_property
    def _choices(self) -> list[tuple[int, int, bool, IntArray]]:
        """For the few blocks that have a choice, the places that their rarer arm can take."""
        choices = []
        for b in np.flatnonzero(self.ways > 1):
            size, seconds = int(self.sizes[b]), int(self.seconds[b])
            chosen = itertools.combinations(range(size), min(seconds, size - seconds))
            choices.append((offsets(self.sizes)[b], size, 2 * seconds <= size, np.array([*chosen])))
        return choices

    def _whole(self, second: IntArray) -> IntArray:
        arms = np.tile(self.observed, (len(second), 1))
        arms[:, self.places] = self.arms[second]
        return arms
