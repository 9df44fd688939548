"""Samples without replacement, with probabilities proportional to size as far as they can be."""

from abc import ABC, abstractmethod

import numpy as np

from clusterfx.numerics.arrays import CACHE, BoolArray, FloatArray, IntArray, chunks


def proportional(sizes: FloatArray, count: int) -> FloatArray:
    """Inclusion probabilities: 1 for the largest if need be, and proportional for the rest."""
    order = np.argsort(-sizes, kind="stable")
    # Were the k largest certain: the size of the others, and the number to draw from them.
    remaining_size = np.cumsum(sizes[order][::-1])[::-1][:count]
    remaining_count = count - np.arange(count)
    below_one = remaining_count * sizes[order[:count]] < remaining_size * (1 - 1e-12)
    if below_one.any():
        certain = int(below_one.argmax())
        inclusion = sizes * ((count - certain) / remaining_size[certain])
    else:
        certain = count
        inclusion = np.zeros(len(sizes))
    inclusion[order[:certain]] = 1.0
    return inclusion


class Sampler(ABC):
    """Takes the certainty units. A subclass draws `to_draw` more among the `uncertain` ones."""

    def __init__(self, sizes: FloatArray, count: int) -> None:
        self.inclusion = proportional(sizes, count)
        self.uncertain = np.flatnonzero((self.inclusion > 0) & (self.inclusion < 1))
        self.to_draw = count - int((self.inclusion == 1).sum())

    @property
    def chance(self) -> FloatArray:
        """The uncertain units' inclusion probabilities."""
        return self.inclusion[self.uncertain]

    def draw(self, rng: np.random.Generator, draws: int) -> BoolArray:
        """Which units each draw includes, shape (draws, units)."""
        included = np.tile(self.inclusion == 1, (draws, 1))
        if self.to_draw:
            included[:, self.uncertain] = self._draw(rng, draws)
        return included

    def joint(self, among: IntArray) -> FloatArray:
        """The exact joint inclusion probabilities of some units."""
        joint = np.outer(self.inclusion[among], self.inclusion[among])  # right if one is certain
        places = np.full(len(self.inclusion), -1)
        places[self.uncertain] = np.arange(len(self.uncertain))
        uncertain = np.flatnonzero(places[among] >= 0)
        pairs = np.ix_(uncertain, uncertain)
        joint[pairs] = self._joint(places[among[uncertain]]) if self.to_draw > 1 else 0.0
        np.fill_diagonal(joint, self.inclusion[among])
        return np.clip(joint, 0, 1, out=joint)

    @abstractmethod
    def _draw(self, rng: np.random.Generator, draws: int) -> BoolArray:
        """(draws, uncertain units)."""

    @abstractmethod
    def _joint(self, among: IntArray) -> FloatArray:
        """For some places in `uncertain`. The diagonal is not used."""


class Sampford(Sampler):
    """A sample's chance is proportional to sum(1 - p) * prod(p / (1 - p)) over its units."""

    def _draw(self, rng: np.random.Generator, draws: int) -> BoolArray:
        """Mark one unit in proportion to p (1 - p), and toss a coin for each other.

        The result is kept if its size is right: about once in sqrt(2π Σ p (1 - p)) tries.
        """
        chance = self.chance
        cumulative = np.cumsum(chance * (1 - chance))
        variance = cumulative[-1]
        likely_enough = int(draws * (2 + 3 * np.sqrt(variance)))
        tries = max(min(CACHE // len(chance), likely_enough), 1)
        samples = []
        accepted = 0
        while accepted < draws:
            tossed = rng.random((tries, len(chance))) < chance
            marked = np.searchsorted(cumulative, rng.random(tries) * variance)
            tossed[np.arange(tries), marked] = True
            samples.append(tossed[np.count_nonzero(tossed, axis=1) == self.to_draw])
            accepted += len(samples[-1])
        return np.concatenate(samples)[:draws]

    def _joint(self, among: IntArray) -> FloatArray:
        """Sums over the samples of n units are coefficients of zⁿ, read off by a Fourier transform.

        With G = Π (1 - p + p z), t = p z / (1 - p + p z) and M = Σ (1 - p) t,

            π_ij = [zⁿ] G t_i t_j (M + (1 - p_i)(1 - t_i) + (1 - p_j)(1 - t_j)) / [zⁿ] G M.
        """
        chance = self.chance
        angles = _fourier_angles(chance)
        z = np.exp(1j * angles)[:, None]
        log_g = -1j * self.to_draw * angles  # of G / zⁿ
        m = np.zeros(len(z), dtype=complex)
        for part in chunks(len(chance), len(z)):
            factors = 1 + chance[part] * (z - 1)
            log_g += np.log(factors).sum(axis=1)
            m += (z / factors) @ (chance[part] * (1 - chance[part]))
        g = np.exp(log_g) * np.where(angles > 0, 2, 1)  # a point stands for its conjugate too

        p = chance[among]
        t = p * z / (1 + p * (z - 1))  # (points, units)
        # The numerator is a matrix plus its transpose, and only its real part is computed.
        half = (t * g[:, None] * (m[:, None] / 2 + (1 - p) * (1 - t))).T
        half = half.real @ t.real - half.imag @ t.imag
        return (half + half.T) / (g @ m).real


def _fourier_angles(chance: FloatArray) -> FloatArray:
    """The upper half of enough roots of unity to tell apart the likely sizes of a sample."""
    deviation = np.sqrt(chance @ (1 - chance))
    points = min(len(chance) + 1, int(12 * deviation) + 60)
    points |= 1  # an odd number avoids z = -1, where a factor can be 0
    return 2 * np.pi * np.arange(points // 2 + 1) / points


class Sunter(Sampler):
    """Goes down the list from the largest. The smallest units share one probability.

    A unit is taken with chance (the number still to draw) / `room`, which is how many units of its
    own size the list holds from it on.
    """

    def __init__(self, sizes: FloatArray, count: int) -> None:
        super().__init__(sizes, count)
        self.uncertain = self.uncertain[np.argsort(-self.chance, kind="stable")]
        chance = self.chance
        self.room = np.cumsum(chance[::-1])[::-1] / chance
        if self.to_draw:
            tail = int((self.room <= self.to_draw).argmax())
            self.inclusion[self.uncertain[tail:]] = chance[tail:].mean()
            self.room[tail:] = np.arange(len(chance) - tail, 0, -1)

    def _draw(self, rng: np.random.Generator, draws: int) -> BoolArray:
        thresholds = rng.random((len(self.room), draws)) * self.room[:, None]
        included = np.zeros(thresholds.shape, dtype=bool)
        left = np.full(draws, self.to_draw)
        candidates = np.flatnonzero((thresholds < self.to_draw).any(axis=1))
        for unit in candidates:  # sequential by definition
            included[unit] = thresholds[unit] < left
            left -= included[unit]
        return included.T

    def _joint(self, among: IntArray) -> FloatArray:
        """π_ij = E[L (L - 1)] p_j / (room_i Σ_{l > i} p_l), for i < j and L left on reaching i."""
        chance = self.chance
        decay = np.cumprod(np.append(1, 1 - 2 / self.room[:-1]))
        pairs_left = self.to_draw * (self.to_draw - 1) * decay
        size_after = np.maximum(chance * (self.room - 1), 1e-300)
        first = np.minimum.outer(among, among)
        second = np.maximum.outer(among, among)
        return (pairs_left / self.room / size_after)[first] * chance[second]


class Systematic(Sampler):
    """Lays the units end to end in their given order, and takes every whole step from a start."""

    def _ends(self) -> FloatArray:
        return np.concatenate([[0], np.cumsum(self.chance)[:-1], [self.to_draw]])

    def _draw(self, rng: np.random.Generator, draws: int) -> BoolArray:
        starts = rng.random((draws, 1))
        return np.diff(np.ceil(self._ends() - starts), axis=1) > 0

    def _joint(self, among: IntArray) -> FloatArray:
        """The overlap of two units' arcs, once the line is wound round a circle of length 1."""
        start = self._ends()[among]
        length = self.chance[among]
        gap = (start - start[:, None]) % 1
        overlap = np.maximum(np.minimum(length[:, None], gap + length) - gap, 0)
        overlap += np.maximum(np.minimum(length[:, None], gap + length - 1), 0)  # past a full turn
        return np.where(overlap > 1e-12, (overlap + overlap.T) / 2, 0)
