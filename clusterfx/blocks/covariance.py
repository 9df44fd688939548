"""The covariance of pooled means when people are the units, in memory linear in the subgroups.

A person moves the means of their own subgroup alone, unless all subgroups share the slopes. So

    Σ = D + L Rᵀ + R Lᵀ

where D has a block for each subgroup, and L and R have a column for each shared slope.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from clusterfx.blocks.influence import SubclusterInfluence
from clusterfx.numerics.arrays import (
    CACHE,
    FloatArray,
    IntArray,
    chunks,
    rows_by_code,
    sums_of_products,
)
from clusterfx.protocol import Contrasts

_LEAST_CHUNK = 2048  # people


@dataclass(frozen=True)
class PeopleCovariance:
    within: sparse.csr_array  # D, (means, means)
    left: FloatArray  # L, (means, shared slopes)
    right: FloatArray  # R

    @classmethod
    def of(cls, people: SubclusterInfluence) -> "PeopleCovariance":
        """With shared slopes, a person's influence is u + B s, for their scores s. Then

        D = Σ u uᵀ        L = B        R = Σ u sᵀ + B (Σ s sᵀ) / 2
        """
        none = np.zeros((people.means, 0))
        if people.slopes is None:
            meat = sums_of_products(people.cell, people.scores, people.scores, len(people.bread))
            bread = _bread(people)
            return cls(sparse.csr_array(bread.multiply(meat) @ bread.T), none, none)

        scores = people.slopes.scores
        blocks = np.zeros((people.subgroups, people.arms, people.arms))
        with_scores = np.zeros(people.slopes.bread.shape)
        for subgroup, members in _members(people):
            own = people.on_own_subgroup(subgroup, members)
            blocks[subgroup] += own @ own.T
            if people.couples_subgroups:
                with_scores[subgroup] += own @ scores[:, members].T
        places = np.arange(people.subgroups + 1)
        within = sparse.bsr_array((blocks, places[:-1], places)).tocsr()
        if not people.couples_subgroups:
            return cls(within, none, none)
        bread = people.slopes.bread.reshape(people.means, -1)
        return cls(
            within, bread, with_scores.reshape(bread.shape) + bread @ (scores @ scores.T) / 2
        )

    def followed_by(self, subgroups: "PeopleCovariance", across: FloatArray) -> "PeopleCovariance":
        """That of the whole sample's means, which are these, and then the subgroups'."""
        below = sparse.csr_array(across)
        blocks = [[self.within, below.T], [below, subgroups.within]]
        rows_above = ((len(self.left), 0), (0, 0))
        return PeopleCovariance(
            sparse.block_array(blocks, format="csr"),
            np.pad(subgroups.left, rows_above),
            np.pad(subgroups.right, rows_above),
        )

    def variances(self, contrasts: Contrasts) -> FloatArray:
        """The diagonal of C Σ Cᵀ."""
        variances = (contrasts @ self.within).multiply(contrasts).sum(axis=1)
        if self.left.size:
            variances += 2 * np.einsum("ij,ij->i", contrasts @ self.left, contrasts @ self.right)
        return np.maximum(variances, 0)

    def between(self, contrasts: Contrasts) -> FloatArray:
        """C Σ Cᵀ."""
        covariance = (contrasts @ self.within @ contrasts.T).toarray()
        if self.left.size:
            half = (contrasts @ self.left) @ (contrasts @ self.right).T
            covariance += half + half.T
        return covariance


def covariance_across(whole: SubclusterInfluence, subgroups: SubclusterInfluence) -> FloatArray:
    """The covariance of the subgroups' means with the whole sample's: (means, arms)."""
    places = subgroups.origin  # of the subgroups' people among the whole sample's
    if places is not None and whole.origin is not None:
        places = np.searchsorted(whole.origin, places)

    if subgroups.slopes is None and whole.slopes is None:
        # All the people of one cell here are in one cell there, so their products are summed.
        there = slice(None) if places is None else places
        cells = len(subgroups.bread)
        meat = sums_of_products(subgroups.cell, subgroups.scores, whole.scores[there], cells)
        their_cell = np.zeros(cells, dtype=int)
        their_cell[subgroups.cell] = whole.cell[there]
        return _bread(subgroups) @ (whole.bread[their_cell] * meat[:, None])

    across = np.zeros((subgroups.subgroups, subgroups.arms, whole.arms))
    shared = subgroups.slopes if subgroups.couples_subgroups else None
    with_scores = np.zeros((len(shared.scores) if shared else 0, whole.arms))
    for subgroup, members in _members(subgroups):
        theirs = whole.on_own_subgroup(0, members if places is None else places[members])
        across[subgroup] += subgroups.on_own_subgroup(subgroup, members) @ theirs.T
        if shared:
            with_scores += shared.scores[:, members] @ theirs.T
    if shared:
        across += shared.bread @ with_scores
    return across.reshape(subgroups.means, whole.arms)


def _bread(people: SubclusterInfluence) -> sparse.csr_array:
    """Each cell's, on every mean: (means, cells)."""
    cell, arm = np.nonzero(people.bread)
    mean = people.cell_subgroup[cell] * people.arms + arm
    shape = (people.means, len(people.bread))
    return sparse.csr_array((people.bread[cell, arm], (mean, cell)), shape)


def _members(people: SubclusterInfluence) -> Iterator[tuple[int, slice | IntArray]]:
    """Each subgroup and its people, in parts that fit the cache."""
    width = min(people.arms, CACHE // _LEAST_CHUNK)
    if people.subgroups == 1:
        yield from ((0, part) for part in chunks(len(people.scores), width))
        return
    subgroups = people.cell_subgroup.take(people.cell)
    for subgroup, members in enumerate(rows_by_code(subgroups, people.subgroups)):
        yield from ((subgroup, members[part]) for part in chunks(len(members), width))
