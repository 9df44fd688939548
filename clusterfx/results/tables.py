"""The tidy tables of a fitted analysis."""

from dataclasses import replace

import numpy as np
import pandas as pd

from clusterfx import limits
from clusterfx.errors import ClusterfxError, listing
from clusterfx.inference.compliers import with_compliers
from clusterfx.inference.hidden_tie import corrected_means
from clusterfx.inference.intervals import effect_intervals, mean_intervals, within_bounds
from clusterfx.inputs.arms import find_arm
from clusterfx.inputs.data.labels import to_labels
from clusterfx.inputs.formula.outcomes import Measure
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol import (
    EVERYONE,
    Analysis,
    Coverage,
    Coverages,
    Estimates,
    HasCoverages,
    HasCurves,
    TrialAnalysis,
)
from clusterfx.results import checks
from clusterfx.results.attrition import note_unequal_response
from clusterfx.results.compliers import use_fieller
from clusterfx.results.display.frame import tidy
from clusterfx.results.effects import EFFECTS, effect_names
from clusterfx.results.keys import compared, coverage_values
from clusterfx.results.rows import EffectRows, effect_rows
from clusterfx.results.scales import DIFFERENCE, Scale
from clusterfx.results.sensitivity import with_keenness
from clusterfx.results.skewed_means import note_skewed_means

_GROUP_COLUMNS = ["group", "subgroup", "alpha", "quantity", "treatment", "estimate", "std_error"]
_EFFICACY_OF_TIME = (
    "For rmst(), a treatment that delays the event has a ratio over 1, and so a negative efficacy."
)


class Tables:
    """Every method adds what the user should hear to `notes`; none of them warns.

    `shown` are the summary's rows, which compare the means in `default`.
    """

    def __init__(self, analysis: Analysis, alphas: Coverages) -> None:
        self.analysis = analysis
        self._alphas = alphas
        self.grid = tuple(dict.fromkeys((*alphas, analysis.reference)))
        self._on_grid = analysis.means(self.grid)
        self.default, rows = self._rows(self._on_grid, alphas, analysis.reference, control=0)
        self.shown = rows[~rows.at_reference]
        self.shown_variance = self.default.uncertainty.variance(self.shown.pairs.contrasts())

    def notes(self, level: float) -> Notes:
        """The fit's own: of the study, of its means, and of the summary's rows."""
        notes = Notes(self.analysis.notes)
        note_unequal_response(self.analysis, self.shown, notes)
        self._note_lone_alpha(self.analysis.alphas, notes)
        notes.extend(self.default.notes)
        self._note_rows(self.default, self.shown, self.shown_variance, notes)
        if self.analysis.uptake is not None:
            self.shown_effects(DIFFERENCE, level, notes)
        return notes

    def report(
        self, alpha: object, reference: object, scale: Scale, level: float, of_fit: Notes
    ) -> tuple[pd.DataFrame, Notes]:
        """The effects for a summary, and those notes, the fit's or new, that concern them."""
        found = Notes()
        alphas = self.alphas(alpha, found)
        means, rows = self.means_and_rows(alphas, reference, found)
        rows = rows[~rows.at_reference]
        table = self._effects(means, rows, scale, level, found, simultaneous=False)
        if alpha is None and reference is None:
            return table, Notes([*of_fit, *found])
        self._note_rows(means, rows, means.uncertainty.variance(rows.pairs.contrasts()), found)
        # What was said of the fit's own coverages and rows has now been found for these.
        lasting = Notes(self.analysis.notes)
        note_unequal_response(self.analysis, rows, lasting)
        lasting.extend(note for note in self.default.notes if not note.names_coverages)
        shown = {side for column in compared(rows.keys) for side in column} | {*alphas}
        return table, Notes([*(note for note in lasting if note.holds_at(shown)), *found])

    def require_effects(self, purpose: str) -> None:
        if not len(self.shown):
            raise ClusterfxError(
                f"This fit has no effect to {purpose}: all its effects compare two coverages, and "
                "it has one. Fit it again with several, such as alpha=[0.4, 0.6]."
            )

    def coverages(self, name: str, given: object) -> Coverages:
        """Check what the user gave for the argument `name`, alpha or reference."""
        if not isinstance(self.analysis, HasCoverages):
            raise ClusterfxError(
                f"{name} is a coverage, and this design ({self.analysis.title.lower()}) compares "
                "treatment with control at no particular coverage. For a confidence level, use "
                "level=."
            )
        return self.analysis.coverages(name, given)

    def alphas(self, given: object, notes: Notes) -> Coverages:
        """The coverages that were asked for; by default the summary's."""
        if given is None:
            return self._alphas
        alphas = self.coverages("alpha", given)
        self._note_lone_alpha(alphas, notes)
        return alphas

    def reference(self, given: object) -> tuple[Coverage, int]:
        """The coverage and the arm to compare with."""
        analysis = self.analysis
        if given is None:
            return analysis.reference, 0
        if analysis.several_arms:
            return None, find_arm("reference", given, analysis.arm_labels or [], analysis.arm_codes)
        references = self.coverages("reference", given)
        if len(references) > 1:
            raise ClusterfxError(f"reference must be one coverage, not {listing(references)}.")
        return references[0], 0

    def means_at(self, alphas: Coverages, notes: Notes) -> Estimates:
        grid = tuple(dict.fromkeys(alphas))
        means = self._on_grid if set(grid) == set(self.grid) else self.analysis.means(grid)
        notes.extend(means.notes)
        return means

    def effects(
        self,
        alpha: object,
        reference: object,
        scale: Scale,
        level: float,
        notes: Notes,
        *,
        simultaneous: bool = False,
        hidden: float | None = None,
    ) -> pd.DataFrame:
        alphas = self.alphas(alpha, notes)
        if simultaneous:
            advice = "A smooth curve needs under a hundred."
            limits.require_within(
                len(alphas), limits.BAND_ALPHAS, "A band's number of alphas", advice
            )
        means, rows = self.means_and_rows(alphas, reference, notes)
        if hidden is None:
            return self._effects(means, rows, scale, level, notes, simultaneous)
        joint = with_keenness(self.analysis).with_keenness(tuple(means.coverages))
        means = corrected_means(joint, hidden)
        table = self._effects(means, rows, scale, level, notes, simultaneous)
        table.attrs["remarks"] = [
            *table.attrs.get("remarks", []),
            "Corrected for a hidden tie: one standard deviation of a cluster's keenness is taken "
            f"to add {hidden:g} to {self.analysis.formula.outcome}.",
        ]
        return table

    def shown_effects(self, scale: Scale, level: float, notes: Notes) -> pd.DataFrame:
        return self._effects(self.default, self.shown, scale, level, notes, simultaneous=False)

    def means(self, alpha: object, level: float, scale: Scale, notes: Notes) -> pd.DataFrame:
        alphas = self.alphas(alpha, notes)
        means = self.means_at(alphas, notes)
        shape = (len(self.analysis.subgroups), len(means.arms), len(alphas))
        population, arm, coverage = np.indices(shape).reshape(3, -1)
        arm = np.array(means.arms)[arm]
        places = np.array([means.coverages.index(value) for value in alphas])
        index = means.index(population, arm, places[coverage])
        exists = index >= 0
        notes.extend(means.notes_on_means)
        intervals = mean_intervals(means, index[exists], level, scale.per)
        note_skewed_means(
            self.analysis, means, index[exists], intervals.std_error / scale.per, notes
        )
        if self.analysis.follow_up is not None:
            intervals = within_bounds(intervals, scale.per * self.analysis.follow_up.ceiling)

        treatment = np.where(arm == EVERYONE, np.nan, arm)
        if self.analysis.several_arms:
            treatment = np.array(self.analysis.arm_labels, dtype=object)[arm]
        keys = {
            "treatment": treatment[exists],
            "subgroup": self.analysis.subgroups[population[exists]],
            "alpha": coverage_values(alphas)[coverage[exists]],
        }
        columns = {name: column for name, column in vars(intervals).items() if name != "p_value"}
        table = tidy(keys | columns)
        table.attrs = {} if scale.per == 1 else {"per": scale.per}
        return table

    def group_estimates(self) -> pd.DataFrame:
        analysis = self.analysis
        if analysis.is_rate and isinstance(analysis, TrialAnalysis):
            table = _group_rates(analysis)
        else:
            table = _group_table(analysis)
        if not self.analysis.several_arms:
            table["treatment"] = table["treatment"].astype(float)
        if coverage_values(self.analysis.alphas).dtype != object:
            table["alpha"] = table["alpha"].astype(float)
        order = np.argsort(to_labels("group", table["group"]).codes, kind="stable")
        return table.iloc[order].reset_index(drop=True)

    def _note_lone_alpha(self, alphas: Coverages, notes: Notes) -> None:
        if isinstance(self.analysis, HasCurves):
            self.analysis.note_lone_alpha(alphas, notes)

    def _note_rows(
        self, means: Estimates, rows: EffectRows, variance: FloatArray, notes: Notes
    ) -> None:
        if self.analysis.is_rate:
            checks.note_no_rate(means, rows, notes)
        checks.note_zero_errors(means, rows, variance, notes)
        checks.note_rare_events(means, rows, variance, notes)

    def means_and_rows(
        self, alphas: Coverages, reference: object, notes: Notes
    ) -> tuple[Estimates, EffectRows]:
        coverage, control = self.reference(reference)
        return self._rows(self.means_at((*alphas, coverage), notes), alphas, coverage, control)

    def _rows(
        self, means: Estimates, alphas: Coverages, reference: Coverage, control: int
    ) -> tuple[Estimates, EffectRows]:
        """The effects' rows, and the means with any complier effects after them."""
        uptake = self.analysis.uptake
        if uptake is None:
            return means, effect_rows(self.analysis, means, alphas, reference, control)
        more = max(EFFECTS[name].outcome for name in effect_names(self.analysis))
        room = np.zeros((more, *means.values.shape[1:]))
        means = replace(means, values=np.concatenate([means.values, room]))
        rows = effect_rows(self.analysis, means, alphas, reference, control)
        return with_compliers(means, uptake.joint, rows.pairs[rows.complier]), rows

    def _effects(
        self,
        means: Estimates,
        rows: EffectRows,
        scale: Scale,
        level: float,
        notes: Notes,
        simultaneous: bool,
    ) -> pd.DataFrame:
        if scale.name == "odds_ratio":
            checks.require_odds(self.analysis)
        if scale.is_ratio:
            if rows.complier.any():
                checks.note_compliers_left_out(rows[rows.complier], notes)
                rows = rows[~rows.complier]
            checks.note_no_ratio(means, rows, scale, notes)
            notes.extend(means.notes_on_means)
        curves = rows.curves() if simultaneous else []
        intervals, critical = effect_intervals(means, rows.pairs, scale.link, level, curves)
        if self.analysis.uptake is not None and rows.complier.any():
            use_fieller(self.analysis.uptake.joint, rows, intervals, critical, scale.per, notes)
        table = tidy(rows.keys | vars(intervals))
        table.attrs = scale.attrs
        follow_up = self.analysis.follow_up
        if scale.name == "efficacy" and follow_up and follow_up.measure is Measure.RMST:
            table.attrs["remarks"] = [_EFFICACY_OF_TIME]
        return table


def _group_table(analysis: Analysis) -> pd.DataFrame:
    table = pd.concat(map(tidy, analysis.group_estimates()), ignore_index=True)
    return table.reindex(columns=_GROUP_COLUMNS)


def _group_rates(analysis: TrialAnalysis) -> pd.DataFrame:
    """Each group's mean events over its mean time, with no error."""
    assert analysis.follow_up is not None
    columns = (analysis.follow_up.events, analysis.follow_up.time)
    events, time = (_group_table(analysis.of_column(column)) for column in columns)
    rates = divide(events["estimate"].to_numpy(), time["estimate"].to_numpy(), np.nan)
    return events.assign(estimate=rates, std_error=np.nan)[events["quantity"] == "mean"]


def require_moderate_covariance(effects: int) -> None:
    what = "The number of effects taken jointly"
    advice = "Use fewer subgroups or alphas, or t_test() for the contrasts that you need."
    limits.require_within(effects, limits.JOINT_EFFECTS, what, advice)
