"""What the user must hear about some rows of a table, whatever the design."""

from collections.abc import Sequence

import numpy as np

from clusterfx.errors import ClusterfxError, listing
from clusterfx.inference.compliers import WEAK_F, Fieller
from clusterfx.inference.contrasts import rounding_error
from clusterfx.inputs.formula.outcomes import Measure
from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.protocol import Analysis, Contrasts, Estimates
from clusterfx.results.rows import EffectRows
from clusterfx.results.scales import Scale

FEW_EVENTS = 5


def note_zero_errors(
    means: Estimates, rows: EffectRows, variance: FloatArray, notes: Notes
) -> None:
    exact = np.sqrt(variance) <= rounding_error(means, rows.pairs.contrasts())
    exact &= ~rows.complier
    if exact.any():
        notes.add(
            Kind.INTERVAL,
            f"The standard error is 0 for {rows[exact].in_words()}: the outcome is constant or "
            "fitted exactly there. That can't be trusted.",
            urgent=True,
            about=rows[exact].about(),
        )


def note_rare_events(
    means: Estimates, rows: EffectRows, variance: FloatArray, notes: Notes
) -> None:
    events = means.event_counts(rows.pairs.sides).rarer.min(axis=0)
    rare = (events < FEW_EVENTS) & ~np.isnan(variance)
    if rare.any():
        notes.add(
            Kind.SUPPORT,
            f"The events are too few for reliable intervals of {rows[rare].in_words()}: a mean "
            f"there rests on as few as {events[rare].min():.0f} (or on as few people without one).",
            urgent=True,
            about=rows[rare].about(),
        )


def note_no_rate(means: Estimates, rows: EffectRows, notes: Notes) -> None:
    missing = np.isnan(means.flat[rows.pairs.sides]).any(axis=0)
    if missing.any():
        notes.add(
            Kind.SUPPORT,
            f"There is no estimate of {rows[missing].in_words()}: a rate there has no person-time, "
            "or its estimate of that isn't positive once it is weighted or adjusted.",
            urgent=True,
            about=rows[missing].about(),
        )


def note_no_ratio(means: Estimates, rows: EffectRows, scale: Scale, notes: Notes) -> None:
    """For means that the scale doesn't admit. It is an error if no effect is left."""
    values = means.flat[rows.pairs.sides]
    admitted = scale.link.admits(values, means.event_counts(rows.pairs.sides))
    wrong = ~(admitted | np.isnan(values)).all(axis=0)
    if not wrong.any():
        return
    needs = "A ratio needs positive means, with some events"
    if scale.name == "odds_ratio":
        needs = "An odds ratio needs means strictly between 0 and 1"
    cause = f"{needs}, and those of {rows[wrong].in_words()} are not"
    if (wrong | rows.pairs.trivial).all():
        raise ClusterfxError(f'{cause}. Use scale="difference".')
    notes.add(
        Kind.SUPPORT, f"{cause}, so those rows are missing.", urgent=True, about=rows[wrong].about()
    )


def require_odds(analysis: Analysis) -> None:
    if (follow_up := analysis.follow_up) and follow_up.measure is not Measure.RISK:
        raise ClusterfxError(
            f"A {follow_up.measure.noun} is no chance, and so has no odds. Use "
            f'scale="ratio" for the ratio of {follow_up.measure.noun}s.'
        )
    least, greatest = analysis.outcome_range
    if least < 0 or greatest > 1:
        raise ClusterfxError(
            f"An odds ratio needs an outcome between 0 and 1, but {analysis.formula.outcome!r} "
            f'runs from {least:g} to {greatest:g}. Use scale="ratio" for the ratio of its means, '
            "or make it a 0/1 outcome."
        )


def note_compliers_left_out(rows: EffectRows, notes: Notes) -> None:
    notes.add(
        Kind.DESIGN,
        "Complier effects are left out on this scale: they are ratios of the offer's "
        'differences, which give no ratio of means. See them with scale="difference".',
        urgent=True,
        about=rows.about(),
    )


def note_weak_first_stage(rows: EffectRows, intervals: Fieller, notes: Notes) -> None:
    if intervals.unbounded.any():
        unbounded = rows[intervals.unbounded]
        notes.add(
            Kind.SUPPORT,
            f"The offer has no significant effect on uptake for {unbounded.in_words()}, at the "
            "interval's level. With so weak a first stage, the interval is unbounded: at that "
            "level, no value of the effect can be ruled out.",
            urgent=True,
            about=unbounded.about(),
        )
    if intervals.weak.any():
        weak = rows[intervals.weak]
        notes.add(
            Kind.SUPPORT,
            f"The first stage is weak (F under {WEAK_F}) for {weak.in_words()}. The "
            "interval allows for that, but the estimate and its standard error can't be trusted.",
            urgent=True,
            about=weak.about(),
        )


def note_no_compliers(rows: EffectRows, notes: Notes) -> None:
    if len(rows):
        notes.add(
            Kind.SUPPORT,
            f"There is no estimate of {rows.in_words()}: the offer's effect on uptake is "
            "missing there, or exactly 0, so that there are no compliers to speak of.",
            about=rows.about(),
        )


def note_untestable(texts: Sequence[str], lacking: BoolArray, cause: str, notes: Notes) -> None:
    """For the hypotheses of `t_test`."""
    if lacking.any():
        named = listing(np.array(texts)[lacking], 3)
        notes.add(Kind.SUPPORT, f"There is no test of {named}: {cause}.", urgent=True)


def note_large_sample_test(
    means: Estimates, contrasts: Contrasts, hypotheses: float, notes: Notes
) -> None:
    """A test of q hypotheses needs about (q + 1)/2 times the clusters that an interval does."""
    if means.large_sample is None:
        return
    shortfall, advice, remedy = means.large_sample
    if shortfall.ravel()[contrasts.indices].max() * (hypotheses + 1) / 2 > 1:
        what = "test" if hypotheses == 1 else f"test of {hypotheses} hypotheses at once"
        notes.add(
            Kind.INTERVAL,
            f"The clusters are too few for a large-sample {what}, so its p-value is likely too "
            f"small. {advice}",
            urgent=True,
            remedy=remedy,
        )


def note_no_joint_test(notes: Notes) -> None:
    notes.add(
        Kind.SUPPORT,
        "The test is missing: an effect has no estimate or error, or there are too few "
        "clusters, or too little variation, to test this many hypotheses at once.",
        urgent=True,
    )


def note_subgroups_left_out(rows: EffectRows, notes: Notes) -> None:
    if labels := rows.keys["subgroup"].tolist():
        notes.add(
            Kind.SUPPORT,
            f"The test leaves out subgroups with no estimate or error: {listing(labels)}.",
            urgent=True,
            about=About(subgroups=tuple(labels)),
        )


def note_no_subgroup_test(rows: EffectRows, notes: Notes) -> None:
    notes.add(
        Kind.SUPPORT,
        "A test is missing: there are too few clusters, or too little variation, to "
        "compare this many subgroups.",
        urgent=True,
        about=rows.about(),
    )
