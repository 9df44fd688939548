"""The methods with which a fit is shown: its summary, its plots, and its look in a console."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from clusterfx.errors import check_flag, counted
from clusterfx.notes import Notes, Reporting
from clusterfx.results.attributes import StatsmodelsAttributes
from clusterfx.results.display.glance import glance_html, glance_text
from clusterfx.results.display.report import fit_report
from clusterfx.results.display.sheets import Report
from clusterfx.results.multiplicity import check_adjustment, with_adjusted
from clusterfx.results.scales import DIFFERENCE, Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from clusterfx.results.summary import Summary


class Presentation(StatsmodelsAttributes):
    """The effects and the notes, as text and as figures."""

    _notes: Notes

    def summary(
        self,
        *,
        alpha: ArrayLike | None = None,
        reference: Hashable = None,
        scale: str = "difference",
        per: float = 1,
        level: float | None = None,
        p_adjust: str | None = None,
    ) -> "Summary":
        """How the formula was read, the estimator, the effects and the notes.

        Parameters
        ----------
        alpha, reference, scale, per, level, p_adjust
            As for `effects`.

        Returns
        -------
        Summary
            A statsmodels summary, with ``as_text``, ``as_html``, ``as_latex``, ``as_markdown``,
            ``as_csv`` and ``as_docx``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> "direct(0.4)" in fit.summary().as_latex()
        True
        """
        from clusterfx.results.summary import Summary

        check_adjustment(p_adjust)
        return Summary(self._report(Scale(scale, per), alpha, reference, level, p_adjust))

    def plot(
        self,
        kind: str = "effects",
        *,
        alpha: ArrayLike | None = None,
        reference: Hashable = None,
        effect: str | Sequence[str] | None = None,
        scale: str = "difference",
        per: float = 1,
        level: float | None = None,
        simultaneous: bool = False,
        label: str | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the effects or the means, or a check of the design.

        Parameters
        ----------
        kind : {"effects", "means", "sensitivity", "balance", "weights", "coverage", "sizes"}
            Effects and means are curves if any coverage can be asked for, else forest plots.
            ``"sensitivity"`` has the spillover, corrected for ever stronger hidden ties.
            The last three are histograms over the clusters.
        alpha, reference, scale, per, level, simultaneous
            As for `effects`. By default a curve spans the middle 80% of observed coverage.
        effect : str or list of str, optional
            The effects to draw; by default all.
        label : str, optional
            A name for the legend. Each plot on the same axes takes a new colour.
        ax : Axes or sequence of Axes, optional
            Where to draw: one for everything, or one for each effect's curve.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.plot(effect="overall").axes[0].get_title()
        'Overall effect'
        """
        from clusterfx.results.plots.kinds import PlotOptions, plot

        check_flag("simultaneous", simultaneous)
        options = PlotOptions(alpha, reference, effect, scale, per, level, simultaneous, label, ax)
        with Reporting() as notes:
            return plot(self._tables, kind, options, self._level_or_default(level), notes)

    def _report(
        self,
        scale: Scale,
        alpha: ArrayLike | None = None,
        reference: Hashable = None,
        level: float | None = None,
        p_adjust: str | None = None,
    ) -> Report:
        """What is new at these coverages is a note, and no warning."""
        level = self._level_or_default(level)
        table, notes = self._tables.report(alpha, reference, scale, level, self._notes)
        table = with_adjusted(table, p_adjust, level)
        return fit_report(self._tables.analysis, table, scale, level, notes.texts)

    def _notes_at(self, alpha: ArrayLike | None, reference: Hashable, scale: Scale) -> Notes:
        if alpha is None and reference is None and not scale.is_ratio:
            return self._notes
        _, notes = self._tables.report(alpha, reference, scale, self._level, self._notes)
        return notes

    def __repr__(self) -> str:
        analysis = self._tables.analysis
        nouns = ("row", "rows") if analysis.is_rate else ("person", "people")
        table = self._tables.shown_effects(DIFFERENCE, self._level, Notes())
        return glance_text(analysis, [counted(self.nobs, *nouns)], table, self._notes)

    def _repr_html_(self) -> str:
        return glance_html(self._report(DIFFERENCE), self._notes)
