"""The assignments that a sharp null allows: all of them, or random ones."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import IntArray, offsets
from clusterfx.protocol import SharpNull


class _BlockChoices(NamedTuple):
    """Every way to place a block's rarer arm among its units, which begin at `start`."""

    start: int
    size: int
    second_is_rarer: bool
    places: IntArray  # (ways, the rarer arm's units)


class Assignments:
    """The movable units, which are in two arms, are dealt afresh within their blocks.

    They are kept sorted by block, and an assignment of them says whether each is in the second arm.
    """

    def __init__(self, null: SharpNull) -> None:
        self.observed = null.units.arm
        movable = np.flatnonzero(null.movable)
        arm = self.observed[movable]
        self._arms = np.array([arm.min(), arm.max()])
        self._units = movable[np.lexsort((null.key[movable], arm, null.units.block[movable]))]
        _, self._block = np.unique(null.units.block[self._units], return_inverse=True)
        self._in_second = self.observed[self._units] != self._arms[0]
        self._sizes = np.bincount(self._block)
        self._second_sizes = np.bincount(self._block, self._in_second)
        self._ways = np.rint(special.comb(self._sizes, self._second_sizes))

    @property
    def count(self) -> float:
        with np.errstate(over="ignore"):
            return float(self._ways.prod())

    def random(self, draws: int, rng: np.random.Generator) -> IntArray:
        """One sort shuffles every block: a key's bits hold the block, random bits and the arm."""
        random_bits = 62 - len(self._sizes).bit_length()
        keys = rng.integers(2**random_bits, size=(draws, len(self._block))) << 1
        keys |= self._block << (random_bits + 1) | self._in_second
        keys.sort(axis=1)
        return self._of_all_units(keys & 1)

    def numbered(self, numbers: range) -> IntArray:
        """A number's digits, in the mixed base of the blocks' counts of ways, pick each block's."""
        in_second = np.tile(self._in_second, (len(numbers), 1))
        rest = np.array(numbers)
        for start, size, second_is_rarer, places in self._choices:
            rest, digit = np.divmod(rest, len(places))
            in_second[:, start : start + size] = not second_is_rarer
            np.put_along_axis(in_second, start + places[digit], second_is_rarer, axis=1)
        return self._of_all_units(in_second.astype(int))

    @cached_property
    def _choices(self) -> list[_BlockChoices]:
        """For the blocks that have a choice, which are few if all assignments can be listed."""
        starts = offsets(self._sizes)
        choices = []
        for block in np.flatnonzero(self._ways > 1):
            size = int(self._sizes[block])
            second = int(self._second_sizes[block])
            places = list(itertools.combinations(range(size), min(second, size - second)))
            choices.append(_BlockChoices(starts[block], size, 2 * second <= size, np.array(places)))
        return choices

    def _of_all_units(self, in_second: IntArray) -> IntArray:
        arms = np.tile(self.observed, (len(in_second), 1))
        arms[:, self._units] = self._arms[in_second]
        return arms
