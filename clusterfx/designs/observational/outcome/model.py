"""The outcome model that is fitted once, to everyone with an outcome."""

from collections.abc import Callable

import numpy as np
from scipy import special

from clusterfx.designs.observational.outcome.linearised import FittedRows, Linearised
from clusterfx.designs.observational.outcome.matrix import OutcomeMatrix
from clusterfx.designs.observational.outcome.surface import Predictor, Surface
from clusterfx.designs.observational.sample import Population, Sample
from clusterfx.designs.observational.variance import StackVariance
from clusterfx.errors import ClusterfxError, show
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, how_many
from clusterfx.numerics.basis import culprits, note_collinear, orthonormalize
from clusterfx.numerics.glm import fit_glm, log_likelihood, mean_and_slope
from clusterfx.protocol import TREATED, UNTREATED, ModelFit


def choose_family(family: str | None, outcome: FloatArray, name: str) -> str:
    if family is None:
        return "binomial" if ((outcome == 0) | (outcome == 1)).all() else "gaussian"
    if family == "gaussian":
        return family
    wrong = outcome < 0
    allowed = "that are not negative"
    if family == "binomial":
        wrong |= outcome > 1
        allowed = "between 0 and 1"
    if wrong.any():
        raise ClusterfxError(
            f"family={family!r} needs outcomes {allowed}, but {name!r} holds "
            f'{show(outcome[wrong.argmax()])}. Use family="gaussian".'
        )
    return family


class OutcomeModel:
    """A GLM m(a, k, x). `columns` and `coefficients` are in its orthonormal basis."""

    def __init__(
        self,
        sample: Sample,
        outcome: FloatArray,
        matrix: OutcomeMatrix,
        family: str,
        variance: StackVariance,
        notes: Notes,
    ) -> None:
        self.matrix = matrix
        self.family = family
        self._outcome = outcome
        self._observed = sample.observed
        self._weights = None if sample.observed.all() else sample.observed.astype(float)
        columns = matrix.observed(sample)
        spread = np.array([np.ptp(column) for column in columns])
        self.basis = orthonormalize(columns, self._weights)
        if not self.basis.kept.any():
            raise ClusterfxError("Every column of the outcome model is 0. Give it an intercept.")
        note_collinear("the outcome model", matrix.names, self.basis.kept, notes)
        self.columns = self.basis.apply(columns)

        fit = fit_glm(family, self.columns, outcome, self._weights)
        self.coefficients = fit.coefficients
        self.slope, self.residual = np.empty((2, len(outcome)))
        scores = sample.clusters.sum_of(self._scores)
        if not fit.converged:
            raise ClusterfxError(
                'The outcome model did not converge. Simplify it, or use family="gaussian".'
            )
        if fit.escape is not None:
            cause = culprits(matrix.names, spread, self.basis, fit.escape)
            _refuse_complete_separation(cause, outcome, sample.observed, self.residual)
            _note_separation(cause, notes)
        rows = FittedRows(
            family=family,
            basis=self.basis,
            columns=self.columns,
            clusters=sample.clusters.codes,
            weights=self._weights,
            slope=self.slope,
            residual=self.residual,
            information=fit.information,
        )
        self.linearised = Linearised(rows, scores.T, variance)
        self.report = self._report(scores, fit.information)

    def surfaces(self, population: Population) -> list[Surface]:
        """The predictions when untreated, and when treated."""
        predictor = Predictor(self.matrix, population, self.family)
        coefficients = self.basis.transform @ self.coefficients
        steps = self.linearised.own_steps(population)
        return predictor.surfaces(coefficients, [UNTREATED, TREATED], steps)

    def gradient_sums(self, summed: Callable[[FloatArray, FloatArray], FloatArray]) -> FloatArray:
        """The gradient of the fitted values, with columns last. `summed` adds up a product."""
        return np.stack([summed(column, self.slope) for column in self.columns], axis=-1)

    def _scores(self, rows: slice) -> FloatArray:
        """Those of some rows, whose `slope` and `residual` are filled in on the way."""
        columns = self.columns[:, rows]
        fitted, self.slope[rows] = mean_and_slope(self.family, self.coefficients @ columns)
        self.residual[rows] = (self._outcome[rows] - fitted) * self._observed[rows]
        return columns * self.residual[rows]

    def _report(self, scores: FloatArray, information: FloatArray) -> ModelFit:
        transform = self.basis.transform[self.basis.kept]
        influence = transform @ np.linalg.pinv(information, 1e-15, hermitian=True) @ scores
        return ModelFit(
            title=f"Outcome model: {self.family}, with cluster-robust errors",
            names=[name for name, kept in zip(self.matrix.names, self.basis.kept) if kept],
            params=transform @ self.coefficients,
            covariance=influence @ influence.T,
            llf=self._log_likelihood(),
            nobs=how_many(self._observed),
        )

    def _log_likelihood(self) -> float:
        if self.family == "gaussian":
            count = how_many(self._observed)
            variance = max(float(self.residual @ self.residual) / count, 1e-300)
            return float(-count / 2 * (np.log(2 * np.pi * variance) + 1))
        outcome = self._outcome
        llf = log_likelihood(self.family, self.columns, outcome, self._weights, self.coefficients)
        if self.family == "poisson":
            llf -= special.gammaln(outcome[self._observed] + 1).sum()
        return float(llf)


def _refuse_complete_separation(
    cause: str, outcome: FloatArray, observed: BoolArray, residual: FloatArray
) -> None:
    if np.abs(residual).max() < 1e-4:
        constant = np.ptp(outcome[observed]) == 0
        cause = "the outcome has one value" if constant else f"{cause} predicts every outcome"
        raise ClusterfxError(
            f"Separation in the outcome model: {cause}. Change the model, or use "
            'family="gaussian" or estimator="ipw".'
        )


def _note_separation(cause: str, notes: Notes) -> None:
    notes.add(
        Kind.INTERVAL,
        f"Separation in the outcome model: {cause} predicts some outcomes perfectly. Those "
        "predictions are at their limit and count as certain, so intervals may be too narrow.",
        urgent=True,
    )
