"""Samples without replacement, with probabilities proportional to size as far as they can be."""

from abc import ABC, abstractmethod

import numpy as np

from clusterfx.numerics.arrays import CACHE, BoolArray, FloatArray, IntArray, chunks


def proportional(sizes: FloatArray, count: int) -> FloatArray:
    """Inclusion probabilities: 1 for the largest if need be, and proportional for the rest."""
    order = np.argsort(-sizes, kind="stable")
    rest = np.cumsum(sizes[order][::-1])[::-1][:count]
    fits = (count - np.arange(count)) * sizes[order[:count]] < rest * (1 - 1e-12)
    certain = int(fits.argmax()) if fits.any() else count
    inclusion = sizes * ((count - certain) / rest[certain] if certain < count else 0.0)
    inclusion[order[:certain]] = 1.0
    return inclusion


class Sampler(ABC):
    """Takes the certainty units, and leaves `left` to draw among the `open` ones to a subclass."""

    def __init__(self, sizes: FloatArray, count: int) -> None:
        self.inclusion = proportional(sizes, count)
        self.open = np.flatnonzero((self.inclusion > 0) & (self.inclusion < 1))
        self.left = count - int((self.inclusion == 1).sum())

    @property
    def chance(self) -> FloatArray:
        return self.inclusion[self.open]

    def draw(self, rng: np.random.Generator, draws: int) -> BoolArray:
        """Which units each draw includes, shape (draws, units)."""
        included = np.tile(self.inclusion == 1, (draws, 1))
        if self.left:
            included[:, self.open] = self._draw(rng, draws)
        return included

    def joint(self, among: IntArray) -> FloatArray:
        """The exact joint inclusion probabilities of some units."""
        joint = np.outer(self.inclusion[among], self.inclusion[among])
        place = np.full(len(self.inclusion), -1)
        place[self.open] = np.arange(len(self.open))
        own = np.flatnonzero(place[among] >= 0)
        joint[np.ix_(own, own)] = self._joint(place[among[own]]) if self.left > 1 else 0.0
        np.fill_diagonal(joint, self.inclusion[among])
        return np.clip(joint, 0, 1, out=joint)

    @abstractmethod
    def _draw(self, rng: np.random.Generator, draws: int) -> BoolArray: ...

    @abstractmethod
    def _joint(self, among: IntArray) -> FloatArray: ...


class Sampford(Sampler):
    """A sample's chance is proportional to sum(1 - p) * prod(p / (1 - p)) over its units."""

    def _draw(self, rng: np.random.Generator, draws: int) -> BoolArray:
        # Mark one unit in proportion to p (1 - p), toss a coin for each other, and keep the result
        # if its size is right. That happens about once in sqrt(2 pi sum p (1 - p)) tries.
        chance, kept, found = self.chance, [], 0
        marks = np.cumsum(chance * (1 - chance))
        tries = max(min(CACHE // len(chance), int(draws * (2 + 3 * np.sqrt(marks[-1])))), 1)
        while found < draws:
            tossed = rng.random((tries, len(chance))) < chance
            tossed[np.arange(tries), np.searchsorted(marks, rng.random(tries) * marks[-1])] = True
            kept.append(tossed[np.count_nonzero(tossed, axis=1) == self.left])
            found += len(kept[-1])
        return np.concatenate(kept)[:draws]

    def _joint(self, among: IntArray) -> FloatArray:
        # Sums over samples of one size are coefficients of a generating function, read off by a
        # Fourier transform. An odd number of points avoids z = -1, where a factor can be 0.
        chance = self.chance
        points = min(len(chance) + 1, int(12 * np.sqrt(chance @ (1 - chance))) + 60) | 1
        angles = 2 * np.pi * np.arange(points // 2 + 1) / points
        z = np.exp(1j * angles)[:, None]
        logs, marked = -1j * self.left * angles, np.zeros(len(z), dtype=complex)
        for part in chunks(len(chance), len(z)):
            factors = 1 + chance[part] * (z - 1)
            logs += np.log(factors).sum(axis=1)
            marked += (z / factors) @ (chance[part] * (1 - chance[part]))
        weight = np.exp(logs) * np.where(angles > 0, 2, 1)
        own = chance[among]
        taken = own * z / (1 + own * (z - 1))
        half = (taken * weight[:, None] * (marked[:, None] / 2 + (1 - own) * (1 - taken))).T
        half = half.real @ taken.real - half.imag @ taken.imag
        return (half + half.T) / (weight @ marked).real


class Sunter(Sampler):
    """Goes down the list from the largest. The smallest units share one probability."""

    def __init__(self, sizes: FloatArray, count: int) -> None:
        super().__init__(sizes, count)
        self.open = self.open[np.argsort(-self.chance, kind="stable")]
        chance = self.chance
        # How many units of its own size the list holds from each unit on.
        self.room = np.cumsum(chance[::-1])[::-1] / chance
        if self.left:
            tail = int((self.room <= self.left).argmax())
            self.inclusion[self.open[tail:]] = chance[tail:].mean()
            self.room[tail:] = np.arange(len(chance) - tail, 0, -1)

    def _draw(self, rng: np.random.Generator, draws: int) -> BoolArray:
        needs = rng.random((len(self.room), draws)) * self.room[:, None]
        included, left = np.zeros(needs.shape, dtype=bool), np.full(draws, self.left)
        for unit in np.flatnonzero((needs < self.left).any(axis=1)):  # sequential by definition
            included[unit] = needs[unit] < left
            left -= included[unit]
        return included.T

    def _joint(self, among: IntArray) -> FloatArray:
        chance = self.chance
        # E[left * (left - 1)] on reaching each unit, and the size that remains after it.
        pairs = self.left * (self.left - 1) * np.cumprod(np.append(1, 1 - 2 / self.room[:-1]))
        after = np.maximum(chance * (self.room - 1), 1e-300)
        first, second = np.minimum.outer(among, among), np.maximum.outer(among, among)
        return (pairs / self.room / after)[first] * chance[second]


class Systematic(Sampler):
    """Lays the units end to end in their given order, and takes every whole step from a start."""

    def _ends(self) -> FloatArray:
        return np.concatenate([[0], np.cumsum(self.chance)[:-1], [self.left]])

    def _draw(self, rng: np.random.Generator, draws: int) -> BoolArray:
        return np.diff(np.ceil(self._ends() - rng.random((draws, 1))), axis=1) > 0

    def _joint(self, among: IntArray) -> FloatArray:
        start, length = self._ends()[among], self.chance[among]
        gap = (start - start[:, None]) % 1
        overlap = np.maximum(np.minimum(length[:, None], gap + length) - gap, 0)
        overlap += np.maximum(np.minimum(length[:, None], gap + length - 1), 0)
        return np.where(overlap > 1e-12, (overlap + overlap.T) / 2, 0)
