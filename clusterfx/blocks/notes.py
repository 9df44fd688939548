"""What a blocked analysis has to say of thin cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.blocks.estimate import BlockFit, corrected_subgroups
from clusterfx.blocks.plan import Plan
from clusterfx.errors import counted, is_much, listing
from clusterfx.inputs.data.labels import label_text
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, per_code, totals

LEAST_COVERAGE = 0.935
FEWEST_DF = 4


def note_lost_strata(plan: Plan, labels: NDArray[Any], blocks: NDArray[Any], notes: Notes) -> None:
    """For a trial that is split by subgroup."""
    layout = plan.layout
    if len(layout.lost_people) and layout.rows.blocks > 1:
        cells = zip(layout.lost_blocks[:6], layout.lost_subgroups)
        named = [f"{label_text(labels[k])} in {label_text(blocks[b])}" for b, k in cells]
        lost = totals(layout.lost_subgroups, layout.lost_people, layout.subgroups)
        more = ", ..." if len(layout.lost_people) > 6 else ""
        notes.add(
            Kind.SUPPORT,
            f"A block with an empty arm in a subgroup is left out of that subgroup: "
            f"{counted(len(layout.lost_people), 'case')} with "
            f"{counted(layout.lost_people.sum(), 'person', 'people')} ({', '.join(named)}{more}).",
            urgent=any(map(is_much, lost, lost + layout.by_subgroup(layout.people).sum(axis=1))),
        )
    if (empty := plan.weight == 0).any():
        notes.add(
            Kind.SUPPORT,
            f"No block has every arm in these subgroups, which have no estimate and are left out "
            f"of ate_poststratified: {listing(labels[empty])}.",
            urgent=True,
        )


def note_small_strata(plan: Plan, notes: Notes) -> None:
    layout, small = plan.layout, plan.small
    if not small.any():
        return
    kind = "block" if layout.rows.subgroup is None else "block-by-subgroup cell"
    fate = "the variance there is pooled apart from the rest"
    if plan.method.variance == "small_sample":
        fate = "each counts as one unit in the variance"
    elif corrected_subgroups(plan).any():
        fate = (
            'beside covariates they need the variance "small_sample", which is used wherever they '
            "carry much of the weight"
        )
    notes.add(
        Kind.SUPPORT,
        f"{counted(small.sum(), f'small {kind}')} (a single unit in an arm, or no degrees of "
        f"freedom left): {fate}.",
    )
    if layout.rows.balanced or (layout.piece is None and layout.cells.weights is None):
        return
    stratum = layout.piece_cell // layout.arms
    weight = layout.by_piece(np.ones(len(layout.cells.codes)))
    unequal = ~np.isclose(per_code(stratum, weight, len(layout))[stratum], weight, atol=0)
    if (unequal & small[stratum]).any():
        notes.add(
            Kind.SUPPORT,
            "Units in small blocks have unequal weights (or sizes), which leaves the estimate "
            "biased however many such blocks there are, if effects or outcomes vary with weight.",
        )


def note_errors(
    fit: BlockFit, labels: Sequence[Any] | NDArray[Any], remedy: str, notes: Notes
) -> None:
    """Say which subgroups have no error, too narrow an interval, or too little to go on."""

    def named(chosen: BoolArray) -> str:
        return listing(labels[k] for k in np.flatnonzero(chosen).tolist())

    unknown: BoolArray = ((fit.unknown | np.isnan(fit.df).any(axis=2)) & ~np.isnan(fit.means)).any(
        axis=1
    )
    df = np.full(len(unknown), np.inf)
    for k in np.flatnonzero(fit.corrected.use).tolist() if fit.corrected else ():
        assert fit.corrected is not None
        arms = (np.flatnonzero(~np.isnan(fit.means[k, 1:])) + 1).tolist()
        df[k] = np.min([fit.corrected.of_effect(k, arm)[1] for arm in arms], initial=np.inf)
        unknown[k] = np.isnan(df[k])
    if unknown.any():
        notes.add(
            Kind.SUPPORT,
            f"There are too few units, for the blocks and covariates, to give {named(unknown)} "
            "a standard error.",
            urgent=True,
        )
    if (narrow := (fit.coverage < LEAST_COVERAGE) & ~unknown).any():
        notes.add(
            Kind.SUPPORT,
            f"For {named(narrow)}, this variance's intervals are too narrow: with units as few or "
            f"unequal as these, or this many covariates, a 95% one may cover only "
            f"{fit.coverage[narrow].min():.0%}. {remedy}",
            urgent=True,
        )
    if (few := df < FEWEST_DF).any():
        notes.add(
            Kind.SUPPORT,
            f"For {named(few)}, the data are too few for a reliable interval: it rests on as "
            f"little as {df[few].min():.1f} degrees of freedom.",
            urgent=True,
        )


def note_unidentified(plan: Plan, names: list[str], notes: Notes) -> None:
    """Where the data don't tell the covariates' slopes from the effects."""
    adjustment = plan.adjustment
    if adjustment.pooled_slopes.any():
        notes.add(
            Kind.SUPPORT,
            f"Some arm has no variation in {listing(np.array(names)[adjustment.pooled_slopes])}, "
            "such as a level that it lacks, and so has no slope of its own there. The slope is "
            "pooled: the effect on those people is taken to be the others' average effect.",
            urgent=True,
        )
    if adjustment.confounded.any():
        notes.add(
            Kind.SUPPORT,
            f"In some blocks or subgroups the treatment can't be told apart from "
            f"{listing(np.array(names)[adjustment.confounded])}, so the estimate there depends on "
            "which of those columns were dropped. Remove or coarsen them.",
            urgent=True,
        )
