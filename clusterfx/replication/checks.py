"""What the user must hear about replicates that failed, and tests that can't be made."""

from clusterfx.errors import counted
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.results.rows import EffectRows

FEW_EVENTS = 10  # for a constant effect to be a fair likeness of one on events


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
            f"For {rows[unbounded].in_words()}, the interval is unbounded: no huge effect can be "
            "rejected at this level. The assignments are too few, or the first stage too weak, or "
            "the covariates leave nothing of the outcome.",
            urgent=True,
            about=rows[unbounded].about(),
        )


def note_estimate_outside(rows: EffectRows, outside: BoolArray, notes: Notes) -> None:
    if outside.any():
        notes.add(
            Kind.DESIGN,
            f"The fit's estimate of {rows[outside].in_words()} lies outside the test's interval. "
            "The two don't allow for the covariates in the same way: the fit may have dropped "
            "some, or there may be too many for these data.",
            urgent=True,
            about=rows[outside].about(),
        )


def note_ignored_covariates(rows: EffectRows, notes: Notes) -> None:
    if len(rows):
        notes.add(
            Kind.DESIGN,
            f"The tests of {rows.in_words()} ignore the covariates, so they may have far less "
            'power than the fit. statistic="residual" uses them.',
            urgent=True,
            about=rows.about(),
        )


def note_long_run(seconds: float, residual_seconds: float, notes: Notes) -> None:
    """Given how long the test will take, and how long it would on residuals."""
    advice = "Ask for fewer reps, or share the work with n_jobs=-1."
    if residual_seconds < seconds / 2:
        advice = (
            'statistic="residual" is exact too, and would take about '
            f"{_duration(residual_seconds)}."
        )
    text = f"This test will take about {_duration(seconds)}. {advice}"
    notes.add(Kind.DESIGN, text, urgent=True)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return counted(max(round(seconds), 1), "second")
    if seconds < 6_000:
        return counted(round(seconds / 60), "minute")
    return counted(round(seconds / 3_600), "hour")


def note_rare_values(rows: EffectRows, rarer: FloatArray, notes: Notes) -> None:
    """For an outcome of two values. `rarer` counts the rarer one, in each row's poorer arm."""
    if (few := rarer < FEW_EVENTS).any():
        notes.add(
            Kind.SUPPORT,
            f"Don't trust the interval of {rows[few].in_words()}: an arm there has as few as "
            f"{rarer[few].min():.0f} events (or people without one). The interval supposes that "
            "treatment adds the same to everyone's outcome, which can't be so for an outcome of "
            "two values. The p-value for null=0 is still exact.",
            urgent=True,
            about=rows[few].about(),
        )
