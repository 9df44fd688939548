"""Group weights at each allocation, and their derivatives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clusterfx.inferference.integrands import Groups, Integrand
from clusterfx.inputs.data.labels import Labels
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.numerics.clusters import sort_by_size
from clusterfx.numerics.counts import log_bernoulli

_EDGE = 1e-10


@dataclass(frozen=True)
class Weights:
    """`values` (slots, allocations, groups) are for the untreated, the treated and the group.

    `gradient` (allocations, groups, parameters) is that of their logs.
    """

    values: FloatArray
    gradient: FloatArray

    def derivatives(self) -> FloatArray:
        """Of the groups' weights, shaped (groups, parameters, allocations) as in R."""
        return (self.values[2, ..., None] * self.gradient).transpose(1, 2, 0)


def arrange(labels: Labels, columns: FloatArray) -> tuple[Groups, IntArray]:
    """The groups, and the order of the rows in them."""
    clusters, order, ranked = sort_by_size(labels.codes, len(labels))
    return Groups(clusters, columns[:, order], labels.levels, np.argsort(ranked)), order


def compute_weights(
    integrand: Integrand,
    groups: Groups,
    treated: BoolArray,
    parameters: FloatArray,
    allocations: Any,
    integrate_allocation: bool,
) -> Weights:
    alphas = np.array(allocations, dtype=float)
    counts = groups.clusters.sum(np.array([~treated, treated]))[:, groups.back]
    # An integrand that divides by the allocation's probability is asked just inside 0 and 1.
    holds = integrate_allocation and integrand.function is not None
    asked = np.clip(alphas, _EDGE, 1 - _EDGE) if holds else alphas
    if integrand.holds_allocation:
        found = [integrand.integrate(groups, treated, parameters, alpha) for alpha in asked]
    else:
        found = [integrand.integrate(groups, treated, parameters)] * len(alphas)
    logs, gradient = (np.array(part) for part in zip(*found))
    if holds:
        logs = logs + log_bernoulli(asked, counts[1], counts[0])
    values = []
    for own in ([1, 0], [0, 1], [0, 0]):
        zeros, ones = others = counts - np.array(own)[:, None]
        possible = (others >= 0).all(axis=0)
        values.append(np.exp(np.minimum(log_bernoulli(alphas, ones, zeros) - logs, 300)) * possible)
    return Weights(np.array(values), -gradient)
