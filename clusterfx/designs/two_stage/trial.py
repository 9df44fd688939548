"""A prepared two-stage trial, and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from clusterfx.blocks.covariates import (
    cluster_level_inflation,
    note_too_many_covariates,
)
from clusterfx.designs.two_stage.arms import Participants, too_small
from clusterfx.designs.two_stage.cells import (
    EventsAndTime,
    Summaries,
    cell_codes,
    summed_products,
    with_everyone_first,
)
from clusterfx.designs.two_stage.checks import ACROSS_ARMS, ArmChecks, note_strata, note_too_small
from clusterfx.designs.two_stage.estimators import ESTIMATORS
from clusterfx.designs.two_stage.estimators.base import TREATMENT_MEANS
from clusterfx.designs.two_stage.fitted_arms import SideBySide, power_sum
from clusterfx.designs.two_stage.nulls import DirectRedraws, across_arms
from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.designs.two_stage.responders import AdjustedCells, ResponderCells
from clusterfx.designs.two_stage.strata import Stratification
from clusterfx.designs.two_stage.uncertainty import StrataParts, TwoStageUncertainty
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.labels import LabelArray
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, how_many, totals
from clusterfx.numerics.rates import Rates
from clusterfx.numerics.regression import Cells, residuals_by_subgroup, shares_of_cluster
from clusterfx.protocol import (
    EVERYONE,
    TREATED,
    UNTREATED,
    EffectToTest,
    Estimates,
    Events,
    Randomization,
    Reanalysis,
    SharpNull,
    Trial,
)


@dataclass(frozen=True, kw_only=True)
class TwoStageEstimates(Estimates):
    cells: Summaries
    assigned: FloatArray  # members, with an outcome or not: (populations, treatments, clusters)


@dataclass(frozen=True)
class TwoStageTrial(Trial):
    """Everyone, with NaN for a missing outcome. `covariates` are of those who have one."""

    design: TwoStage
    people: Participants
    covariates: Matrix | None
    cluster_labels: LabelArray
    populations: LabelArray  # NaN for everyone, then the subgroups' labels

    @cached_property
    def strata(self) -> Stratification | None:
        people = self.people
        if people.strata is None:
            return None
        responding = totals(people.cluster, ~np.isnan(self.outcome), people.clusters) > 0
        return Stratification(people.strata, people.arms.of_cluster, responding)

    @property
    def kept(self) -> BoolArray:
        """The clusters that count: with strata, those of the strata that have every arm."""
        return np.ones(self.people.clusters, bool) if self.strata is None else self.strata.kept

    @property
    def cluster_weights(self) -> FloatArray:
        return np.ones(self.people.clusters) if self.strata is None else self.strata.weights

    def cells(self) -> tuple[Cells, FloatArray]:
        """Everyone's cell, and the members in each: (populations, treatments, clusters)."""
        people = self.people
        shape = (len(self.populations), 2, people.clusters)
        codes = cell_codes(people.cluster, people.clusters, people.treated, people.subgroup)
        cells = Cells.of(codes, int(np.prod(shape)))
        return cells, with_everyone_first(cells.total.reshape(shape))

    def estimate(self, outcomes: Sequence[FloatArray]) -> list[TwoStageEstimates]:
        responders = self._responders()
        estimates = []
        for outcome in outcomes:
            notes = Notes()
            adjusted = responders.adjust(outcome, notes)
            estimates.append(self._estimates(outcome, adjusted, responders, notes))
        return estimates

    def estimate_rates(self, time: FloatArray) -> TwoStageEstimates:
        """r = μ(events) / μ(time), with the variance of the outcome (events - r · time) / μ(time).

        Each mean takes its own r. The events and the time are adjusted for the covariates first.
        """
        responders = self._responders()
        notes = Notes()
        of_events = responders.adjust(self.outcome, notes)
        of_time = responders.adjust(time, Notes())
        rates = Rates.of(responders.means(of_events), responders.means(of_time))

        products = summed_products(
            responders.cells, responders.assigned.shape, of_events.values, of_time.values
        )
        for_treatments = EventsAndTime(of_events.for_treatments, of_time.for_treatments, products)
        for_everyone = EventsAndTime(of_events.for_everyone, of_time.for_everyone, products)
        of_cluster = rates[:, :, self.people.arms.of_cluster]
        linearised = of_events._replace(
            for_treatments=for_treatments.linearised(of_cluster[:, TREATMENT_MEANS]),
            for_everyone=for_everyone.linearised(of_cluster[:, [EVERYONE]]),
        )
        estimates = self._estimates(self.outcome, linearised, responders, notes)
        return replace(estimates, values=rates.value[None])

    def estimate_censored(self, events: FloatArray) -> TwoStageEstimates:
        """A mean takes the conservative variance.

        The design's own shrinks as more of a cluster is seen, and censoring's noise doesn't.
        """
        responders = self._responders()
        notes = Notes()
        adjusted = responders.adjust(self.outcome, notes)
        return self._estimates(events, adjusted, responders, notes, censored=True)

    def _responders(self) -> ResponderCells:
        cells, assigned = self.cells()
        observed = ~np.isnan(self.outcome)
        rows: slice | BoolArray = slice(None)
        if not observed.all():
            rows = observed
            cells = Cells.of(cells.codes[rows], len(cells.total))
        small = too_small(self.people.arms, assigned[0])
        return ResponderCells(
            self.design,
            self.people,
            rows,
            cells,
            self.covariates,
            assigned,
            self.kept,
            small,
            self.cluster_weights,
        )

    def _estimates(
        self,
        events: FloatArray,
        adjusted: AdjustedCells,
        responders: ResponderCells,
        notes: Notes,
        *,
        censored: bool = False,
    ) -> TwoStageEstimates:
        design = self.design
        arms = self.people.arms
        kept = self.kept
        assigned = responders.assigned
        summaries = adjusted.for_everyone
        cluster_level = adjusted.cluster_level
        for_treatments, for_everyone = responders.fit_arms(adjusted)
        if responders.small.any():
            note_too_small(assigned[0].sum(axis=0), responders.small, notes)

        counted = Events.of(
            events[responders.rows],
            responders.count_by_mean,
            lambda k: power_sum(for_treatments, for_everyone, k),
        )

        clusters = how_many(summaries.members[0] * kept)
        if clusters < 2:
            raise ClusterfxError("Only one cluster has any outcome. A trial needs several.")
        intercepts = len(arms.names)
        if self.strata is not None and self.people.strata is not None:
            intercepts += len(self.strata) - 1
            note_strata(self.strata, self.people.strata.levels, assigned[0].sum(axis=0), notes)
        inflation = cluster_level_inflation(clusters - intercepts, cluster_level)
        self._check(ArmChecks(design, for_treatments, summaries, self.populations, notes))
        note_too_many_covariates(inflation, ACROSS_ARMS, notes)

        means = SideBySide(for_treatments, for_everyone, self.people.clusters)
        if censored:  # where the design's variance is NaN, the conservative one is used
            means.mean_variance[:] = np.nan
        return TwoStageEstimates(
            values=means.estimate[None],
            populations=range(len(self.populations)),
            arms=(UNTREATED, TREATED, EVERYONE),
            coverages=arms.names,
            uncertainty=self.uncertainty(means, cluster_level, inflation),
            notes=notes,
            defined=np.column_stack([arm.defined for arm in for_everyone]),
            events=counted,
            cells=summaries,
            assigned=assigned,
        )

    def uncertainty(
        self, means: SideBySide, cluster_level: int, inflation: float
    ) -> TwoStageUncertainty:
        if not self.design._uses_design_variance():
            means.mean_variance[:] = means.direct_variance[:] = np.nan
        influence = means.influence
        of_strata = None
        if self.strata is not None:
            normalized = ESTIMATORS[self.design.estimator].normalized
            influence, df = means.within_strata(self.strata, normalized=normalized)
            of_strata = StrataParts(influence, df, self.people.clusters)
        return TwoStageUncertainty(
            influence,
            means.df,
            means.mean_variance,
            means.direct_variance,
            means.of_level,
            cluster_level,
            inflation,
            of_strata,
        )

    def _check(self, check: ArmChecks) -> None:
        check.note_clusters(self.cluster_labels)
        check.note_rare_subgroups()
        check.note_concentrated_subgroups()
        check.note_missing_estimates()
        check.note_thin_arms()
        check.note_many_covariates(len(self.covariates.names) if self.covariates else 0)
        check.note_noise_from_level()

    def randomization(self) -> Randomization:
        """That of the second stage: the clusters keep their arms."""
        return Randomization(self.people.treated, self.people.cluster.astype(int))

    def reassigned(self, arm: IntArray) -> Self:
        return replace(self, people=replace(self.people, treated=arm))

    def arm_of_rows(self) -> IntArray:
        return self.people.treated

    def compared(self, effect: EffectToTest) -> BoolArray:
        in_arms = np.isin(self.people.arms.of_cluster, effect.coverages)[self.people.cluster]
        return in_arms if EVERYONE in effect.arms else in_arms & super().compared(effect)

    def row_weights(self, subgroup: IntArray | int) -> FloatArray:
        weights = super().row_weights(subgroup)
        if self.design.average == "individuals":
            return weights
        return shares_of_cluster(weights, self.people.cluster, subgroup)

    def sharp_nulls(self, effect: EffectToTest, rng: np.random.Generator) -> list[SharpNull]:
        """For a direct effect, treatment is dealt afresh in the clusters of its own arm."""
        people = self.people
        if effect.arms[0] == effect.arms[1]:
            covariates = self._everyones_covariates()
            outcome = np.where(self.kept[people.cluster], self.outcome, np.nan)
            return across_arms(people, outcome, covariates, self.design.average, effect, rng)
        nulls = super().sharp_nulls(effect, rng)
        in_arm = (people.arms.of_cluster == effect.coverages[0]) & self.kept
        return [replace(null, movable=in_arm[people.cluster]) for null in nulls]

    def on_residuals(self, effect: EffectToTest, dose: FloatArray) -> tuple[Self, FloatArray]:
        """Fitted to the effect's own arm, with its clusters as the blocks."""
        people = self.people
        observed = ~np.isnan(self.outcome)
        cluster = people.cluster[observed]
        in_arm = people.arms.of_cluster[cluster] == effect.coverages[0]
        clusters = Cells.of(cluster, people.clusters, in_arm.astype(float))
        covariates = self._everyones_covariates()[:, observed]
        columns = np.array([self.outcome, dose])
        subgroup = None
        if people.subgroup is not None and effect.of_subgroups:
            subgroup = people.subgroup[observed]
        columns[:, observed] = residuals_by_subgroup(
            columns[:, observed], covariates, clusters, subgroup
        )
        return replace(self, outcome=columns[0], covariates=None), columns[1]

    def _everyones_covariates(self) -> FloatArray:
        """(Columns, people), and 0 for those who have no outcome."""
        values = np.zeros((len(self.covariates.names) if self.covariates else 0, len(self.outcome)))
        if self.covariates is not None:
            values[:, ~np.isnan(self.outcome)] = self.covariates.values
        return values

    def all_at_once(self, effect: EffectToTest, dose: FloatArray) -> Reanalysis | None:
        if self.design.average not in ESTIMATORS[self.design.estimator].redraws_at_once:
            return None
        if self.covariates is not None or np.isnan(self.outcome).any():
            return None
        arms = self.people.arms
        counts = self.people.counts()
        in_arm = (arms.of_cluster == effect.coverages[0]) & self.kept
        if how_many(in_arm) < 2 or not counts[:, in_arm].all() or too_small(arms, counts).any():
            return None
        columns = np.array([self.outcome, dose])
        return DirectRedraws(self.people, columns, in_arm, self.design, self.strata)
