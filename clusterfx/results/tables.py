"""The tidy tables of a fitted analysis."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clusterfx import limits
from clusterfx.errors import ClusterfxError, listing
from clusterfx.inputs.arms import find_arm
from clusterfx.inputs.data.labels import to_labels
from clusterfx.notes import Kind, Notes
from clusterfx.protocol import EVERYONE, Analysis, Columns, Estimates
from clusterfx.results.compliers import fieller, with_compliers
from clusterfx.results.display.frame import tidy
from clusterfx.results.inference import effect_columns, mean_columns, rounding_error
from clusterfx.results.rows import (
    EFFECTS,
    Rows,
    coverage_values,
    effect_names,
    effect_rows,
    row_names,
)
from clusterfx.results.scales import DIFFERENCE, Scale

FEW_EVENTS = 10
_GROUP_COLUMNS = ["group", "subgroup", "alpha", "quantity", "treatment", "estimate", "std_error"]


class Tables:
    """Every method adds what the user should hear to `notes`; none of them warns."""

    def __init__(self, analysis: Analysis, alphas: tuple[Any, ...]) -> None:
        self.analysis, self._alphas = analysis, alphas
        self.grid = tuple(dict.fromkeys((*alphas, analysis.reference)))
        self._of_design = analysis.means(self.grid)
        self.default, rows = self._rows(self._of_design, alphas, analysis.reference)
        self.shown = rows[~rows.at_reference]
        self.shown_variance = self.default.uncertainty.variance(self.shown.contrasts())

    def _rows(
        self, means: Estimates, alphas: tuple[Any, ...], reference: Any, control: int = 0
    ) -> tuple[Estimates, Rows]:
        if means.uptake is None:
            return means, effect_rows(self.analysis, means, alphas, reference, control)
        outcomes = max(EFFECTS[name].outcome for name in effect_names(self.analysis))
        padded = np.concatenate([means.values, np.zeros((outcomes, *means.values.shape[1:]))])
        means = replace(means, values=padded)
        rows = effect_rows(self.analysis, means, alphas, reference)
        return with_compliers(means, rows), rows

    def note_compliers(self, level: float, notes: Notes) -> None:
        if self.default.uptake is not None:
            self.shown_effects(DIFFERENCE, level, notes)

    def note_zero_errors(self, notes: Notes) -> None:
        exact = np.sqrt(self.shown_variance) <= rounding_error(self.default, self.shown.contrasts())
        if (exact := exact & ~self.shown.complier).any():
            notes.add(
                Kind.SUPPORT,
                f"The standard error is 0 for {listing(row_names(self.shown[exact].keys()), 3)}: "
                "the outcome is constant or fitted exactly there. That can't be trusted.",
                urgent=True,
            )

    def note_rare_events(self, notes: Notes) -> None:
        events = self.default.event_counts(np.array([self.shown.first, self.shown.second])).rarer
        if (rare := (events < FEW_EVENTS).any(axis=0) & ~np.isnan(self.shown_variance)).any():
            notes.add(
                Kind.SUPPORT,
                f"The events are too few for reliable intervals of "
                f"{listing(row_names(self.shown[rare].keys()), 3)}: a mean there rests on as few "
                f"as {events[:, rare].min():.0f} (or on as few people without one).",
                urgent=True,
            )

    def require_moderate(self, effects: int) -> None:
        advice = "Use fewer subgroups or alphas, or t_test() for the contrasts that you need."
        limits.require_within(
            effects, limits.JOINT_EFFECTS, "The number of effects taken jointly", advice
        )

    def alphas(self, alpha: Any, notes: Notes) -> tuple[Any, ...]:
        if alpha is None:
            return self._alphas
        alphas = self.analysis.coverages("alpha", alpha)
        notes.extend(self.analysis.check_lone_alpha(alphas))
        return alphas

    def effects(
        self,
        alpha: Any,
        reference: Any,
        scale: Scale,
        level: float,
        simultaneous: bool,
        notes: Notes,
    ) -> pd.DataFrame:
        alphas, (reference, control) = self.alphas(alpha, notes), self.reference(reference)
        if simultaneous:
            limits.require_within(
                len(alphas),
                limits.BAND_ALPHAS,
                "A band's number of alphas",
                "A smooth curve needs under a hundred.",
            )
        means, rows = self._rows(self.at((*alphas, reference), notes), alphas, reference, control)
        return _effects(means, rows, scale, level, simultaneous, notes)

    def reference(self, given: Any) -> tuple[Any, int]:
        """The coverage and the arm to compare with."""
        analysis = self.analysis
        if given is None:
            return analysis.reference, 0
        if analysis.several_arms:
            return None, find_arm("reference", given, analysis.arm_labels or [], analysis.arm_codes)
        if len(references := analysis.coverages("reference", given)) > 1:
            raise ClusterfxError(f"reference must be one coverage, not {listing(references)}.")
        return references[0], 0

    def shown_effects(self, scale: Scale, level: float, notes: Notes) -> pd.DataFrame:
        return _effects(self.default, self.shown, scale, level, False, notes)

    def means(self, alpha: Any, level: float, scale: Scale, notes: Notes) -> pd.DataFrame:
        alphas = self.alphas(alpha, notes)
        means = self.at(alphas, notes)
        shape = (len(self.analysis.subgroups), len(means.arms), len(alphas))
        population, arm, alpha = (axis.ravel() for axis in np.indices(shape))
        arm = np.array(means.arms)[arm]
        places = np.array([means.coverages.index(alpha) for alpha in alphas])
        index = means.index(population, arm, places[alpha])
        keys = {
            "treatment": np.array(self.analysis.arm_labels, dtype=object)[arm]
            if self.analysis.several_arms
            else np.where(arm == EVERYONE, np.nan, arm),
            "subgroup": self.analysis.subgroups[population],
            "alpha": coverage_values(alphas)[alpha],
        }
        keys = {name: values[index >= 0] for name, values in keys.items()}
        table = tidy(keys | mean_columns(means, index[index >= 0], level, scale.per))
        table.attrs = {} if scale.per == 1 else {"per": scale.per}
        return table

    def diagnostics(self, alpha: Any, notes: Notes) -> Columns:
        alphas = self.alphas(alpha, notes) if self.analysis.continuous else ()
        return self.analysis.diagnostics(alphas, notes)

    def group_estimates(self) -> pd.DataFrame:
        table = pd.concat(map(tidy, self.analysis.group_estimates()), ignore_index=True)
        table = table.reindex(columns=_GROUP_COLUMNS)
        table = table if self.analysis.several_arms else table.astype({"treatment": float})
        if coverage_values(self.analysis.alphas).dtype != object:
            table["alpha"] = table["alpha"].astype(float)
        order = np.argsort(to_labels("group", table["group"]).codes, kind="stable")
        return table.iloc[order].reset_index(drop=True)

    def at(self, alphas: tuple[Any, ...], notes: Notes) -> Estimates:
        grid = tuple(dict.fromkeys(alphas))
        means = self._of_design if set(grid) == set(self.grid) else self.analysis.means(grid)
        notes.extend(means.notes)
        return means


def _effects(
    means: Estimates, rows: Rows, scale: Scale, level: float, simultaneous: bool, notes: Notes
) -> pd.DataFrame:
    if scale.is_ratio and rows.complier.any():
        rows = rows[~rows.complier]
        notes.add(
            Kind.SUPPORT,
            "Complier effects are left out on this scale: they are ratios of the offer's "
            'differences, which give no ratio of means. See them with scale="difference".',
            urgent=True,
        )
    columns = effect_columns(means, rows, scale, level, simultaneous, notes)
    if rows.complier.any():
        columns = fieller(means, rows, columns, scale.per, notes)
    del columns["critical"]
    table = tidy(rows.keys() | columns)
    table.attrs = scale.attrs
    return table
