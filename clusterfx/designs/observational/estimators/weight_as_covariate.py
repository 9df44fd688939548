"""`dr_picov`: the mean prediction of a linear model that has the weight as one more column."""

import numpy as np

from clusterfx.designs.observational.estimators.base import Ingredients, OutcomeUse, Tags
from clusterfx.designs.observational.estimators.refitted import Refit, Refitted, Responders
from clusterfx.designs.observational.outcome.linearised import FittedRows, Linearised
from clusterfx.designs.observational.propensity import Propensity
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import ClusterTerms
from clusterfx.designs.observational.weights import exp_weights
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, offsets, spans
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.counts import log_bernoulli, vector_constants
from clusterfx.numerics.symmetric import symmetric_sums
from clusterfx.protocol import TREATED, UNTREATED

_MOST_EXTRAPOLATION = 2.5  # H over its sample analogue


class WeightAsCovariate(Refitted):
    """μ(a, α) = mean_i (R_i + c H_i), after Liu and others.

    y is regressed on x and w, whose slope is c, among those with treatment a and with weights
    1/n_i. H_i is the weight to be expected under the policy.
    """

    tags = Tags(
        description="doubly robust (the weight as a covariate)",
        outcome_model=OutcomeUse.REFITTED,
        only_predicts=True,
        quadratic=True,
        refuses={
            "weighting": "whose covariate is the vector weight",
            "family": "which is linear whatever the outcome",
            "participation": "whose exact sums need a logistic model of the treatment itself",
        },
    )

    def __init__(self, population: Population, ingredients: Ingredients) -> None:
        super().__init__(population, ingredients)
        self.expected = ExpectedWeights(population, self.weights.propensity)

    def refit(
        self, people: Responders, alpha: float, logs: FloatArray, law: FloatArray, notes: Notes
    ) -> Refit | None:
        population = self.population
        weight = exp_weights(logs) * people.has_any
        if weight.max() < 1e-100:
            return None
        model, coefficients = self._regress(people, weight)
        steps = model.own_steps(population)
        (surface,) = self.predictor.surfaces(
            coefficients[:-1], [people.treatment], None if steps is None else steps[:-1]
        )
        expected = self.expected.at(alpha, people.treatment)
        if model.basis.kept[-1]:
            self._note_extrapolation(expected, weight, people.treatment, alpha, notes)
        predicted, gradient = model.predicted(population, surface, law, notes, expected.values)
        c = coefficients[-1]
        terms = predicted + ClusterTerms(c * expected.values, c * expected.nuisance)
        return Refit(terms, model.one_cluster(gradient))

    def _regress(self, people: Responders, weight: FloatArray) -> tuple[Linearised, FloatArray]:
        """The fit and its coefficients, given each present cluster's weight."""
        basis, columns = people.basis.extend(people.orthonormal, weight[people.codes], people.share)
        weighted_columns = columns * people.share
        total = people.share.sum()
        in_basis = weighted_columns @ people.outcome / total
        coefficients = basis.transform @ in_basis
        residual = people.outcome - in_basis @ columns
        # The weight is in the score Σ z (y - z'β) twice: as the last of z, and in the residual.
        as_column = basis.transform[-1, :, None] * people.sum((people.share * residual)[None])
        in_residual = -coefficients[-1] * people.sum(weighted_columns)
        scores = self.population.scatter(people.sum(weighted_columns * residual))
        scores = scores + self.through_weights(weight * (as_column + in_residual))
        rows = FittedRows(
            family="gaussian",
            basis=basis,
            columns=columns,
            clusters=people.clusters,
            weights=people.share,
            slope=np.ones(len(residual)),
            residual=residual,
            information=total * np.eye(len(columns)),
        )
        return Linearised(rows, scores.T, self.variance), coefficients

    def _note_extrapolation(
        self, expected: ClusterTerms, weight: FloatArray, arm: int, alpha: float, notes: Notes
    ) -> None:
        population = self.population
        analogue = weight**2 * population.answered[arm] / population.divisor
        if expected.values.mean() > _MOST_EXTRAPOLATION * analogue.mean():
            notes.add(
                Kind.SUPPORT,
                "dr_picov extrapolates: the weight expected under the policy dwarfs the weights "
                'that were seen, so the estimate may be wild. Use estimator="dr", or an alpha '
                "nearer to the observed coverage.",
                urgent=True,
                about=population.about([alpha]),
                remedy={"estimator": "dr"},
            )


class ExpectedWeights:
    """H_i(a, α) = Σ_s share_s(a) [α^(s - a) (1 - α)^(n - 1 - s + a)]² e_s(exp(-η)) / I_i(s).

    This sums over all treatment vectors. One with s treated has probability exp(Σ a_j η_j) I(s),
    e_s is the elementary symmetric polynomial, and share_s(a) is the members' share with treatment
    a when those vectors are weighted by exp(-Σ a_j η_j). An entry is a cluster and an s.
    """

    def __init__(self, population: Population, propensity: Propensity) -> None:
        everyone = population.sample.clusters
        self._present = np.arange(len(everyone))[population.present]
        self._steps = propensity.steps
        rows = everyone.rows(self._present)
        clusters = Clusters(everyone.sizes[self._present])
        entries = clusters.sizes + 1
        self._starts = offsets(entries)[:-1]
        self._treated = spans(np.zeros_like(entries), entries).astype(float)
        self._untreated = np.repeat(clusters.sizes, entries) - self._treated

        columns = propensity.data.columns[:, rows]
        predictor = propensity.predictor()[rows]
        member = None if isinstance(population.rows, slice) else np.isin(rows, population.rows)
        sums = symmetric_sums(clusters, -predictor, columns, member)
        log_i, log_i_gradient = vector_constants(clusters, columns, predictor, propensity.sigma)
        self._log_ratio = sums.log_total - log_i

        members = np.repeat(population.members, entries)
        treated_share = (self._treated if member is None else sums.mean[:, -1]) / members
        self._share = np.array([1 - treated_share, treated_share])  # (2, entries)
        # With T = Σ a_j x_j, ∂ exp(-Σ a_j η_j) = -T exp(-Σ a_j η_j): the gradient needs E[share T].
        parameters = propensity.gradient.shape[1]
        self._gradient = np.empty((2, parameters, len(members)))
        np.multiply(self._share[:, None], -log_i_gradient.T[:parameters], out=self._gradient)
        for j in range(len(columns)):
            mean_t = sums.mean[:, j]
            with_share = treated_share * mean_t if member is None else sums.product[:, j] / members
            self._gradient[TREATED, j] -= with_share
            self._gradient[UNTREATED, j] -= mean_t - with_share
        cluster_weight = np.repeat(population.weights, entries)
        self._share *= cluster_weight
        self._gradient *= cluster_weight

    def at(self, alpha: float, arm: int) -> ClusterTerms:
        """Each present cluster's H, at one coverage."""
        treated_others = self._treated - arm
        untreated_others = self._untreated - (1 - arm)
        log_chance = log_bernoulli(np.array([alpha]), treated_others, untreated_others)[0]
        possible = (treated_others >= 0) & (untreated_others >= 0)
        by_entry = exp_weights(2 * log_chance + self._log_ratio) * possible
        gradient = self._gradient[arm]

        def own_part() -> FloatArray:
            by_cluster = np.add.reduceat(by_entry * gradient, self._starts, axis=1)
            return np.einsum("pi,ip->i", by_cluster, self._steps.values[self._present])

        values = np.add.reduceat(by_entry * self._share[arm], self._starts)
        nuisance = self._steps.propagate((gradient @ by_entry)[None], own_part, self._present)
        return ClusterTerms(values[None], nuisance)
