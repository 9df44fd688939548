"""`dr_wls`: the mean prediction of a model that is fitted with the weights."""

import numpy as np

from clusterfx.designs.observational.estimators.base import OutcomeUse, Tags
from clusterfx.designs.observational.estimators.refitted import Refit, Refitted, Responders
from clusterfx.designs.observational.outcome.linearised import FittedRows, Linearised
from clusterfx.designs.observational.variance import Steps
from clusterfx.designs.observational.weights import relative_weights
from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import FloatArray
from clusterfx.numerics.basis import Basis, orthonormalize
from clusterfx.numerics.glm import GlmFit, fit_glm, mean_and_slope


class WeightedRegression(Refitted):
    """μ(a, α) = mean_i R_i, for the m that solves Σ_i mean_j w_ij(a, α) x_ij (y_ij - m_ij) = 0.

    After Liu and others, who sum over j. Only the mean is doubly robust when sizes differ.
    """

    tags = Tags(
        description="doubly robust (weighted regression)",
        outcome_model=OutcomeUse.REFITTED,
        only_predicts=True,
    )

    def refit(
        self, people: Responders, alpha: float, logs: FloatArray, law: FloatArray, notes: Notes
    ) -> Refit | None:
        weights = relative_weights(logs, people.has_any)[people.codes] * people.share
        if self.weights.factor is not None:
            weights *= self.weights.factor[people.rows]
        if not weights.any():
            return None
        regressed = self._regress(people, weights, self.population.about([alpha]), notes)
        if regressed is None:
            return None
        model, coefficients = regressed
        steps = model.own_steps(self.population)
        (surface,) = self.predictor.surfaces(coefficients, [people.treatment], steps)
        terms, gradient = model.predicted(self.population, surface, law, notes)
        return Refit(terms, model.one_cluster(gradient))

    def _regress(
        self, people: Responders, weights: FloatArray, about: About, notes: Notes
    ) -> tuple[Linearised, FloatArray] | None:
        """The fit, and its coefficients on the outcome matrix's columns."""
        family = self.predictor.family
        basis = orthonormalize(people.columns, weights)
        columns = basis.transform.T @ people.columns
        columns[:, weights == 0] = 0.0
        fit = self._fit(people, basis, columns, weights)
        if not _is_regular(fit):
            _note_irregular(about, notes)
        if not fit.converged:
            return None
        # At the very solution, so that the error doesn't depend on where the search began.
        fitted, slope = mean_and_slope(family, fit.coefficients @ columns)
        residual = people.outcome - fitted
        information = (columns * (weights * slope)) @ columns.T
        basis = basis.within(people.basis)
        rows = FittedRows(
            family, basis, columns, people.clusters, weights, slope, residual, information
        )
        scores = self._scores(people, columns * (weights * residual))
        return Linearised(rows, scores, self.variance), basis.transform @ fit.coefficients

    def _fit(
        self, people: Responders, basis: Basis, columns: FloatArray, weights: FloatArray
    ) -> GlmFit:
        """From the previous coverage's fit, if that leads to a true maximum, which is unique."""
        family = self.predictor.family
        fit = None
        if people.latest is not None and basis.kept.all():
            start = np.linalg.inv(basis.transform) @ people.latest
            fit = fit_glm(family, columns, people.outcome, weights, start)
        if fit is None or not _is_regular(fit):
            fit = fit_glm(family, columns, people.outcome, weights)
        people.latest = None
        if _is_regular(fit) and family != "gaussian":
            people.latest = basis.transform @ fit.coefficients
        return fit

    def _scores(self, people: Responders, by_person: FloatArray) -> FloatArray:
        """Each cluster's, with what the propensity's steps do to them: (clusters, columns)."""
        population = self.population
        sums = people.sum(by_person)
        scores = population.scatter(sums) + self.through_weights(sums)
        if self.weights.person_gradient is None:
            return scores.T
        gradient = self.weights.person_gradient[:, people.rows]
        with_sigma = self.weights.propensity.steps
        steps = Steps(with_sigma.values[:, : len(gradient)], with_sigma.leave_out)

        def own_part() -> FloatArray:
            along_own_step = np.einsum("pj,jp->j", gradient, steps.values[people.clusters])
            return people.sum(by_person * along_own_step)

        scores += steps.propagate(by_person @ gradient.T, own_part, population.present)
        return scores.T


def _is_regular(fit: GlmFit) -> bool:
    return fit.converged and fit.escape is None


def _note_irregular(about: About, notes: Notes) -> None:
    notes.add(
        Kind.SUPPORT,
        "A weighted outcome model met separation or did not converge, as few people carry "
        'its weight. Treat its estimate with suspicion, or use estimator="dr".',
        urgent=True,
        about=about,
        remedy={"estimator": "dr"},
    )
