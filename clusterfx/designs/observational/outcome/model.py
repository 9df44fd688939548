"""The outcome model that `reg` and `dr` fit once, to everyone with an outcome."""

from collections.abc import Callable

import numpy as np
from scipy import special

from clusterfx.designs.observational.outcome.linearised import FittedRows, Linearised
from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix
from clusterfx.designs.observational.outcome.surface import Predictor, Surface
from clusterfx.designs.observational.sample import Population, Sample
from clusterfx.designs.observational.variance import Variance
from clusterfx.errors import ClusterfxError, show
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, how_many
from clusterfx.numerics.basis import culprits, note_collinear, orthonormalize
from clusterfx.numerics.glm import fit_glm, log_likelihood, mean_and_slope
from clusterfx.protocol import ModelFit


def choose_family(family: str | None, sample: Sample, name: str) -> str:
    outcome = sample.outcome
    if family is None:
        return "binomial" if ((outcome == 0) | (outcome == 1)).all() else "gaussian"
    wrong = (outcome < 0) | ((outcome > 1) & (family == "binomial"))
    if family != "gaussian" and wrong.any():
        allowed = "between 0 and 1" if family == "binomial" else "that are not negative"
        raise ClusterfxError(
            f"family={family!r} needs outcomes {allowed}, but {name!r} holds "
            f'{show(outcome[wrong.argmax()])}. Use family="gaussian".'
        )
    return family


class OutcomeModel:
    """A GLM m(a, k, x). `columns` and `coefficients` are in its orthonormal basis."""

    def __init__(
        self, sample: Sample, matrix: OutcomeMatrix, family: str, variance: Variance, notes: Notes
    ) -> None:
        self.matrix, self.family = matrix, family
        weights = None if sample.observed.all() else sample.observed.astype(float)
        columns = matrix.observed(sample)
        spread = np.array([np.ptp(column) for column in columns])
        self.basis = orthonormalize(columns, weights)
        if not self.basis.kept.any():
            raise ClusterfxError("Every column of the outcome model is 0. Give it an intercept.")
        note_collinear("the outcome model", matrix.names, self.basis.kept, notes)
        self.columns = self.basis.apply(columns)
        fit = fit_glm(family, self.columns, sample.outcome, weights)
        self.coefficients = fit.coefficients
        self.slope, self.residual = np.empty((2, len(sample.outcome)))
        scores = sample.clusters.sum_of(lambda rows: self._scores(sample, rows))
        if not fit.converged:
            raise ClusterfxError(
                'The outcome model did not converge. Simplify it, or use family="gaussian".'
            )
        if fit.escape is not None:
            cause = culprits(matrix.names, spread, self.basis, fit.escape)
            self._report_separation(cause, sample, notes)
        codes, information = sample.clusters.codes, fit.information
        rows = FittedRows(
            family, self.basis, self.columns, codes, weights, self.slope, self.residual, information
        )
        self.linearised = Linearised(rows, scores.T, variance)
        transform = self.basis.transform[self.basis.kept]
        loadings = transform @ np.linalg.pinv(information, 1e-15, hermitian=True) @ scores
        self.report = ModelFit(
            f"Outcome model: {family}, with cluster-robust errors",
            [name for name, kept in zip(matrix.names, self.basis.kept) if kept],
            transform @ fit.coefficients,
            loadings @ loadings.T,
            self._log_likelihood(sample, weights),
            how_many(sample.observed),
        )

    def surfaces(self, population: Population) -> list[Surface]:
        """The predictions when untreated, and when treated."""
        predictor = Predictor(self.matrix, population, self.family)
        coefficients = self.basis.transform @ self.coefficients
        steps = self.linearised.own_steps(population)
        return [predictor.surface(coefficients, arm, steps) for arm in (0, 1)]

    def gradient_sums(self, summed: Callable[..., FloatArray]) -> FloatArray:
        """The gradient of the fitted values, `summed` over people, with columns last."""
        return np.stack([summed(column, self.slope) for column in self.columns], axis=-1)

    def _scores(self, sample: Sample, rows: slice) -> FloatArray:
        """Those of some rows, whose `slope` and `residual` are filled in on the way."""
        columns = self.columns[:, rows]
        fitted, self.slope[rows] = mean_and_slope(self.family, self.coefficients @ columns)
        self.residual[rows] = (sample.outcome[rows] - fitted) * sample.observed[rows]
        return columns * self.residual[rows]

    def _report_separation(self, cause: str, sample: Sample, notes: Notes) -> None:
        if np.abs(self.residual).max() < 1e-4:
            constant = np.ptp(sample.outcome[sample.observed]) == 0
            cause = "the outcome has one value" if constant else f"{cause} predicts every outcome"
            raise ClusterfxError(
                f"Separation in the outcome model: {cause}. Change the model, or use "
                'family="gaussian" or estimator="ipw".'
            )
        notes.add(
            Kind.SUPPORT,
            f"Separation in the outcome model: {cause} predicts some outcomes perfectly. Those "
            "predictions are at their limit and count as certain, so intervals may be too narrow.",
            urgent=True,
        )

    def _log_likelihood(self, sample: Sample, weights: FloatArray | None) -> float:
        if self.family == "gaussian":
            count = how_many(sample.observed)
            variance = max(float(self.residual @ self.residual) / count, 1e-300)
            return float(-count / 2 * (np.log(2 * np.pi * variance) + 1))
        llf = log_likelihood(self.family, self.columns, sample.outcome, weights, self.coefficients)
        if self.family == "poisson":
            llf -= special.gammaln(sample.outcome[sample.observed] + 1).sum()
        return float(llf)
