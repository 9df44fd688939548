"""A first stage that was randomized within strata: the clusters' weights, and their variance.

The clusters are then the units of a blocked trial. Stratum b has J_b of the J clusters, and K_b of
those are in the arm. For the clusters' terms Y_j,

    μ̂ = Σ_b (J_b / J) Ȳ_b          Var = Σ_b (J_b / J)² S²_b / K_b

Strata with one cluster in some arm are small, and are pooled as small blocks are.
"""

from typing import NamedTuple

import numpy as np

from clusterfx.blocks.variances.small_blocks import SmallBlocks, Strata, pool_small
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.labels import Labels
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, how_many, totals
from clusterfx.numerics.regression import welch


class StrataDf(NamedTuple):
    """Of the two parts of a variance: from within the strata, and from between the small ones."""

    within: FloatArray
    between: FloatArray


class Stratification:
    """`strata` and `arm` have a code for each cluster, and `responding` marks those with outcomes.

    A stratum that lacks an arm is left out. The clusters of the others are `kept`, and their
    `weights` are in proportion to J_b / K_b, with a mean of 1 in each arm.
    """

    def __init__(self, strata: Labels, arm: IntArray, responding: BoolArray) -> None:
        arms = int(arm.max()) + 1
        cell = strata.codes * arms + arm
        units = totals(cell, responding, len(strata) * arms).reshape(-1, arms)
        self.complete = units.min(axis=1) > 0
        if not self.complete.any():
            raise ClusterfxError(
                f"No stratum of {strata.name!r} has a cluster with an outcome in every arm. Strata "
                "are the sets of clusters within which the arms were drawn. If there were none, "
                "leave out strata=."
            )
        self.kept = self.complete[strata.codes]
        # From here on, the strata are the complete ones.
        self._stratum = np.maximum(np.cumsum(self.complete) - 1, 0)[strata.codes]
        self._units = units[self.complete]
        sizes = totals(self._stratum, self.kept, len(self._units))
        self._shares = sizes / sizes.sum()
        self._members = [np.flatnonzero((arm == a) & self.kept & responding) for a in range(arms)]
        weights = self._shares[:, None] * self._units.sum(axis=0) / self._units
        self.weights = weights[self._stratum, arm] * self.kept * responding

        self.small = (self._units == 1).any(axis=1)
        self.alone = self._pool(np.zeros((len(sizes), 1))).alone
        self._pooled = self.small & ~self.alone

    def __len__(self) -> int:
        return len(self._units)

    def influence(self, parts: FloatArray, shares: FloatArray, arm: int) -> FloatArray:
        """What gives the variance of an arm's means as a sum of squares: (means, clusters + small).

        `parts` are each cluster's h_j (Y_j - μ̂), and `shares` its h_j: (means, clusters). A mean of
        only some clusters is pulled towards them. If the Y_j vary alike, that leaves the squares

            Σ_j h_j² |L_j|² - 2 (L h²)·(L h) + |L h|² Σ h²

        in place of Σ h², where L is `spread`. So they are scaled up to it. For a mean of all the
        clusters, that changes nothing.
        """
        members = self._members[arm]
        squares = shares**2
        wanted = squares.sum(axis=1)
        of_shares = self.spread(shares, arm)
        expected = squares[:, members] @ self._inflation(arm)[self._stratum[members]]
        expected -= 2 * (self.spread(squares, arm) * of_shares).sum(axis=1)
        expected += (of_shares**2).sum(axis=1) * wanted
        factor = divide(wanted, expected * (expected > 1e-9 * wanted), np.nan)
        return self.spread(parts, arm) * np.sqrt(factor)[:, None]

    def spread(self, parts: FloatArray, arm: int) -> FloatArray:
        """Deviations whose squares add up to the variance of the sum of the clusters' `parts`.

        There is one for each cluster, from its stratum's mean, and then one for each small stratum.
        """
        members = self._members[arm]
        stratum = self._stratum[members]
        units = self._units[:, arm]
        sums = totals(stratum, parts[:, members], len(self))
        factor = np.sqrt(divide(units, units - 1) * self._inflation(arm) * ~self._pooled)
        within = np.zeros(parts.shape)
        within[:, members] = (parts[:, members] - (sums / units)[:, stratum]) * factor[stratum]
        if not self._pooled.any():
            return within
        between = self._pool((sums / self._shares).T).influence[self._pooled]
        return np.hstack([within, between.T])

    def df(self, shares: FloatArray, arm: int) -> StrataDf:
        """For each mean. Within strata they are Satterthwaite's, if the Y_j vary alike."""
        members = self._members[arm]
        variances = totals(self._stratum[members], shares[:, members] ** 2, len(self)).T
        df = (self._units[:, [arm]] - 1) * ~self._pooled[:, None]
        within = welch(variances * (df > 0), df * (variances > 0))
        between = (variances[self._pooled] > 0).sum(axis=0) - 1
        return StrataDf(np.maximum(within, 1), np.maximum(between, 1.0))

    def _inflation(self, arm: int) -> FloatArray:
        """What each stratum's own variance is multiplied by.

        Where small strata can't be pooled, a lone cluster has none. It takes the mean S² of the
        larger strata, whose variances grow to hold it.
        """
        units = self._units[:, arm]
        lone = self.alone & (units == 1)
        for_lone = divide((self._shares[lone] ** 2).sum(), how_many(~self.small))
        inflation = 1 + for_lone * units / self._shares**2
        return np.where(self.small, ~lone, inflation)

    def _pool(self, means: FloatArray) -> SmallBlocks:
        """`means` are (strata, any number)."""
        strata = Strata(
            block=np.arange(len(self)),
            subgroup=np.zeros(len(self), dtype=int),
            weight=self._shares,
            units=self._units[:, :1],
            means=means,
            variance=np.zeros(means.shape),
            small=self.small,
        )
        return pool_small(strata, subgroups=1)
