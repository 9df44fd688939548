"""Several fits side by side."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import (
    ClusterfxError,
    check_choice,
    check_flag,
    in_prose,
    listing,
    refuse_unused,
)
from clusterfx.notes import Notes, Reporting
from clusterfx.protocol import Analysis, HasCurves
from clusterfx.results.alignment import ADJUSTED, VALUES, differences, told_apart
from clusterfx.results.display.frame import TidyTable
from clusterfx.results.display.pandas_plot import OrPandasPlot
from clusterfx.results.keys import key_names, row_keys, row_names, without_trivial
from clusterfx.results.scales import Scale
from clusterfx.results.tables import Tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from clusterfx.results.summary import Summary


class ColumnSource(NamedTuple):
    """Where a column came from. Its name's `parts` are its fit's name, its outcome, or both."""

    fit: str | None  # as `compare` was given it
    parts: tuple[str, ...]
    notes: Notes


class Comparison(TidyTable):
    """The table that `compare` returns, which can also draw and typeset itself.

    It stays a Comparison when it is filtered or sorted, and then shows the rows that are left.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> study = cfx.datasets.blocked_trial(seed=1)
    >>> both = cfx.compare({"design": study.fit(), "hc2": study.fit(variance="hc2")})
    >>> both[["effect", "estimate_hc2"]].shape
    (1, 2)
    """

    _metadata = ["_fits", "_sources", "_alpha", "_rows", "_by_outcome"]  # noqa: RUF012
    _fits: Mapping[str, Tables] | None = None
    _sources: Mapping[str, ColumnSource]
    _alpha: ArrayLike | None = None
    _rows: int = 0  # as many as it had at first
    _by_outcome: bool = False  # whether a plot has a panel for each

    @property
    def _constructor(self) -> type["Comparison"]:
        return Comparison

    def __finalize__(self, other: Any, method: str | None = None, **options: Any) -> Self:
        """Parts of one comparison are one again when they are joined."""
        super().__finalize__(other, method, **options)
        if method == "concat":
            first, *others = getattr(other, "input_objs", None) or other.objs  # pandas 3, or 2
            fits = getattr(first, "_fits", None)
            if fits and all(getattr(part, "_fits", None) is fits for part in others):
                super().__finalize__(first)
        return self

    def _shown_fits(self) -> dict[str, Tables]:
        """Those that still have an estimate here."""
        fits = self._fits or {}
        return {name: fits[name] for name in fits if f"estimate_{name}" in self}

    def _lost_columns(self) -> list[str]:
        names = self._shown_fits() or self._fits or {}
        needed = key_names(self) + [f"{value}_{name}" for name in names for value in VALUES]
        return [column for column in needed if column not in self]

    def _is_whole(self) -> bool:
        return self._fits is not None and not self._lost_columns()

    def _require_whole(self) -> None:
        if self._fits is None:
            raise ClusterfxError(
                "This table was joined with another, and no longer knows its fits. Give them all "
                "to one call of compare, and filter what that returns."
            )
        if lost := self._lost_columns():
            raise ClusterfxError(
                f"This comparison has lost the columns {listing(lost)}. Keep the key columns, and "
                "all five of each fit that you want."
            )
        if self.empty and self._rows:
            raise ClusterfxError("No row of this comparison is left to show.")

    def _analyses(self) -> dict[str, Analysis]:
        return {name: tables.analysis for name, tables in self._shown_fits().items()}

    def _outcome(self) -> str:
        outcomes = (analysis.formula.outcome for analysis in self._analyses().values())
        return in_prose(list(dict.fromkeys(outcomes)))

    def _effects_of(self, name: str) -> pd.DataFrame:
        """One fit's columns, named as in its own table."""
        table = pd.DataFrame(self).reset_index(drop=True)
        table = table.astype(object)
        table = table.mask(table.isna() | table.isin([""]), np.nan)  # however it shows its gaps
        own = VALUES + [ADJUSTED] * (f"{ADJUSTED}_{name}" in table)
        try:
            values = {value: table[f"{value}_{name}"].astype(float) for value in own}
        except (TypeError, ValueError) as error:
            raise ClusterfxError(
                f"The columns of the fit {name!r} must still be numbers: {error}. To round them, "
                "use summary(digits=)."
            ) from None
        keys = {key: table[key].infer_objects() for key in ("alpha", "reference")}
        return table[key_names(table)].assign(**keys, **values)

    def _remarks(self) -> list[str]:
        remarks = super()._remarks()
        for heading, texts in differences(self._analyses()).items():
            each = "; ".join(f"{text} in {name}" for name, text in texts.items())
            remarks.append(f"{heading}: {each}.")
        return remarks

    @OrPandasPlot
    def plot(
        self,
        kind: str | None = None,
        *,
        effect: str | Sequence[str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the fits together, with a colour for each.

        Calls such as ``plot.bar()`` and ``plot(x=, y=)`` still go to pandas.

        Parameters
        ----------
        kind : {"forest", "effects", "means"}, optional
            The last two are curves over coverage, if every fit is observational. By default
            ``"effects"`` if `compare` was given `alpha`, else a forest of this table's rows.
        effect : str or list of str, optional
            The effects to draw; by default all.
        ax : Axes or sequence of Axes, optional

        Examples
        --------
        >>> import clusterfx as cfx
        >>> study = cfx.datasets.vaccine_study(seed=1)
        >>> both = cfx.compare({"IPW": study.fit(estimator="ipw"), "DR": study.fit()})
        >>> len(both.plot("effects", effect=["direct", "indirect"]).axes)
        2
        """
        from clusterfx.results.plots import kinds
        from clusterfx.results.plots.by_outcome import draw_by_outcome

        self._require_whole()
        kind = kind or ("forest" if self._alpha is None else "effects")
        check_choice("kind", kind, ("forest", "effects", "means"))
        refuse_unused("to kind='means'", effect=kind == "means" and effect is not None)
        scale = Scale.of(self)
        level = self.attrs["level"]
        analyses = self._analyses()
        reference = self.attrs.get("reference")
        options = kinds.PlotOptions(self._alpha, reference, effect, scale.name, scale.per, ax=ax)
        curved = all(isinstance(analysis, HasCurves) for analysis in analyses.values())
        if kind == "means" or (kind == "effects" and curved and self._alpha is None):
            with Reporting() as notes:
                parts = kinds.estimates(self._shown_fits(), kind, options, level, notes)
            parts = {name: self._near_own_rows(part, name) for name, part in parts.items()}
        else:
            parts = {name: self._effects_of(name).dropna(subset="estimate") for name in analyses}
        if not self._by_outcome:
            return kinds.draw_estimates(parts, analyses, kind, options, level)
        return draw_by_outcome(_panels(parts, analyses), kind, options, level)

    def _near_own_rows(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        """Of a fit's means or curves, the effects, subgroups and coverages that are left here."""
        assert self._fits is not None
        if len(self) == self._rows:
            return table
        analysis = self._fits[name].analysis
        left = self._effects_of(name).dropna(subset="estimate")
        keys = told_apart(table, analysis, [tables.analysis for tables in self._fits.values()])
        names = ["effect", "subgroup"] if "effect" in table else ["subgroup"]
        table = table[row_keys(keys, names).isin(row_keys(left, names))]

        alphas, references = {*left["alpha"]}, {*left["reference"].dropna()}
        if not isinstance(analysis, HasCurves):
            return table[table["alpha"].isin(alphas | references)]
        if self._alpha is not None:
            return table[table["alpha"].isin(alphas)]
        if alphas | references >= {*analysis.alphas}:
            return table
        return table[table["alpha"].between(left["alpha"].min(), left["alpha"].max())]

    def summary(
        self,
        *,
        intervals: bool | None = None,
        stars: bool | Sequence[float] = False,
        digits: int | None = None,
        notes: bool = True,
        words: bool = False,
        labels: Mapping[Hashable, str] | None = None,
        keep: str | Sequence[str] | None = None,
        drop: str | Sequence[str] | None = None,
        rows: Mapping[str, object] | None = None,
        caption: str | None = None,
        label: str | None = None,
    ) -> "Summary":
        """A table for a journal, with the control mean, and the people and clusters in each arm.

        Parameters
        ----------
        intervals : bool, optional
            Whether intervals stand under the estimates, or standard errors. By default errors for
            differences and intervals for ratios.
        stars : bool or sequence of float
            The p-values under which an estimate gets each star, such as ``(0.1, 0.05, 0.01)``.
            True means 0.05, 0.01 and 0.001.
        digits : int, optional
            Decimal places, up to 7. By default each column has enough for its smallest error.
        notes : bool
            Whether the fits' notes are printed below. One that they share stands once.
        words : bool
            Whether to write "Direct effect, coverage 0.3" in place of ``direct(0.3)``.
        labels : mapping, optional
            New names for rows, effects, fits, outcomes, arms, subgroups and headings. A value that
            several columns share needs its column too, as in ``"urban: 0"`` or ``"treatment: 0"``.
        keep, drop : str or list of str, optional
            Names of rows, effects, fits or outcomes, as they are before `labels`. What is kept
            comes in the order given.
        rows : mapping, optional
            Rows of your own. Each has a list with a cell for each column that is shown, a dict by
            the names of columns, fits or outcomes, or one value for all.
        caption, label : str, optional
            The title, and the name by which LaTeX refers to the table.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex``, ``as_markdown``, ``as_csv`` and
            ``as_docx``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.blocked_trial(seed=1).fit()
        >>> table = cfx.compare({"Score": fit}).summary(labels={"Clusters": "Schools"})
        >>> "| Schools | 72 |" in table.as_markdown()
        True
        """
        from clusterfx.results.display import journal, journal_options, naming
        from clusterfx.results.summary import Summary

        self._require_whole()
        scale = Scale.of(self)
        intervals = scale.is_ratio if intervals is None else intervals
        for name, flag in {"intervals": intervals, "notes": notes, "words": words}.items():
            check_flag(name, flag)
        naming.check_caption(caption, label)
        columns = {}
        for name, tables in self._shown_fits().items():
            effects = without_trivial(self._effects_of(name))
            effects = effects.set_axis(row_names(effects))
            control = journal.ControlMean.of(tables, self.attrs.get("reference"))
            fit, parts, own_notes = self._sources[name]
            columns[name] = journal.JournalColumn(
                fit, parts, tables.analysis, effects, control, own_notes
            )
        adjusted = any(ADJUSTED in column.effects for column in columns.values())
        style = journal.JournalStyle(
            scale=scale,
            level=self.attrs["level"],
            families=self.attrs.get("remarks", []) if adjusted else [],
            intervals=intervals,
            stars=journal_options.read_stars(stars),
            digits=journal_options.read_digits(digits),
            notes=notes,
            words=words,
            rename=naming.Renaming(labels),
            keep=naming.names_given("keep", keep),
            drop=naming.names_given("drop", drop),
            rows=rows,
            caption=caption,
            label=label,
        )
        return Summary(journal.journal_report(columns, style))


def _panels(
    tables: Mapping[str, pd.DataFrame], analyses: Mapping[str, Analysis]
) -> dict[str, dict[str, tuple[pd.DataFrame, Analysis]]]:
    """The fits of each outcome, named without it."""
    panels: dict[str, dict[str, tuple[pd.DataFrame, Analysis]]] = {}
    for name, analysis in analyses.items():
        outcome = analysis.outcome_name
        series = "" if name == outcome else name.removesuffix(f": {outcome}")
        panels.setdefault(outcome, {})[series] = (tables[name], analysis)
    return panels
