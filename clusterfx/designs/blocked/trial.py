"""A prepared blocked or clustered trial, and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from clusterfx.blocks.estimate import BlockFit, fit_blocks
from clusterfx.blocks.layout import Layout
from clusterfx.blocks.notes import note_lost_strata, note_missing_errors, note_small_strata
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.pooled import PooledUncertainty, pooled_estimates
from clusterfx.blocks.trial import Method, Rows
from clusterfx.blocks.variances.small_blocks import Strata
from clusterfx.designs.blocked.description import describe, note_plan
from clusterfx.designs.blocked.options import Blocked
from clusterfx.errors import ClusterfxError, Notes
from clusterfx.inputs.matrix import Matrix
from clusterfx.numerics.arrays import FloatArray, IntArray, per_code, renumber
from clusterfx.protocol import Estimates, Randomization, Trial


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
        notes = [Notes() for _ in outcomes]
        wholes, people, facts = self._fit_whole(outcomes, notes)
        found = []
        for whole, parts, own in zip(wholes, self._fit_subgroups(outcomes, notes), notes):
            pooled = pooled_estimates(whole, parts, PooledUncertainty(whole, parts), own)
            strata = [fit.strata for fit in (whole, parts) if fit]
            found.append(
                BlockedEstimates(**vars(pooled), strata=strata, people=people, facts=facts)
            )
        return found

    def _fit_whole(
        self, outcomes: Sequence[FloatArray], notes: list[Notes]
    ) -> tuple[list[BlockFit], int, dict[str, str]]:
        layout = Layout(self.rows, self.method)
        if not len(layout):
            raise ClusterfxError(
                "No block has outcomes in both arms, so there is nothing to compare."
            )
        plan = Plan(layout, self.method)
        note_plan(plan, self.design, self.covariates, self.block_name, self.block_labels, notes[0])
        fits = _fit_each(plan, outcomes, ["everyone"], notes)
        return fits, len(layout.cells.codes), describe(plan, self.design)

    def _fit_subgroups(
        self, outcomes: Sequence[FloatArray], notes: list[Notes]
    ) -> Sequence[BlockFit | None]:
        if self.subgroup is None:
            return [None] * len(outcomes)
        rows = self.rows.by(self.subgroup, len(self.subgroup_labels))
        plan = Plan(Layout(rows, self.method), self.method)
        note_lost_strata(plan, self.subgroup_labels, self.block_labels, notes[0])
        return _fit_each(plan, outcomes, self.subgroup_labels, notes)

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


def _fit_each(
    plan: Plan, outcomes: Sequence[FloatArray], labels: Any, notes: list[Notes]
) -> list[BlockFit]:
    note_small_strata(plan, notes[0])
    fits = [fit_blocks(plan, outcome, own) for outcome, own in zip(outcomes, notes)]
    note_missing_errors(fits[0], labels, notes[0])
    return fits
