"""Which rows stay when values are missing, and what the user is told."""

from collections.abc import Sequence
from dataclasses import dataclass

from clusterfx.errors import ClusterfxError, counted
from clusterfx.inputs.data.table import Table
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray

MODES = ("auto", "indicator", "drop", "raise")


@dataclass(frozen=True)
class Roles:
    """The raw columns that a fit reads, by what a gap in them means."""

    outcome: Sequence[str]
    treatment: Sequence[str]
    design: Sequence[str]
    covariates: Sequence[str]
    by: Sequence[str]


def rows_to_keep(
    table: Table, roles: Roles, mode: str, randomized: bool, notes: Notes
) -> BoolArray:
    def lacking(names: Sequence[str], rows: BoolArray | None = None) -> str:
        gaps = {name: table.gaps([name]) for name in names}
        counts = {name: (gap if rows is None else gap & rows).sum() for name, gap in gaps.items()}
        return ", ".join(f"{name!r} in {counted(n, 'row')}" for name, n in counts.items() if n)

    everything = [*roles.outcome, *roles.treatment, *roles.design, *roles.covariates, *roles.by]
    incomplete = table.gaps(everything)
    if not incomplete.any():
        return ~incomplete
    if mode == "raise":
        raise ClusterfxError(
            f'Values are missing, and missing="raise": {lacking(everything)}. '
            'Fill them in, or use missing="auto".'
        )
    placed = ~table.gaps(roles.design)
    if not randomized and mode != "drop" and (found := lacking(roles.treatment, placed)):
        raise ClusterfxError(
            f"The treatment is missing: {found}. Dropping a person changes the coverage that "
            'their neighbours see. Fill it in, or accept that with missing="drop".'
        )
    if not randomized and mode == "auto" and (found := lacking(roles.covariates, placed)):
        raise ClusterfxError(
            f"Covariates are missing: {found}. In an observational study no remedy is safe by "
            'default. Choose missing="indicator" (fill in the mean and add an indicator) or '
            'missing="drop" (remove the rows, which changes their clusters\' coverage).'
        )
    essential = [*roles.treatment, *roles.design, *(roles.covariates if mode == "drop" else ())]
    rows = ~table.gaps(essential)
    if not rows.any():
        raise ClusterfxError(f"No row is left once missing values go: {lacking(essential)}.")
    fates = (
        (lacking(essential), f"{counted((~rows).sum(), 'row')} dropped"),
        (lacking(roles.outcome, rows), "no outcome, so left out of the averages"),
        (lacking(roles.covariates, rows), "filled with the mean, with an indicator added"),
        (lacking(roles.by, rows), "in the whole sample but in no subgroup"),
    )
    told = "; ".join(f"{found} ({fate})" for found, fate in fates if found)
    notes.add(Kind.DATA, f"Missing values: {told}.", urgent=True)
    return rows
