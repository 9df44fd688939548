"""The randomization tests of a two-stage trial."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from clusterfx.blocks.redraws import CellMoments, Redraws, as_pair
from clusterfx.designs.two_stage.arms import too_small
from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    divide,
    offsets,
    totals,
)
from clusterfx.numerics.regression import Cells
from clusterfx.protocol import EVERYONE, Compared, Pair, Randomization, SharpNull

if TYPE_CHECKING:
    from clusterfx.designs.two_stage.trial import TwoStageTrial


def within_clusters(trial: "TwoStageTrial", compared: Compared, null: SharpNull) -> SharpNull:
    """A direct effect: treatment is dealt afresh in the clusters of its own arm."""
    return replace(null, movable=trial.arms.of_cluster[trial.cluster] == compared.coverages[0])


def across_arms(
    trial: "TwoStageTrial", compared: Compared, rng: np.random.Generator
) -> list[SharpNull]:
    """The two arms are dealt afresh over the clusters' means: of everyone, or of focal people."""
    count, cluster = len(trial.cluster_labels), trial.cluster.astype(int)
    used = np.isin(trial.arms.of_cluster, compared.coverages)[cluster] & ~np.isnan(trial.outcome)
    if compared.arms[0] != EVERYONE:
        used &= _focal(trial, compared, rng)
    nulls = []
    for row, population in enumerate(compared.populations):
        member = used & (trial.subgroup == population - 1 if population else True)
        cells = Cells.of(cluster[member], count)
        has = cells.total > 0
        arm = 1 * (trial.arms.of_cluster[has] == compared.coverages[0])
        if np.bincount(arm, minlength=2).min() < 2:
            continue
        weight = np.ones(len(arm))
        if trial.design.average == "individuals":
            members = trial.subgroup == population - 1 if population else None
            weight = totals(cluster, members, count)[has]
        columns, order = (
            np.array([cells.mean(trial.outcome[member])[has], arm]),
            np.arange(len(arm)),
        )
        analyse = Redraws(columns, weight, order, arm, 0 * arm, (1, 0))
        nulls.append(SharpNull(Randomization(arm, 0 * arm), arm >= 0, order * 1.0, analyse, [row]))
    return nulls


def _focal(trial: "TwoStageTrial", compared: Compared, rng: np.random.Generator) -> BoolArray:
    """People with the treatment, drawn at random in a number that only their cluster's size sets.

    They are then a random subset of their cluster whichever arm it is in, so the arms can be
    permuted over them (after Basse, Feller and Toulis 2019). The number is max(1, ⌊s n⌋), for the
    largest s in twentieths that neither arm's coverage, nor any cluster, falls short of.
    """
    arms, own, cluster = trial.arms, compared.arms[0], trial.cluster.astype(int)
    people = totals(2 * cluster + trial.treated, None, 2 * len(arms.of_cluster)).reshape(-1, 2).T
    sizes, kept = people.sum(axis=0), ~too_small(arms, people) & (people[own] > 0)
    kept &= np.isin(arms.of_cluster, compared.coverages)
    planned = np.array([_planned(arms.names[i], arms.coverage[i]) for i in compared.coverages])
    shares = np.arange(20 * (planned if own else 1 - planned).min() // (1 - 1e-9) + 1) / 20
    numbers = np.maximum(np.floor(np.outer(shares, sizes) + 1e-9), 1)
    number = numbers[(numbers <= people[own])[:, kept].all(axis=1)][-1] * kept
    # Sorted first, so that the draw doesn't depend on the order of the rows.
    order = np.lexsort((trial.outcome, trial.treated, cluster))
    order = order[np.lexsort((rng.random(len(order)), trial.treated[order] != own, cluster[order]))]
    focal = np.zeros(len(order), dtype=bool)
    rank = np.arange(len(order)) - offsets(sizes.astype(int))[cluster[order]]
    focal[order] = rank < number[cluster[order]]
    return focal


def _planned(name: object, realised: float) -> float:
    return name if isinstance(name, float) and abs(name - realised) <= 0.1 else realised


class DirectRedraws:
    """One arm's direct effect and its variance, as in `estimators`, for many assignments at once.

    Every outcome must be there, with no covariates, and every cluster must have both treatments.
    """

    def __init__(self, trial: "TwoStageTrial", arm: int, dose: FloatArray) -> None:
        cluster, own = trial.cluster.astype(int), trial.arms.of_cluster == arm
        self.rows, self.count, clusters = own[cluster], int(own.sum()), len(own)
        block, sizes = (np.cumsum(own) - 1)[cluster[self.rows]], np.bincount(cluster)
        self.scale = (sizes / sizes.mean()) ** (trial.design.average == "individuals")
        columns = Cells.of(block, self.count).centre(np.array([trial.outcome, dose])[:, self.rows])
        self.scale = self.scale[own]
        self.moments = CellMoments(columns.T, np.ones(len(block)), block, self.count)
        treated = np.bincount(block, trial.treated[self.rows])
        sharp = trial.design.variance == "design" and trial.design.estimator != "natural"
        sharp &= min(treated.min(), (sizes[own] - treated).min()) > 1
        self.sampled = self.count / clusters * sharp

    def __call__(self, assignments: IntArray) -> Pair:
        cells = [self.moments.of(1.0 * (assignments[:, self.rows] == own)) for own in (0, 1)]
        terms = (cells[1][1] - cells[0][1]) * self.scale[:, None]
        apart = terms - terms.mean(axis=1, keepdims=True)
        between = apart.swapaxes(1, 2) @ apart / (self.count * (self.count - 1))
        within = sum(
            np.einsum("rb,rbij->rij", divide(self.scale**2, n * (n - 1)), squares)
            for n, _, squares in cells
        )
        covariance = (1 - self.sampled) * between + self.sampled * within / self.count**2
        return as_pair(terms.mean(axis=1), covariance)
