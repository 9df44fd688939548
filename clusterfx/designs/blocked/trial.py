"""A prepared blocked or clustered trial, and its estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from clusterfx import limits
from clusterfx.blocks.checks import WHOLE_SAMPLE, BlockChecks
from clusterfx.blocks.estimate import BlockFit, BlockModel
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.pooled import PooledUncertainty, pooled_estimates
from clusterfx.blocks.rates import fit_rates
from clusterfx.blocks.redraws import Redraws
from clusterfx.blocks.rows import Method, TrialRows
from clusterfx.blocks.variances import VARIANCES, BlockVariance
from clusterfx.blocks.variances.small_blocks import Strata
from clusterfx.designs.blocked import checks
from clusterfx.designs.blocked.description import describe
from clusterfx.designs.blocked.options import Blocked
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.labels import LabelArray, Labels
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, per_code, renumber
from clusterfx.numerics.basis import note_collinear
from clusterfx.numerics.identification import absorbed
from clusterfx.numerics.regression import Cells, residuals_by_subgroup, shares_of_cluster
from clusterfx.protocol import EffectToTest, Estimates, Randomization, Reanalysis, Trial

_Fitter = Callable[[BlockModel], list[BlockFit]]


@dataclass(frozen=True, kw_only=True)
class BlockedEstimates(Estimates):
    blocks: Strata  # the whole sample's
    strata: Strata | None  # the subgroups'
    people: int
    facts: dict[str, str]


@dataclass(frozen=True)
class BlockedTrial(Trial):
    """The people who have an outcome and a positive weight.

    While a formula's several outcomes are fitted, `models` keeps their regressions for one another.
    """

    design: Blocked
    method: Method
    rows: TrialRows
    subgroup: IntArray | None
    covariates: Matrix
    blocks: Labels
    subgroup_labels: LabelArray
    models: dict[str, BlockModel] | None = None

    @property
    def variance(self) -> BlockVariance:
        return VARIANCES[self.design.variance]

    def estimate(self, outcomes: Sequence[FloatArray]) -> list[BlockedEstimates]:
        return self._estimate(lambda model: [model.fit(outcome) for outcome in outcomes])

    def estimate_rates(self, time: FloatArray) -> BlockedEstimates:
        (rates,) = self._estimate(lambda model: [fit_rates(model, self.outcome, time)])
        return rates

    def estimate_censored(self, events: FloatArray) -> BlockedEstimates:
        (means,) = self._estimate(lambda model: [model.fit(self.outcome, events)])
        return means

    def _estimate(self, fit_each: _Fitter) -> list[BlockedEstimates]:
        notes = Notes()
        on_means = Notes()
        wholes, facts = self._fit_whole(fit_each, notes, on_means)
        of_subgroups: Sequence[BlockFit | None] = [None] * len(wholes)
        if self.subgroup is not None:
            of_subgroups = self._fit_subgroups(fit_each, notes, on_means)
        estimates: list[BlockedEstimates] = []
        for whole, subgroups in zip(wholes, of_subgroups):
            pooled = pooled_estimates(whole, subgroups, PooledUncertainty(whole, subgroups), notes)
            if not estimates:  # the checks are of the first outcome
                pooled.notes_on_means.extend(on_means)
            estimates.append(
                BlockedEstimates(
                    **vars(pooled),
                    blocks=whole.strata,
                    strata=subgroups.strata if subgroups else None,
                    people=whole.rows,
                    facts=facts,
                )
            )
        return estimates

    def _model(self, name: str, plan: Callable[[], Plan]) -> BlockModel:
        models = {} if self.models is None else self.models
        if name not in models:
            models[name] = BlockModel(plan(), self.variance)
        return models[name]

    def _whole_plan(self) -> Plan:
        plan = Plan(self.rows, self.method)
        if not len(plan.layout):
            message = "No block has outcomes in every arm, so there is nothing to compare."
            if self.rows.arms > 2:
                message += ' pooling="fixed_effects" needs only two in each.'
            raise ClusterfxError(message)
        if plan.adjustment.absorbs_treatment:
            raise absorbed(self.covariates.names, plan.adjustment.confounded)
        return plan

    def _subgroups_plan(self) -> Plan:
        assert self.subgroup is not None
        return Plan(self.rows.by_subgroup(self.subgroup, len(self.subgroup_labels)), self.method)

    def _fit_whole(
        self, fit_each: _Fitter, notes: Notes, on_means: Notes
    ) -> tuple[list[BlockFit], dict[str, str]]:
        model = self._model("whole", self._whole_plan)
        plan = model.plan
        checks.note_lost_blocks(plan, self.blocks, notes)
        checks.note_fixed_effects(plan, notes)
        note_collinear("the adjustment", self.covariates.names, plan.adjustment.kept, notes)
        fits = fit_each(model)
        check = BlockChecks(plan, self.variance, WHOLE_SAMPLE, notes)
        self._check(check, model, fits[0], on_means)
        return fits, describe(plan, self.design)

    def _fit_subgroups(self, fit_each: _Fitter, notes: Notes, on_means: Notes) -> list[BlockFit]:
        model = self._model("subgroups", self._subgroups_plan)
        fits = fit_each(model)
        check = BlockChecks(model.plan, self.variance, self.subgroup_labels.tolist(), notes)
        check.note_lost_strata(self.blocks.levels)
        check.note_empty_subgroups(fits[0])
        self._check(check, model, fits[0], on_means)
        return fits

    def _check(self, check: BlockChecks, model: BlockModel, fit: BlockFit, on_means: Notes) -> None:
        check.note_small_strata()
        check.note_unidentified(self.covariates.names)
        check.note_many_slopes()
        check.note_ratio_bias(fit, self.covariates.names, on_means)
        check.note_fallbacks(fit)
        advice = checks.small_sample_advice(self.design)
        check.note_loose_means(advice, on_means)
        check.note_intervals(model, fit, advice)

    def _unit_of_rows(self) -> IntArray:
        if self.rows.cluster is None:
            return np.arange(len(self.outcome))
        unit, _ = renumber(self.rows.cluster, self.rows.clusters)
        return unit

    def randomization(self) -> Randomization:
        unit = self._unit_of_rows()
        count = unit.max() + 1
        block = per_code(unit, self.rows.block, count).astype(int)
        return Randomization(per_code(unit, self.rows.arm, count), block)

    def unit_keys(self, ranks: IntArray) -> IntArray:
        return ranks if self.rows.cluster is None else np.unique(self.rows.cluster)

    def reassigned(self, arm: IntArray) -> Self:
        return replace(self, rows=replace(self.rows, arm=arm[self._unit_of_rows()]))

    def arm_of_rows(self) -> IntArray:
        return self.rows.arm

    def on_residuals(self, effect: EffectToTest, dose: FloatArray) -> tuple[Self, FloatArray]:
        """Fitted to the two arms compared. The variance is the design-based one, which is quick."""
        rows = self.rows
        weights = self.row_weights(0) * self.compared(effect)
        blocks = Cells.of(rows.block, rows.blocks, weights)
        subgroup = self.subgroup if effect.of_subgroups else None
        columns = np.array([self.outcome, dose])
        outcome, dose = residuals_by_subgroup(columns, rows.covariates, blocks, subgroup)
        trial = replace(
            self,
            outcome=outcome,
            design=replace(self.design, variance="design"),
            method=Method(self.method.fixed_effects, equal_clusters=self.method.equal_clusters),
            rows=replace(rows, covariates=rows.covariates[:0]),
            covariates=self.covariates.without_columns(),
        )
        return trial, dose

    def row_weights(self, subgroup: IntArray | int) -> FloatArray:
        rows = self.rows
        weights = np.ones(len(self.outcome)) if rows.weights is None else rows.weights
        if self.method.equal_clusters and rows.cluster is not None:
            weights = shares_of_cluster(weights, rows.cluster, subgroup)
        return weights

    def all_at_once(self, effect: EffectToTest, dose: FloatArray) -> Reanalysis | None:
        method = self.method
        if not self.variance.design_based or method.fixed_effects or method.interacted:
            return None
        if method.assignment_rates is not None or method.arm_units is not None:
            return None
        plan = Plan(self.rows, method)
        layout = plan.layout
        units = self.randomization()
        columns = np.vstack([self.outcome, dose, self.rows.covariates[plan.adjustment.kept]])
        if len(units.arm) * len(columns) ** 2 > limits.VALUES / 10:
            return None
        if not effect.counts_vary:  # a block that lacks an arm always will, so it is left out
            stratum = np.full(self.rows.blocks, -1)
            stratum[layout.block] = np.arange(len(layout))
            units = Randomization(units.arm, stratum[units.block])
        weights, unit = self.row_weights(0), self._unit_of_rows()
        redraws = Redraws(
            columns, weights, unit, units, effect.arms, counts_vary=effect.counts_vary
        )
        return redraws if redraws.applies else None
