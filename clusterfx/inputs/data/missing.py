"""Which rows stay when values are missing, and what the user is told."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from clusterfx.errors import ClusterfxError, counted
from clusterfx.inputs.data.table import Table
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, how_many

MODES = ("auto", "indicator", "drop", "raise")
GAPS_HEADING = "Missing values: "

# In an export that has one of these, the first column identifies people.
_REDCAP_COLUMNS = {"redcap_event_name", "redcap_repeat_instrument", "Event Name"}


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
    """The rows that stay under `mode`, which is one of `MODES`."""
    every_column = [*roles.outcome, *roles.treatment, *roles.design, *roles.covariates, *roles.by]
    incomplete = table.gaps(every_column)
    if not incomplete.any():
        return ~incomplete
    if mode == "raise":
        raise ClusterfxError(
            f'Values are missing, and missing="raise": {_describe_gaps(table, every_column)}. '
            'Fill them in, or use missing="auto".'
        )
    if not randomized:
        _refuse_observational_gaps(table, roles, mode)

    essential = [*roles.treatment, *roles.design]
    if mode == "drop":
        essential += roles.covariates
    kept = ~table.gaps(essential)
    if not kept.any():
        raise ClusterfxError(
            f"No row is left once missing values go: {_describe_gaps(table, essential)}."
        )
    _note_gaps(table, roles, essential, kept, notes)
    return kept


def refuse_if_on_other_rows(table: Table, names: Sequence[str], what: str) -> None:
    """For columns that no kept row has. Other rows may, if there is one for each visit or form."""
    if table.gaps(names).all():
        return
    person = repr(table.names[0]) if _REDCAP_COLUMNS.intersection(table.names) else "PERSON_ID"
    raise ClusterfxError(
        f"No row has both {what} and all that the design needs, such as the treatment. If people "
        "have a row for each visit or form, keep the visits that you want, and join each person's "
        f"rows: data.groupby({person}, as_index=False).last()."
    )


def _refuse_observational_gaps(table: Table, roles: Roles, mode: str) -> None:
    """No way to treat these gaps is safe, so the user must choose one."""
    if mode == "drop":
        return
    in_design = ~table.gaps(roles.design)
    if gaps := _describe_gaps(table, roles.treatment, in_design):
        raise ClusterfxError(
            f"The treatment is missing: {gaps}. Dropping a person changes the coverage that "
            'their neighbours see. Fill it in, or accept that with missing="drop".'
        )
    if mode == "indicator":
        return
    if gaps := _describe_gaps(table, roles.covariates, in_design):
        raise ClusterfxError(
            f"Covariates are missing: {gaps}. In an observational study no remedy is safe by "
            'default. Choose missing="indicator" (fill in the mean and add an indicator) or '
            'missing="drop" (remove the rows, which changes their clusters\' coverage).'
        )


def _note_gaps(
    table: Table, roles: Roles, essential: Sequence[str], kept: BoolArray, notes: Notes
) -> None:
    """Say which columns have gaps, and what became of their rows."""
    gaps_by_fate = {
        f"{counted(how_many(~kept), 'row')} dropped": _describe_gaps(table, essential),
        "no outcome, so left out of the averages": _describe_gaps(table, roles.outcome, kept),
        "filled with the mean, with an indicator added": _describe_gaps(
            table, roles.covariates, kept
        ),
        "in the whole sample but in no subgroup": _describe_gaps(table, roles.by, kept),
    }
    parts = [f"{gaps} ({fate})" for fate, gaps in gaps_by_fate.items() if gaps]
    notes.add(Kind.DATA, f"{GAPS_HEADING}{'; '.join(parts)}.", urgent=True)


def joined_gaps(texts: Iterable[str]) -> str:
    """Several outcomes' notes of their gaps as one, which says each thing once."""
    bodies = (text.removeprefix(GAPS_HEADING).removesuffix(").") for text in texts)
    parts = dict.fromkeys(part for body in bodies for part in body.split("); "))
    return f"{GAPS_HEADING}{'); '.join(parts)})."


def _describe_gaps(table: Table, names: Sequence[str], among: BoolArray | None = None) -> str:
    """Such as "'age' in 2 rows, 'sex' in 1 row". It is empty if those rows have no gap."""
    parts = []
    for name in dict.fromkeys(names):
        gaps = table.gaps([name])
        count = how_many(gaps if among is None else gaps & among)
        if count:
            parts.append(f"{name!r} in {counted(count, 'row')}")
    return ", ".join(parts)
