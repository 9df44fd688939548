"""Each cluster's mean prediction at every count of treated neighbours. A policy averages them.

The work goes in batches of clusters of one size, whose counts k run from 0 to the size less 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import chebyshev

from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix
from clusterfx.designs.observational.sample import Population
from clusterfx.numerics.arrays import CACHE, FloatArray, IntArray, chunks, offsets
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.glm import mean_and_slope


@dataclass(frozen=True)
class Surface:
    """For one own treatment. Each batch has its states, and arrays shaped (counts, clusters)."""

    states: list[slice]
    predictions: list[FloatArray]
    along_steps: list[FloatArray]  # each cluster's derivative in the direction of its own step
    gradient: FloatArray  # of the clusters' sum: (columns, states)

    def average(self, law: FloatArray, by_count: list[FloatArray]) -> FloatArray:
        """Over the law (coverages, states) of the count: (coverages, present)."""
        return np.hstack([law[:, states] @ part for states, part in zip(self.states, by_count)])


@dataclass(frozen=True)
class _SizeBatch:
    clusters: slice
    rows: slice
    states: slice
    cuts: IntArray | None  # where each cluster's members begin; None if they are all its people
    divisor: FloatArray

    def mean(self, values: FloatArray) -> FloatArray:
        """Of each cluster's members, who are on the last axis."""
        if self.cuts is not None:
            return np.add.reduceat(values, self.cuts, axis=1) / self.divisor
        size = self.states.stop - self.states.start
        return (values.reshape(-1, size) @ np.ones(size)).reshape(len(values), -1) / self.divisor


@dataclass(frozen=True)
class _Points:
    """The inverse link and its slope at some points: (points, people).

    The points are the `counts` themselves, or nodes from which `basis` interpolates them all.
    """

    counts: slice
    mean: FloatArray
    slope: FloatArray
    basis: FloatArray | None = None
    mixed: dict[int, FloatArray] = field(default_factory=dict)

    def at_counts(self, values: FloatArray) -> FloatArray:
        return values if self.basis is None else self.basis @ values


class Predictor:
    """Evaluates models of one family, on one matrix, for one population."""

    def __init__(self, matrix: OutcomeMatrix, population: Population, family: str) -> None:
        self.matrix, self.family = matrix, family
        self.parts = matrix.parts[:, population.rows]
        self.mixed_starts = matrix.mixed_starts[population.rows if matrix.mixed_of else slice(0)]
        self.linear = family == "gaussian" and not matrix.mixed_of
        self.batches = list(self._batches(population))
        if self.linear:
            self.part_means = [batch.mean(self.parts[:, batch.rows]) for batch in self.batches]
        else:
            self.shares = np.repeat(1 / population.divisor, population.members)

    def _batches(self, population: Population) -> Iterator[_SizeBatch]:
        layout = Clusters(population.sample.clusters.sizes[population.present])
        starts, firsts = offsets(population.members), self.matrix.state_starts[population.present]
        for batch in layout.equal_batches(CACHE if self.linear else 3_000):
            rows = slice(starts[batch.clusters.start], starts[batch.clusters.stop])
            first = firsts[batch.clusters.start]
            cuts = None if population.is_everyone else starts[batch.clusters] - rows.start
            divisor = population.divisor[batch.clusters]
            yield _SizeBatch(batch.clusters, rows, slice(first, first + batch.size), cuts, divisor)

    def surface(self, coefficients: FloatArray, arm: int, steps: FloatArray | None) -> Surface:
        """`steps`, if given, are those of the coefficients: (columns, present)."""
        matrix, exposure = self.matrix, self.matrix.exposure[:, arm]
        owners = np.arange(len(self.parts))[:, None] == matrix.part_of
        owners[:, list(matrix.mixed_of)] = False
        slopes = (owners * coefficients) @ exposure  # of each part, in each state
        nodes = None if self.linear else _Nodes.of(matrix, self.family, slopes)
        surface = Surface([b.states for b in self.batches], [], [], np.zeros(exposure.shape))
        for i, batch in enumerate(self.batches):
            own = None if steps is None else steps[:, batch.clusters]
            if self.linear:
                found = self._linear(batch, self.part_means[i], slopes, exposure, own)
            elif nodes:
                points = nodes.evaluate(self.parts[:, batch.rows], batch.states)
                found = self._nonlinear(batch, iter([points]), exposure, own)
            else:
                every = self._every_count(batch, coefficients, slopes, arm)
                found = self._nonlinear(batch, every, exposure, own)
            surface.predictions.append(found[0])
            surface.gradient[:, batch.states] += found[1] * exposure[:, batch.states]
            surface.along_steps.extend(found[2:])
        return surface

    def _linear(
        self,
        batch: _SizeBatch,
        means: FloatArray,
        slopes: FloatArray,
        exposure: FloatArray,
        steps: FloatArray | None,
    ) -> list[FloatArray]:
        """The mean prediction is the prediction at the mean."""
        columns = means[self.matrix.part_of]
        found = [slopes[:, batch.states].T @ means, columns.sum(axis=1, keepdims=True)]
        return found if steps is None else [*found, exposure[:, batch.states].T @ (steps * columns)]

    def _nonlinear(
        self,
        batch: _SizeBatch,
        every: Iterator[_Points],
        exposure: FloatArray,
        steps: FloatArray | None,
    ) -> list[FloatArray]:
        """The predictions, their summed gradient but for the exposure, and any `along_steps`."""
        part_of, x = self.matrix.part_of, self.parts[:, batch.rows]
        weighted = x * self.shares[batch.rows]
        exposure = exposure[:, batch.states]
        predictions, along = np.zeros((2, exposure.shape[1], len(batch.divisor)))
        gradient = np.empty(exposure.shape)
        for at in every:
            predictions[at.counts] = at.at_counts(batch.mean(at.mean))
            gradient[:, at.counts] = at.at_counts(at.slope @ weighted.T).T[part_of]
            for column, values in at.mixed.items():
                gradient[column, at.counts] = (at.slope * values) @ weighted[part_of[column]]
            if steps is None:
                continue
            by_part = [at.at_counts(batch.mean(at.slope * part)) for part in x]
            for column, part in enumerate(part_of):
                own = by_part[part]
                if column in at.mixed:
                    own = batch.mean(at.slope * at.mixed[column] * x[part])
                along[at.counts] += own * exposure[column, at.counts, None] * steps[column]
        return [predictions, gradient] if steps is None else [predictions, gradient, along]

    def _every_count(
        self, batch: _SizeBatch, coefficients: FloatArray, slopes: FloatArray, arm: int
    ) -> Iterator[_Points]:
        """Every person at every count, which is quadratic in cluster size."""
        matrix, x, slopes = self.matrix, self.parts[:, batch.rows], slopes[:, batch.states]
        for counts in chunks(slopes.shape[1], x.shape[1], CACHE // 2):
            predictor = slopes[:, counts].T @ x
            entries = np.arange(counts.start, counts.stop)[:, None] + self.mixed_starts[batch.rows]
            mixed = {
                c: matrix.mixed[product, arm, entries] for c, product in matrix.mixed_of.items()
            }
            for column, values in mixed.items():
                scale = coefficients[column] * matrix.exposure[column, arm, batch.states]
                predictor += scale[counts, None] * x[matrix.part_of[column]] * values
            yield _Points(counts, *mean_and_slope(self.family, predictor), None, mixed)


@dataclass(frozen=True)
class _Nodes:
    """For a linear predictor η_j + u(k), a few values of u stand for every count.

    exp(η + u) is exp(u) times its value at one node. expit(η + u) is analytic in u within π of
    the real line, so interpolation at Chebyshev's nodes converges at a known geometric rate.
    """

    family: str
    slopes: FloatArray  # that give η, with the middle of u's range
    factors: FloatArray  # (nodes, 2): exp(-u) about that middle, and 1
    basis: FloatArray  # (states, nodes)

    @classmethod
    def of(cls, matrix: OutcomeMatrix, family: str, slopes: FloatArray) -> "_Nodes | None":
        """None if the model has another form, or the counts are fewer than the nodes."""
        if not matrix.separable:
            return None
        fixed = slopes[:, 0].copy()
        u = np.zeros(slopes.shape[1]) if matrix.ones is None else slopes[matrix.ones]
        middle, radius = (u.max() + u.min()) / 2, max(np.ptp(u) / 2, 1e-3)
        count = int(25 / np.arcsinh(3 / radius)) + 2  # for an error near 1e-12
        if radius > 300 or count > max(matrix.state_sizes[-1], 40):
            return None
        if matrix.ones is not None:
            fixed[matrix.ones] = middle
        if family == "poisson":
            return cls(family, fixed, np.ones((1, 2)), np.exp(u - middle)[:, None])
        points = chebyshev.chebpts1(count)
        inverse = np.linalg.inv(chebyshev.chebvander(points, count - 1))
        basis = chebyshev.chebvander((u - middle) / radius, count - 1) @ inverse
        return cls(family, fixed, np.exp(np.outer(points, [-radius, 0])), basis)

    def evaluate(self, parts: FloatArray, states: slice) -> _Points:
        predictor = self.slopes @ parts
        if self.family == "poisson":
            return _Points(
                slice(None), *mean_and_slope("poisson", predictor[None]), self.basis[states]
            )
        # 1 + exp(-η) exp(-u) as one matrix product, with no exponential for each node.
        against = np.ones((2, len(predictor)))
        np.exp(np.minimum(-predictor, 340.0), out=against[0])
        mean = self.factors @ against
        np.reciprocal(mean, out=mean)
        slope = mean * mean
        return _Points(slice(None), mean, np.subtract(mean, slope, out=slope), self.basis[states])
