"""Subgroups: a blocked, clustered trial whose people carry their sampling weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from clusterfx.blocks.checks import BlockChecks
from clusterfx.blocks.coverage import expected_coverage
from clusterfx.blocks.estimate import BlockFit, BlockModel, small_sample_subgroups
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.rates import fit_rates
from clusterfx.blocks.rows import Method, TrialRows
from clusterfx.blocks.variances import DESIGN_BASED
from clusterfx.designs.cre_pps import checks
from clusterfx.designs.cre_pps.ratio_of_totals import Members, RatioOfTotals, ratio_of_totals
from clusterfx.designs.cre_pps.sample import Respondents, Sampled
from clusterfx.designs.cre_pps.sampling_error import SamplingError, influence_on_totals
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, totals
from clusterfx.numerics.rates import Rates
from clusterfx.protocol import Events

_ENOUGH_COVERAGE = 0.94  # of the design-based interval, or the small-sample one takes its place


@dataclass(frozen=True)
class WholeAdjustment:
    """The whole sample's covariates: each person's x β̂, and what cluster-level ones cost."""

    predicted: FloatArray
    inflation: float
    cluster_level: int


@dataclass(frozen=True)
class SampledColumn:
    """An outcome of the people who have one, and what the whole sample's covariates do to it."""

    values: FloatArray
    adjusted: FloatArray  # y - (x - x̄) β̂
    adjustment: WholeAdjustment | None
    by_covariates: FloatArray  # each cluster's influence on x̄ β̂, (1, clusters)


@dataclass(frozen=True)
class _MemberTotals:
    """Weighted totals of an outcome, and of (x - x̄) β̂: each (subgroups, clusters)."""

    plain: FloatArray
    predicted: FloatArray

    @property
    def adjusted(self) -> FloatArray:
        return self.plain - self.predicted


@dataclass(frozen=True)
class SubgroupFit:
    fit: BlockFit
    mean_df: FloatArray  # (subgroups, arms), NaN where the fit's own hold
    sampling_error: SamplingError  # of the subgroups' means, and then of their average
    cluster_means: FloatArray  # the members', (subgroups, clusters), NaN where there are none


@dataclass(frozen=True)
class SampledSubgroups:
    """`expansion` is by cluster, and `whole_plan` has the clusters as rows, with those weights."""

    subgroup: Labels
    sample: Sampled
    people: Respondents
    covariates: Matrix
    expansion: FloatArray
    whole_plan: Plan

    def fit(self, column: SampledColumn, events: FloatArray, notes: Notes) -> SubgroupFit:
        plan = Plan(self._rows, Method())
        lacking = self._lacking_a_stratum(plan)
        fit = _fit_with_enough_coverage(
            plan, lambda model: model.fit(column.values, events), lacking
        )
        by_shares = self._influence_of_strata(fit, lacking)
        sums = self._sums(plan, column, lacking)
        ratios = self._ratios(sums.adjusted, lacking, column.adjustment)
        fit = self._with_ratios(fit, lacking, ratios, events)
        self._check(plan, fit, notes)

        error = SamplingError.of_covariates(self._influence_of_covariates(sums, fit))
        error = replace(error, by_shares=by_shares)
        error = error.with_average(fit.means, fit.size, self._influence_on_weight)
        cluster_means = divide(sums.plain, self._weight, np.nan)
        return SubgroupFit(fit, _mean_df(lacking, ratios), error, cluster_means)

    def fit_rates(self, events: SampledColumn, time: SampledColumn, notes: Notes) -> SubgroupFit:
        """As `fit`, with the errors of r + (events - r · time) / μ(time)."""
        plan = Plan(self._rows, Method())
        lacking = self._lacking_a_stratum(plan)
        fitter = partial(fit_rates, events=events.values, time=time.values)
        fit = _fit_with_enough_coverage(plan, fitter, lacking)
        assert fit.rates is not None
        by_shares = self._influence_of_strata(fit, lacking)
        of_events = self._sums(plan, events, lacking)
        of_time = self._sums(plan, time, lacking)

        means = np.array([fit.rates.value * fit.rates.mean_time, fit.rates.mean_time])
        for own, sums in zip(means, (of_events, of_time)):
            plain_ratios = self._ratios(sums.adjusted, lacking, None)
            own[lacking] = np.reshape([ratio.means for ratio in plain_ratios], (-1, 2))
        rates = Rates.of(*means)
        of_cluster = rates[:, self._arm]
        linearised = of_cluster.linearised(of_events.adjusted, of_time.adjusted)
        linearised += of_cluster.value * self._weight
        ratios = self._ratios(linearised, lacking, events.adjustment)
        fit = self._with_ratios(fit, lacking, ratios, events.values)
        fit = replace(fit, size=np.where(lacking, of_time.plain.sum(axis=1), fit.size))
        self._check(plan, fit, notes)

        by_covariates = (self._influence_of_covariates(own, fit) for own in (of_events, of_time))
        error = replace(SamplingError.of_rates(rates, *by_covariates), by_shares=by_shares)
        error = error.with_average(fit.means, fit.size, self._influence(of_time.plain))
        cluster_rates = divide(of_events.plain, of_time.plain, np.nan)
        return SubgroupFit(fit, _mean_df(lacking, ratios), error, cluster_rates)

    def _sums(self, plan: Plan, column: SampledColumn, lacking: BoolArray) -> _MemberTotals:
        """A subgroup that is `lacking` a stratum takes the whole sample's slopes."""
        sums = self._totals(column.values)
        predicted = self._predicted_totals(plan, column.values)
        if lacking.any() and column.adjustment is not None:
            predicted[lacking] = self._centred_totals(column.adjustment.predicted)[lacking]
        return _MemberTotals(sums, predicted)

    def _influence_of_covariates(self, sums: _MemberTotals, fit: BlockFit) -> FloatArray:
        return self._influence(divide(sums.predicted, fit.weight[:, None]))

    def weights_in_means(self) -> FloatArray:
        """Each person's in their subgroup's mean for their arm, times that subgroup's weight."""
        plan = Plan(self._rows, Method())
        weights = plan.weights_in_means(len(self.people.cluster))
        of_clusters = self.whole_plan.weights_in_means(len(self.expansion))
        in_whole = self.people.weights() * of_clusters[self.people.cluster]
        subgroup = self.subgroup.codes
        as_ratio = np.append(self._lacking_a_stratum(plan), False)[subgroup]
        mean = (2 * subgroup + self._arm[self.people.cluster])[as_ratio]
        in_mean = totals(mean, in_whole[as_ratio], 2 * len(self.subgroup))
        scale = divide(np.repeat(self._weight.sum(axis=1), 2), in_mean)
        weights[as_ratio] = in_whole[as_ratio] * scale[mean]
        return weights

    @cached_property
    def _rows(self) -> TrialRows:
        cluster = self.people.cluster
        return TrialRows(
            arm=self.sample.treated[cluster],
            block=self.sample.strata.codes[cluster],
            covariates=self.covariates.values,
            weights=self.people.weights() * self.expansion[cluster],
            cluster=cluster,
            blocks=len(self.sample.strata),
            clusters=len(self.expansion),
        ).by_subgroup(self.subgroup.codes, len(self.subgroup))

    @cached_property
    def _weight(self) -> FloatArray:
        """The members' total weight, (subgroups, clusters)."""
        return _by_subcluster(self._rows, 1.0)

    @cached_property
    def _influence_on_weight(self) -> FloatArray:
        return self._influence(self._weight)

    def _totals(self, values: FloatArray) -> FloatArray:
        """The members' weighted totals of a column of everyone, (subgroups, clusters)."""
        return _by_subcluster(self._rows, self._rows.select(values))

    def _centred_totals(self, values: FloatArray) -> FloatArray:
        """The same, about each subgroup's mean."""
        sums = self._totals(values)
        return sums - divide(sums.sum(axis=1), self._weight.sum(axis=1))[:, None] * self._weight

    def _influence(self, by_cluster: FloatArray) -> FloatArray:
        return influence_on_totals(by_cluster, self.sample, self.people.answered > 0)

    def _lacking_a_stratum(self, plan: Plan) -> BoolArray:
        """The subgroups that some stratum has in one arm only, and the sample in both."""
        in_both_arms = (totals(self._arm, self._weight, 2) > 0).all(axis=1)
        return in_both_arms & np.isin(np.arange(len(self.subgroup)), plan.layout.lost.subgroup)

    @property
    def _arm(self) -> IntArray:
        return self.sample.treated.astype(int)

    def _predicted_totals(self, plan: Plan, outcome: FloatArray) -> FloatArray:
        """Those of (x - x̄) β̂, for the x̄ of each stratum and subgroup."""
        if not plan.adjustment.kept.any():
            return np.zeros(self._weight.shape)
        rows = plan.layout.rows
        outcome = rows.select(outcome)
        adjusted = plan.adjustment.adjust(outcome)
        at_mean = adjusted.means.ravel()[plan.layout.cells.codes]
        return _by_subcluster(rows, outcome - at_mean - adjusted.within)

    def _influence_of_strata(self, fit: BlockFit, lacking: BoolArray) -> sparse.csr_array:
        """The strata's shares of a subgroup are estimated, which matters if their means differ.

        That adds Σ_b (τ_bk - τ_k)² s_b S²_b / W_k², for S²_b the variance of the members' weight
        in the stratum's s_b clusters. A ratio of totals has it already.
        """
        stratum = self.sample.strata.codes
        if len(self.sample.strata) == 1:
            return sparse.csr_array((fit.means.size, len(stratum)))
        strata = fit.strata
        deviation = np.zeros((*fit.means.shape, len(self.sample.strata)))  # μ_bk - μ_k, in each arm
        deviation[strata.subgroup, :, strata.block] = strata.means - fit.means[strata.subgroup]
        deviation[lacking] = 0
        in_share = divide(self._influence_on_weight, fit.weight[:, None])
        influence = deviation[..., stratum] * in_share[:, None]
        return sparse.csr_array(influence.reshape(-1, len(stratum)))

    def _ratios(
        self, sums: FloatArray, lacking: BoolArray, adjustment: WholeAdjustment | None
    ) -> list[RatioOfTotals]:
        if not lacking.any():
            return []
        assert self._rows.weights is not None
        shares = divide(self._weight, self.expansion)
        squares = divide(_by_subcluster(self._rows, self._rows.weights), self.expansion**2)
        means = divide(sums, self._weight)
        ratios = [
            ratio_of_totals(Members(shares[k], squares[k], means[k]), self.whole_plan, self._arm)
            for k in np.flatnonzero(lacking)
        ]
        if adjustment is None:
            return ratios
        return [ratio.inflated(adjustment.inflation, adjustment.cluster_level) for ratio in ratios]

    def _with_ratios(
        self, fit: BlockFit, lacking: BoolArray, ratios: list[RatioOfTotals], outcome: FloatArray
    ) -> BlockFit:
        """The fit, with those subgroups' means in place of the regression's."""
        if not ratios:
            return fit
        means, df, unknown = fit.means.copy(), fit.df.copy(), fit.unknown.copy()
        means[lacking] = [ratio.means for ratio in ratios]
        df[lacking] = np.reshape([ratio.effect_df for ratio in ratios], (-1, 1, 1))
        unknown[lacking] = [ratio.unknown for ratio in ratios]
        row = np.arange(means.size).reshape(means.shape)
        row[lacking] = means.size + np.arange(2 * len(ratios)).reshape(-1, 2)
        influence = sparse.vstack([fit.influence, *(ratio.influence for ratio in ratios)], "csr")
        return replace(
            fit,
            means=means,
            weight=np.where(lacking, self._weight.sum(axis=1), fit.weight),
            size=np.where(lacking, self._weight.sum(axis=1), fit.size),
            df=df,
            unknown=unknown,
            influence=influence[row.ravel()],
            events=self._events(outcome),
            outside=lacking,
        )

    def _events(self, outcome: FloatArray) -> Events | None:
        """In all the strata."""
        rows = self._rows
        weights = rows.weights
        assert weights is not None
        cell = 2 * rows.select(self.subgroup.codes).astype(int) + rows.arm

        def by_mean(values: BoolArray | FloatArray) -> FloatArray:
            return totals(cell, values, 2 * len(self.subgroup)).reshape(-1, 2)

        return Events.of(rows.select(outcome), by_mean, lambda k: by_mean(weights**k))

    def _check(self, plan: Plan, fit: BlockFit, notes: Notes) -> None:
        labels = self.subgroup.levels
        checks.note_ratios_of_totals(labels[fit.outside], notes)
        if fit.small_sample is not None:
            checks.note_small_sample(labels[fit.small_sample.subgroups], notes)
        check = BlockChecks(plan, DESIGN_BASED, labels.tolist(), notes)
        check.note_empty_subgroups(fit)
        if not fit.outside.all():
            check.note_small_strata()
            check.note_unidentified(self.covariates.names)
            check.note_fallbacks(fit)
        check.note_too_few_units(fit)


def _fit_with_enough_coverage(
    plan: Plan, fitter: Callable[[BlockModel], BlockFit], lacking: BoolArray
) -> BlockFit:
    """The design alone decides which subgroups take the small-sample variance."""
    corrected = small_sample_subgroups(plan, DESIGN_BASED) & ~lacking
    fit = fitter(BlockModel(plan, DESIGN_BASED, corrected))
    narrow = expected_coverage(plan, DESIGN_BASED, fit, means=True) < _ENOUGH_COVERAGE
    if (narrow & ~lacking & ~corrected).any():
        fit = fitter(BlockModel(plan, DESIGN_BASED, corrected | (narrow & ~lacking)))
    return fit


def _mean_df(lacking: BoolArray, ratios: list[RatioOfTotals]) -> FloatArray:
    df = np.full((len(lacking), 2), np.nan)
    df[lacking] = np.reshape([ratio.mean_df for ratio in ratios], (-1, 2))
    return df


def _by_subcluster(rows: TrialRows, values: FloatArray | float) -> FloatArray:
    """Weighted totals, (subgroups, clusters)."""
    assert rows.subgroup is not None and rows.cluster is not None and rows.weights is not None
    codes = np.multiply(rows.subgroup, rows.clusters, dtype=int) + rows.cluster
    sums = totals(codes, rows.weights * values, rows.subgroups * rows.clusters)
    return sums.reshape(rows.subgroups, rows.clusters)
