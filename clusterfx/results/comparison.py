"""Several fits side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, Notes, warn
from clusterfx.results.inference import check_level
from clusterfx.results.render import Number, Report, Sheet
from clusterfx.results.report import number_style
from clusterfx.results.results import Results
from clusterfx.results.rows import key_names, row_keys, row_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from clusterfx.results.summary import Summary

_VALUES = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]


class Comparison(pd.DataFrame):
    """The table that `compare` returns, which can also draw and typeset itself.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> study = cfx.datasets.blocked_trial(seed=1)
    >>> both = cfx.compare({"design": study.fit(), "hc2": study.fit(variance="hc2")})
    >>> both[["effect", "estimate_hc2"]].shape
    (1, 2)
    """

    def _parts(self) -> list[tuple[str, pd.DataFrame]]:
        names = [c.removeprefix("estimate_") for c in self.columns if c.startswith("estimate_")]
        return [(n, pd.DataFrame({v: self[f"{v}_{n}"].to_numpy() for v in _VALUES})) for n in names]

    def plot(self, *, effect: Any = None, ax: Any = None) -> "Figure":
        """A forest plot with one colour for each fit.

        Parameters
        ----------
        effect : str or list of str, optional
            The effects to draw; by default all.
        ax : Axes, optional

        Examples
        --------
        >>> import clusterfx as cfx
        >>> study = cfx.datasets.vaccine_study(seed=1)
        >>> both = cfx.compare({"IPW": study.fit(estimator="ipw"), "DR": study.fit()})
        >>> len(both.plot(effect="direct").axes[0].get_yticks())
        3
        """
        from clusterfx.results.plots import axis_name, choose_effects, effect_forest, row_titles

        table = Comparison(choose_effects(self, effect))
        series = [(name, part.assign(row=range(len(part)))) for name, part in table._parts()]
        scale, level = self.attrs["scale"], self.attrs["level"]
        axis = f"{axis_name(scale, self.attrs['outcome'])} ({100 * level:g}% interval)"
        return effect_forest(row_titles(table), series, axis, scale, ax)

    def summary(self) -> "Summary":
        """The estimates over their errors, as text, HTML, LaTeX or CSV.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.blocked_trial(seed=1).fit()
        >>> "tabular" in cfx.compare({"adjusted": fit}).summary().as_latex()
        True
        """
        from clusterfx.results.summary import Summary

        parts, rows = self._parts(), []
        style = number_style(pd.concat([part for _, part in parts]))
        for i, name in enumerate(row_names(self)):
            for stub, column in ((name, "estimate"), ("  std err", "std_error")):
                values = [part[column].iloc[i] for _, part in parts]
                rows.append([stub, *("" if np.isnan(v) else Number(v, style) for v in values)])
        title = f"Effects on {self.attrs['outcome']}, on the {self.attrs['scale']} scale"
        sheet = Sheet(["", *(name for name, _ in parts)], rows)
        return Summary(Report(title, [sheet], list(self.attrs["notes"])))


def compare(
    fits: Mapping[str, Results], *, scale: str = "difference", level: float | None = None
) -> Comparison:
    """Put the effects that several fits' summaries show side by side.

    Parameters
    ----------
    fits : mapping
        Names, and results of `fit`.
    scale : {"difference", "ratio", "efficacy"}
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
    tables = {name: fit._tables.shown_effects(scale, level, notes) for name, fit in fits.items()}
    names = key_names({column for table in tables.values() for column in table})
    tables = {name: table.reindex(columns=[*names, *_VALUES]) for name, table in tables.items()}
    tables = {name: table.set_axis(row_keys(table)) for name, table in tables.items()}
    keys = pd.concat([table[names] for table in tables.values()])
    parts = [keys[~keys.index.duplicated()]]
    parts += [table[_VALUES].add_suffix(f"_{name}") for name, table in tables.items()]
    result = Comparison(pd.concat(parts, axis=1, sort=False).reset_index(drop=True))
    result.attrs = {
        "scale": scale,
        "level": level,
        "outcome": " and ".join(
            dict.fromkeys(f._tables.analysis.formula.outcome for f in fits.values())
        ),
        "notes": [f"{name}: {note}" for name, fit in fits.items() for note in fit.notes],
    }
    warn(*notes.urgent)
    return result
