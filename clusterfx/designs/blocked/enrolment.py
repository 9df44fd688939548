"""A blocked trial's people, with an outcome or not."""

from dataclasses import dataclass, replace
from functools import cached_property

from clusterfx.blocks.estimate import BlockFit, BlockModel
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.pooled import PooledUncertainty, pooled_estimates
from clusterfx.blocks.rows import TrialRows
from clusterfx.designs.blocked.trial import BlockedTrial
from clusterfx.errors import ClusterfxError
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import Enrolment, Estimates


@dataclass(frozen=True)
class BlockedEnrolment(Enrolment):
    """`trial` has them all. Its outcome and its covariates are not used."""

    trial: BlockedTrial

    def weights(self, *, by_subgroup: bool) -> FloatArray:
        plan = self._of_subgroups if by_subgroup else self._of_whole
        return plan.weights_in_means(len(self.outcome))

    def estimate(self, column: FloatArray, *, by_subgroup: bool) -> Estimates:
        if by_subgroup:
            whole = self._whole_fit
            subgroups = BlockModel(self._of_subgroups, self.trial.variance).fit(column)
        else:
            whole = BlockModel(self._of_whole, self.trial.variance).fit(column)
            subgroups = None
        return pooled_estimates(whole, subgroups, PooledUncertainty(whole, subgroups), Notes())

    def note_departures(self, notes: Notes) -> None:
        if self._mixes_arms:
            notes.add(
                Kind.ASSUMPTION,
                "With several arms, a fixed-effects mean draws on the other arms too, and can't be "
                'trimmed. These bounds are for pooling="size".',
                urgent=True,
            )

    @property
    def _mixes_arms(self) -> bool:
        return self.trial.method.fixed_effects and self.trial.rows.arms > 2

    @property
    def _rows(self) -> TrialRows:
        return replace(self.trial.rows, covariates=self.trial.rows.covariates[:0])

    @cached_property
    def _of_whole(self) -> Plan:
        method = replace(self.trial.method, interacted=False)
        if self._mixes_arms:
            method = replace(method, fixed_effects=False)
        plan = Plan(self._rows, method)
        if not len(plan.layout):
            raise ClusterfxError("No block has every arm, as bounds need. Fit two arms at a time.")
        return plan

    @cached_property
    def _of_subgroups(self) -> Plan:
        assert self.subgroup is not None
        subgroups = len(self.trial.subgroup_labels)
        return Plan(self._rows.by_subgroup(self.subgroup, subgroups), self._of_whole.method)

    @cached_property
    def _whole_fit(self) -> BlockFit:
        """Subgroups take only a limit on their average's df from it, so any column will do."""
        return BlockModel(self._of_whole, self.trial.variance).fit(self.arm.astype(float))
