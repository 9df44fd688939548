"""What `fit` returns, for every design."""

import copy
import functools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import check_flag, check_level, counted
from clusterfx.notes import Notes, Reporting, warn
from clusterfx.protocol import Analysis, TrialAnalysis
from clusterfx.results.attributes import StatsmodelsAttributes
from clusterfx.results.diagnostics import Diagnostics
from clusterfx.results.display.render import Report
from clusterfx.results.display.report import at_a_glance, fit_report
from clusterfx.results.keys import choose_effects
from clusterfx.results.scales import DIFFERENCE, Scale
from clusterfx.results.tables import Tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from clusterfx.results.summary import Summary


class Results(StatsmodelsAttributes, Diagnostics):
    """A fitted study. `clusterfx.fit` makes it.

    Signs are treated minus untreated, and `alpha` minus `reference`. A result can be pickled,
    for use with the same version of clusterfx.

    Attributes
    ----------
    notes : tuple of str
        What was done about gaps and thin cells, and what to be careful of.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> study = cfx.datasets.vaccine_study(seed=1)
    >>> fit = cfx.fit(study.formula, study.data, "observational", alpha=[0.4, 0.6])
    >>> list(fit.models)
    ['propensity', 'outcome']
    """

    def __init__(self, analysis: Analysis, level: float, *, quiet: bool = False) -> None:
        self._tables = Tables(analysis, analysis.alphas)
        self._level = level
        self._notes = self._tables.notes(level)
        self.notes = tuple(self._notes.texts)
        if not quiet:
            warn(self._notes.urgent)

    @functools.cached_property
    def first_stage(self) -> "Results | None":
        """With ``uptake=``, the offer's effects on that column; else None.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.uptake_trial(seed=1).fit()
        >>> bool(0.4 < fit.first_stage.params["ate"] < 0.7)
        True
        """
        analysis = self._tables.analysis
        on_uptake = analysis.first_stage() if isinstance(analysis, TrialAnalysis) else None
        return None if on_uptake is None else Results(on_uptake, self._level, quiet=True)

    def effects(
        self,
        alpha: ArrayLike | None = None,
        reference: Hashable = None,
        *,
        effect: str | Sequence[str] | None = None,
        scale: str = "difference",
        per: float = 1,
        level: float | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The effects, with errors and intervals.

        Parameters
        ----------
        alpha : float or sequence, optional
            Coverages: any in [0, 1] for an observational study, or arms of a two-stage trial.
        reference : float, optional
            The coverage to compare with, or one of several arms; by default the fit's.
        effect : str or list of str, optional
            The effects to give; by default all.
        scale : {"difference", "ratio", "efficacy", "odds_ratio"}
            Efficacy is 1 - ratio. But for a difference, ``std_error`` is that of the ratio's log.
        per : float
            Multiplies differences, such as 1000 for cases per 1,000 people.
        level : float, optional
            The confidence level; by default the fit's.
        simultaneous : bool
            Whether the intervals of an effect should hold at all its coverages at once.

        Returns
        -------
        DataFrame
            ``effect, subgroup, alpha, reference, estimate, std_error, df, p_value, conf_low,
            conf_high``. With more than two arms, ``arm`` follows ``effect``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.effects(alpha=0.5, scale="efficacy")["effect"].tolist()
        ['direct', 'indirect', 'indirect_treated', 'total', 'overall']
        """
        check_flag("simultaneous", simultaneous)
        chosen = Scale(scale, per)
        level = self._level_or_default(level)
        with Reporting() as notes:
            table = self._tables.effects(
                alpha, reference, chosen, level, notes, simultaneous=simultaneous
            )
        return choose_effects(table, effect)

    def means(
        self, alpha: ArrayLike | None = None, *, per: float = 1, level: float | None = None
    ) -> pd.DataFrame:
        """The mean outcomes that the effects compare.

        Parameters
        ----------
        alpha, per, level
            As for `effects`.

        Returns
        -------
        DataFrame
            ``treatment, subgroup, alpha, estimate, std_error, df, conf_low, conf_high``.
            ``treatment`` is missing for everyone together.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.means(0.5)["treatment"].tolist()
        [0.0, 1.0, nan]
        """
        with Reporting() as notes:
            return self._tables.means(alpha, self._level_or_default(level), Scale(per=per), notes)

    def confint(
        self, *, level: float | None = None, scale: str = "difference", per: float = 1
    ) -> pd.DataFrame:
        """Confidence limits, indexed like `params`.

        Parameters
        ----------
        level, scale, per
            As for `effects`.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.confint(level=0.9).columns.tolist()
        ['conf_low', 'conf_high']
        """
        return self._shown(Scale(scale, per), self._level_or_default(level))[
            ["conf_low", "conf_high"]
        ]

    def summary(
        self,
        *,
        alpha: ArrayLike | None = None,
        reference: Hashable = None,
        scale: str = "difference",
        per: float = 1,
        level: float | None = None,
    ) -> "Summary":
        """How the formula was read, the estimator, the effects and the notes.

        Parameters
        ----------
        alpha, reference, scale, per, level
            As for `effects`.

        Returns
        -------
        Summary
            A statsmodels summary, with ``as_text``, ``as_html``, ``as_latex``, ``as_markdown``
            and ``as_csv``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> "direct(0.4)" in fit.summary().as_latex()
        True
        """
        from clusterfx.results.summary import Summary

        return Summary(self._report(Scale(scale, per), alpha, reference, level))

    def test_subgroups(self) -> pd.DataFrame:
        """For each effect, the F-test that it is the same in all subgroups.

        Returns
        -------
        DataFrame
            ``effect, alpha, reference, statistic, df_num, df_denom, p_value``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6], by="sex")
        >>> fit.test_subgroups()["df_num"].unique().tolist()
        [1]
        """
        from clusterfx.results.testing import subgroup_tests

        with Reporting() as notes:
            return subgroup_tests(self._tables, self._level, notes)

    def t_test(self, hypothesis: ArrayLike) -> pd.DataFrame:
        """Test linear hypotheses about the effects, one at a time.

        Parameters
        ----------
        hypothesis : str, list of str or array
            Equations in the names of `params`, such as ``"direct(0.3) = direct(0.6)"``; with no
            ``=``, the other side is 0. Or a matrix with a column for each of `params`, alone or
            as ``(matrix, values)``.

        Returns
        -------
        DataFrame
            ``hypothesis, estimate, std_error, df, p_value, conf_low, conf_high``. As in
            statsmodels, the estimate and interval are of the effects' combination, with every
            effect moved to the left and every constant to the right.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.t_test("direct(0.4) = direct(0.6)")["p_value"].round(1).tolist()
        [0.5]
        """
        from clusterfx.results.testing import t_tests

        with Reporting() as notes:
            return t_tests(self._tables, hypothesis, self._level, notes)

    def wald_test(self, hypotheses: ArrayLike | None = None) -> pd.DataFrame:
        """Test linear hypotheses about the effects, all at once.

        Parameters
        ----------
        hypotheses : str, list of str or array, optional
            As for `t_test`. Those that follow from the others are not counted. By default, that
            every effect in the whole sample is 0.

        Returns
        -------
        DataFrame
            One row: ``statistic, df_num, df_denom, p_value``, for an F-test.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.wald_test()["df_num"].tolist()
        [3]
        """
        from clusterfx.results.testing import joint_test

        with Reporting() as notes:
            return joint_test(self._tables, hypotheses, self._level, notes)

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
        kind : {"effects", "means", "balance", "weights", "coverage", "sizes"}
            Effects and means are curves if any coverage can be asked for, else forest plots.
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

    def _level_or_default(self, level: float | None) -> float:
        return self._level if level is None else check_level(level)

    def _showing(self, alpha: ArrayLike) -> "Results":
        """This fit with other coverages as its default ones."""
        twin = copy.copy(self)
        twin._tables = Tables(self._tables.analysis, self._tables.coverages("alpha", alpha))
        return twin

    def _report(
        self,
        scale: Scale,
        alpha: ArrayLike | None = None,
        reference: Hashable = None,
        level: float | None = None,
    ) -> Report:
        """What is new at these coverages is a note, and no warning."""
        level = self._level_or_default(level)
        table, notes = self._tables.report(alpha, reference, scale, level, self._notes)
        return fit_report(self._tables.analysis, table, scale, level, notes.texts)

    def _notes_at(self, alpha: ArrayLike | None, reference: Hashable) -> Sequence[str]:
        if alpha is None and reference is None:
            return self.notes
        _, notes = self._tables.report(alpha, reference, DIFFERENCE, self._level, self._notes)
        return notes.texts

    def __repr__(self) -> str:
        analysis = self._tables.analysis
        counts = (
            counted(self.nobs, "person", "people"),
            counted(len(self._tables.shown), "effect"),
            counted(len(self.notes), "note"),
        )
        line = f"{analysis.title}: {', '.join(counts)}; see summary()"
        table = self._tables.shown_effects(DIFFERENCE, self._level, Notes())
        return at_a_glance(line, table, [note.text for note in self._notes.urgent])

    def _repr_html_(self) -> str:
        return self._report(DIFFERENCE).as_html()
