"""What the user must hear about replicates that failed, and tests that can't be made."""

from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, IntArray
from clusterfx.results.rows import EffectRows


def note_failures(failed: int, reps: int, cause: str, with_cause: int, notes: Notes) -> None:
    notes.add(
        Kind.SUPPORT,
        f"{failed} of {reps} replicates failed and are left out; {with_cause} of them with {cause}",
        urgent=True,
    )


def note_undefined(rows: EffectRows, undefined: IntArray, notes: Notes) -> None:
    """`undefined` counts, for each row, the replicates that gave it no estimate."""
    if undefined.any():
        notes.add(
            Kind.SUPPORT,
            f"Some effects are undefined in up to {undefined.max()} replicates.",
            urgent=True,
            about=rows[undefined > 0].about(),
        )


def note_unknown_ratios(notes: Notes) -> None:
    notes.add(
        Kind.DESIGN,
        "A simulated study knows only its true differences. To judge ratios, give truth=.",
        urgent=True,
    )


def note_no_test(rows: EffectRows, lacking: BoolArray, notes: Notes) -> None:
    if lacking.any():
        notes.add(
            Kind.SUPPORT,
            f"There is no test of {rows[lacking].in_words()}: the data are too few for an "
            'estimate, or for the error that statistic="t" needs.',
            urgent=True,
            about=rows[lacking].about(),
        )


def note_unbounded(rows: EffectRows, unbounded: BoolArray, notes: Notes) -> None:
    if unbounded.any():
        notes.add(
            Kind.SUPPORT,
            f"The interval of {rows[unbounded].in_words()} is unbounded: the assignments are too "
            "few, or the first stage too weak, to reject even a huge effect at this level.",
            urgent=True,
            about=rows[unbounded].about(),
        )
