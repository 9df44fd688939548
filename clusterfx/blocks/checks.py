"""What a blocked analysis has to say of thin cells and narrow intervals."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from clusterfx.blocks.coverage import expected_coverage
from clusterfx.blocks.estimate import BlockFit, BlockModel, small_sample_subgroups
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.ratio_bias import RatioBias
from clusterfx.blocks.variances import BlockVariance
from clusterfx.blocks.variances.small_blocks import (
    from_larger_blocks,
    from_other_arms,
    plain_spread,
)
from clusterfx.errors import counted, is_much, listing
from clusterfx.inputs.data.labels import LabelArray, label_text
from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, per_code, totals

LEAST_COVERAGE = 0.92  # as foreseen, which is about 0.01 under the real one
FEWEST_DF = 4
FEWEST_SMALL_SAMPLE_DF = 2.5  # its intervals are wide, but hold, down to so few
PEOPLE_PER_SLOPE = 3  # in an arm that has slopes of its own

WHOLE_SAMPLE = [None]
"""The labels of a fit that is not split by subgroup."""

_FALLBACKS = {
    plain_spread: "their variance comes from the plain spread of their effects",
    from_larger_blocks: "lone units get the mean variance of their arm in the larger blocks",
    from_other_arms: "a lone unit gets the variance of the other arm, if that has one",
}


@dataclass(frozen=True)
class Advice:
    """What to do about an interval that is too narrow: in words, and as options of `fit`."""

    text: str
    remedy: Mapping[str, object] | None = None


@dataclass(frozen=True)
class BlockChecks:
    """The checks of one regression. `labels` are its subgroups', or `WHOLE_SAMPLE`."""

    plan: Plan
    variance: BlockVariance
    labels: Sequence[Hashable]
    notes: Notes

    def note_lost_strata(self, block_labels: LabelArray) -> None:
        """For a trial that is split by subgroup."""
        layout = self.plan.layout
        lost = layout.lost
        if not len(lost.people) or layout.rows.blocks == 1:
            return
        first_few = [
            f"{label_text(self.labels[subgroup])} in {label_text(block_labels[block])}"
            for block, subgroup in zip(lost.block[:6], lost.subgroup)
        ]
        if len(lost.people) > 6:
            first_few.append("...")
        left_out = totals(lost.subgroup, lost.people, layout.subgroups)
        analysed = layout.by_subgroup(layout.people).sum(axis=1)
        self.notes.add(
            Kind.DATA,
            f"A block with an empty arm in a subgroup is left out of that subgroup: "
            f"{counted(len(lost.people), 'case')} with "
            f"{counted(lost.people.sum(), 'person', 'people')} ({', '.join(first_few)}).",
            urgent=any(map(is_much, left_out, left_out + analysed)),
            about=self._about(left_out > 0),
        )

    def note_empty_subgroups(self, fit: BlockFit) -> None:
        empty = fit.weight == 0
        if empty.any():
            self.notes.add(
                Kind.SUPPORT,
                f"No block has every arm in these subgroups, which have no estimate and are left "
                f"out of ate_poststratified: {self._named(empty)}.",
                urgent=True,
                about=self._about(empty),
            )

    def note_small_strata(self) -> None:
        plan = self.plan
        if not plan.small.any():
            return
        noun = "block" if plan.layout.rows.subgroup is None else "block-by-subgroup cell"
        fate = "the variance there is pooled apart from the rest"
        if self.variance.small_sample:
            fate = "each counts as one unit in the variance"
        elif small_sample_subgroups(plan, self.variance).any():
            fate = (
                'beside covariates they need the variance "small_sample", which is used wherever '
                "they carry much of the weight"
            )
        self.notes.add(
            Kind.SUPPORT,
            f"{counted(plan.small.sum(), f'small {noun}')} (a single unit in an arm, or no degrees "
            f"of freedom left): {fate}.",
            about=self._about_strata(plan.small),
        )
        self._note_unequal_units()

    def _note_unequal_units(self) -> None:
        layout = self.plan.layout
        if layout.rows.balanced or layout.equal_units:
            return
        stratum = layout.subcluster_cell // layout.arms
        weight = layout.subcluster_weights()
        differs = ~np.isclose(per_code(stratum, weight, len(layout))[stratum], weight, atol=0)
        unequal = self.plan.small & (totals(stratum, differs, len(layout)) > 0)
        if unequal.any():
            self.notes.add(
                Kind.ASSUMPTION,
                "Units in small blocks have unequal weights (or sizes), which leaves the estimate "
                "biased however many such blocks there are, if effects or outcomes vary with "
                "weight.",
                about=self._about_strata(unequal),
            )

    def note_unidentified(self, covariates: list[str]) -> None:
        """Where the data don't tell the covariates' slopes from the effects."""
        adjustment = self.plan.adjustment
        names = np.array(covariates)
        if adjustment.pooled_slopes.any():
            self.notes.add(
                Kind.ASSUMPTION,
                f"Some arm has no variation in {listing(names[adjustment.pooled_slopes])}, "
                "such as a level that it lacks, and so has no slope of its own there. The slope is "
                "pooled: the effect on those people is taken to be the others' average effect.",
                urgent=True,
                about=self._about_all(),
            )
        if adjustment.confounded.any():
            self.notes.add(
                Kind.ASSUMPTION,
                f"In some blocks or subgroups the treatment can't be told apart from "
                f"{listing(names[adjustment.confounded])}, so the estimate there depends on "
                "which of those columns were dropped. Remove or coarsen them.",
                urgent=True,
                about=self._about_all(),
            )

    def note_ratio_bias(self, fit: BlockFit, covariates: Sequence[str], on_means: Notes) -> None:
        bias = RatioBias(self.plan, fit)
        if (biased := bias.biased_effects).any():
            what = f"the effects{self._within(biased)}"
            self._note_biased(what, self._about(biased), self.notes)
        elif bias.biased_average:
            about = About(effects=("ate_poststratified",))
            self._note_biased("the effects' average, ate_poststratified", about, self.notes)
        if harmful := list(itertools.compress(covariates, bias.harmful_covariates)):
            self.notes.add(
                Kind.ASSUMPTION,
                f"The {self._unequal} go with {listing(harmful)}, and these blocks are too small "
                'for adjust="interacted" to learn such a slope in each arm. If the effect goes '
                "with them too, the estimate is badly biased. One slope for all arms lessens that. "
                "If every block has the same share treated, a fit without the blocks removes it.",
                urgent=True,
            )
        if (biased := bias.biased_means).any():
            what = f"the means{self._within(biased)}, and can bias their ratios"
            self._note_biased(what, self._about(biased), on_means)

    @property
    def _unequal(self) -> str:
        """What makes a block's units count unequally."""
        if self._units == "people":
            return "people's weights"
        if self.labels is WHOLE_SAMPLE:
            return "clusters' sizes or weights"
        return "clusters' numbers or weights of a subgroup's members"

    def _note_biased(self, what: str, about: About, notes: Notes) -> None:
        notes.add(
            Kind.ASSUMPTION,
            f"Outcomes go with the {self._unequal}, which differ within blocks. In blocks this "
            f"small, that biases {what}. The intervals don't allow for that. If every block has "
            "the same share treated, a fit without the blocks has no such bias.",
            urgent=True,
            about=about,
        )

    def _within(self, subgroups: BoolArray) -> str:
        return "" if self.labels is WHOLE_SAMPLE else f" in {self._named(subgroups)}"

    def note_many_slopes(self) -> None:
        layout = self.plan.layout
        slopes = self.plan.adjustment.rank * self.plan.method.interacted
        people = layout.by_subgroup(layout.people).min(axis=1)
        if (many := (people > 0) & (people < PEOPLE_PER_SLOPE * slopes)).any():
            self.notes.add(
                Kind.SUPPORT,
                f"An arm has too few people for slopes of its own: {people[many].min():.0f}, for "
                f"up to {counted(slopes[many].max(), 'covariate column')}. So the estimate of "
                f'{self._effects(many)} can be far out. Use adjust="pooled", or fewer covariates.',
                urgent=True,
                about=self._about(many),
                remedy={"adjust": "pooled"},
            )

    def note_loose_means(self, advice: Advice, on_means: Notes) -> None:
        """A pair's difference shows the sum of the arms' slopes, but a mean needs each of them.

        The design-based variance ignores their error, and under fixed effects nothing replaces it.
        """
        plan, layout = self.plan, self.plan.layout
        if not (self.variance.design_based and plan.method.fixed_effects):
            return
        has_lone_unit = (layout.units == 1).any(axis=1)
        loose = layout.by_subgroup(layout.weight * has_lone_unit) > plan.weight / 2
        loose &= plan.adjustment.rank * plan.method.interacted > 0
        if loose.any():
            on_means.add(
                Kind.INTERVAL,
                f"The intervals of the means{self._within(loose)} may be far too narrow. Blocks "
                'with a single unit in an arm say little of the slopes of adjust="interacted", and '
                f"this variance ignores their error. Effects suffer less. {advice.text}",
                urgent=True,
                about=self._about(loose),
                remedy=advice.remedy,
            )

    def note_fallbacks(self, fit: BlockFit) -> None:
        """Where the variance could not be found in the usual way."""
        if fit.sandwich.saturated:
            self.notes.add(
                Kind.INTERVAL,
                "Some units are fitted exactly (leverage 1), and so add nothing to the robust "
                "variance, which may be too small. Use fewer covariates or subgroups.",
                urgent=True,
                about=self._about_all(),
            )
        if fit.small_blocks is None or fit.small_sample is not None:
            return
        for formula, fallback in _FALLBACKS.items():
            if (strata := fit.small_blocks.formulas[formula]).any():
                self.notes.add(
                    Kind.SUPPORT,
                    f"Where small blocks are too few or too unequal to pool, {fallback}.",
                    about=self._about_strata(strata),
                )

    def note_too_few_units(self, fit: BlockFit) -> BoolArray:
        """Say which subgroups have no error, or too little to go on. Return those with an error."""
        lacks_variance = fit.unknown | np.isnan(fit.df).any(axis=2)
        unknown: BoolArray = (lacks_variance & ~np.isnan(fit.means)).any(axis=1)
        df = np.where(fit.outside, fit.df[:, 0, 1], np.inf)
        fewest = np.where(fit.outside, FEWEST_DF, FEWEST_SMALL_SAMPLE_DF)
        if fit.small_sample is not None:
            small_sample = fit.small_sample.subgroups
            df = np.where(small_sample, fit.small_sample.least_df(~np.isnan(fit.means)), df)
            unknown = np.where(small_sample, np.isnan(df), unknown)
        if unknown.any():
            self.notes.add(
                Kind.SUPPORT,
                f"There are too few {self._units}, for the blocks and covariates, to give "
                f"{self._effects(unknown)} a standard error.",
                urgent=True,
                about=self._about(unknown),
            )
        self.note_few_df(df, fewest)
        return ~unknown

    def note_few_df(self, df: FloatArray, fewest: FloatArray | float = FEWEST_DF) -> None:
        if (few := df < fewest).any():
            self.notes.add(
                Kind.SUPPORT,
                f"The data are too few for a reliable interval of {self._effects(few)}: it rests "
                f"on as little as {df[few].min():.1f} degrees of freedom.",
                urgent=True,
                about=self._about(few),
            )

    def note_intervals(self, model: BlockModel, fit: BlockFit, advice: Advice) -> None:
        """Say too which subgroups have too narrow an interval."""
        judged = self.note_too_few_units(fit)
        if fit.small_sample is not None:
            judged &= ~fit.small_sample.subgroups
        if not judged.any():
            return
        if model.coverage is None:  # which is the same for any outcome
            model.coverage = expected_coverage(self.plan, self.variance, fit)
        coverage = model.coverage
        narrow = judged & (coverage < LEAST_COVERAGE)
        if narrow.any():
            self.notes.add(
                Kind.INTERVAL,
                f"The interval of {self._effects(narrow)} is likely too narrow. With "
                f"{self._units} as few or as unequal as these, or this many covariates, a 95% "
                f"interval holds the true effect in as few as {coverage[narrow].min():.0%} of "
                f"studies. {advice.text}",
                urgent=True,
                about=self._about(narrow),
                remedy=advice.remedy,
            )

    @property
    def _units(self) -> str:
        return "people" if self.plan.layout.rows.cluster is None else "clusters"

    def _effects(self, subgroups: BoolArray) -> str:
        if self.labels is WHOLE_SAMPLE:
            return "the average effect"
        noun = "subgroup" if subgroups.sum() == 1 else "each of the subgroups"
        return f"the effect in {noun} {self._named(subgroups)}"

    def _about(self, subgroups: BoolArray) -> About:
        return About(subgroups=tuple(self.labels[k] for k in np.flatnonzero(subgroups).tolist()))

    def _about_strata(self, strata: BoolArray) -> About:
        return self._about(self.plan.layout.by_subgroup(strata) > 0)

    def _about_all(self) -> About:
        return About(subgroups=tuple(self.labels))

    def _named(self, subgroups: BoolArray) -> str:
        return self._about(subgroups).whom()
