"""Response by arm, and bounds on the effects that hold however those who left differ."""

import contextlib

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, counted
from clusterfx.inference.bounds import imbens_manski, lee_bounds, response_p_values
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import divide, how_many
from clusterfx.protocol import EVERYONE, WHOLE, Analysis, Enrolment, Estimates, HasEnrolment
from clusterfx.results.display.frame import tidy
from clusterfx.results.effects import EFFECTS
from clusterfx.results.rows import EffectRows

UNEQUAL_RESPONSE = 0.01  # the p-value, shared among the effects, at which a fit points here
_MORE_GAPS = 0.1  # the excess share of a subgroup's gaps, among those who left, for a warning

_REMARK = (
    "The bounds are on the effect for people who would respond in either arm. They assume that "
    "treatment moves response one way only, and use no covariates."
)


def attrition_table(
    analysis: Analysis, means: Estimates, rows: EffectRows, level: float, notes: Notes
) -> pd.DataFrame:
    if not isinstance(analysis, HasEnrolment):
        raise ClusterfxError(
            "attrition() is for trials: its bounds need arms that were alike until people left. An "
            "observational fit weights by response, and warns if that follows the covariates."
        )
    if analysis.follow_up is not None:
        raise ClusterfxError(
            f"There are no bounds on a {analysis.follow_up.measure.noun}. They trim the people "
            "with the highest or the lowest outcomes, and here nobody has an outcome of their own: "
            "people were followed for different times. For bounds, fit the count of events, or "
            "whether each had one, and make that missing for those who left."
        )
    rows = _between_two_groups(rows)
    people = analysis.enrolment()
    bounds = lee_bounds(people, means, rows.pairs)
    lower, upper = bounds.limits
    conf_low, conf_high = imbens_manski(bounds, level)
    people.note_departures(notes)
    _note_uncounted(analysis.uncounted, notes)
    _note_no_subgroup(people, analysis.by, rows[rows.population != WHOLE], notes)
    _note_no_bounds(rows[np.isnan(conf_low + conf_high)], notes)
    columns = {
        "response": bounds.response,
        "response_reference": bounds.response_reference,
        "response_p_value": bounds.response_p_value,
        "trimmed": bounds.trimmed,
        "lower": lower,
        "upper": upper,
        "conf_low": conf_low,
        "conf_high": conf_high,
    }
    table = tidy(rows.keys | columns)
    table.attrs = {"remarks": [_REMARK, *notes.texts]}
    return table


def note_unequal_response(analysis: Analysis, rows: EffectRows, notes: Notes) -> None:
    """It is of the same kind as the notice of the gaps, and so joins that warning."""
    if not isinstance(analysis, HasEnrolment) or not analysis.lacks_outcomes:
        return
    rows = _between_two_groups(rows[rows.population == WHOLE])
    if not len(rows):
        return
    with contextlib.suppress(ClusterfxError):  # a check never refuses a fit
        p_values = response_p_values(analysis.enrolment(), rows.pairs, by_subgroup=False)
        if (unequal := p_values * len(rows) < UNEQUAL_RESPONSE).any():
            advice = "" if analysis.follow_up else " attrition() gives bounds that allow for that."
            notes.add(
                Kind.DATA,
                "Missing values of the outcome are commoner in one arm, beyond chance, for "
                f"{rows[unequal].in_words()}. If those who left differ from those who stayed, the "
                f"estimates are biased.{advice}",
                urgent=True,
            )


def _between_two_groups(rows: EffectRows) -> EffectRows:
    """Everyone's mean mixes two groups, and compliers can't be picked out."""
    of_everyone = np.array([EFFECTS[name].first == EVERYONE for name in rows.effect], dtype=bool)
    return rows[~(of_everyone | rows.complier | rows.at_reference)]


def _note_uncounted(rows: int, notes: Notes) -> None:
    if rows:
        notes.add(
            Kind.DATA,
            f"The response rates and bounds leave out {counted(rows, 'row')} with no outcome, "
            "which the fit dropped for another gap or for a weight of 0. If those people were "
            "randomized, give them their treatment, cluster and weight as at baseline, and don't "
            'use missing="drop".',
            urgent=True,
        )


def _note_no_subgroup(people: Enrolment, by: str | None, rows: EffectRows, notes: Notes) -> None:
    """Those who left may lack their subgroup, if it was asked at the end."""
    if people.subgroup is None:
        return
    left, lacking = np.isnan(people.outcome), people.subgroup < 0
    if count := how_many(left & lacking):
        of_responders = divide(how_many(lacking & ~left), how_many(~left))
        notes.add(
            Kind.DATA,
            f"{by!r} is missing for {counted(count, 'person', 'people')} with no outcome, whom no "
            "subgroup can count as lost. If that is because they left, the subgroups' response "
            "rates are too high, and their bounds too narrow. Take subgroups from the baseline.",
            urgent=bool(count / how_many(left) > of_responders + _MORE_GAPS),
            about=rows.about(),
        )


def _note_no_bounds(rows: EffectRows, notes: Notes) -> None:
    if len(rows):
        notes.add(
            Kind.SUPPORT,
            f"Bounds or their intervals are missing for {rows.in_words()}: an arm has nobody with "
            "an outcome there, or too few units for an error.",
            urgent=True,
            about=rows.about(),
        )
