"""Group weights at each allocation, and their derivatives.

A group of n with s treated, whose treatments have probability f, has at allocation α the weight

    α^s (1 - α)^(n - s) / f.

For the mean of the untreated or of the treated, one such person is left out of the numerator.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clusterfx.inferference.groups import Groups
from clusterfx.inferference.integrands import Integrand, UserIntegrand
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.numerics.counts import log_bernoulli

MARGINAL = 2
"""The place of everyone's mean, after those of treatments 0 and 1."""

_EDGE = 1e-10
_LARGEST_LOG_WEIGHT = 300  # so that a weight's square is finite


@dataclass(frozen=True)
class GroupWeights:
    """For the means of the untreated, the treated and everyone."""

    values: FloatArray  # (means, allocations, groups)
    log_gradient: FloatArray  # (allocations, groups, parameters): all three means share it

    def derivatives(self) -> FloatArray:
        """Of the marginal weights, shaped (groups, parameters, allocations) as in R."""
        return (self.values[MARGINAL, ..., None] * self.log_gradient).transpose(1, 2, 0)


def compute_weights(
    integrand: Integrand,
    groups: Groups,
    treated: BoolArray,
    parameters: FloatArray,
    allocations: Sequence[float],
    integrate_allocation: bool,
) -> GroupWeights:
    alphas = np.array(allocations, dtype=float)
    zeros, ones = groups.sum(np.array([~treated, treated]))

    # An integrand that divides by the allocation's probability is asked just inside 0 and 1.
    divides = integrate_allocation and isinstance(integrand, UserIntegrand)
    asked = np.clip(alphas, _EDGE, 1 - _EDGE) if divides else alphas
    if isinstance(integrand, UserIntegrand) and "allocation" in integrand.names:
        integrals = [integrand.integrate(groups, treated, parameters, alpha) for alpha in asked]
    else:
        integrals = [integrand.integrate(groups, treated, parameters)] * len(alphas)
    log_f = np.array([integral.values for integral in integrals])  # (allocations, groups)
    scores = np.array([integral.gradient for integral in integrals])
    if divides:
        log_f = log_f + log_bernoulli(asked, ones, zeros)

    def weights(ones: FloatArray, zeros: FloatArray) -> FloatArray:
        log_weights = np.minimum(log_bernoulli(alphas, ones, zeros) - log_f, _LARGEST_LOG_WEIGHT)
        possible = (ones >= 0) & (zeros >= 0)  # not if there was nobody to leave out
        return np.exp(log_weights) * possible

    values = np.array([weights(ones, zeros - 1), weights(ones - 1, zeros), weights(ones, zeros)])
    return GroupWeights(values, -scores)
