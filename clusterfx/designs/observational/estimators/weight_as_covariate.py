"""`dr_picov`: the mean prediction of a linear model that has the weight as one more column."""

import numpy as np

from clusterfx.designs.observational.estimators.base import Parts
from clusterfx.designs.observational.estimators.refitted import Refit, Refitted, Responders
from clusterfx.designs.observational.outcome.linearised import FittedRows, Linearised
from clusterfx.designs.observational.propensity import Propensity
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import Terms
from clusterfx.designs.observational.weights import exp_weights
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, offsets, spans
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.counts import log_bernoulli, vector_constants
from clusterfx.numerics.symmetric import symmetric_sums


class WeightAsCovariate(Refitted):
    """μ(a, α) = mean_i (R_i + c H_i), after Liu and others.

    y is regressed on x and w, whose slope is c, among those with treatment a and with weights
    1/n_i. H_i is the weight to be expected under the policy.
    """

    def __init__(self, population: Population, parts: Parts) -> None:
        super().__init__(population, parts)
        self.expected = ExpectedWeights(population, self.weights.propensity)

    def refit(
        self, people: Responders, alpha: float, logs: FloatArray, law: FloatArray, notes: Notes
    ) -> Refit | None:
        population = self.population
        weight = exp_weights(logs) * people.present
        if weight.max() < 1e-100:
            return None
        model, coefficients = self._regress(people, weight)
        slope, steps = coefficients[-1], model.own_steps(population)
        surface = self.predictor.surface(
            coefficients[:-1], people.treatment, None if steps is None else steps[:-1]
        )
        expected, carried = self.expected.at(alpha, people.treatment)
        seen = (weight**2 * population.answered[people.treatment] / population.divisor).mean()
        if model.basis.kept[-1] and expected.mean() > 2.5 * seen:
            notes.add(
                Kind.SUPPORT,
                "dr_picov extrapolates: the weight expected under the policy dwarfs the weights "
                'that were seen, so the estimate may be wild. Use estimator="dr", or an alpha '
                "nearer to the observed coverage.",
                urgent=True,
            )
        predicted, gradient = model.predicted(population, surface, law, notes, expected[None])
        return predicted + Terms(slope * expected[None], slope * carried), model.one_cluster(
            gradient
        )

    def _regress(self, people: Responders, weight: FloatArray) -> tuple[Linearised, FloatArray]:
        """The fit and its coefficients, given each held cluster's weight."""
        basis, columns = people.basis.extend(people.orthonormal, weight[people.codes], people.share)
        weighted, total = columns * people.share, people.share.sum()
        information, orthonormal = total * np.eye(len(columns)), weighted @ people.outcome / total
        coefficients, residual = (
            basis.transform @ orthonormal,
            people.outcome - orthonormal @ columns,
        )
        # The weight is in the score Σ z (y - z'β) twice: as the last of z, and in the residual.
        residuals = people.sum((people.share * residual)[None])
        in_weight = basis.transform[-1, :, None] * residuals - coefficients[-1] * people.sum(
            weighted
        )
        scores = self.population.scatter(people.sum(weighted * residual))
        scores = scores + self.through_weights(weight * in_weight)
        ones = np.ones(len(residual))
        rows = FittedRows(
            "gaussian", basis, columns, people.clusters, people.share, ones, residual, information
        )
        return Linearised(rows, scores.T, self.variance), coefficients


class ExpectedWeights:
    """H_i(a, α) = Σ_s share_s(a) [α^(s - a) (1 - α)^(n - 1 - s + a)]² e_s(exp(-η)) / I_i(s).

    This sums over all treatment vectors. One with s treated has probability exp(Σ a_j η_j) I(s),
    e_s is the elementary symmetric polynomial, and share_s(a) is the members' share with treatment
    a when those vectors are weighted by exp(-Σ a_j η_j). An entry is a cluster and an s.
    """

    def __init__(self, population: Population, propensity: Propensity) -> None:
        everyone = population.sample.clusters
        held = np.arange(len(everyone))[population.held]
        rows, clusters = everyone.rows(held), Clusters(everyone.sizes[held])
        columns, predictor = propensity.assignment.columns[:, rows], propensity.predictor()[rows]
        marker = None if isinstance(population.rows, slice) else np.isin(rows, population.rows)
        sums = symmetric_sums(clusters, -predictor, columns, marker)
        log_constant, in_constant = vector_constants(clusters, columns, predictor, propensity.sigma)
        self.starts, self.held, self.steps = (
            offsets(clusters.sizes + 1)[:-1],
            held,
            propensity.steps,
        )
        self.count = spans(np.zeros_like(held), clusters.sizes + 1) * 1.0
        self.rest = np.repeat(clusters.sizes, clusters.sizes + 1) - self.count
        self.log_ratio = sums.log_total - log_constant
        # With T = Σ a_j x_j, ∂ exp(-Σ a_j η_j) = -T exp(-Σ a_j η_j): the gradient needs E[share T].
        members, width = np.repeat(population.members, clusters.sizes + 1), len(columns)
        self.by_arm = np.empty((2, 1 + propensity.gradient.shape[1], len(members)))
        share, gradient = self.by_arm[:, 0], self.by_arm[:, 1:]
        share[1] = (self.count if marker is None else sums.mean[:, -1]) / members
        share[0] = 1 - share[1]
        np.multiply(share[:, None], -in_constant.T[: gradient.shape[1]], out=gradient)
        for j in range(width):
            treated = share[1] * sums.mean[:, j] if marker is None else sums.product[:, j] / members
            gradient[1, j] -= treated
            gradient[0, j] -= sums.mean[:, j] - treated
        self.by_arm *= np.repeat(population.weights, clusters.sizes + 1)

    def at(self, alpha: float, arm: int) -> tuple[FloatArray, FloatArray]:
        """Each held cluster's H, and what the propensity carries into their sum (1, clusters)."""
        ones, zeros = self.count - arm, self.rest - (1 - arm)
        logs = 2 * log_bernoulli(np.array([alpha]), ones, zeros)[0] + self.log_ratio
        terms = exp_weights(logs) * ((ones >= 0) & (zeros >= 0))
        share, gradient = self.by_arm[arm][0], self.by_arm[arm][1:]

        def own() -> FloatArray:
            sums = np.add.reduceat(terms * gradient, self.starts, axis=1)
            return np.einsum("pi,ip->i", sums, self.steps.values[self.held])

        carried = self.steps.carry((gradient @ terms)[None], own, self.held)
        return np.add.reduceat(terms * share, self.starts), carried
