"""What a blocked analysis has to say of thin cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.blocks.estimate import BlockFit
from clusterfx.blocks.plan import Plan
from clusterfx.errors import Notes, counted, listing
from clusterfx.inputs.labels import label_text
from clusterfx.numerics.arrays import per_code


def note_lost_strata(plan: Plan, labels: NDArray[Any], blocks: NDArray[Any], notes: Notes) -> None:
    """For a trial that is split by subgroup."""
    layout = plan.layout
    if len(layout.lost_people) and layout.rows.blocks > 1:
        cells = zip(layout.lost_blocks[:6], layout.lost_subgroups)
        named = [f"{label_text(labels[k])} in {label_text(blocks[b])}" for b, k in cells]
        more = ", ..." if len(layout.lost_people) > 6 else ""
        notes.add(
            f"A block with an empty arm in a subgroup is left out of that subgroup: "
            f"{counted(len(layout.lost_people), 'case')} with "
            f"{counted(layout.lost_people.sum(), 'person', 'people')} ({', '.join(named)}{more})."
        )
    if (empty := plan.weight == 0).any():
        notes.add(
            f"No block has both arms in these subgroups, which have no estimate and are left out "
            f"of ate_poststratified: {listing(labels[empty])}.",
            urgent=True,
        )


def note_small_strata(plan: Plan, notes: Notes) -> None:
    layout, small = plan.layout, plan.small
    if not small.any():
        return
    kind = "block" if layout.rows.subgroup is None else "block-by-subgroup cell"
    notes.add(
        f"{counted(small.sum(), f'small {kind}')} (a single unit in an arm, or no degrees of "
        "freedom left): the variance there is pooled apart from the rest, and is conservative."
    )
    if layout.rows.balanced or (layout.piece is None and layout.cells.weights is None):
        return
    stratum = layout.piece_cell // layout.arms
    weight = layout.by_piece(np.ones(len(layout.cells.codes)))
    unequal = ~np.isclose(per_code(stratum, weight, len(layout))[stratum], weight, atol=0)
    if (unequal & small[stratum]).any():
        notes.add(
            "Units in small blocks have unequal weights (or sizes), which leaves the estimate "
            "biased however many such blocks there are, if effects or outcomes vary with weight."
        )


def note_missing_errors(fit: BlockFit, labels: Sequence[Any] | NDArray[Any], notes: Notes) -> None:
    unknown = (fit.unknown | np.isnan(fit.df).any(axis=2)) & ~np.isnan(fit.means)
    if lacking := [labels[k] for k in np.flatnonzero(unknown.any(axis=1)).tolist()]:
        notes.add(
            f"There are too few units, for the blocks and covariates, to give {listing(lacking)} "
            "a standard error.",
            urgent=True,
        )
