"""The randomization tests of a two-stage trial."""

from collections.abc import Hashable

import numpy as np

from clusterfx.blocks.redraws import Redraws, UnitProducts, as_one_row
from clusterfx.designs.two_stage.arms import FAR_FROM_LABEL, Participants, too_small
from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.designs.two_stage.strata import Stratification
from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    divide,
    how_many,
    offsets,
    renumber,
    totals,
)
from clusterfx.numerics.regression import Cells, residuals
from clusterfx.protocol import (
    EVERYONE,
    TREATED,
    WHOLE,
    EffectToTest,
    JointEffects,
    Randomization,
    SharpNull,
)


def across_arms(
    people: Participants,
    outcome: FloatArray,
    covariates: FloatArray,
    average: str,
    effect: EffectToTest,
    rng: np.random.Generator,
) -> list[SharpNull]:
    """The two arms are dealt afresh over the clusters' means: of everyone, or of focal people.

    With strata they are dealt within each. A test on residuals regresses those means on the strata,
    and on the same people's means of the covariates.
    """
    cluster = people.cluster.astype(int)
    used = np.isin(people.arms.of_cluster, effect.coverages)[cluster] & ~np.isnan(outcome)
    if effect.arms[0] != EVERYONE:
        traits = [*covariates, outcome] if effect.on_residuals else [outcome]
        used &= focal_people(
            people, traits if effect.ranks is None else [effect.ranks], effect, rng
        )
    nulls = []
    for row, population in enumerate(effect.populations):
        member: BoolArray = np.ones(len(cluster), bool)
        if population != WHOLE:
            member = people.subgroup == population - 1
        cells = Cells.of(cluster[used & member], people.clusters)
        present, stratum = _in_strata_with_both_arms(people, cells.total > 0, effect)
        in_first = (people.arms.of_cluster[present] == effect.coverages[0]).astype(int)
        if np.bincount(in_first, minlength=2).min() < 2:
            continue
        shares_draws = effect.ranks is not None
        if shares_draws:  # which may give a stratum the arm that it lacks
            present = cells.total > 0
            stratum = _strata(people)[present]
            in_first = (people.arms.of_cluster[present] == effect.coverages[0]).astype(int)
        weight = np.ones(len(in_first))
        if average == "individuals":
            weight = totals(cluster, member, people.clusters)[present]
        columns = np.array([cells.mean(outcome[used & member])[present], in_first])
        if effect.on_residuals:
            means = totals(cells.codes, covariates[:, used & member], people.clusters)
            strata = Cells.of(stratum, stratum.max() + 1, weight)
            columns = residuals(columns, means[:, present] / cells.total[present], strata)
        units = Randomization(in_first, block=stratum)
        order = np.arange(len(in_first))
        analyse = Redraws(columns, weight, order, units, compared=(1, 0), counts_vary=shares_draws)
        movable = np.ones(len(order), bool)
        ignores = len(covariates) > 0 and not effect.on_residuals
        nulls.append(SharpNull(units, movable, np.flatnonzero(present), analyse, [row], ignores))
    return nulls


def _strata(people: Participants) -> IntArray:
    return np.zeros(people.clusters, int) if people.strata is None else people.strata.codes


def _in_strata_with_both_arms(
    people: Participants, present: BoolArray, effect: EffectToTest
) -> tuple[BoolArray, IntArray]:
    """Those of the `present` clusters, and their strata, numbered afresh."""
    stratum = _strata(people)
    count = int(stratum.max()) + 1
    for arm in effect.coverages:
        in_arm = totals(stratum, present & (people.arms.of_cluster == arm), count)
        present = present & (in_arm > 0)[stratum]
    codes, _ = renumber(stratum[present], count)
    return present, codes


def focal_people(
    people: Participants, traits: list[FloatArray], effect: EffectToTest, rng: np.random.Generator
) -> BoolArray:
    """People with the treatment, drawn at random in a number that only their cluster's size sets.

    They are then a random subset of their cluster whichever arm it is in, so the arms can be
    permuted over them (after Basse, Feller and Toulis 2019).
    """
    treatment = effect.arms[0]
    cluster = people.cluster.astype(int)
    # Sorted by their traits first, so that the draw doesn't depend on the order of the rows.
    order = np.lexsort((*traits, people.treated, cluster))
    lacks_treatment = people.treated[order] != treatment
    order = order[np.lexsort((rng.random(len(order)), lacks_treatment, cluster[order]))]
    rank = np.arange(len(order)) - offsets(np.bincount(cluster))[cluster[order]]
    focal = np.zeros(len(order), dtype=bool)
    focal[order] = rank < _focal_numbers(people, effect)[cluster[order]]
    return focal


def _focal_numbers(people: Participants, effect: EffectToTest) -> FloatArray:
    """max(1, ⌊s n⌋) for a cluster of n people, or 0 for one that can't take part.

    s is the largest share, in twentieths, that neither arm's plan nor any cluster falls short of.
    """
    arms = people.arms
    treatment = effect.arms[0]
    counts = people.counts()
    eligible = np.isin(arms.of_cluster, effect.coverages)
    eligible &= ~too_small(arms, counts) & (counts[treatment] > 0)
    coverages = np.array([_planned(arms.names[i], arms.coverage[i]) for i in effect.coverages])
    least_planned = (coverages if treatment == TREATED else 1 - coverages).min()
    shares = np.arange(20 * least_planned // (1 - 1e-9) + 1) / 20
    numbers = np.maximum(np.floor(np.outer(shares, counts.sum(axis=0)) + 1e-9), 1)
    feasible = (numbers <= counts[treatment])[:, eligible].all(axis=1)
    return numbers[feasible][-1] * eligible


def _planned(name: Hashable, realised: float) -> float:
    """An arm's name, if that looks like its coverage."""
    if isinstance(name, float) and abs(name - realised) <= FAR_FROM_LABEL:
        return name
    return realised


class DirectRedraws:
    """One arm's direct effect and its variance, as in `estimators`, for many assignments at once.

    Every outcome must be there, with no covariates, and every cluster must have both treatments.
    Then the effect is the mean of the K clusters' scaled differences, and its variance is

        (1 - f) S²/K + f Σ_j Σ_z s²_j(z) / (n_jz K²)

    where f is K/J for the design variance, and 0 for the conservative one. With `strata`, the
    mean and the variance are theirs.
    """

    def __init__(
        self,
        people: Participants,
        columns: FloatArray,
        in_arm: BoolArray,
        design: TwoStage,
        strata: Stratification | None,
    ) -> None:
        """`columns` are everyone's outcome and dose, and `in_arm` marks the clusters."""
        counts = people.counts()
        sizes = counts.sum(axis=0)
        self._strata = strata
        self._in_arm = in_arm
        self._arm = int(people.arms.of_cluster[in_arm][0])
        self._rows = in_arm[people.cluster]
        self._clusters = how_many(in_arm)
        self._scale = np.ones(self._clusters)
        if design.average == "individuals":
            self._scale = sizes[in_arm] / (sizes if strata is None else sizes[strata.kept]).mean()
        block = (np.cumsum(in_arm) - 1)[people.cluster[self._rows]]
        centred = Cells.of(block, self._clusters).centre(columns[:, self._rows])
        self._products = UnitProducts(centred.T, np.ones(len(block)), block, self._clusters)
        uses_within = design._uses_design_variance() and counts[:, in_arm].min() > 1
        self._fraction = self._clusters / len(in_arm) if uses_within else 0.0

    def __call__(self, assignments: IntArray) -> JointEffects:
        assignments = assignments[:, self._rows]
        untreated = self._products.moments(1.0 * (assignments == 0))
        treated = self._products.moments(1.0 * (assignments == 1))
        terms = (treated.means - untreated.means) * self._scale[:, None]
        if self._strata is not None:
            return self._within_strata(terms, self._strata)
        deviation = terms - terms.mean(axis=1, keepdims=True)
        between = deviation.swapaxes(1, 2) @ deviation / (self._clusters * (self._clusters - 1))
        within = np.zeros(between.shape)
        for people, _, squares in (untreated, treated):
            factor = divide(self._scale**2, people * (people - 1))
            within += np.einsum("rb,rbij->rij", factor, squares)
        covariance = (1 - self._fraction) * between + self._fraction * within / self._clusters**2
        return as_one_row(terms.mean(axis=1), covariance)

    def _within_strata(self, terms: FloatArray, strata: Stratification) -> JointEffects:
        """`terms` are (draws, the arm's clusters, the outcome and the dose)."""
        draws, _, variables = terms.shape
        parts = np.zeros((draws, variables, len(self._in_arm)))
        shares = strata.weights[self._in_arm] / self._clusters
        parts[..., self._in_arm] = terms.swapaxes(1, 2) * shares
        spread = strata.spread(parts.reshape(draws * variables, -1), self._arm)
        spread = spread.reshape(draws, variables, -1)
        return as_one_row(parts.sum(axis=2), spread @ spread.swapaxes(1, 2))
