"""A prepared trial on a sample of clusters, and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from clusterfx.blocks.checks import WHOLE_SAMPLE, BlockChecks
from clusterfx.blocks.covariates import (
    CovariateFit,
    cluster_level_inflation,
    fit_covariates,
    note_adjustment,
    note_too_many_covariates,
)
from clusterfx.blocks.coverage import expected_coverage
from clusterfx.blocks.estimate import BlockFit, BlockModel
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.pooled import pooled_estimates
from clusterfx.blocks.rates import fit_rates
from clusterfx.blocks.redraws import Redraws
from clusterfx.blocks.rows import Method, TrialRows
from clusterfx.blocks.variances import DESIGN_BASED
from clusterfx.designs.cre_pps import checks
from clusterfx.designs.cre_pps.estimators import ESTIMATORS, ClusterMeans, ClusterValues
from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.designs.cre_pps.population import SourcePopulation, expansion_weights
from clusterfx.designs.cre_pps.sample import Respondents, Sampled
from clusterfx.designs.cre_pps.sampling_error import SamplingError, influence_on_totals
from clusterfx.designs.cre_pps.subgroups import (
    SampledColumn,
    SampledSubgroups,
    SubgroupFit,
    WholeAdjustment,
)
from clusterfx.designs.cre_pps.syg import SenYatesGrundy
from clusterfx.designs.cre_pps.uncertainty import SampledUncertainty
from clusterfx.designs.cre_pps.variance import EFFECT, WholeVariance, neyman, sen_yates_grundy
from clusterfx.errors import refuse_unused
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import WHOLE_SAMPLE_ROWS, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, how_many, totals
from clusterfx.numerics.regression import Cells, residuals_by_subgroup
from clusterfx.protocol import (
    EffectToTest,
    Estimates,
    Events,
    JointEstimates,
    Randomization,
    Reanalysis,
    Trial,
)


@dataclass(frozen=True, kw_only=True)
class SampledEstimates(Estimates):
    cluster_means: FloatArray  # (populations, clusters), NaN where there is no member
    within_variance: FloatArray  # of the first row of those, from sampling people
    variance_name: str


@dataclass(frozen=True)
class SampledTrial(Trial):
    """`outcome`, `covariates` and `subgroup` are of the people who have an outcome."""

    design: CrePPS
    sample: Sampled
    population: SourcePopulation
    people: Respondents
    covariates: Matrix
    subgroup: Labels | None

    @property
    def usable(self) -> BoolArray:
        """The clusters that have an outcome."""
        return self.people.answered > 0

    @property
    def expansion(self) -> FloatArray:
        return expansion_weights(self.design, self.sample, self.population) * self.usable

    def sampling_weights(self) -> FloatArray:
        """How many people each person stands for."""
        return self.people.weights() * self.expansion[self.people.cluster]

    def weights_in_means(self) -> FloatArray:
        """Each person's in their arm's mean, if the estimator is a weighted mean of clusters."""
        weights = self._cluster_values(np.zeros(len(self.usable))).weights
        of_clusters = self._plan(weights).weights_in_means(len(weights))
        return self.people.weights() * of_clusters[self.people.cluster]

    def subgroups(self) -> SampledSubgroups:
        assert self.subgroup is not None
        expansion = self.expansion
        plan = self._plan(expansion)
        return SampledSubgroups(
            self.subgroup, self.sample, self.people, self.covariates, expansion, plan
        )

    def estimate(self, outcomes: Sequence[FloatArray]) -> list[SampledEstimates]:
        return [self._estimate(outcome) for outcome in outcomes]

    def estimate_jointly(self, further: Sequence[FloatArray]) -> JointEstimates:
        """A given θ belongs to the outcome, so a randomization test's dose has none."""
        joint = super().estimate_jointly(further)
        if self.design.theta is None:
            return joint
        (dose,) = further
        without_theta = replace(self, design=replace(self.design, theta=0))
        return replace(joint, outcomes=[joint.outcomes[0], without_theta._estimate(dose)])

    def estimate_censored(self, events: FloatArray) -> SampledEstimates:
        return self._estimate(self.outcome, events)

    def _estimate(self, outcome: FloatArray, events: FloatArray | None = None) -> SampledEstimates:
        events = outcome if events is None else events
        notes = Notes()
        checks.note_weak_estimator(self.design, self.sample.size, self.sample.treated, notes)
        column = self._column(outcome, notes)
        means, within_variance = self.people.mean_and_variance(column.adjusted, self.sample.size)
        clusters = self._cluster_values(means)
        checks.note_estimated_theta(clusters, notes)
        model = BlockModel(self._plan(clusters.weights), DESIGN_BASED)
        whole = replace(model.fit(clusters.values), events=self._events(events))
        variance = self._variance(model.plan, whole, means, within_variance, column, notes)
        error = SamplingError.of_covariates(column.by_covariates)
        subgroups = self.subgroups().fit(column, events, notes) if self.subgroup else None
        return self._gathered(whole, variance, error, subgroups, means, within_variance, notes)

    def estimate_rates(self, time: FloatArray) -> SampledEstimates:
        """r = μ(events) / μ(time), with the variance of the outcome (events - r · time) / μ(time).

        Each mean takes its own r. The events and the time are adjusted for the covariates first.
        """
        given = self.design.theta is not None
        refuse_unused("to a rate, as the events and the time would each need one", theta=given)
        notes = Notes()
        columns = events, times = self._column(self.outcome, notes), self._column(time, Notes())
        of_events, of_time = (self._cluster_values(self.people.mean(c.adjusted)) for c in columns)
        model = BlockModel(self._plan(of_events.weights), DESIGN_BASED)
        whole = fit_rates(model, of_events.values, of_time.values)
        whole = replace(whole, events=self._events(self.outcome))
        assert whole.rates is not None

        arm = self.arm_of_rows().astype(int)
        linearised = whole.rates.linearised(events.adjusted, times.adjusted, arm)
        means, within_variance = self.people.mean_and_variance(linearised, self.sample.size)
        means += whole.means[0, self.sample.treated.astype(int)]
        checks.note_weak_estimator(self.design, self.sample.size, self.sample.treated, notes)
        variance = self._variance(model.plan, whole, means, within_variance, events, notes)
        error = SamplingError.of_rates(whole.rates, events.by_covariates, times.by_covariates)
        subgroups = self.subgroups().fit_rates(events, times, notes) if self.subgroup else None
        return self._gathered(whole, variance, error, subgroups, means, within_variance, notes)

    def _column(self, outcome: FloatArray, notes: Notes) -> SampledColumn:
        if not self.covariates.names:
            return SampledColumn(outcome, outcome, None, np.zeros((1, len(self.sample.labels))))
        adjustment = self._adjust(outcome, notes)
        at_mean, by_covariates = self._mean_prediction(adjustment.predicted)
        adjusted = outcome - adjustment.predicted + at_mean
        return SampledColumn(outcome, adjusted, adjustment, by_covariates)

    def _gathered(
        self,
        whole: BlockFit,
        variance: WholeVariance,
        error: SamplingError,
        subgroups: SubgroupFit | None,
        means: FloatArray,
        within_variance: FloatArray,
        notes: Notes,
    ) -> SampledEstimates:
        """`means` and `within_variance` are the clusters'."""
        cluster_means = np.where(self.usable, means, np.nan)[None]
        if subgroups is not None:
            cluster_means = np.vstack([cluster_means, subgroups.cluster_means])
        uncertainty = SampledUncertainty(whole, variance, error, subgroups)
        of_subgroups = subgroups.fit if subgroups else None
        return SampledEstimates(
            **vars(pooled_estimates(whole, of_subgroups, uncertainty, notes)),
            cluster_means=cluster_means,
            within_variance=within_variance,
            variance_name=variance.name,
        )

    def _variance(
        self,
        plan: Plan,
        whole: BlockFit,
        means: FloatArray,
        within_variance: FloatArray,
        column: SampledColumn,
        notes: Notes,
    ) -> WholeVariance:
        """From the fit to the clusters' `means`."""
        adjustment = column.adjustment
        check = BlockChecks(plan, DESIGN_BASED, WHOLE_SAMPLE, notes)
        check.note_small_strata()
        check.note_fallbacks(whole)
        variance = neyman(whole)
        if self.design.variance == "syg":
            syg = SenYatesGrundy(self.design, self.sample, self.population, means, within_variance)
            variance = sen_yates_grundy(whole, variance, syg, self.usable, notes)
        if adjustment is not None:
            variance = variance.inflated(adjustment.inflation, adjustment.cluster_level)
        if check.note_too_few_units(whole).all():
            check.note_few_df(variance.df[[EFFECT]])
            (coverage,) = expected_coverage(plan, DESIGN_BASED, whole, welch=True)
            checks.note_unequal_clusters(coverage, notes)
        return variance

    def _adjust(self, outcome: FloatArray, notes: Notes) -> WholeAdjustment:
        covariates = self._fit_covariates(outcome)
        note_adjustment(self.covariates.names, covariates, notes)
        df = how_many(self.usable) - 2 * len(self.sample.strata)
        inflation = cluster_level_inflation(df, covariates.cluster_level)
        note_too_many_covariates(inflation, WHOLE_SAMPLE_ROWS, notes)
        return WholeAdjustment(covariates.predicted, inflation, covariates.cluster_level)

    def _fit_covariates(self, outcome: FloatArray) -> CovariateFit:
        """With an intercept for each stratum and arm, and each cluster weighted equally."""
        cluster = self.people.cluster
        count = 2 * len(self.sample.strata)
        cells = Cells.of(self.sample.cell[cluster], count, 1 / self.people.answered[cluster])
        stratum, treated = np.divmod(np.arange(count), 2)
        randomized = treated[None].astype(float)
        return fit_covariates(
            outcome, self.covariates, cells, cluster, randomized, stratum, whole_clusters=True
        )

    def _mean_prediction(self, predicted: FloatArray) -> tuple[FloatArray, FloatArray]:
        """x̄ β̂ of each person's stratum, and each cluster's influence on the population's."""
        stratum = self.sample.strata.codes
        expansion = self.expansion
        strata = Cells.of(stratum, len(self.sample.strata), expansion)
        means, deviation = strata.split(self.people.mean(predicted))
        terms = (self.population.shares / strata.total)[stratum] * expansion * deviation
        influence = influence_on_totals(terms[None], self.sample, self.usable)
        return means[stratum][self.people.cluster], influence

    def _cluster_values(self, means: FloatArray) -> ClusterValues:
        mean_size = self.population.mean_size
        clusters = ClusterMeans(
            mean=means,
            answered=self.people.answered,
            size=self.sample.size,
            expansion=self.expansion,
            mean_size=None if mean_size is None else mean_size[self.sample.strata.codes],
            cell=self.sample.cell,
            proportional=self.design.sampling == "pps",
            theta=self.design.theta,
        )
        return ESTIMATORS[self.design.estimator].values(clusters)

    def _plan(self, weights: FloatArray) -> Plan:
        """The clusters as rows of a blocked trial, whose blocks weigh as their populations do."""
        sample = self.sample
        stratum = sample.strata.codes
        cell_weight = totals(sample.cell, weights, 2 * len(sample.strata))
        rows = TrialRows(
            arm=sample.treated,
            covariates=np.zeros((0, len(weights))),
            weights=divide(weights, cell_weight[sample.cell]) * self.population.shares[stratum],
            block=stratum,
            blocks=len(sample.strata),
            cluster=np.arange(len(weights)),
            clusters=len(weights),
            balanced=True,
        )
        return Plan(rows.take(self.usable), Method())

    def _events(self, outcome: FloatArray) -> Events | None:
        people = self.people

        def by_arm(of_clusters: FloatArray) -> FloatArray:
            return totals(self.sample.treated, of_clusters, 2)[None]

        def count(flags: BoolArray) -> FloatArray:
            return by_arm(totals(people.cluster, flags, len(self.sample.labels)))

        return Events.of(outcome, count, lambda k: by_arm(people.power_sum(k) * self.expansion**k))

    def randomization(self) -> Randomization:
        usable = self.usable
        return Randomization(self.sample.treated[usable], self.sample.strata.codes[usable])

    def row_weights(self, subgroup: IntArray | int) -> FloatArray:
        return self.sampling_weights()

    def unit_keys(self, ranks: IntArray) -> IntArray:
        return np.flatnonzero(self.usable)

    def reassigned(self, arm: IntArray) -> Self:
        treated = self.sample.treated.copy()
        treated[self.usable] = arm
        return replace(self, sample=replace(self.sample, treated=treated))

    def arm_of_rows(self) -> IntArray:
        return self.sample.treated[self.people.cluster]

    def on_residuals(self, effect: EffectToTest, dose: FloatArray) -> tuple[Self, FloatArray]:
        """Each cluster is weighted equally. The variance is Neyman's, which is quick."""
        cluster = self.people.cluster
        stratum = self.sample.strata.codes[cluster]
        strata = Cells.of(stratum, len(self.sample.strata), 1 / self.people.answered[cluster])
        subgroup = self.subgroup.codes if self.subgroup and effect.of_subgroups else None
        columns = np.array([self.outcome, dose])
        outcome, dose = residuals_by_subgroup(columns, self.covariates.values, strata, subgroup)
        theta = None if self.design.theta is None else 0  # residuals have no level
        design = replace(self.design, variance="neyman", joint="hajek", theta=theta)
        covariates = self.covariates.without_columns()
        return replace(self, outcome=outcome, design=design, covariates=covariates), dose

    def all_at_once(self, effect: EffectToTest, dose: FloatArray) -> Reanalysis | None:
        estimator = ESTIMATORS[self.design.estimator]
        if self.covariates.names or self.design.variance == "syg":
            return None
        if not estimator.ignores_assignment:
            return None
        of_outcome = self._cluster_values(self.people.mean(self.outcome))
        of_dose = self._cluster_values(self.people.mean(dose))
        columns = np.array([of_outcome.values, of_dose.values])[:, self.usable]
        weights = of_outcome.weights[self.usable]
        unit = np.arange(len(weights))
        units = self.randomization()
        shares = self.population.shares
        redraws = Redraws(
            columns, weights, unit, units, effect.arms, shares, counts_vary=effect.counts_vary
        )
        return redraws if redraws.applies else None
