"""Each subgroup's means for one outcome, pooled over blocks, with their uncertainty."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.covariance import PeopleCovariance
from clusterfx.blocks.influence import SubclusterInfluence
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.rows import Method, TrialRows
from clusterfx.blocks.variances import BlockVariance, Sandwich
from clusterfx.blocks.variances.small_blocks import SmallBlocks, Strata, pool_small
from clusterfx.blocks.variances.small_sample import SmallSample, SmallSampleVariances
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, sums_of_products, totals
from clusterfx.numerics.rates import Rates
from clusterfx.protocol import Contrasts, Events
from clusterfx.protocol.uncertainty import each_row, involves, row_squares


@dataclass(frozen=True)
class BlockFit:
    """`influence` has a row for each mean, and a column for each block and then each cluster.

    When `people` are the units, their covariance adds to that of the influences.
    """

    means: FloatArray  # (subgroups, arms)
    weight: FloatArray  # (subgroups,)
    size: FloatArray  # each subgroup's in their average: its weight, or for rates its person-time
    df: FloatArray  # (subgroups, arms, arms), for the difference of two arms
    unknown: BoolArray  # (subgroups, arms): the means that have no variance
    influence: sparse.csr_array
    people: SubclusterInfluence | None
    small_sample: SmallSampleVariances | None  # in place of those, in the subgroups that use it
    strata: Strata
    rows: int
    sandwich: Sandwich
    small_blocks: SmallBlocks | None
    outside: BoolArray  # the subgroups whose means were found some other way, and put in
    events: Events | None = None  # (subgroups, arms)
    rescaling: "Rescaling | None" = None  # if the variance assumes a common effect across blocks
    rates: Rates | None = None  # if that is what the means are

    @cached_property
    def among_people(self) -> PeopleCovariance | None:
        return None if self.people is None else PeopleCovariance.of(self.people)

    def variances(self, contrasts: Contrasts) -> FloatArray:
        """Of some contrasts of these means alone."""
        variances = row_squares(contrasts @ self.influence)
        if self.among_people is not None:
            variances += self.among_people.variances(contrasts)
        if self.small_sample is not None:
            corrected = np.repeat(self.small_sample.subgroups, self.means.shape[1])
            for row, weights in each_row(contrasts, involves(contrasts, corrected)):
                contrast = weights.reshape(self.means.shape)
                variances[row] = self.small_sample.of_contrast(contrast).variance
        return np.maximum(variances, 0)


@dataclass(frozen=True)
class Rescaling:
    """What it takes to fit the outcome again, with each arm on a scale of its own."""

    rows: TrialRows
    method: Method
    variance: BlockVariance
    corrected: BoolArray
    outcome: FloatArray

    @classmethod
    def of(cls, model: "BlockModel", outcome: FloatArray) -> Self:
        """The outcome is copied, as it may be the caller's memory."""
        rows = replace(model.plan.layout.rows, origin=None)
        return cls(rows, model.plan.method, model.variance, model.corrected, outcome.copy())

    def rescaled(self, factors: FloatArray) -> FloatArray:
        """The outcome times `factors`, which are (subgroups, arms)."""
        subgroup = 0 if self.rows.subgroup is None else self.rows.subgroup
        return self.outcome * factors[subgroup, self.rows.arm.astype(int)]

    def fit(self, factors: FloatArray) -> BlockFit:
        model = BlockModel(Plan(self.rows, self.method), self.variance, self.corrected)
        return model.fit(self.rescaled(factors))


def small_sample_subgroups(plan: Plan, variance: BlockVariance) -> BoolArray:
    """Those that take the small-sample variance: all if it was chosen, or else by need.

    The spread between small blocks ignores the error of the slopes, which is about V/df of the
    variance there. The correction is needed once that passes a thousandth of the whole.
    """
    if variance.small_sample:
        return plan.weight > 0
    layout = plan.layout
    small_share = divide(layout.by_subgroup(layout.weight * plan.small), plan.weight)
    df = np.maximum(plan.residual_df + layout.by_subgroup(plan.small), 1)
    return small_share * plan.adjustment.rank > 1e-3 * df


class BlockModel:
    """A plan and its variance: all that is free of the outcome.

    The `corrected` subgroups take the small-sample variance; by default `small_sample_subgroups`.
    """

    def __init__(
        self, plan: Plan, variance: BlockVariance, corrected: BoolArray | None = None
    ) -> None:
        self.plan = plan
        self.variance = variance
        self.corrected = small_sample_subgroups(plan, variance) if corrected is None else corrected
        self._small_sample = SmallSample(plan, self.corrected) if self.corrected.any() else None
        self.coverage: FloatArray | None = None  # as foreseen, once a check has needed it

    @property
    def assumes_common_effect(self) -> bool:
        """Fixed effects do, and so does the small-sample variance of small blocks."""
        plan = self.plan
        return plan.method.fixed_effects or self.corrected[plan.layout.subgroup[plan.small]].any()

    def fit(self, outcome: FloatArray, events: FloatArray | None = None) -> BlockFit:
        """The outcome has a value for each of the trial's original rows.

        So have the `events` that it rests on, which by default are its own values.
        """
        select = self.plan.layout.rows.select
        outcome = select(outcome)
        return replace(
            self.fit_adjusted(self.plan.adjustment.adjust(outcome)),
            events=count_events(self.plan, outcome if events is None else select(events)),
            rescaling=Rescaling.of(self, outcome) if self.assumes_common_effect else None,
        )

    def fit_adjusted(self, adjusted: Adjusted) -> BlockFit:
        plan = self.plan
        layout = plan.layout
        residual_totals = layout.by_subcluster(adjusted.within)
        strata = _strata(plan, adjusted, residual_totals)
        sandwich = self.variance.sandwich(plan, adjusted)
        small = pool_small(strata, layout.subgroups) if plan.small.any() else None
        if small is not None and small.alone.any():
            sandwich = _with_lone_strata(plan, sandwich, small, residual_totals)
        influence = SubclusterInfluence(
            bread=np.nan_to_num(sandwich.bread).reshape(-1, layout.arms),
            scores=sandwich.scores,
            slopes=sandwich.slopes,
            cell=layout.subcluster_cell,
            cell_subgroup=layout.cell_subgroup,
            subgroups=layout.subgroups,
            origin=layout.rows.origin,
        )
        lacks_bread = np.isnan(layout.by_subgroup(np.einsum("bst->bt", sandwich.bread)))
        small_sample = None
        if self._small_sample is not None:
            small_sample = self._small_sample.of(plan.adjustment.residual(adjusted))
        return BlockFit(
            means=np.where(plan.comparable, plan.pool(adjusted.means), np.nan),
            weight=plan.weight,
            size=plan.weight,
            df=_pair_df(plan, sandwich, small),
            unknown=lacks_bread | ~plan.comparable,
            influence=_by_block_and_cluster(plan, influence, small),
            people=influence if layout.subcluster is None else None,
            small_sample=small_sample,
            strata=strata,
            rows=len(adjusted.within),
            sandwich=sandwich,
            small_blocks=small,
            outside=np.zeros(layout.subgroups, dtype=bool),
        )


def _strata(plan: Plan, adjusted: Adjusted, residual_totals: FloatArray) -> Strata:
    layout = plan.layout
    cell = layout.subcluster_cell
    squares = sums_of_products(cell, residual_totals, residual_totals, layout.units.size)
    return Strata(
        block=layout.block,
        subgroup=layout.subgroup,
        weight=layout.weight,
        units=layout.units,
        means=np.where(layout.units > 0, adjusted.means, np.nan),
        variance=plan.cell_factor * squares.reshape(-1, layout.arms),
        small=plan.small,
    )


def _pair_df(plan: Plan, sandwich: Sandwich, small: SmallBlocks | None) -> FloatArray:
    """The larger strata's df plus the small ones', or NaN: (subgroups, arms, arms)."""
    layout = plan.layout
    of_small = np.zeros(layout.subgroups) if small is None else small.df
    of_large = sandwich.df if sandwich.df.ndim == 3 else sandwich.df[:, None, None]
    df = of_large + of_small[:, None, None] + np.zeros((layout.arms, layout.arms))
    estimable = (plan.weight > 0) & (plan.residual_df + of_small > 0)
    return np.where(estimable[:, None, None] & (df > 0), df, np.nan)


def count_events(plan: Plan, outcome: FloatArray) -> Events | None:
    layout = plan.layout

    def count(flags: BoolArray) -> FloatArray:
        by_cell = totals(layout.cells.codes, flags, layout.units.size)
        return layout.by_subgroup(by_cell.reshape(-1, layout.arms))

    return Events.of(outcome, count, plan.power_sum)


def _with_lone_strata(
    plan: Plan, sandwich: Sandwich, small: SmallBlocks, residual_totals: FloatArray
) -> Sandwich:
    """Give the small strata that stand alone their design-based variance.

    A cell that has none gets the stand-in: each of its m units has a score of 1, and the variance
    stand_in / m².
    """
    layout = plan.layout
    needs_stand_in = np.isnan(plan.cell_factor)
    factor = np.where(needs_stand_in, divide(small.stand_in, layout.units**2), plan.cell_factor)
    bread = np.where(plan.pooling > 0, plan.pooling * np.sqrt(factor)[..., None], 0)
    bread = np.where(small.alone[:, None, None], bread, sandwich.bread)
    alone = np.flatnonzero(np.repeat(small.alone, layout.arms)[layout.subcluster_cell])
    stands_in = needs_stand_in.ravel()[layout.subcluster_cell[alone]]
    scores = sandwich.scores.copy()
    scores[alone] = np.where(stands_in, 1, residual_totals[alone])
    return replace(sandwich, bread=bread, scores=scores)


def _by_block_and_cluster(
    plan: Plan, influence: SubclusterInfluence, small: SmallBlocks | None
) -> sparse.csr_array:
    layout = plan.layout
    of_strata = np.zeros(layout.units.shape) if small is None else small.influence
    stratum, arm = np.nonzero(of_strata)
    places = (layout.subgroup[stratum] * layout.arms + arm, layout.block[stratum])
    shape = (influence.means, layout.rows.blocks)
    blocks = sparse.csr_array((of_strata[stratum, arm], places), shape)
    if layout.subcluster_cluster is None:
        return blocks
    clusters = influence.by_cluster(layout.subcluster_cluster, layout.rows.clusters)
    return sparse.hstack([blocks, clusters], "csr")
