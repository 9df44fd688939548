"""The tidy tables of a fitted analysis."""

from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, Notes, listing
from clusterfx.inputs.labels import to_labels
from clusterfx.protocol import EVERYONE, Analysis, Columns, Means
from clusterfx.results.inference import effect_columns, equality_test, mean_columns
from clusterfx.results.rows import Rows, coverage_values, effect_rows, row_names

_GROUP_COLUMNS = ["group", "subgroup", "alpha", "quantity", "treatment", "estimate", "std_error"]
_TEST_COLUMNS = ["effect", "alpha", "reference", "statistic", "df_num", "df_denom", "p_value"]


class Tables:
    """Every method adds what the user should hear to `notes`; none of them warns."""

    def __init__(self, analysis: Analysis, alphas: tuple[Any, ...]) -> None:
        self.analysis, self._alphas = analysis, alphas
        self.grid = tuple(dict.fromkeys((*alphas, analysis.reference)))
        self.default = analysis.means(self.grid)
        rows = self._rows(self.default, self.grid, alphas, analysis.reference)
        self.shown = rows[~rows.at_reference]

    def note_zero_errors(self, notes: Notes) -> None:
        size = np.abs(self.default.estimate.ravel()[[self.shown.first, self.shown.second]]).sum(0)
        exact = np.sqrt(self.default.variance(self.shown.contrasts())) <= 1e-12 * size
        if exact.any():
            notes.add(
                f"The standard error is 0 for {listing(row_names(self.shown[exact].keys()), 3)}: "
                "the outcome is constant or fitted exactly there. That can't be trusted.",
                urgent=True,
            )

    def alphas(self, alpha: Any, notes: Notes) -> tuple[Any, ...]:
        if alpha is None:
            return self._alphas
        alphas = self.analysis.coverages("alpha", alpha)
        notes.extend(self.analysis.check_lone_alpha(alphas))
        return alphas

    def effects(
        self, alpha: Any, reference: Any, scale: str, level: float, simultaneous: bool, notes: Notes
    ) -> pd.DataFrame:
        alphas, references = self.alphas(alpha, notes), (self.analysis.reference,)
        if reference is not None:
            references = self.analysis.coverages("reference", reference)
        if len(references) > 1:
            raise ClusterfxError(f"reference must be one coverage, not {listing(references)}.")
        grid, means = self._means((*alphas, *references), notes)
        rows = self._rows(means, grid, alphas, references[0])
        table = _frame(rows.keys() | effect_columns(means, rows, scale, level, simultaneous, notes))
        table.attrs["scale"] = scale
        return table

    def shown_effects(self, scale: str, level: float, notes: Notes) -> pd.DataFrame:
        columns = effect_columns(self.default, self.shown, scale, level, False, notes)
        return _frame(self.shown.keys() | columns)

    def means(self, alpha: Any, level: float, notes: Notes) -> pd.DataFrame:
        alphas = self.alphas(alpha, notes)
        grid, means = self._means(alphas, notes)
        places = np.array([grid.index(alpha) for alpha in alphas])
        population, slot, place = np.nonzero(means.defined[:, : EVERYONE + 1, places])
        chosen = np.ravel_multi_index((population, slot, places[place]), means.estimate.shape)
        keys = {
            "treatment": np.where(slot == EVERYONE, np.nan, slot),
            "subgroup": self.analysis.subgroups[population],
            "alpha": coverage_values(alphas)[place],
        }
        return _frame(keys | mean_columns(means, chosen, level))

    def subgroup_tests(self, notes: Notes) -> pd.DataFrame:
        if len(self.analysis.subgroups) < 3:
            raise ClusterfxError("test_subgroups() needs a fit with by= and two subgroups or more.")
        rows, means, records = self.shown, self.default, []
        variance, df = means.spread(rows.contrasts())
        known = np.isfinite(variance + means.estimate.ravel()[[rows.first, rows.second]].sum(0))
        within = rows.first % means.estimate[0].size
        for whole in np.flatnonzero(rows.population == 0):
            peers = (rows.effect == rows.effect[whole]) & (within == within[whole])
            peers &= rows.population > 0
            if not peers.any():
                continue
            if lacking := rows.subgroup[peers & ~known].tolist():
                notes.add(
                    f"The test leaves out subgroups with no estimate or error: {listing(lacking)}.",
                    urgent=True,
                )
            test = equality_test(means, rows[peers & known], df[whole])
            if np.isnan(test[0]):
                notes.add(
                    "A test is missing: there are too few clusters, or too little variation, to "
                    "compare this many subgroups.",
                    urgent=True,
                )
            records.append((rows.effect[whole], rows.alpha[whole], rows.reference[whole], *test))
        return pd.DataFrame(records, columns=_TEST_COLUMNS)

    def diagnostics(self, alpha: Any, notes: Notes) -> Columns:
        alphas = self.alphas(alpha, notes) if self.analysis.continuous else ()
        return self.analysis.diagnostics(alphas, notes)

    def group_estimates(self) -> pd.DataFrame:
        table = pd.concat(map(_frame, self.analysis.group_estimates()), ignore_index=True)
        table = table.reindex(columns=_GROUP_COLUMNS).astype({"treatment": float})
        if coverage_values(self.analysis.alphas).dtype != object:
            table["alpha"] = table["alpha"].astype(float)
        order = np.argsort(to_labels("group", table["group"]).codes, kind="stable")
        return table.iloc[order].reset_index(drop=True)

    def _means(self, alphas: tuple[Any, ...], notes: Notes) -> tuple[tuple[Any, ...], Means]:
        grid = tuple(dict.fromkeys(alphas))
        if set(grid) == set(self.grid):
            notes.extend(self.default.notes)
            return self.grid, self.default
        means = self.analysis.means(grid)
        notes.extend(means.notes)
        return grid, means

    def _rows(
        self, means: Means, grid: tuple[Any, ...], alphas: tuple[Any, ...], reference: Any
    ) -> Rows:
        shown = [grid.index(alpha) for alpha in alphas]
        return effect_rows(self.analysis, means, grid, shown, grid.index(reference))


def _frame(columns: dict[str, Any]) -> pd.DataFrame:
    """`subgroup` has one dtype with or without by=, so that labels keep their own types."""
    frame = pd.DataFrame(columns)
    if frame["subgroup"].dtype != object:
        labels = np.broadcast_to(np.asarray(columns["subgroup"], dtype=object), len(frame))
        frame["subgroup"] = pd.Series(labels.copy(), dtype=object)
    return frame
