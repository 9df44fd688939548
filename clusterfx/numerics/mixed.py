"""Maximum likelihood for the logistic model with a random intercept."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, expit
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.glm import GlmFit, log_likelihood
from clusterfx.numerics.quadrature import NODE_COUNTS, Integrals, Likelihood

TOLERANCE = 5e-6
"""The search ends when a rule with more nodes moves the linear predictor by less than this."""

_LARGEST_SIGMA = 20.0
_LAST_LEVEL = len(NODE_COUNTS) - 1
_MOST_STEPS = 100


@dataclass(frozen=True)
class MixedFit:
    """The coefficients and then sigma, the integrals there, and a bound on the rule's error."""

    parameters: FloatArray
    integrals: Integrals
    converged: bool
    doubt: float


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
    height = log_likelihood("binomial", columns, response, None, plain.coefficients)
    gain = fit.integrals.log_probability.sum() - height
    if fit.parameters[-1] < 1e-3 or (fit.converged and gain < -1e-6):
        return None
    return fit


def _moment_start(
    clusters: Clusters, columns: FloatArray, response: BoolArray, coefficients: FloatArray
) -> FloatArray:
    """Read sigma off the correlation of the plain fit's residuals within clusters."""

    def powers(rows: slice) -> FloatArray:
        chance = expit(coefficients @ columns[:, rows])
        residual: FloatArray = response[rows] - chance
        variance = chance * (1 - chance)
        return np.array([residual, variance, residual**2, variance**2])

    sums = clusters.sum_of(powers)
    residuals, variances = ((sums[:2] ** 2 - sums[2:]) / np.maximum(clusters.sizes - 1, 1)).sum(1)
    linear = max(residuals / max(variances, 1e-300), 0.02)
    correlation = min(linear * sums[1].sum() / len(response), 0.8)
    sigma = min(np.sqrt(linear / (1 - correlation) ** 1.85), 4.0)
    return np.append(coefficients / (1 - correlation), sigma)


class _FixedRule:
    """Exact scores for a given rule. Its Hessian is by differences, and so is renewed sparingly."""

    def __init__(self, likelihood: Likelihood, nodes: int) -> None:
        self.likelihood, self.nodes = likelihood, nodes
        self.anchor: FloatArray | None = None
        self.hessian = np.zeros(0)

    def __call__(self, at: FloatArray, level: int) -> Integrals:
        result = self._integrate(at)
        if level == 0:  # far from the maximum, the accurate likelihood's will do
            return replace(result, hessian=self.likelihood.integrate(at, NODE_COUNTS[0]).hessian)
        if self.anchor is None or np.abs(at - self.anchor).max() > 1e-3:
            changes = [
                self._integrate(at + h).scores - result.scores for h in 1e-5 * np.eye(len(at))
            ]
            hessian = np.sum(changes, axis=1) / 1e-5
            self.anchor, self.hessian = at, (hessian + hessian.T) / 2
        return replace(result, hessian=self.hessian)

    def _integrate(self, at: FloatArray) -> Integrals:
        return self.likelihood.integrate(at, self.nodes, moving=True)


def _search(evaluate: Callable[[FloatArray, int], Integrals], at: FloatArray) -> MixedFit:
    """Newton's method, which moves to a finer rule (a higher level) whenever it gets close."""
    level, refined, doubt = _least_level(at[-1]), False, 0.0
    here = evaluate(at, level)
    for _ in range(_MOST_STEPS):
        curvatures, axes = np.linalg.eigh(-here.hessian)
        score = here.scores.sum(axis=0)
        step = axes @ (score @ axes / np.maximum(np.abs(curvatures), 1e-10))
        length = float(np.linalg.norm(step))
        doubt = length if refined else doubt  # how far the latest change of rule moved the maximum
        if length < TOLERANCE and (refined or level == _LAST_LEVEL) and curvatures[0] > 0:
            log_probability = here.log_probability + here.scores @ step
            return MixedFit(at + step, replace(here, log_probability=log_probability), True, doubt)
        if at[-1] > _LARGEST_SIGMA or (at[-1] < 1e-4 and length < 1e-3):
            break
        near = length < 0.02 and score @ step < 0.1 + 1e-3 * len(here.scores)
        refined = near and level < _LAST_LEVEL
        if near:
            at, level = _moved(at, step), level + refined
            here = evaluate(at, level)
            continue
        step *= min(1.0, max(1.0, at[-1] / 2) / length)
        climbed = _climb(evaluate, level, at, step, here.log_probability.sum())
        # If no step climbs, the rule is too coarse for its derivatives to point uphill.
        at, here = climbed or (at, here)
        needed = max(_least_level(at[-1]), min(level + (climbed is None), _LAST_LEVEL))
        if needed > level:
            level, here = needed, evaluate(at, needed)
        elif climbed is None:
            break
    return MixedFit(at, here, False, doubt)


def _least_level(sigma: float) -> int:
    """A coarser rule overstates the likelihood of a large sigma, and leads the search astray."""
    return min(int(np.searchsorted(NODE_COUNTS, 3 * sigma**2)), _LAST_LEVEL - 1)


def _moved(at: FloatArray, step: FloatArray) -> FloatArray:
    return np.append(at[:-1] + step[:-1], abs(at[-1] + step[-1]))


def _climb(
    evaluate: Callable[[FloatArray, int], Integrals],
    level: int,
    at: FloatArray,
    step: FloatArray,
    height: float,
) -> tuple[FloatArray, Integrals] | None:
    for shrink in 3.0 ** np.arange(9):
        there = evaluate(_moved(at, step / shrink), level)
        if there.log_probability.sum() > height + 1e-7:
            return _moved(at, step / shrink), there
    return None
