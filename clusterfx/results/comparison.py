"""Several fits side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from clusterfx.errors import ClusterfxError, check_choice, check_count, check_flag, refuse_unused
from clusterfx.notes import Notes, Reporting, warn
from clusterfx.results.display.frame import Table
from clusterfx.results.inference import check_level
from clusterfx.results.results import Results
from clusterfx.results.rows import choose_effects, key_names, row_keys, row_names, without_trivial
from clusterfx.results.scales import Scale
from clusterfx.results.tables import Tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from clusterfx.results.summary import Summary

_VALUES = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]


class Comparison(Table):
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
    _alpha: Any

    def _parts(self) -> dict[str, pd.DataFrame]:
        keys = pd.DataFrame(self[key_names(self)])
        return {n: keys.assign(**{v: self[f"{v}_{n}"] for v in _VALUES}) for n in self._fits}

    def plot(self, kind: str | None = None, *, effect: Any = None, ax: Any = None) -> "Figure":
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
        from clusterfx.results.plots import kinds as plots

        kind = kind or ("forest" if self._alpha is None else "effects")
        check_choice("kind", kind, ("forest", "effects", "means"))
        scale, level = Scale.of(self), self.attrs["level"]
        if kind != "forest":
            refuse_unused("to kind='means'", effect=kind == "means" and effect is not None)
            choices = plots.Choices(
                self._alpha, self.attrs.get("reference"), effect, scale.name, scale.per
            )
            with Reporting() as notes:
                return plots.estimates(self._fits, kind, choices, level, ax, notes)
        parts = [
            plots.with_subgroups(part.dropna(subset="estimate"), self._fits[name].analysis).assign(
                fit=name
            )
            for name, part in self._parts().items()
        ]
        axis = f"{scale.axis(self.attrs['outcome'])} ({100 * level:g}% interval)"
        return plots.effect_forest(
            choose_effects(pd.concat(parts, ignore_index=True), effect), axis, scale, ax
        )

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
        from clusterfx.results.display.journal import journal_report
        from clusterfx.results.summary import Summary

        intervals = Scale.of(self).is_ratio if intervals is None else intervals
        for name, flag in (("intervals", intervals), ("stars", stars), ("notes", notes)):
            check_flag(name, flag)
        digits = None if digits is None else min(check_count("digits", digits, 0), 7)
        parts = {name: without_trivial(part) for name, part in self._parts().items()}
        parts = {name: part.set_axis(row_names(part)) for name, part in parts.items()}
        report = journal_report(
            parts, self._fits, self.attrs, intervals=intervals, stars=stars, digits=digits
        )
        report.notes = list(self.attrs["notes"]) * notes
        return Summary(report)


def compare(
    fits: Mapping[str, Results],
    *,
    alpha: Any = None,
    reference: Any = None,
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
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Results) for f in fits.values())
    ):
        raise ClusterfxError('compare takes named fits, as in compare({"IPW": a, "DR": b}).')
    if len(set(map(str, fits))) < len(fits):
        raise ClusterfxError("Two of the fits have names that read the same. Rename one.")
    level = next(iter(fits.values()))._level if level is None else check_level(level)
    notes = Notes()
    own, on = {str(name): fit._tables for name, fit in fits.items()}, Scale(scale, per)
    tables = {
        name: fit.effects(alpha, reference, on, level, False, notes) for name, fit in own.items()
    }
    if alpha is None:
        tables = {name: without_trivial(table) for name, table in tables.items()}
    names = key_names({column for table in tables.values() for column in table})
    tables = {name: table.reindex(columns=[*names, *_VALUES]) for name, table in tables.items()}
    tables = {name: table.set_axis(row_keys(table)) for name, table in tables.items()}
    keys = pd.concat([table[names] for table in tables.values()])
    parts = [keys[~keys.index.duplicated()]]
    parts += [table[_VALUES].add_suffix(f"_{name}") for name, table in tables.items()]
    result = Comparison(pd.concat(parts, axis=1, sort=False).reset_index(drop=True))
    result._fits, result._alpha = own, alpha
    result.attrs = {
        **on.attrs,
        **({} if reference is None else {"reference": reference}),
        "level": level,
        "outcome": " and ".join(
            dict.fromkeys(f._tables.analysis.formula.outcome for f in fits.values())
        ),
        "notes": [f"{name}: {note}" for name, fit in fits.items() for note in fit.notes],
    }
    warn(notes.urgent)
    return result
