"""What `fit` returns, for every design."""

import copy
import functools
from collections.abc import Hashable, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import check_flag, check_number
from clusterfx.notes import Reporting, warn
from clusterfx.protocol import Analysis, TrialAnalysis
from clusterfx.results.diagnostics import Diagnostics
from clusterfx.results.keys import choose_effects
from clusterfx.results.multiplicity import check_adjustment, with_adjusted
from clusterfx.results.presentation import Presentation
from clusterfx.results.robustness import Robustness
from clusterfx.results.scales import Scale
from clusterfx.results.significance import HypothesisTests
from clusterfx.results.tables import Tables


class Results(Presentation, HypothesisTests, Robustness, Diagnostics):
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
        hidden: float | None = None,
        p_adjust: str | None = None,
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
        hidden : float, optional
            In an observational study, correct for a hidden tie by which one standard deviation of
            a cluster's keenness adds this much to the outcome. See `sensitivity`.
        p_adjust : {"bonferroni", "holm", "fdr", "sharpened"}, optional
            Adds ``p_adjusted``, which allows for testing many subgroups, arms or effects. The
            family is the rows returned, less those whose `alpha` is the `reference`.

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
        check_adjustment(p_adjust)
        hidden = None if hidden is None else check_number("hidden", hidden)
        chosen = Scale(scale, per)
        level = self._level_or_default(level)
        with Reporting() as notes:
            table = self._tables.effects(
                alpha, reference, chosen, level, notes, simultaneous=simultaneous, hidden=hidden
            )
        return with_adjusted(choose_effects(table, effect), p_adjust, level)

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
            ``treatment`` is missing for everyone together. A rate's interval is found for its log,
            and a risk's or a restricted mean's for its log odds. ``std_error`` is the mean's own.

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

    def _showing(self, alpha: ArrayLike) -> "Results":
        """This fit with other coverages as its default ones."""
        twin = copy.copy(self)
        twin._tables = Tables(self._tables.analysis, self._tables.coverages("alpha", alpha))
        return twin
