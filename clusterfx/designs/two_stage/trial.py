"""A prepared two-stage trial, and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from clusterfx.blocks.covariates import (
    CovariateFit,
    cluster_level_inflation,
    fit_covariates,
    note_adjustment,
    note_too_many_covariates,
)
from clusterfx.designs.two_stage.arms import Participants, too_small
from clusterfx.designs.two_stage.cells import (
    EventsAndTime,
    Summaries,
    cell_codes,
    summarize,
    summed_products,
    with_everyone_first,
)
from clusterfx.designs.two_stage.checks import ACROSS_ARMS, ArmChecks, note_strata, note_too_small
from clusterfx.designs.two_stage.estimators import ESTIMATORS
from clusterfx.designs.two_stage.estimators.base import TREATMENT_MEANS
from clusterfx.designs.two_stage.fitted_arms import FittedArm, SideBySide, fit_arms, power_sum
from clusterfx.designs.two_stage.nulls import DirectRedraws, across_arms
from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.designs.two_stage.strata import Stratification
from clusterfx.designs.two_stage.uncertainty import StrataParts, TwoStageUncertainty
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.labels import LabelArray
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, how_many, totals
from clusterfx.numerics.rates import Rates
from clusterfx.numerics.regression import Cells, residuals_by_subgroup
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


class _ResponderCells(NamedTuple):
    """The `rows` that have an outcome, and their `cells`."""

    rows: slice | BoolArray
    cells: Cells
    assigned: FloatArray  # members, with an outcome or not
    small: BoolArray  # the clusters that count only in everyone's mean

    @property
    def shape(self) -> tuple[int, ...]:
        return self.assigned.shape


class _AdjustedCells(NamedTuple):
    """An outcome less x β̂, and its summaries at the mean covariates of each kind of mean."""

    values: FloatArray
    for_treatments: Summaries
    for_everyone: Summaries
    cluster_level: int  # how many of the covariates describe whole clusters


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
        cells = self._responders()
        estimates = []
        for outcome in outcomes:
            notes = Notes()
            adjusted = self._adjust(outcome, cells, notes)
            estimates.append(self._estimates(outcome, adjusted, cells, notes))
        return estimates

    def estimate_rates(self, time: FloatArray) -> TwoStageEstimates:
        """r = μ(events) / μ(time), with the variance of the outcome (events - r · time) / μ(time).

        Each mean takes its own r. The events and the time are adjusted for the covariates first.
        """
        cells = self._responders()
        notes = Notes()
        of_events = self._adjust(self.outcome, cells, notes)
        of_time = self._adjust(time, cells, Notes())
        rates = Rates.of(self._means(of_events, cells), self._means(of_time, cells))

        products = summed_products(cells.cells, cells.shape, of_events.values, of_time.values)
        for_treatments = EventsAndTime(of_events.for_treatments, of_time.for_treatments, products)
        for_everyone = EventsAndTime(of_events.for_everyone, of_time.for_everyone, products)
        of_cluster = rates[:, :, self.people.arms.of_cluster]
        linearised = of_events._replace(
            for_treatments=for_treatments.linearised(of_cluster[:, TREATMENT_MEANS]),
            for_everyone=for_everyone.linearised(of_cluster[:, [EVERYONE]]),
        )
        estimates = self._estimates(self.outcome, linearised, cells, notes)
        return replace(estimates, values=rates.value[None])

    def estimate_censored(self, events: FloatArray) -> TwoStageEstimates:
        """A mean takes the conservative variance.

        The design's own shrinks as more of a cluster is seen, and censoring's noise doesn't.
        """
        cells = self._responders()
        notes = Notes()
        adjusted = self._adjust(self.outcome, cells, notes)
        return self._estimates(events, adjusted, cells, notes, censored=True)

    def _responders(self) -> _ResponderCells:
        cells, assigned = self.cells()
        observed = ~np.isnan(self.outcome)
        rows: slice | BoolArray = slice(None)
        if not observed.all():
            rows = observed
            cells = Cells.of(cells.codes[rows], len(cells.total))
        return _ResponderCells(rows, cells, assigned, too_small(self.people.arms, assigned[0]))

    def _adjust(self, outcome: FloatArray, cells: _ResponderCells, notes: Notes) -> _AdjustedCells:
        outcome = outcome[cells.rows]
        predicted = None
        cluster_level = 0
        if self.covariates is not None:
            covariates = self._fit_covariates(self.covariates, outcome, cells.rows)
            note_adjustment(self.covariates.names, covariates, notes)
            outcome = outcome - covariates.predicted
            predicted = summarize(cells.cells, cells.shape, covariates.predicted)
            cluster_level = covariates.cluster_level
        adjusted = summarize(cells.cells, cells.shape, outcome)
        for_everyone = for_treatments = self._at_mean_covariates(adjusted, predicted, self.kept)
        if cells.small.any():
            larger = self.kept & ~cells.small
            for_treatments = self._at_mean_covariates(adjusted, predicted, larger)
        return _AdjustedCells(outcome, for_treatments, for_everyone, cluster_level)

    def _fit_arms(
        self, adjusted: _AdjustedCells, cells: _ResponderCells
    ) -> tuple[list[FittedArm], list[FittedArm]]:
        """For the treatments' means, and for everyone's."""

        def fit(summaries: Summaries, kept: BoolArray) -> list[FittedArm]:
            arms = self.people.arms
            return fit_arms(
                self.design, arms, summaries, cells.assigned, kept, self.cluster_weights
            )

        for_everyone = fit(adjusted.for_everyone, self.kept)
        if adjusted.for_treatments is adjusted.for_everyone and not cells.small.any():
            return for_everyone, for_everyone
        return fit(adjusted.for_treatments, self.kept & ~cells.small), for_everyone

    def _means(self, adjusted: _AdjustedCells, cells: _ResponderCells) -> FloatArray:
        return SideBySide(*self._fit_arms(adjusted, cells), self.people.clusters).estimate

    def _estimates(
        self,
        events: FloatArray,
        adjusted: _AdjustedCells,
        cells: _ResponderCells,
        notes: Notes,
        *,
        censored: bool = False,
    ) -> TwoStageEstimates:
        design = self.design
        arms = self.people.arms
        kept = self.kept
        assigned = cells.assigned
        summaries = adjusted.for_everyone
        cluster_level = adjusted.cluster_level
        for_treatments, for_everyone = self._fit_arms(adjusted, cells)
        if cells.small.any():
            note_too_small(assigned[0].sum(axis=0), cells.small, notes)

        counted = Events.of(
            events[cells.rows],
            lambda flags: self._count_by_mean(cells.cells, flags),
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
        if censored:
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

    def _count_by_mean(self, cells: Cells, flags: BoolArray) -> FloatArray:
        """How many are flagged: (populations, means, arms)."""
        arms = self.people.arms
        by_cluster = totals(cells.codes, flags, len(cells.total)).reshape(-1, self.people.clusters)
        by_arm = totals(arms.of_cluster, by_cluster * self.kept, len(arms.names))
        counts = with_everyone_first(by_arm.reshape(len(self.populations), 2, -1))
        return np.concatenate([counts, counts.sum(axis=1, keepdims=True)], axis=1)

    def _fit_covariates(
        self, covariates: Matrix, outcome: FloatArray, rows: slice | BoolArray
    ) -> CovariateFit:
        """With an intercept for each arm and treatment, and the weights 1/n_j.

        With strata, those are multiplied by the clusters' weights, which balance the arms in each
        stratum. So to centre everything in the strata gives them intercepts too.
        """
        arms = self.people.arms
        count = 2 * len(arms.names)
        cluster = self.people.cluster[rows].astype(int)
        codes = 2 * arms.of_cluster[cluster] + self.people.treated[rows]
        weights = divide(self.cluster_weights, totals(cluster, None, self.people.clusters))[cluster]
        cells = Cells.of(codes, count, weights)
        if (strata := self.people.strata) is not None:
            in_strata = Cells.of(strata.codes[cluster], len(strata), weights)
            _, outcome = in_strata.split(outcome)
            covariates = replace(covariates, values=in_strata.centre(covariates.values))
        arm, treated = np.divmod(np.arange(count), 2)
        randomized = np.vstack([np.eye(len(arms.names))[:, arm], treated])
        return fit_covariates(
            outcome,
            covariates,
            cells,
            cluster,
            randomized,
            np.zeros(count, int),
            whole_clusters=False,
        )

    def _at_mean_covariates(
        self, adjusted: Summaries, predicted: Summaries | None, clusters: BoolArray
    ) -> Summaries:
        """y - (x - x̄) β̂, where x̄ is each population's mean in these clusters."""
        if predicted is None:
            return adjusted
        weight = predicted.count * clusters
        if self.design.average == "clusters":
            weight = divide(weight, predicted.members[:, None])
        at_mean = divide((weight * predicted.mean).sum(axis=(1, 2)), weight.sum(axis=(1, 2)))
        return adjusted.shifted(at_mean[:, None, None])

    def randomization(self) -> Randomization:
        """That of the second stage: the clusters keep their arms."""
        return Randomization(self.people.treated, self.people.cluster.astype(int))

    def reassigned(self, arm: IntArray) -> Self:
        return replace(self, people=replace(self.people, treated=arm))

    def arm_of_rows(self) -> IntArray:
        return self.people.treated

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
