"""The column that says who took the treatment that was offered."""

import numpy as np

from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.binary import read_binary
from clusterfx.inputs.data.table import Table
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, how_many

_MORE_BLANKS = 0.25  # the excess, without an offer, that suggests that people weren't asked


def read_uptake(name: str, table: Table, rows: BoolArray) -> FloatArray:
    """For all the table's rows: 0 or 1, or NaN where it is missing or the row isn't kept."""
    known = rows & ~table.gaps([name])
    if not known.any():
        raise ClusterfxError(f"uptake={name!r} is missing in every row.")
    taken = np.full(len(rows), np.nan)
    taken[known] = read_binary(table.values(name, known), name, name, table, "uptake")
    return taken


def note_blank_uptake(name: str, blank: BoolArray, offered: BoolArray, notes: Notes) -> None:
    """Of the people with an outcome. It is an error if either arm's uptake is wholly blank."""
    if not blank.any():
        return
    arms = (~offered, offered)
    without_offer, with_offer = (divide(how_many(blank & arm), how_many(arm)) for arm in arms)
    advice = (
        "If they weren't asked because they couldn't take the treatment, fill their blanks with 0: "
        f"data.loc[not_offered, {show(name)}] = 0."
    )
    if with_offer == 1:
        raise ClusterfxError(
            f"uptake={name!r} is missing for everyone who had the offer and has an outcome. "
            "Record who took the treatment, or leave out uptake=."
        )
    if without_offer == 1:
        raise ClusterfxError(f"uptake={name!r} is missing for everyone without the offer. {advice}")
    if without_offer > with_offer + _MORE_BLANKS:
        notes.add(
            Kind.DATA,
            f"uptake={name!r} is missing for {without_offer:.0%} of the people without the offer, "
            f"who are left out of every effect. {advice}",
            urgent=True,
        )
