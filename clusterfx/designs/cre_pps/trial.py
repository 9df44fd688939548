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
from clusterfx.blocks.estimate import fit_blocks
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.pooled import pooled_estimates
from clusterfx.blocks.redraws import Redraws
from clusterfx.blocks.rows import Method, TrialRows
from clusterfx.blocks.variances import DESIGN_BASED
from clusterfx.designs.cre_pps import checks
from clusterfx.designs.cre_pps.estimators import ESTIMATORS, ClusterMeans, ClusterValues
from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.designs.cre_pps.population import SourcePopulation, expansion_weights
from clusterfx.designs.cre_pps.sample import Respondents, Sampled
from clusterfx.designs.cre_pps.subgroups import fit_sampled_subgroups
from clusterfx.designs.cre_pps.syg import SenYatesGrundy
from clusterfx.designs.cre_pps.variance import SampledUncertainty, neyman, sen_yates_grundy
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import WHOLE_SAMPLE_ROWS, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, how_many, totals
from clusterfx.numerics.regression import Cells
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

    def _estimate(self, outcome: FloatArray) -> SampledEstimates:
        sample = self.sample
        notes = Notes()
        checks.note_weak_estimator(self.design, sample.size, sample.treated, notes)
        adjusted = outcome
        if self.covariates.names:
            covariates = self._fit_covariates(outcome)
            note_adjustment(self.covariates.names, covariates, notes)
            at_mean, variance_at_mean = self._mean_prediction(covariates.predicted)
            adjusted = outcome - covariates.predicted + at_mean
        means, within_variance = self.people.mean_and_variance(adjusted, sample.size)
        clusters = self._cluster_values(means)
        checks.note_estimated_theta(clusters, notes)

        plan = self._plan(clusters.weights)
        (whole,) = fit_blocks(plan, DESIGN_BASED, [clusters.values])
        whole = replace(whole, events=Events.of(outcome, self._count_by_arm))
        check = BlockChecks(plan, DESIGN_BASED, WHOLE_SAMPLE, notes)
        check.note_small_strata()
        check.note_fallbacks(whole)
        variance = neyman(whole)
        if self.design.variance == "syg":
            syg = SenYatesGrundy(self.design, sample, self.population, means, within_variance)
            variance = sen_yates_grundy(whole, variance, syg, self.usable, notes)
        if self.covariates.names:
            df = how_many(self.usable) - 2 * len(sample.strata)
            inflation = cluster_level_inflation(df, covariates.cluster_level)
            note_too_many_covariates(inflation, WHOLE_SAMPLE_ROWS, notes)
            variance = variance.adjusted(variance_at_mean, inflation, covariates.cluster_level)
        check.note_intervals(whole, checks.NO_BETTER_VARIANCE)

        subgroups = None
        cluster_means = np.where(self.usable, means, np.nan)[None]
        if self.subgroup:
            weights = self.sampling_weights()
            subgroups, member_means = fit_sampled_subgroups(
                outcome, self.subgroup, sample, self.people, self.covariates, weights, notes
            )
            cluster_means = np.vstack([cluster_means, member_means])
        uncertainty = SampledUncertainty(whole, subgroups, variance)
        return SampledEstimates(
            **vars(pooled_estimates(whole, subgroups, uncertainty, notes)),
            cluster_means=cluster_means,
            within_variance=within_variance,
            variance_name=variance.name,
        )

    def _fit_covariates(self, outcome: FloatArray) -> CovariateFit:
        """With an intercept for each stratum and arm, and each cluster weighted equally."""
        cluster = self.people.cluster
        count = 2 * len(self.sample.strata)
        cells = Cells.of(self.sample.cell[cluster], count, 1 / self.people.answered[cluster])
        stratum, treated = np.divmod(np.arange(count), 2)
        randomized = treated[None].astype(float)
        return fit_covariates(outcome, self.covariates, cells, cluster, randomized, stratum)

    def _mean_prediction(self, predicted: FloatArray) -> tuple[FloatArray, float]:
        """x̄ β̂ of each person's stratum, and the variance of the population's, as x̄ is estimated."""
        sample = self.sample
        expansion = self.expansion
        strata = Cells.of(sample.strata.codes, len(sample.strata), expansion)
        means, deviation = strata.split(self.people.mean(predicted))
        count = sample.by_stratum(self.usable.astype(float))
        squares = sample.by_stratum((expansion * deviation) ** 2)
        variances = count / (count - 1) * squares / strata.total**2
        by_person = means[sample.strata.codes][self.people.cluster]
        return by_person, float(self.population.shares**2 @ variances)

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

    def _count_by_arm(self, flags: BoolArray) -> FloatArray:
        return totals(self.arm_of_rows(), flags, 2)[None]

    def randomization(self) -> Randomization:
        usable = self.usable
        return Randomization(self.sample.treated[usable], self.sample.strata.codes[usable])

    def reassigned(self, arm: IntArray) -> Self:
        treated = self.sample.treated.copy()
        treated[self.usable] = arm
        return replace(self, sample=replace(self.sample, treated=treated))

    def arm_of_rows(self) -> IntArray:
        return self.sample.treated[self.people.cluster]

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
        redraws = Redraws(columns, weights, unit, units, effect.arms, self.population.shares)
        return redraws if redraws.applies else None
