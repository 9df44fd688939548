"""Several fits side by side."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import (
    ClusterfxError,
    check_choice,
    check_count,
    check_flag,
    check_level,
    refuse_unused,
)
from clusterfx.notes import Notes, Reporting
from clusterfx.protocol import UNTREATED, WHOLE
from clusterfx.results.display.frame import TidyTable
from clusterfx.results.keys import choose_effects, key_names, row_keys, row_names, without_trivial
from clusterfx.results.results import Results
from clusterfx.results.scales import Scale
from clusterfx.results.tables import Tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from clusterfx.results.summary import Summary

_VALUES = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
_MOST_DIGITS = 7


class Comparison(TidyTable):
    """The table that `compare` returns, which can also draw and typeset itself.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> study = cfx.datasets.blocked_trial(seed=1)
    >>> both = cfx.compare({"design": study.fit(), "hc2": study.fit(variance="hc2")})
    >>> both[["effect", "estimate_hc2"]].shape
    (1, 2)
    """

    _metadata = ["_fits", "_alpha"]  # noqa: RUF012
    _fits: dict[str, Tables]
    _alpha: ArrayLike | None

    def _effects_of(self, name: str) -> pd.DataFrame:
        """One fit's columns, named as in its own table."""
        keys = pd.DataFrame(self[key_names(self)])
        return keys.assign(**{value: self[f"{value}_{name}"] for value in _VALUES})

    def plot(
        self,
        kind: str | None = None,
        *,
        effect: str | Sequence[str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the fits together, with a colour for each.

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

        kind = kind or ("forest" if self._alpha is None else "effects")
        check_choice("kind", kind, ("forest", "effects", "means"))
        scale = Scale.of(self)
        level = self.attrs["level"]
        if kind != "forest":
            refuse_unused("to kind='means'", effect=kind == "means" and effect is not None)
            reference = self.attrs.get("reference")
            options = kinds.PlotOptions(
                self._alpha, reference, effect, scale.name, scale.per, ax=ax
            )
            with Reporting() as notes:
                return kinds.plot_estimates(self._fits, kind, options, level, notes)
        parts = []
        for name, tables in self._fits.items():
            effects = self._effects_of(name).dropna(subset="estimate")
            parts.append(kinds.with_subgroups(effects, tables.analysis).assign(fit=name))
        table = choose_effects(pd.concat(parts, ignore_index=True), effect)
        axis = f"{scale.axis(self.attrs['outcome'])} ({100 * level:g}% interval)"
        return kinds.effect_forest(table, axis, scale, ax)

    def summary(
        self,
        *,
        intervals: bool | None = None,
        stars: bool = False,
        digits: int | None = None,
        notes: bool = True,
    ) -> "Summary":
        """A table for a journal, with rows for the people, the clusters and the control mean.

        Parameters
        ----------
        intervals : bool, optional
            Whether intervals stand under the estimates, or standard errors. By default errors for
            differences and intervals for ratios.
        stars : bool
            Whether p-values under 0.05, 0.01 and 0.001 get one, two and three stars.
        digits : int, optional
            Decimal places; by default enough for the smallest error.
        notes : bool
            Whether the fits' notes are printed below.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex``, ``as_markdown`` and ``as_csv``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.blocked_trial(seed=1).fit()
        >>> "| Clusters | 72 |" in cfx.compare({"adjusted": fit}).summary().as_markdown()
        True
        """
        from clusterfx.results.display.journal import JournalColumn, JournalStyle, journal_report
        from clusterfx.results.summary import Summary

        scale = Scale.of(self)
        intervals = scale.is_ratio if intervals is None else intervals
        check_flag("intervals", intervals)
        check_flag("stars", stars)
        check_flag("notes", notes)
        if digits is not None:
            digits = min(check_count("digits", digits, 0), _MOST_DIGITS)
        columns = {}
        for name, tables in self._fits.items():
            effects = without_trivial(self._effects_of(name))
            effects = effects.set_axis(row_names(effects))
            control_mean = _control_mean(tables, self.attrs.get("reference"))
            columns[name] = JournalColumn(tables.analysis, effects, control_mean)
        style = JournalStyle(scale, self.attrs["level"], intervals, stars, digits)
        texts = list(self.attrs["notes"]) if notes else []
        return Summary(journal_report(columns, self.attrs["outcome"], style, texts))


def _control_mean(tables: Tables, reference: Hashable) -> float:
    coverage, arm = tables.reference(reference)
    means = tables.means_at((coverage,), Notes())
    index = means.index(WHOLE, arm or UNTREATED, means.coverages.index(coverage))
    return float(means.flat[index]) if index >= 0 else np.nan


def compare(
    fits: Mapping[str, Results],
    *,
    alpha: ArrayLike | None = None,
    reference: Hashable = None,
    scale: str = "difference",
    per: float = 1,
    level: float | None = None,
) -> Comparison:
    """Put several fits' effects side by side.

    Parameters
    ----------
    fits : mapping
        Names, and results of `fit`.
    alpha, reference, scale, per
        As for `Results.effects`, for every fit. By default the rows are the summaries'.
    level : float, optional
        The confidence level of every interval; by default the first fit's.

    Returns
    -------
    Comparison
        A DataFrame with the methods ``plot`` and ``summary``. It is keyed by ``effect, subgroup,
        alpha, reference``, and has ``estimate_NAME``, ``std_error_NAME``, ``p_value_NAME``,
        ``conf_low_NAME`` and ``conf_high_NAME`` for each fit, missing where that has no such row.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> study = cfx.datasets.vaccine_study(seed=1)
    >>> cfx.compare({"IPW": study.fit(estimator="ipw"), "DR": study.fit()}).shape
    (11, 14)
    """
    named = list(fits.values()) if isinstance(fits, Mapping) else []
    if not named or not all(isinstance(fit, Results) for fit in named):
        raise ClusterfxError('compare takes named fits, as in compare({"IPW": a, "DR": b}).')
    by_name = {str(name): fit._tables for name, fit in fits.items()}
    if len(by_name) < len(fits):
        raise ClusterfxError("Two of the fits have names that read the same. Rename one.")
    level = named[0]._level if level is None else check_level(level)
    chosen = Scale(scale, per)
    with Reporting() as notes:
        effects = {
            name: tables.effects(alpha, reference, chosen, level, notes)
            for name, tables in by_name.items()
        }
    if alpha is None:
        effects = {name: without_trivial(table) for name, table in effects.items()}

    comparison = Comparison(_side_by_side(effects))
    comparison._fits = by_name
    comparison._alpha = alpha
    attrs = chosen.attrs
    if reference is not None:
        attrs["reference"] = reference
    outcomes = dict.fromkeys(tables.analysis.formula.outcome for tables in by_name.values())
    texts = {name: fit._notes_at(alpha, reference) for name, fit in fits.items()}
    comparison.attrs = attrs | {
        "level": level,
        "outcome": " and ".join(outcomes),
        "notes": [f"{name}: {note}" for name, own in texts.items() for note in own],
    }
    return comparison


def _side_by_side(effects: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """An outer join on the key columns, with the rows in the order that they first appear."""
    names = key_names({column for table in effects.values() for column in table})
    keys, values = [], []
    for name, table in effects.items():
        table = table.reindex(columns=[*names, *_VALUES])
        table = table.set_axis(row_keys(table))
        keys.append(table[names])
        values.append(table[_VALUES].add_suffix(f"_{name}"))
    all_keys = pd.concat(keys)
    distinct = all_keys[~all_keys.index.duplicated()]
    return pd.concat([distinct, *values], axis=1, sort=False).reset_index(drop=True)
