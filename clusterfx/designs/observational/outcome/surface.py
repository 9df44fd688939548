"""Each cluster's mean prediction at every count of treated neighbours. A policy averages them.

The work goes in batches of clusters of one size, whose counts k run from 0 to the size less 1.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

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

    @property
    def size(self) -> int:
        return self.states.stop - self.states.start

    def mean(self, values: FloatArray) -> FloatArray:
        """Of each cluster's members, who are on the last axis."""
        if self.cuts is not None:
            return np.add.reduceat(values, self.cuts, axis=1) / self.divisor
        sums = values.reshape(-1, self.size) @ np.ones(self.size)
        return sums.reshape(len(values), -1) / self.divisor

    def mean_products(self, values: FloatArray, parts: FloatArray) -> FloatArray:
        """`mean` of the values (k, people) times each of the parts: (parts, k, clusters)."""
        if self.cuts is not None:
            return np.array([self.mean(values * part) for part in parts])
        by_cluster = (len(self.divisor), self.size)
        left = values.reshape(-1, *by_cluster).swapaxes(0, 1)
        right = parts.reshape(-1, *by_cluster).transpose(1, 2, 0)
        return np.ascontiguousarray((left @ right).T) / self.divisor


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


class _BatchSurface(NamedTuple):
    """One batch's part of a `Surface`. The gradient has yet to be multiplied by the exposure."""

    predictions: FloatArray
    gradient: FloatArray
    along_steps: FloatArray | None


class Predictor:
    """Evaluates models of one family, on one matrix, for one population."""

    def __init__(self, matrix: OutcomeMatrix, population: Population, family: str) -> None:
        self.matrix = matrix
        self.family = family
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
        starts = offsets(population.members)
        first_states = self.matrix.state_starts[population.present]
        for batch in layout.equal_batches(CACHE if self.linear else 3_000):
            rows = slice(starts[batch.clusters.start], starts[batch.clusters.stop])
            first = first_states[batch.clusters.start]
            cuts = None if population.is_everyone else starts[batch.clusters] - rows.start
            divisor = population.divisor[batch.clusters]
            yield _SizeBatch(batch.clusters, rows, slice(first, first + batch.size), cuts, divisor)

    def surfaces(
        self, coefficients: FloatArray, arms: list[int], steps: FloatArray | None
    ) -> list[Surface]:
        """One for each own treatment. `steps` are those of the coefficients: (columns, present).

        Where they can share their work, the treatments' counts are laid end to end as one range.
        """
        matrix = self.matrix
        exposure = matrix.exposure[:, arms]
        # But for mixed columns, the linear predictor in a state is its slopes times the parts.
        uses_part = np.arange(len(self.parts))[:, None] == matrix.part_of
        uses_part[:, list(matrix.mixed_of)] = False
        slopes = np.tensordot(uses_part * coefficients, exposure, 1)  # (parts, arms, states)
        nodes = None if self.linear else _Nodes.of(matrix, self.family, slopes)
        if len(arms) > 1 and not self.linear and nodes is None:
            return [self.surfaces(coefficients, [arm], steps)[0] for arm in arms]

        states = [batch.states for batch in self.batches]
        surfaces = [Surface(states, [], [], np.zeros(exposure[:, 0].shape)) for _ in arms]
        for number, batch in enumerate(self.batches):
            own_steps = None if steps is None else steps[:, batch.clusters]
            own_exposure = exposure[..., batch.states].reshape(len(exposure), -1)
            if self.linear:
                own_slopes = slopes[..., batch.states].reshape(len(slopes), -1)
                part = self._linear(self.part_means[number], own_slopes, own_exposure, own_steps)
            elif nodes:
                points = nodes.evaluate(self.parts[:, batch.rows], batch.states)
                part = self._nonlinear(batch, [points], own_exposure, own_steps)
            else:
                every_count = self._every_count(batch, coefficients, slopes[:, 0], arms[0])
                part = self._nonlinear(batch, every_count, own_exposure, own_steps)
            gradient = part.gradient * own_exposure
            for place, surface in enumerate(surfaces):
                counts = slice(place * batch.size, (place + 1) * batch.size)
                surface.predictions.append(part.predictions[counts])
                surface.gradient[:, batch.states] += gradient[:, counts]
                if part.along_steps is not None:
                    surface.along_steps.append(part.along_steps[counts])
        return surfaces

    def _linear(
        self, means: FloatArray, slopes: FloatArray, exposure: FloatArray, steps: FloatArray | None
    ) -> _BatchSurface:
        """The mean prediction is the prediction at the mean."""
        columns = means[self.matrix.part_of]
        along_steps = None if steps is None else exposure.T @ (steps * columns)
        return _BatchSurface(slopes.T @ means, columns.sum(axis=1, keepdims=True), along_steps)

    def _nonlinear(
        self,
        batch: _SizeBatch,
        all_points: Iterable[_Points],
        exposure: FloatArray,
        steps: FloatArray | None,
    ) -> _BatchSurface:
        part_of = self.matrix.part_of
        parts = self.parts[:, batch.rows]
        predictions, along_steps = np.zeros((2, exposure.shape[1], len(batch.divisor)))
        gradient = np.empty(exposure.shape)
        for points in all_points:
            counts = points.counts
            predictions[counts] = points.at_counts(batch.mean(points.mean))
            if steps is None:
                gradient[:, counts] = self._summed_derivatives(batch, points, parts)
                continue
            # Each cluster's, but for the exposure: (columns, counts, clusters).
            derivatives = points.at_counts(batch.mean_products(points.slope, parts))[part_of]
            for column, mixed in points.mixed.items():
                derivatives[column] = batch.mean(points.slope * mixed * parts[part_of[column]])
            gradient[:, counts] = derivatives.sum(axis=2)
            along_steps[counts] = np.einsum(
                "pkc,pk,pc->kc", derivatives, exposure[:, counts], steps
            )
        return _BatchSurface(predictions, gradient, None if steps is None else along_steps)

    def _summed_derivatives(
        self, batch: _SizeBatch, points: _Points, parts: FloatArray
    ) -> FloatArray:
        """Their sum over the clusters, which is quicker where no cluster needs its own."""
        part_of = self.matrix.part_of
        weighted = parts * self.shares[batch.rows]
        derivatives = points.at_counts(points.slope @ weighted.T).T[part_of]
        for column, mixed in points.mixed.items():
            derivatives[column] = (points.slope * mixed) @ weighted[part_of[column]]
        return derivatives

    def _every_count(
        self, batch: _SizeBatch, coefficients: FloatArray, slopes: FloatArray, arm: int
    ) -> Iterator[_Points]:
        """Every person at every count, which is quadratic in cluster size."""
        matrix = self.matrix
        parts = self.parts[:, batch.rows]
        slopes = slopes[:, batch.states]
        for counts in chunks(slopes.shape[1], parts.shape[1], CACHE // 2):
            predictor = slopes[:, counts].T @ parts
            entries = np.arange(counts.start, counts.stop)[:, None] + self.mixed_starts[batch.rows]
            mixed = {}
            for column, product in matrix.mixed_of.items():
                mixed[column] = matrix.mixed[product, arm, entries]
                slope = coefficients[column] * matrix.exposure[column, arm, batch.states]
                predictor += slope[counts, None] * parts[matrix.part_of[column]] * mixed[column]
            mean, slope = mean_and_slope(self.family, predictor)
            yield _Points(counts, mean, slope, mixed=mixed)


@dataclass(frozen=True)
class _Nodes:
    """For a linear predictor η_j + u(k), a few values of u stand for every count.

    exp(η + u) is exp(u) times its value at one node. expit(η + u) is analytic in u within π of
    the real line, so interpolation at Chebyshev's nodes converges at a known geometric rate.
    """

    family: str
    slopes: FloatArray  # that give η, with the middle of u's range
    factors: FloatArray  # (nodes, 2): exp(-u) about that middle, and 1
    basis: FloatArray  # (arms, states, nodes)

    @classmethod
    def of(cls, matrix: OutcomeMatrix, family: str, slopes: FloatArray) -> "_Nodes | None":
        """None if the model has another form, if η differs by arm, or if the nodes are too many."""
        of_covariates = slopes[np.arange(len(slopes)) != matrix.ones, :, 0]
        if not matrix.separable or np.ptp(of_covariates, axis=1).any():
            return None
        fixed = slopes[:, 0, 0].copy()
        u = np.zeros(slopes.shape[1:]) if matrix.ones is None else slopes[matrix.ones]
        middle = (u.max() + u.min()) / 2
        radius = max(np.ptp(u) / 2, 1e-3)
        count = int(25 / np.arcsinh(3 / radius)) + 2  # for an error near 1e-12
        if radius > 300 or count > max(matrix.state_sizes[-1], 40):
            return None
        if matrix.ones is not None:
            fixed[matrix.ones] = middle
        if family == "poisson":
            return cls(family, fixed, np.ones((1, 2)), np.exp(u - middle)[..., None])
        points = chebyshev.chebpts1(count)
        inverse = np.linalg.inv(chebyshev.chebvander(points, count - 1))
        basis = chebyshev.chebvander((u - middle) / radius, count - 1) @ inverse
        return cls(family, fixed, np.exp(np.outer(points, [-radius, 0])), basis)

    def evaluate(self, parts: FloatArray, states: slice) -> _Points:
        predictor = self.slopes @ parts
        basis = self.basis[:, states].reshape(-1, len(self.factors))
        if self.family == "poisson":
            mean, slope = mean_and_slope("poisson", predictor[None])
            return _Points(slice(None), mean, slope, basis)
        # 1 + exp(-η) exp(-u) as one matrix product, with no exponential for each node.
        against = np.ones((2, len(predictor)))
        np.exp(np.minimum(-predictor, 340.0), out=against[0])
        mean = self.factors @ against
        np.reciprocal(mean, out=mean)
        slope = mean * mean
        return _Points(slice(None), mean, np.subtract(mean, slope, out=slope), basis)
