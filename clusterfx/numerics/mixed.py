"""Maximum likelihood for the logistic model with a random intercept."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, expit
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.gauss_hermite import Integrals
from clusterfx.numerics.glm import GlmFit, log_likelihood
from clusterfx.numerics.quadrature import NODE_COUNTS, Likelihood

TOLERANCE = 5e-6
"""The search ends when a rule with more nodes moves the linear predictor by less than this."""

_SMALLEST_SIGMA = 1e-3  # that counts as more than 0
_LARGEST_SIGMA = 20.0
_LAST_LEVEL = len(NODE_COUNTS) - 1
_MOST_STEPS = 100
_DIFFERENCE = 1e-5  # the step of a numerical derivative
_HESSIAN_REACH = 1e-3  # how far from where it was taken a numerical Hessian is used

_Evaluate = Callable[[FloatArray, int], Integrals]
"""The integrals at some parameters, by the rule of some level: a place in NODE_COUNTS."""


@dataclass(frozen=True)
class MixedFit:
    """The coefficients and then sigma, and the integrals there.

    `quadrature_error` is how far the latest change of rule moved the maximum.
    """

    parameters: FloatArray
    integrals: Integrals
    converged: bool
    quadrature_error: float


def fit_mixed(
    clusters: Clusters,
    columns: FloatArray,
    response: BoolArray,
    plain: GlmFit,
    *,
    nodes: int | None = None,
    start: FloatArray | None = None,
) -> MixedFit | None:
    """Fit the model, or return None if the `plain` fit, with sigma = 0, is the best.

    `nodes` fixes the quadrature rule; 1 is Laplace's approximation. By default the rule grows
    until the estimates stop changing.
    """
    likelihood = Likelihood(clusters, columns, response)
    if start is None:
        start = _moment_start(clusters, columns, response, plain.coefficients)
    if nodes is None:
        fit = _search(lambda at, level: likelihood.integrate(at, NODE_COUNTS[level]), start)
    else:
        fit = _search(_FixedRule(likelihood, nodes), start)
    plain_log_likelihood = log_likelihood("binomial", columns, response, None, plain.coefficients)
    log_ratio = fit.integrals.log_probability.sum() - plain_log_likelihood
    if fit.parameters[-1] < _SMALLEST_SIGMA or (fit.converged and log_ratio < -1e-6):
        return None
    return fit


def _moment_start(
    clusters: Clusters, columns: FloatArray, response: BoolArray, coefficients: FloatArray
) -> FloatArray:
    """Read sigma off the correlation of the plain fit's residuals within clusters.

    To first order E[r_j r_l] = σ² v_j v_l, for residuals r and variances v = p (1 - p). The bounds
    and the power that correct this for a large sigma are rough: they only start the search.
    """

    def moments(rows: slice) -> FloatArray:
        chance = expit(coefficients @ columns[:, rows])
        residual: FloatArray = response[rows] - chance
        variance = chance * (1 - chance)
        return np.array([residual, variance, residual**2, variance**2])

    sums = clusters.sum_of(moments)
    over_pairs = (sums[:2] ** 2 - sums[2:]) / np.maximum(clusters.sizes - 1, 1)
    residual_products, variance_products = over_pairs.sum(axis=1)
    sigma_squared = max(residual_products / max(variance_products, 1e-300), 0.02)
    correlation = min(sigma_squared * sums[1].sum() / len(response), 0.8)
    sigma = min(np.sqrt(sigma_squared / (1 - correlation) ** 1.85), 4.0)
    return np.append(coefficients / (1 - correlation), sigma)


class _FixedRule:
    """Exact scores for a given rule. Its Hessian is by differences, and so is renewed sparingly."""

    def __init__(self, likelihood: Likelihood, nodes: int) -> None:
        self.likelihood = likelihood
        self.nodes = nodes
        self.hessian = np.zeros(0)
        self.hessian_at: FloatArray | None = None

    def __call__(self, parameters: FloatArray, level: int) -> Integrals:
        integrals = self._integrate(parameters)
        if level == 0:  # far from the maximum, the accurate likelihood's will do
            accurate = self.likelihood.integrate(parameters, NODE_COUNTS[0])
            return replace(integrals, hessian=accurate.hessian)
        if self.hessian_at is None or np.abs(parameters - self.hessian_at).max() > _HESSIAN_REACH:
            self.hessian = self._numerical_hessian(parameters, integrals.scores)
            self.hessian_at = parameters
        return replace(integrals, hessian=self.hessian)

    def _integrate(self, parameters: FloatArray) -> Integrals:
        return self.likelihood.integrate(parameters, self.nodes, moving=True)

    def _numerical_hessian(self, parameters: FloatArray, scores: FloatArray) -> FloatArray:
        steps = _DIFFERENCE * np.eye(len(parameters))
        changes = [self._integrate(parameters + step).scores - scores for step in steps]
        hessian = np.sum(changes, axis=1) / _DIFFERENCE
        return (hessian + hessian.T) / 2


def _search(evaluate: _Evaluate, parameters: FloatArray) -> MixedFit:
    """Newton's method, which moves to a finer rule (a higher level) whenever it gets close."""
    level = _least_level(parameters[-1])
    integrals = evaluate(parameters, level)
    just_refined = False
    quadrature_error = 0.0
    for _ in range(_MOST_STEPS):
        sigma = parameters[-1]
        score = integrals.scores.sum(axis=0)
        step, is_concave = _newton_step(score, integrals.hessian)
        length = float(np.linalg.norm(step))
        if just_refined:
            quadrature_error = length

        if length < TOLERANCE and is_concave and (just_refined or level == _LAST_LEVEL):
            # So short a step needs no new integrals: their gradient gives the change.
            log_probability = integrals.log_probability + integrals.scores @ step
            integrals = replace(integrals, log_probability=log_probability)
            return MixedFit(parameters + step, integrals, True, quadrature_error)
        stuck_at_zero = sigma < 1e-4 and length < 1e-3
        if stuck_at_zero or sigma > _LARGEST_SIGMA:
            break

        is_close = length < 0.02 and score @ step < 0.1 + 1e-3 * len(integrals.scores)
        just_refined = is_close and level < _LAST_LEVEL
        if just_refined:
            level += 1
        if is_close:
            parameters = _moved(parameters, step)
            integrals = evaluate(parameters, level)
            continue

        longest = max(1.0, sigma / 2)
        step *= min(1.0, longest / length)
        higher = _line_search(evaluate, level, parameters, step, integrals.log_probability.sum())
        if higher is not None:
            parameters, integrals = higher
            needed = _least_level(parameters[-1])
        elif level < _LAST_LEVEL:  # the rule is too coarse for its derivatives to point uphill
            needed = max(_least_level(sigma), level + 1)
        else:
            break
        if needed > level:
            level = needed
            integrals = evaluate(parameters, level)
    return MixedFit(parameters, integrals, False, quadrature_error)


def _newton_step(score: FloatArray, hessian: FloatArray) -> tuple[FloatArray, bool]:
    """|H|⁻¹ score, which goes uphill whatever the curvatures' signs; and whether H is concave."""
    curvatures, axes = np.linalg.eigh(-hessian)
    step = axes @ (score @ axes / np.maximum(np.abs(curvatures), 1e-10))
    return step, curvatures[0] > 0


def _least_level(sigma: float) -> int:
    """A coarser rule overstates the likelihood of a large sigma, and leads the search astray."""
    return min(int(np.searchsorted(NODE_COUNTS, 3 * sigma**2)), _LAST_LEVEL - 1)


def _moved(parameters: FloatArray, step: FloatArray) -> FloatArray:
    """The likelihood is even in sigma, so a step past 0 is reflected."""
    return np.append(parameters[:-1] + step[:-1], abs(parameters[-1] + step[-1]))


def _line_search(
    evaluate: _Evaluate, level: int, parameters: FloatArray, step: FloatArray, to_beat: float
) -> tuple[FloatArray, Integrals] | None:
    """The first of the step, a third of it, a ninth and so on that raises the log likelihood."""
    for divisor in 3.0 ** np.arange(9):
        trial = _moved(parameters, step / divisor)
        integrals = evaluate(trial, level)
        if integrals.log_probability.sum() > to_beat + 1e-7:
            return trial, integrals
    return None
