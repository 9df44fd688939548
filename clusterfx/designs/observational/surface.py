"""Each cluster's mean prediction at every count of treated neighbours. A policy averages them."""

from collections.abc import Sequence

import numpy as np

from clusterfx.designs.observational.outcome_matrix import OutcomeMatrix
from clusterfx.designs.observational.sample import Population
from clusterfx.numerics.arrays import CACHE, FloatArray, chunks, offsets
from clusterfx.numerics.clusters import Batch, Clusters
from clusterfx.numerics.counts import binomial_law
from clusterfx.numerics.glm import mean_and_slope


def neighbour_law(matrix: OutcomeMatrix, alphas: FloatArray) -> FloatArray:
    """The binomial chance of each state's count, shape (coverages, states)."""
    return binomial_law(alphas, matrix.state_sizes - 1, matrix.state_counts)


class Surface:
    """A fitted model's predictions for one population, at some own treatments (`arms`)."""

    def __init__(
        self,
        matrix: OutcomeMatrix,
        population: Population,
        family: str,
        coefficients: FloatArray,
        arms: Sequence[int],
    ) -> None:
        work = _Predictor(matrix, population, family, coefficients, list(arms))
        layout = Clusters(population.sample.clusters.sizes[population.held])
        batches = layout.equal_batches(CACHE if work.linear else 3_000)
        self._pieces = []
        self._gradient = np.zeros_like(work.exposure)
        for states, predictions, gradient in map(work.predict, batches):
            self._pieces.append((states, predictions))
            self._gradient[..., states] += gradient / len(population)

    def under(self, law: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Terms (arms, coverages, held), and their mean's gradient (arms, coverages, columns)."""
        terms = [law[:, states] @ predictions for states, predictions in self._pieces]
        return np.concatenate(terms, axis=2), law @ self._gradient.transpose(1, 2, 0)


class _Predictor:
    def __init__(
        self,
        matrix: OutcomeMatrix,
        population: Population,
        family: str,
        coefficients: FloatArray,
        arms: list[int],
    ) -> None:
        self.matrix, self.family, self.arms = matrix, family, arms
        self.linear = family == "gaussian" and not matrix.mixed_of
        self.members = population.members
        self.starts = offsets(population.members)
        self.parts = matrix.parts[:, population.rows]
        self.state_starts = matrix.state_starts[population.held]
        self.mixed_starts = matrix.mixed_starts[population.rows if matrix.mixed_of else slice(0)]
        self.exposure = matrix.exposure[:, arms]
        self.scaled = coefficients[:, None, None] * self.exposure
        owners = np.arange(len(self.parts))[:, None] == matrix.part_of
        owners[:, list(matrix.mixed_of)] = False
        self.slopes = np.tensordot(owners * 1.0, self.scaled, 1)  # (parts, arms, states)

    def predict(self, batch: Batch) -> tuple[slice, FloatArray, FloatArray]:
        """States, predictions (arms, counts, clusters), summed gradient (columns, arms, counts)."""
        matrix, members = self.matrix, self.members[batch.clusters]
        rows = slice(self.starts[batch.clusters.start], self.starts[batch.clusters.stop])
        cuts = self.starts[batch.clusters] - rows.start
        first = self.state_starts[batch.clusters.start]
        states = slice(first, first + batch.size)
        x, slopes = self.parts[:, rows], self.slopes[..., states]
        if self.linear:
            x = np.add.reduceat(x, cuts, axis=1) / members
            gradient = x.sum(axis=1)[matrix.part_of, None, None] * self.exposure[..., states]
            return states, slopes.transpose(1, 2, 0) @ x, gradient
        weighted = x / np.repeat(members, members)
        predictions = np.empty((len(self.arms), batch.size, len(members)))
        gradient = np.empty((len(matrix.names), len(self.arms), batch.size))
        for counts in chunks(batch.size, len(self.arms) * x.shape[1], CACHE // 2):
            predictor = slopes[..., counts].transpose(1, 2, 0) @ x  # (arms, counts, people)
            mixed = self._mixed(rows, counts)
            for column, values in mixed.items():
                scale = self.scaled[column, :, states][:, counts, None]
                predictor += scale * x[matrix.part_of[column]] * values
            mean, slope = mean_and_slope(self.family, predictor)
            predictions[:, counts] = np.add.reduceat(mean, cuts, axis=2) / members
            gradient[..., counts] = (slope @ weighted.T).transpose(2, 0, 1)[matrix.part_of]
            for column, values in mixed.items():
                gradient[column, :, counts] = (slope * values) @ weighted[matrix.part_of[column]]
        return states, predictions, gradient * self.exposure[..., states]

    def _mixed(self, rows: slice, counts: slice) -> dict[int, FloatArray]:
        entries = np.arange(counts.start, counts.stop)[:, None] + self.mixed_starts[rows]
        return {
            column: np.array([self.matrix.mixed[product, arm, entries] for arm in self.arms])
            for column, product in self.matrix.mixed_of.items()
        }
