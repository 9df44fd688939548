"""How the cells' means combine into each subgroup's: by size, or with fixed effects.

A pooling is an array (strata, arms, arms). Entry [b, s, t] is the weight of stratum b's mean in
arm s in its subgroup's mean for arm t.
"""

import numpy as np

from clusterfx.blocks.layout import Layout, totals_along
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide


class CommonEffects:
    """Least squares of some strata's cell means m_b on an intercept each and their subgroup's τ.

    With arm weights w_b and P_b = diag(w_b) - w_b w_bᵀ / Σ w_b, the effects are
    τ = (Σ P_b)⁺ Σ P_b m_b. They add up to 0 over the arms.
    """

    def __init__(self, arm_weight: FloatArray, subgroup: IntArray, subgroups: int) -> None:
        self.subgroup, self.subgroups = subgroup, subgroups
        self.rates = arm_weight / arm_weight.sum(axis=1, keepdims=True)
        identity = np.eye(arm_weight.shape[1])
        self.precision = arm_weight[:, :, None] * (identity - self.rates[:, None])
        values, vectors = np.linalg.eigh(totals_along(subgroup, self.precision, subgroups))
        known = values > 1e-11 * values[:, -1:]
        self.rank = known.sum(axis=1)
        self.root = vectors * np.sqrt(divide(1, values * known))[:, None]  # of (Σ P)⁺
        self.identified = (vectors * known[:, None]) @ vectors.swapaxes(1, 2)

    def weights(self) -> FloatArray:
        """Those of each cell's mean in τ, shaped like a pooling."""
        return self.precision @ (self.root @ self.root.swapaxes(1, 2))[self.subgroup]

    def misfit(self, means: FloatArray) -> FloatArray:
        """The residuals of the cell means, (strata, arms)."""
        scores = totals_along(
            self.subgroup, np.einsum("bst,bt->bs", self.precision, means), self.subgroups
        )
        effects = np.einsum("ksr,ktr,kt->ks", self.root, self.root, scores)
        rest = means - effects[self.subgroup]
        return rest - np.einsum("bs,bs->b", rest, self.rates)[:, None]

    def columns(self) -> FloatArray:
        """Each cell's row of its subgroup's orthonormal effects: (strata, arms, arms - 1)."""
        centred = np.eye(self.rates.shape[1]) - self.rates[:, None]
        return centred @ self.root[self.subgroup, :, 1:]


def by_size(layout: Layout) -> FloatArray:
    """μ_k(t) = Σ_b W_bk ȳ_bk(t) / Σ_b W_bk (Schochet 2024)."""
    share = layout.weight / layout.by_subgroup(layout.weight)[layout.subgroup]
    return share[:, None, None] * np.eye(layout.arms)


def with_fixed_effects(layout: Layout, arm_weight: FloatArray) -> FloatArray:
    """The `CommonEffects`, about a level in which each stratum counts by its precision tr P_b.

    For two arms, that is to weight both arms' means by w_b0 w_b1 / (w_b0 + w_b1).
    """
    effects = CommonEffects(arm_weight, layout.subgroup, layout.subgroups)
    weights, precision = effects.weights(), np.trace(effects.precision, axis1=1, axis2=2)
    share = precision / layout.by_subgroup(precision)[layout.subgroup]
    # A stratum's level is the plain mean, over the arms that it has, of m_b - τ.
    level = share[:, None] * (arm_weight > 0) / np.count_nonzero(arm_weight, axis=1)[:, None]
    through_effects = np.einsum("bst,bt->bs", weights, layout.by_subgroup(level)[layout.subgroup])
    return weights + (level - through_effects)[..., None]


def comparable_arms(layout: Layout) -> BoolArray:
    """Whether blocks link each arm to its subgroup's first: (subgroups, arms)."""
    present = layout.by_subgroup(layout.units) > 0
    if layout.units.all():
        return present
    identified = CommonEffects(layout.arm_weight, layout.subgroup, layout.subgroups).identified
    identity = np.eye(layout.arms)
    contrasts = identity - identity[present.argmax(axis=1), None]
    return present & np.isclose(contrasts @ identified, contrasts, atol=1e-6).all(axis=2)
