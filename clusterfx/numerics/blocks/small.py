"""The variance from strata too small to have their own: pairs and thin cells."""

from dataclasses import dataclass

import numpy as np

from clusterfx.errors import Notes, counted
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, per_code
from clusterfx.numerics.blocks.layout import Layout


@dataclass(frozen=True)
class SmallStrata:
    """Loadings (strata, arms) on the subgroups' means, from the spread between small strata.

    Where that can't be had, `alone` marks strata that count as larger ones do, and `borrowed`
    is the variance that stands in for a cell's own; it is NaN if there is none to borrow.
    """

    loadings: FloatArray
    alone: BoolArray
    borrowed: FloatArray
    df: FloatArray


def pool_small(
    layout: Layout, small: BoolArray, means: FloatArray, variance: FloatArray, notes: Notes
) -> SmallStrata:
    """`variance` is that of each cell's mean, NaN where the cell has none."""
    if not small.any():
        zeros = np.zeros(means.shape)
        return SmallStrata(zeros, small, zeros, np.zeros(layout.trial.subgroups))
    subgroup, weight = layout.subgroup, layout.weight * small
    count, total = layout.by_subgroup(small), layout.by_subgroup(weight)
    whole = layout.by_subgroup(layout.weight)
    deviation = (
        means - divide(layout.by_subgroup(weight[:, None] * means), total[:, None])[subgroup]
    )
    room = total[subgroup] - 2 * weight
    fails = layout.by_subgroup(small & (room <= 1e-9 * weight)) > 0
    gain = divide(weight**2, room) * ~fails[subgroup]
    scale = divide(gain, (total + layout.by_subgroup(gain))[subgroup])

    larger = layout.by_subgroup(~small)
    unit_variance = variance * layout.units
    typical = divide(
        layout.by_subgroup(np.where(small[:, None], 0, unit_variance)), larger[:, None], np.nan
    )
    borrowed, df = typical[subgroup] / layout.units, np.maximum(count - 1, 0)
    # With no larger stratum, take the small ones' plain spread, or else the other arm's.
    spread, single = fails & (larger == 0) & (count > 1), fails & (larger == 0) & (count == 1)
    plain = deviation - divide(layout.by_subgroup(deviation), count[:, None])[subgroup]
    deviation = np.where(spread[subgroup, None], plain, deviation)
    evenly = divide(layout.by_subgroup(weight**2), total**2 * df)
    scale = np.where(spread[subgroup], evenly[subgroup], scale)
    borrowed = np.where(single[subgroup, None], unit_variance[:, ::-1] / layout.units, borrowed)
    df = np.where(single, layout.by_subgroup(layout.units.sum(axis=1)) - 2, df)

    _note(layout, small, notes)
    for case, remedy in (
        (
            fails & (larger > 0),
            "lone units get the mean variance of their arm in the larger blocks",
        ),
        (spread, "their variance comes from the plain spread of their effects"),
        (single, "a lone unit gets the variance of the other arm, if that has one"),
    ):
        if case.any():
            notes.add(f"Where small blocks are too few or too unequal to pool, {remedy}.")
    loadings = (np.sqrt(scale) * divide(total, whole)[subgroup])[:, None] * deviation
    return SmallStrata(loadings, small & (fails & ~spread)[subgroup], borrowed, df)


def _note(layout: Layout, small: BoolArray, notes: Notes) -> None:
    kind = "block" if layout.trial.subgroup is None else "block-by-subgroup cell"
    notes.add(
        f"{counted(small.sum(), f'small {kind}')} (a single unit in an arm, or no degrees of "
        "freedom left): the variance there is pooled apart from the rest, and is conservative."
    )
    if layout.trial.balanced or (layout.piece is None and layout.cells.weights is None):
        return
    stratum = layout.piece_cell // 2
    weight = layout.by_piece(np.ones(layout.rows))
    unequal = ~np.isclose(per_code(stratum, weight, len(layout))[stratum], weight, atol=0)
    if (unequal & small[stratum]).any():
        notes.add(
            "Units in small blocks have unequal weights (or sizes), which leaves the estimate "
            "biased however many such blocks there are, if effects or outcomes vary with weight."
        )
