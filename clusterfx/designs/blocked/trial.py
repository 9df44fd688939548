"""A prepared blocked or clustered trial, and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from clusterfx import limits
from clusterfx.blocks.estimate import BlockFit, fit_blocks
from clusterfx.blocks.layout import Layout
from clusterfx.blocks.notes import (
    note_errors,
    note_lost_strata,
    note_small_strata,
    note_unidentified,
)
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.pooled import PooledUncertainty, pooled_estimates
from clusterfx.blocks.redraws import Redraws
from clusterfx.blocks.trial import Method, Rows
from clusterfx.blocks.variances.small_blocks import Strata
from clusterfx.designs.blocked.description import describe, note_plan
from clusterfx.designs.blocked.options import Blocked
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, per_code, renumber
from clusterfx.numerics.identification import absorbed
from clusterfx.protocol import Compared, Estimates, Randomization, Reanalysis, Trial


@dataclass(frozen=True, kw_only=True)
class BlockedEstimates(Estimates):
    strata: list[Strata]  # the whole sample's, and any subgroups'
    people: int
    facts: dict[str, str]


@dataclass(frozen=True)
class BlockedTrial(Trial):
    """The people who have an outcome and a positive weight."""

    design: Blocked
    method: Method
    rows: Rows
    subgroup: IntArray | None
    covariates: Matrix
    block_name: str
    block_labels: NDArray[Any]
    subgroup_labels: NDArray[Any]

    def estimate(self, outcomes: Sequence[FloatArray]) -> list[BlockedEstimates]:
        notes = Notes()
        wholes, facts = self._fit_whole(outcomes, notes)
        found = []
        for whole, parts in zip(wholes, self._fit_subgroups(outcomes, notes)):
            pooled = pooled_estimates(whole, parts, PooledUncertainty(whole, parts), notes)
            strata = [fit.strata for fit in (whole, parts) if fit]
            found.append(
                BlockedEstimates(**vars(pooled), strata=strata, people=whole.rows, facts=facts)
            )
        return found

    def _fit_whole(
        self, outcomes: Sequence[FloatArray], notes: Notes
    ) -> tuple[list[BlockFit], dict[str, str]]:
        layout = Layout(self.rows, self.method)
        if not len(layout):
            raise ClusterfxError(
                "No block has outcomes in every arm, so there is nothing to compare."
                + ' pooling="fixed_effects" needs only two in each.' * (self.rows.arms > 2)
            )
        plan = Plan(layout, self.method)
        if plan.adjustment.absorbs_treatment:
            raise absorbed(self.covariates.names, plan.adjustment.confounded)
        note_plan(plan, self.design, self.covariates, self.block_name, self.block_labels, notes)
        return self._fit(plan, outcomes, ["everyone"], notes), describe(plan, self.design)

    def _fit_subgroups(
        self, outcomes: Sequence[FloatArray], notes: Notes
    ) -> Sequence[BlockFit | None]:
        if self.subgroup is None:
            return [None] * len(outcomes)
        rows = self.rows.by(self.subgroup, len(self.subgroup_labels))
        plan = Plan(Layout(rows, self.method), self.method)
        note_lost_strata(plan, self.subgroup_labels, self.block_labels, notes)
        return self._fit(plan, outcomes, self.subgroup_labels, notes)

    def _fit(
        self, plan: Plan, outcomes: Sequence[FloatArray], labels: Any, notes: Notes
    ) -> list[BlockFit]:
        note_small_strata(plan, notes)
        note_unidentified(plan, self.covariates.names, notes)
        fits = fit_blocks(plan, outcomes, notes)
        plain = self.method.expected is None and self.method.arm_units is None
        without = "" if plain else ", without sizes or subgroup_correction"
        note_errors(fits[0], labels, f'Use variance="small_sample"{without}.', notes)
        return fits

    def _units(self) -> IntArray:
        if self.rows.cluster is None:
            return np.arange(len(self.outcome))
        return renumber(self.rows.cluster, self.rows.clusters)[0]

    def randomization(self) -> Randomization:
        unit = self._units()
        arm, block = (per_code(unit, v, unit.max() + 1) for v in (self.rows.arm, self.rows.block))
        return Randomization(arm, block.astype(int))

    def reassigned(self, arm: IntArray) -> Self:
        return replace(self, rows=replace(self.rows, arm=arm[self._units()]))

    def arm_of_rows(self) -> IntArray:
        return self.rows.arm

    def all_at_once(self, compared: Compared, dose: FloatArray) -> Reanalysis | None:
        method, rows, units = self.method, self.rows, self.randomization()
        if self.design.sizes == "expected" or replace(method, equal_clusters=False) != Method():
            return None
        layout = Layout(rows, method)
        weights = np.zeros(len(dose))
        weights[layout.rows.of(np.arange(len(dose)))] = layout.cells.weigh(
            np.ones(len(layout.cells.codes))
        )
        block = np.full(rows.blocks, -1)
        block[layout.block] = np.arange(len(layout))
        kept = Plan(layout, method).adjustment.kept
        columns = np.vstack([self.outcome, dose, rows.covariates[kept]])
        if len(units.arm) * len(columns) ** 2 > limits.VALUES / 10:
            return None
        redraws = Redraws(
            columns, weights, self._units(), units.arm, block[units.block], compared.arms
        )
        return redraws if redraws.applies else None
