"""Which sharp nulls test a fit's rows, and which of them share their draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from clusterfx.errors import Seed
from clusterfx.numerics.arrays import FloatArray, IntArray, offsets
from clusterfx.protocol import (
    WHOLE,
    EffectToTest,
    Estimates,
    JointEffects,
    Randomization,
    SharpNull,
    Trial,
    TrialAnalysis,
)
from clusterfx.replication import replicates
from clusterfx.results.rows import EffectRows


class PlacedEffect(NamedTuple):
    places: IntArray  # of its rows in a table
    effect: EffectToTest
    trial: Trial  # whose outcome doesn't depend on the assignment


@dataclass(frozen=True)
class OutcomeToTest:
    """One outcome's fit, and those of its `rows` that have a test."""

    analysis: TrialAnalysis
    means: Estimates
    rows: EffectRows

    def effects(self, on_residuals: bool) -> Iterator[PlacedEffect]:
        """Each set of rows that differ only in their population, and are tested on one outcome."""
        means, rows, uptake = self.means, self.rows, self.analysis.uptake
        _, _, arm_places, coverages = np.unravel_index(rows.pairs.sides, means.values.shape)
        arms = np.array(means.arms)[arm_places]  # (2, rows), as are the coverages
        by_subgroup = (rows.population != WHOLE) & (self.analysis.follow_up is not None)
        kinds = np.vstack([arms, coverages, rows.complier, by_subgroup])
        kind = np.unique(kinds, axis=1, return_inverse=True)[1].ravel()
        for this_kind in pd.unique(kind):
            places = np.flatnonzero(kind == this_kind)
            first = places[0]
            taken = None
            if uptake is not None and rows.complier[first]:
                taken = self.analysis.arrange(uptake.column)
            effect = EffectToTest(
                arms=tuple(arms[:, first].tolist()),
                coverages=tuple(coverages[:, first].tolist()),
                populations=rows.population[places].tolist(),
                contrasts=rows.pairs[places].in_one_outcome(means.values[0].size).contrasts(),
                uptake=taken,
                on_residuals=on_residuals,
            )
            yield PlacedEffect(places, effect, self._trial(effect, by_subgroup[first]))

    def _trial(self, effect: EffectToTest, by_subgroup: bool) -> Trial:
        """Follow-up is pooled over just the people whom the effect compares, with their weights.

        With anyone else's rate or curve, arms that are followed for different times would differ.
        """
        analysis = self.analysis
        trial = analysis.trial
        if analysis.follow_up is None:
            return trial
        subgroup: IntArray | int = 0
        if by_subgroup and analysis.subgroup_codes is not None:
            subgroup = analysis.subgroup_codes.astype(int)
        cell = 2 * (subgroup + 1) + trial.compared(effect)
        weights = trial.row_weights(subgroup)
        in_data = analysis.row_map.select(np.arange(len(analysis.follow_up.time)))
        known = ~np.isnan(trial.outcome)
        outcome = np.full(len(known), np.nan)
        outcome[known] = analysis.follow_up.pooled(cell[known], weights[known], in_data[known])
        return replace(trial, outcome=outcome)

    def columns(self) -> list[FloatArray]:
        """Its values on the data's rows, and NaN where it has none."""
        analysis = self.analysis
        outcome = analysis.row_map.restore(analysis.trial.outcome)
        if analysis.follow_up is None:
            return [outcome]
        parts = (analysis.follow_up.events, analysis.follow_up.time)
        return [np.where(np.isnan(outcome), np.nan, part) for part in parts]


class PlannedTest(NamedTuple):
    places: IntArray  # of its rows in the table of all the outcomes
    sharp_null: SharpNull
    rng: np.random.Generator
    on_compliers: bool


def plan_apart(outcome: OutcomeToTest, on_residuals: bool, seed: Seed) -> list[PlannedTest]:
    """Each effect has a stream of its own."""
    effects = list(outcome.effects(on_residuals))
    planned = []
    for (places, effect, trial), stream in zip(effects, replicates.streams(seed, len(effects))):
        rng = np.random.default_rng(stream)
        for null in trial.sharp_nulls(effect, rng):
            planned.append(
                PlannedTest(places[list(null.rows)], null, rng, effect.uptake is not None)
            )
    return planned


def plan_together(
    outcomes: Sequence[OutcomeToTest], on_residuals: bool, seed: Seed
) -> list[PlannedTest]:
    """One test for each effect, whose draws serve all its outcomes and subgroups."""
    columns = np.array([column for outcome in outcomes for column in outcome.columns()])
    ranks = _ranks(columns)
    gaps = np.isnan(columns)
    counts_vary = bool((gaps != gaps[0]).any())
    starts = offsets(np.array([len(own.rows) for own in outcomes]))

    by_kind: dict[object, list[PlacedEffect]] = {}
    for start, outcome in zip(starts, outcomes):
        own_ranks = outcome.analysis.row_map.select(ranks)
        for places, effect, trial in outcome.effects(on_residuals):
            kind = (effect.arms, effect.coverages, effect.uptake is not None)
            together = replace(effect, ranks=own_ranks, counts_vary=counts_vary)
            by_kind.setdefault(kind, []).append(PlacedEffect(start + places, together, trial))

    planned = []
    for members, stream in zip(by_kind.values(), replicates.streams(seed, len(by_kind))):
        nulls, all_places = [], []
        for places, effect, trial in members:
            rng = np.random.default_rng(stream)  # so that all have the same focal people
            for null in trial.sharp_nulls(effect, rng):
                nulls.append(null)
                all_places.append(places[list(null.rows)])
        if nulls:
            on_compliers = effect.uptake is not None
            planned.append(
                PlannedTest(np.concatenate(all_places), _joined(nulls), rng, on_compliers)
            )
    return planned


def _ranks(columns: FloatArray) -> IntArray:
    """Each of the data's rows, in the order of all its outcomes."""
    ranks = np.empty(columns.shape[1], dtype=int)
    ranks[np.lexsort(columns[::-1])] = np.arange(len(ranks))
    return ranks


def _joined(nulls: Sequence[SharpNull]) -> SharpNull:
    """Their units are matched by their keys. A draw moves those that any of them has."""
    keys = np.unique(np.concatenate([null.key for null in nulls]))
    places = [np.searchsorted(keys, null.key) for null in nulls]
    arm = np.zeros(len(keys), dtype=nulls[0].units.arm.dtype)
    block = np.zeros(len(keys), dtype=int)
    movable = np.zeros(len(keys), dtype=bool)
    for null, own in zip(nulls, places):
        arm[own] = null.units.arm
        block[own] = null.units.block
        movable[own] |= null.movable
    rows = range(sum(len(null.rows) for null in nulls))
    ignores_covariates = any(null.ignores_covariates for null in nulls)
    analyse = partial(_analyse_each, nulls, places)
    return SharpNull(Randomization(arm, block), movable, keys, analyse, rows, ignores_covariates)


def _analyse_each(
    nulls: Sequence[SharpNull], places: Sequence[IntArray], assignments: IntArray
) -> JointEffects:
    parts = [null.analyse(assignments[:, own]) for null, own in zip(nulls, places)]
    return JointEffects(
        np.concatenate([part.estimates for part in parts], axis=1),
        np.concatenate([part.covariance for part in parts], axis=1),
    )
