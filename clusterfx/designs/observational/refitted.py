"""Doubly robust estimators that refit the outcome model for each treatment and coverage."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from clusterfx.designs.observational.independent import ARMS, Estimator
from clusterfx.designs.observational.outcome_matrix import OutcomeMatrix
from clusterfx.designs.observational.outcome_model import UNIDENTIFIED
from clusterfx.designs.observational.sample import Estimate, Population
from clusterfx.designs.observational.surface import Surface, neighbour_law
from clusterfx.designs.observational.weighting import Weighting, exp_weights, relative_weights
from clusterfx.errors import Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, offsets, spans, totals
from clusterfx.numerics.basis import Basis, orthonormalize
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.counts import log_bernoulli, vector_constants
from clusterfx.numerics.glm import fit_glm, mean_and_slope
from clusterfx.numerics.symmetric import symmetric_sums


@dataclass(frozen=True)
class _Arm:
    """The members with one treatment and an outcome. `codes` number the held clusters."""

    treatment: int
    columns: FloatArray
    outcome: FloatArray
    codes: IntArray


class _Refitted(Estimator):
    def __init__(
        self, population: Population, weighting: Weighting, matrix: OutcomeMatrix, family: str
    ) -> None:
        self.population, self.weighting = population, weighting
        self.matrix, self.family = matrix, family

    @abstractmethod
    def refit(
        self, arm: _Arm, alpha: FloatArray, logs: FloatArray, notes: Notes
    ) -> Estimate | None:
        """The mean at one coverage, given the held clusters' log weights; None if there is none."""

    def arm_means(self, alphas: FloatArray, notes: Notes) -> list[Estimate]:
        population, sample = self.population, self.population.sample
        members = np.arange(len(sample.treated))[population.rows]
        means = []
        for treatment in ARMS:
            used = (sample.treated[members] == treatment) & sample.observed[members]
            columns = self.matrix.observed(sample, members[used])
            arm = _Arm(treatment, columns, sample.outcome[members[used]], population.codes[used])
            logs = self.weighting.log_weights(alphas, treatment)[:, population.held]
            value = np.full(len(alphas), np.nan)
            influence = np.full((len(alphas), len(sample.clusters)), np.nan)
            terms = np.full(logs.shape, np.nan)
            for i in range(len(alphas) if used.any() else 0):
                if mean := self.refit(arm, alphas[i : i + 1], logs[i], notes):
                    value[i], influence[i], terms[i] = mean.value[0], mean.influence, mean.terms
            means.append(Estimate(value, influence, terms))
        return means

    def predict(
        self, arm: _Arm, alpha: FloatArray, coefficients: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The clusters' terms (1, held), and the gradient of their mean."""
        surface = Surface(self.matrix, self.population, self.family, coefficients, [arm.treatment])
        terms, gradient = surface.under(neighbour_law(self.matrix, alpha))
        return terms[0], gradient[0, 0]

    def leverage(
        self, basis: Basis, information: FloatArray, gradient: FloatArray, notes: Notes
    ) -> FloatArray:
        """What a unit of each orthonormal column's summed score does to the estimate."""
        if not basis.identifies(gradient):
            notes.add(UNIDENTIFIED, urgent=True)
        inverse = np.linalg.pinv(information / len(self.population), 1e-15, hermitian=True)
        return inverse @ (gradient @ basis.transform)


class WeightedRegression(_Refitted):
    """`dr_wls`: the mean prediction of a model fitted with the inverse probability weights."""

    def refit(
        self, arm: _Arm, alpha: FloatArray, logs: FloatArray, notes: Notes
    ) -> Estimate | None:
        population = self.population
        answered = totals(arm.codes, None, len(population)) > 0
        weights = (relative_weights(logs, answered) / population.members)[arm.codes]
        if not weights.any():
            return None
        basis = orthonormalize(arm.columns, weights)
        columns = basis.transform.T @ arm.columns
        columns[:, weights == 0] = 0.0
        fit = fit_glm(self.family, columns, arm.outcome, weights)
        if not fit.converged or fit.escape is not None:
            notes.add(
                "A weighted outcome model met separation or did not converge, as few people carry "
                'its weight. Treat its estimate with suspicion, or use estimator="dr".',
                urgent=True,
            )
        if not fit.converged:
            return None
        terms, gradient = self.predict(arm, alpha, basis.transform @ fit.coefficients)
        leverage = self.leverage(basis, fit.information, gradient, notes)
        if self.weighting.naive:
            return population.average(terms)
        residual = arm.outcome - mean_and_slope(self.family, fit.coefficients @ columns)[0]
        scores = totals(arm.codes, leverage @ columns * weights * residual, len(population))[None]
        influence = population.scatter(scores) + self.weighting.through_propensity(
            population, scores
        )
        return population.average(terms).plus(influence)


class ExpectedWeights:
    """The weight that a member can expect under the policy: a sum over all treatment vectors."""

    def __init__(self, population: Population, weighting: Weighting) -> None:
        everyone = population.sample.clusters
        held = np.arange(len(everyone))[population.held]
        rows, clusters = everyone.rows(held), Clusters(everyone.sizes[held])
        columns, predictor = weighting.assignment.columns[:, rows], weighting.predictor()[rows]
        marker = None if isinstance(population.rows, slice) else np.isin(rows, population.rows)
        sums = symmetric_sums(clusters, -predictor, columns, marker)
        log_constant, gradient = vector_constants(clusters, columns, predictor, weighting.sigma)
        self.starts = offsets(clusters.sizes + 1)[:-1]
        self.count = spans(np.zeros_like(held), clusters.sizes + 1) * 1.0
        self.size = np.repeat(clusters.sizes, clusters.sizes + 1)
        self.log_ratio = sums.log_total - log_constant
        members = np.repeat(population.members, clusters.sizes + 1)
        mean = sums.mean[:, : len(columns)]
        marked = self.count if marker is None else sums.mean[:, -1]
        product = marked[:, None] * mean if marker is None else sums.product[:, :-1]
        # By arm: the members' share with that treatment, and its gradient, sign and all.
        self.shares = (1 - marked / members, marked / members)
        tilts = (mean - product / members[:, None], product / members[:, None])
        self.gradients = []
        for share, tilt in zip(self.shares, tilts):
            whole = -share[:, None] * gradient
            whole[:, :-1] -= tilt
            self.gradients.append(whole[:, : len(weighting.influence)])

    def at(self, alpha: FloatArray, arm: int) -> tuple[FloatArray, FloatArray]:
        """Each held cluster's expected weight, and the gradient of their mean."""
        ones, zeros = self.count - arm, self.size - self.count - (1 - arm)
        logs = 2 * log_bernoulli(alpha, ones, zeros)[0] + self.log_ratio
        terms = exp_weights(logs) * ((ones >= 0) & (zeros >= 0))
        expected = np.add.reduceat(terms * self.shares[arm], self.starts)
        return expected, terms @ self.gradients[arm] / len(expected)


class WeightAsCovariate(_Refitted):
    """`dr_picov`: the mean prediction of a linear model that has the weight as one more column."""

    def __init__(self, population: Population, weighting: Weighting, matrix: OutcomeMatrix) -> None:
        super().__init__(population, weighting, matrix, "gaussian")
        self.expected = ExpectedWeights(population, weighting)

    def refit(
        self, arm: _Arm, alpha: FloatArray, logs: FloatArray, notes: Notes
    ) -> Estimate | None:
        population = self.population
        weight, share = exp_weights(logs)[arm.codes], 1 / population.members[arm.codes]
        if weight.max() < 1e-100:
            return None
        columns = np.vstack([arm.columns, weight])
        basis = orthonormalize(columns, share)
        columns = basis.apply(columns)
        fit = fit_glm("gaussian", columns, arm.outcome, share)
        coefficients = basis.transform @ fit.coefficients
        slope = coefficients[-1]
        terms, gradient = self.predict(arm, alpha, coefficients[:-1])
        expected, expected_gradient = self.expected.at(alpha, arm.treatment)
        seen = share @ weight**2 / len(population)  # the sample's own estimate of that mean
        if basis.kept[-1] and expected.mean() > 2.5 * seen:
            notes.add(
                "dr_picov extrapolates: the weight expected under the policy dwarfs the weights "
                'that were seen, so the estimate may be wild. Use estimator="dr", or an alpha '
                "nearer to the observed coverage.",
                urgent=True,
            )
        estimate = population.average(terms + slope * expected)
        leverage = self.leverage(
            basis, fit.information, np.append(gradient, expected.mean()), notes
        )
        if self.weighting.naive:
            return estimate
        residual, reach = arm.outcome - fit.coefficients @ columns, leverage @ columns
        # The propensity moves the weight's column, and through it the residuals.
        moved = weight * (basis.transform[-1] @ leverage * residual - slope * reach)
        scores, moved = totals(
            arm.codes, share * np.array([reach * residual, moved]), len(population)
        )
        return estimate.plus(
            population.scatter(scores[None])
            + self.weighting.through_propensity(population, moved[None])
            + slope * expected_gradient @ self.weighting.influence
        )
