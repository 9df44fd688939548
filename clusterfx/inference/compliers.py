"""Complier effects: the offer's effect on the outcome y, over its effect on uptake d."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from clusterfx.inference.contrasts import MeanPairs, rounding_error
from clusterfx.inference.delta import DeltaMethod
from clusterfx.inference.intervals import p_values, t_values
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.protocol import Contrasts, Estimates, JointEstimates

WEAK_F = 10
_SIGNIFICANT = 0.05  # whatever the interval's level, so that an effect has one p-value


def with_compliers(means: Estimates, joint: JointEstimates, pairs: MeanPairs) -> Estimates:
    """Fill in θ = effect(y) / effect(d) for each pair (Imai, Jiang and Malani 2021).

    `means` has room for them after the outcome's own. θ goes in the pair's first place, and the
    second stays 0, so that it is a difference like any other effect. To first order its error is
    that of effect(y - θd) / effect(d).
    """
    outcome, uptake = joint.outcomes
    offers = _offers(joint, pairs)
    on_outcome = offers @ outcome.flat
    on_uptake = offers @ uptake.flat
    negligible = 1e-12 * np.fmax.reduce(np.abs(uptake.flat)) + rounding_error(uptake, offers)
    on_uptake[np.abs(on_uptake) <= negligible] = np.nan
    theta = on_outcome / on_uptake
    values = means.values.copy()
    values.flat[pairs.first] = theta

    def gradient(slope: FloatArray) -> Contrasts:
        """Of all the estimates, given each θ's slope in its offer's effect."""
        places = (pairs.first, np.arange(len(pairs)))
        return sparse.csr_array((slope, places), (values.size, len(pairs))) @ offers

    known = np.isfinite(theta)
    in_outcome = gradient(np.where(known, 1 / on_uptake, 1))
    in_outcome += sparse.eye_array(values.size, outcome.values.size, format="csr")
    in_uptake = gradient(np.where(known, -theta / on_uptake, 0))
    return replace(means, values=values, uncertainty=DeltaMethod(joint, [in_outcome, in_uptake]))


@dataclass(frozen=True)
class Fieller:
    """For each complier effect."""

    low: FloatArray
    high: FloatArray
    p_value: FloatArray
    least_p_value: FloatArray  # that the first stage allows any test of the effect
    unbounded: BoolArray
    weak: BoolArray  # bounded, but with a first-stage F under `WEAK_F`


def fieller(
    joint: JointEstimates,
    pairs: MeanPairs,
    critical: FloatArray,
    df: FloatArray,
    null: FloatArray | float = 0.0,
) -> Fieller:
    """Every θ with (effect(y) - θ effect(d))² ≤ t² Var effect(y - θd), for the critical value t.

    That is a θ² - 2b θ + c ≤ 0, which is bounded only if a > 0: if the effect on d is significant.

    The p-value is that of the effect on y - null · d. But an unbounded interval excludes nothing,
    so where the effect on d is not significant, the p-value is no smaller than that effect's.
    """
    estimates, covariance = effects = joint.effects(_offers(joint, pairs))
    on_outcome, on_uptake = estimates.T
    a = on_uptake**2 - critical**2 * covariance[:, 1, 1]
    b = on_outcome * on_uptake - critical**2 * covariance[:, 0, 1]
    c = on_outcome**2 - critical**2 * covariance[:, 0, 0]
    root = np.sqrt(np.maximum(b**2 - a * c, 0))
    unbounded = a <= 0
    at_null = t_values(on_outcome - null * on_uptake, np.sqrt(effects.variance([1, -null])))
    of_first_stage = p_values(t_values(on_uptake, np.sqrt(covariance[:, 1, 1])), df)
    least_p_value = np.where(of_first_stage >= _SIGNIFICANT, of_first_stage, 0)
    return Fieller(
        low=np.where(unbounded, -np.inf, divide(b - root, a, np.nan)),
        high=np.where(unbounded, np.inf, divide(b + root, a, np.nan)),
        p_value=np.maximum(p_values(at_null, df), least_p_value),
        least_p_value=least_p_value,
        unbounded=unbounded,
        weak=(a > 0) & (on_uptake**2 < WEAK_F * covariance[:, 1, 1]),
    )


def _offers(joint: JointEstimates, pairs: MeanPairs) -> Contrasts:
    """The offer's effect that stands behind each complier effect."""
    return pairs.in_one_outcome(joint.outcomes[0].values.size).contrasts()
