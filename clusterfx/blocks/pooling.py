"""How the cells' means combine into each subgroup's: by size, or with fixed effects.

A pooling is an array (strata, arms, arms). Entry [b, s, t] is the weight of stratum b's mean in
arm s in its subgroup's mean for arm t.
"""

import numpy as np

from clusterfx.blocks.layout import Layout, totals_along
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide


class CommonEffects:
    """Least squares of some strata's cell means m_b on an intercept each and their subgroup's τ.

    With arm weights w_b and the precision P_b = diag(w_b) - w_b w_bᵀ / Σ w_b, the effects are
    τ = (Σ P_b)⁺ Σ P_b m_b. They add up to 0 over the arms.
    """

    def __init__(self, arm_weight: FloatArray, subgroup: IntArray, subgroups: int) -> None:
        self.subgroup = subgroup
        self.subgroups = subgroups
        self.arm_shares = arm_weight / arm_weight.sum(axis=1, keepdims=True)
        # [b, s] is arm s's row of dummies, less their mean in stratum b.
        self._centred_dummies = np.eye(arm_weight.shape[1]) - self.arm_shares[:, None]
        self.precision = arm_weight[:, :, None] * self._centred_dummies
        values, vectors = np.linalg.eigh(totals_along(subgroup, self.precision, subgroups))
        positive = values > 1e-11 * values[:, -1:]
        self.rank = positive.sum(axis=1)
        self.root = vectors * np.sqrt(divide(1, values * positive))[:, None]  # R Rᵀ = (Σ P)⁺
        # The projection on the contrasts of arms that the strata identify.
        self.identified = (vectors * positive[:, None]) @ vectors.swapaxes(1, 2)

    def weights(self) -> FloatArray:
        """Those of each cell's mean in τ, shaped like a pooling."""
        inverse = self.root @ self.root.swapaxes(1, 2)
        return self.precision @ inverse[self.subgroup]

    def misfit(self, means: FloatArray) -> FloatArray:
        """The residuals of the cell means, (strata, arms)."""
        by_stratum = np.einsum("bst,bt->bs", self.precision, means)
        scores = totals_along(self.subgroup, by_stratum, self.subgroups)
        effects = np.einsum("ksr,ktr,kt->ks", self.root, self.root, scores)
        without_effects = means - effects[self.subgroup]
        intercepts = np.einsum("bs,bs->b", without_effects, self.arm_shares)
        return without_effects - intercepts[:, None]

    def columns(self) -> FloatArray:
        """Each cell's row of its subgroup's orthonormal effects: (strata, arms, arms - 1)."""
        return self._centred_dummies @ self.root[self.subgroup, :, 1:]


def by_size(layout: Layout) -> FloatArray:
    """μ_k(t) = Σ_b W_bk ȳ_bk(t) / Σ_b W_bk (Schochet 2024)."""
    share = layout.weight / layout.by_subgroup(layout.weight)[layout.subgroup]
    return share[:, None, None] * np.eye(layout.arms)


def with_fixed_effects(layout: Layout, arm_weight: FloatArray) -> FloatArray:
    """The `CommonEffects`, about a level in which each stratum counts by its precision tr P_b.

    For two arms, that is to weight both arms' means by w_b0 w_b1 / (w_b0 + w_b1).
    """
    effects = CommonEffects(arm_weight, layout.subgroup, layout.subgroups)
    in_effects = effects.weights()
    precision = np.trace(effects.precision, axis1=1, axis2=2)
    share = precision / layout.by_subgroup(precision)[layout.subgroup]
    # A stratum's level is the plain mean, over the arms that it has, of m_b - τ.
    present = arm_weight > 0
    in_level = share[:, None] * present / np.count_nonzero(arm_weight, axis=1)[:, None]
    effects_in_level = layout.by_subgroup(in_level)[layout.subgroup]
    through_effects = np.einsum("bst,bt->bs", in_effects, effects_in_level)
    return in_effects + (in_level - through_effects)[..., None]


def comparable_arms(layout: Layout) -> BoolArray:
    """Whether blocks link each arm to its subgroup's first: (subgroups, arms)."""
    present = layout.by_subgroup(layout.units) > 0
    if layout.units.all():
        return present
    identified = CommonEffects(layout.arm_weight, layout.subgroup, layout.subgroups).identified
    identity = np.eye(layout.arms)
    contrasts = identity - identity[present.argmax(axis=1), None]
    return present & np.isclose(contrasts @ identified, contrasts, atol=1e-6).all(axis=2)
