"""Maximum likelihood for the logistic model with a random intercept."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, expit
from clusterfx.numerics.clusters import Clusters
from clusterfx.numerics.glm import GlmFit
from clusterfx.numerics.quadrature import NODE_COUNTS, Integrals, Likelihood

TOLERANCE = 5e-6
"""The search ends when a rule with more nodes moves the linear predictor by less than this."""

_LARGEST_SIGMA = 30.0
_MOST_STEPS = 100


@dataclass(frozen=True)
class MixedFit:
    """The coefficients and then sigma, and the integrals there."""

    parameters: FloatArray
    integrals: Integrals
    converged: bool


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
    gain = fit.integrals.log_probability.sum() - plain.llf
    if fit.parameters[-1] < 1e-3 or (fit.converged and gain < -1e-6):
        return None
    return fit


def _moment_start(
    clusters: Clusters, columns: FloatArray, response: BoolArray, coefficients: FloatArray
) -> FloatArray:
    """Read sigma off the correlation of the plain fit's residuals within clusters."""
    chance = expit(coefficients @ columns)
    residual, variance = response - chance, chance * (1 - chance)
    pairs = np.maximum(clusters.sizes - 1, 1)

    def across_pairs(values: FloatArray) -> float:
        return float(((clusters.sum(values) ** 2 - clusters.sum(values**2)) / pairs).sum())

    linear = max(across_pairs(residual) / max(across_pairs(variance), 1e-300), 0.02)
    correlation = min(linear * float(variance.mean()), 0.8)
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
    level, refined, last = 0, False, len(NODE_COUNTS) - 1
    here = evaluate(at, level)
    for _ in range(_MOST_STEPS):
        curvatures, axes = np.linalg.eigh(-here.hessian)
        step = axes @ (here.scores.sum(axis=0) @ axes / np.maximum(np.abs(curvatures), 1e-10))
        length = float(np.linalg.norm(step))
        if length < TOLERANCE and refined and curvatures[0] > 0:
            log_probability = here.log_probability + here.scores @ step
            return MixedFit(at + step, replace(here, log_probability=log_probability), True)
        if at[-1] > _LARGEST_SIGMA or (at[-1] < 1e-4 and length < 1e-3):
            break
        step *= min(1.0, max(1.0, at[-1] / 2) / max(length, 1e-300))
        refined = length < 0.02 and level < last
        for attempt in range(5):
            moved = at + step / 2**attempt
            moved[-1] = abs(moved[-1])
            there = evaluate(moved, level + refined)
            if length < 0.02 or there.log_probability.sum() >= here.log_probability.sum():
                break
        else:  # the rule is too coarse for its derivatives to point uphill
            level = min(level + 1, last)
            here = evaluate(at, level)
            continue
        at, here, level = moved, there, level + refined
        refined |= level == last and length < 1e-3
    return MixedFit(at, here, False)
