"""Effects corrected for a hidden tie between a cluster's keenness and its outcomes.

Suppose that one standard deviation of keenness u adds γ to the outcome. Let û be its mean given
the cluster's treatments and covariates. The corrected effect is that on the outcome y - γû:

    effect(y) - γ · effect(û)
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clusterfx.inference.contrasts import MeanPairs
from clusterfx.inference.delta import DeltaMethod
from clusterfx.inference.intervals import critical_value
from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import Estimates, JointEstimates


def corrected_means(joint: JointEstimates, tie: float) -> Estimates:
    """`joint` is of the outcome and of û."""
    outcome, keenness = joint.outcomes
    identity = sparse.eye_array(outcome.values.size, format="csr")
    uncertainty = DeltaMethod(joint, [identity, -tie * identity])
    return replace(outcome, values=outcome.values - tie * keenness.values, uncertainty=uncertainty)


class Ties(NamedTuple):
    """For each effect."""

    estimate: FloatArray
    bias_per_unit: FloatArray
    to_zero: FloatArray
    to_insignificance: FloatArray


def ties_that_explain(joint: JointEstimates, pairs: MeanPairs, level: float) -> Ties:
    """The γ at which each effect is 0, and the γ nearest 0 at which its interval holds 0.

    The latter solves (effect(y) - γ effect(û))² = t² Var effect(y - γû), or a γ² - 2bγ + c = 0. It
    is 0 if c ≤ 0, as the interval then holds 0 already.
    """
    contrasts = pairs.contrasts()
    estimates, covariance = joint.effects(contrasts)
    estimate, bias = estimates.T
    t = critical_value(level, joint.outcomes[0].uncertainty.df(contrasts))
    a = bias**2 - t**2 * covariance[:, 1, 1]
    b = estimate * bias - t**2 * covariance[:, 0, 1]
    c = estimate**2 - t**2 * covariance[:, 0, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        nearer_root = c / (b + np.copysign(np.sqrt(np.maximum(b**2 - a * c, 0)), b))
        return Ties(estimate, bias, estimate / bias, np.where(c <= 0, 0.0, nearer_root))
