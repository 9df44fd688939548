"""`dr_wls`: the mean prediction of a model that is fitted with the weights."""

import numpy as np

from clusterfx.designs.observational.estimators.refitted import Refit, Refitted, Responders
from clusterfx.designs.observational.outcome.linearised import FittedRows, Linearised
from clusterfx.designs.observational.variance import Steps
from clusterfx.designs.observational.weights import relative_weights
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray
from clusterfx.numerics.basis import Basis, orthonormalize
from clusterfx.numerics.glm import GlmFit, fit_glm, mean_and_slope


class WeightedRegression(Refitted):
    """μ(a, α) = mean_i R_i, for the m that solves Σ_i mean_j w_ij(a, α) x_ij (y_ij - m_ij) = 0.

    After Liu and others, who sum over j. Only the mean is doubly robust when sizes differ.
    """

    def refit(
        self, people: Responders, alpha: float, logs: FloatArray, law: FloatArray, notes: Notes
    ) -> Refit | None:
        if (found := self._regress(people, logs, notes)) is None:
            return None
        (model, coefficients), population = found, self.population
        surface = self.predictor.surface(
            coefficients, people.treatment, model.own_steps(population)
        )
        terms, gradient = model.predicted(population, surface, law, notes)
        return terms, model.one_cluster(gradient)

    def _regress(
        self, people: Responders, logs: FloatArray, notes: Notes
    ) -> tuple[Linearised, FloatArray] | None:
        family = self.parts.family
        weights = relative_weights(logs, people.present)[people.codes] * people.share
        if self.weights.factor is not None:
            weights *= self.weights.factor[people.rows]
        if not weights.any():
            return None
        basis = orthonormalize(people.columns, weights)
        columns = basis.transform.T @ people.columns
        columns[:, weights == 0] = 0.0
        fit = self._fit(people, basis, columns, weights)
        basis = basis.within(people.basis)
        if not fit.converged or fit.escape is not None:
            notes.add(
                Kind.SUPPORT,
                "A weighted outcome model met separation or did not converge, as few people carry "
                'its weight. Treat its estimate with suspicion, or use estimator="dr".',
                urgent=True,
            )
        if not fit.converged:
            return None
        fitted, slope = mean_and_slope(family, fit.coefficients @ columns)
        # At the very solution, so that the error doesn't depend on where the search began.
        residual, information = people.outcome - fitted, (columns * (weights * slope)) @ columns.T
        rows = FittedRows(
            family, basis, columns, people.clusters, weights, slope, residual, information
        )
        model = Linearised(
            rows, self._scores(people, columns * (weights * residual)), self.variance
        )
        return model, basis.transform @ fit.coefficients

    def _fit(
        self, people: Responders, basis: Basis, columns: FloatArray, weights: FloatArray
    ) -> GlmFit:
        """From the previous coverage's fit, if that leads to a true maximum, which is unique."""
        arguments, fit = (self.parts.family, columns, people.outcome, weights), None
        if people.latest is not None and basis.kept.all():
            fit = fit_glm(*arguments, np.linalg.inv(basis.transform) @ people.latest)
        if fit is None or not fit.converged or fit.escape is not None:
            fit = fit_glm(*arguments)
        regular = fit.converged and fit.escape is None and self.parts.family != "gaussian"
        people.latest = basis.transform @ fit.coefficients if regular else None
        return fit

    def _scores(self, people: Responders, by_person: FloatArray) -> FloatArray:
        """Each cluster's, with what the propensity carries into them: (clusters, columns)."""
        population, sums = self.population, people.sum(by_person)
        scores = population.scatter(sums) + self.through_weights(sums)
        if self.weights.surplus is not None:
            surplus, whole = self.weights.surplus[:, people.rows], self.weights.propensity.steps
            steps = Steps(whole.values[:, : len(surplus)], whole.leave_out)

            def own() -> FloatArray:
                along = np.einsum("pj,jp->j", surplus, steps.values[people.clusters])
                return people.sum(by_person * along)

            scores += steps.carry(by_person @ surplus.T, own, population.held)
        return scores.T
