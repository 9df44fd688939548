"""What `fit` returns for a formula with several outcomes."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import check_choice, counted, listing, refuse_unused, suggest
from clusterfx.notes import Collecting, Note, Notes, warn
from clusterfx.results.display.frame import TidyTable
from clusterfx.results.display.glance import glance_html, glance_text
from clusterfx.results.display.several import OutcomeEffects, outcomes_report
from clusterfx.results.display.sheets import Report
from clusterfx.results.multiplicity import check_adjustment, with_adjusted
from clusterfx.results.results import Results
from clusterfx.results.scales import DIFFERENCE, Scale
from clusterfx.results.shared_notes import merged_notes, naming

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from clusterfx.results.summary import Summary

_Value = TypeVar("_Value")

_OF_BANDS = (
    "A simultaneous band holds at all the coverages of one effect on one outcome. It is not "
    "widened for the other outcomes."
)


class Outcomes(Mapping[str, Results]):
    """Several outcomes of one study. `clusterfx.fit` makes it, from ``"y1 + y2 ~ ..."``.

    It maps each outcome's name to its `Results`, which are those of a fit of that outcome alone.

    Attributes
    ----------
    notes : tuple of str
        Those of all the outcomes. One that they share stands once, and any other begins with the
        names of those that have it.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> fit = cfx.datasets.outcomes_trial(seed=1).fit()
    >>> list(fit)
    ['score', 'days_absent', 'passed']
    >>> fit["passed"].params.index.tolist()
    ['ate']
    """

    def __init__(self, fits: Mapping[str, Results], *, quiet: bool = False) -> None:
        self._fits = dict(fits)
        self._level = next(iter(fits.values()))._level
        self._notes = self._merged({name: fit._notes for name, fit in fits.items()})
        self.notes = tuple(self._notes.texts)
        if not quiet:
            warn(self._notes.urgent)

    def __getitem__(self, name: str) -> Results:
        if isinstance(name, str) and name not in self._fits:
            name = name.strip("`")
        if name not in self._fits:
            hint = suggest(name, self._fits) or f" They are {listing(self._fits)}."
            raise KeyError(f"{name!r} is none of this fit's outcomes.{hint}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Results, name):
            raise AttributeError(f"'Outcomes' object has no attribute {name!r}")
        raise AttributeError(
            f"{name} is of one outcome, and this fit has several. Pick one first, as in "
            f"fit[{next(iter(self))!r}].{name}."
        )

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
        p_adjust: str | None = None,
    ) -> pd.DataFrame:
        """Every outcome's effects, one table under another.

        Parameters
        ----------
        alpha, reference, effect, scale, per, level, simultaneous
            As for `Results.effects`. A band is simultaneous over coverages, and not over outcomes.
        p_adjust : {"bonferroni", "holm", "fdr", "sharpened"}, optional
            Adds ``p_adjusted``. The family is all the rows, of all the outcomes.

        Returns
        -------
        DataFrame
            ``outcome``, and then the columns of `Results.effects`.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> table = cfx.datasets.outcomes_trial(seed=1).fit().effects(p_adjust="holm")
        >>> bool((table["p_adjusted"] >= table["p_value"]).all())
        True
        """
        check_adjustment(p_adjust)
        level = self._checked(scale, per, level)
        options: dict[str, Any] = {"effect": effect, "scale": scale, "per": per, "level": level}
        tables = self._each(
            lambda fit: fit.effects(alpha, reference, simultaneous=simultaneous, **options)
        )
        table = stacked(tables).reset_index(drop=True)
        if simultaneous:
            table.attrs["remarks"] = [*table.attrs.get("remarks", []), _OF_BANDS]
        return with_adjusted(table, p_adjust, level)

    def means(
        self, alpha: ArrayLike | None = None, *, per: float = 1, level: float | None = None
    ) -> pd.DataFrame:
        """Every outcome's `Results.means`, under a first column ``outcome``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> cfx.datasets.outcomes_trial(seed=1).fit().means().shape
        (6, 9)
        """
        level = self._checked(DIFFERENCE.name, per, level)
        tables = self._each(lambda fit: fit.means(alpha, per=per, level=level))
        return stacked(tables).reset_index(drop=True)

    def confint(
        self, *, level: float | None = None, scale: str = "difference", per: float = 1
    ) -> pd.DataFrame:
        """Every outcome's `Results.confint`, under a first column ``outcome``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> cfx.datasets.outcomes_trial(seed=1).fit().confint().columns.tolist()
        ['outcome', 'conf_low', 'conf_high']
        """
        level = self._checked(scale, per, level)
        return stacked(self._each(lambda fit: fit.confint(level=level, scale=scale, per=per)))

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
        """The study once, a table of effects for each outcome, and the notes.

        Parameters
        ----------
        alpha, reference, scale, per, level, p_adjust
            As for `effects`.

        Returns
        -------
        Summary
            As from `Results.summary`.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> text = str(cfx.datasets.outcomes_trial(seed=1).fit().summary())
        >>> text.count("Treatment:"), text.count("P>|t|")
        (1, 3)
        """
        from clusterfx.results.summary import Summary

        check_adjustment(p_adjust)
        level = self._checked(scale, per, level)
        return Summary(self._report(Scale(scale, per), level, alpha, reference, p_adjust))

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
        ax: "Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw a forest plot, with a panel for each outcome.

        Differences and means have an axis each, in their own units. Ratios share one.

        Parameters
        ----------
        kind : {"effects", "means"}
            For curves over coverage, and the other kinds, use one outcome's `Results.plot`.
        alpha, reference, effect, scale, per, level
            As for `effects`.
        ax : sequence of Axes, optional
            One for each outcome.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import clusterfx as cfx
        >>> figure = cfx.datasets.outcomes_trial(seed=1).fit().plot()
        >>> [axes.get_title("left") for axes in figure.axes]
        ['score', 'days_absent', 'passed']
        """
        from clusterfx.results.plots.by_outcome import draw_by_outcome
        from clusterfx.results.plots.kinds import PlotOptions, arm_names

        check_choice("kind", kind, ("effects", "means"))
        level = self._checked(scale, per, level)
        analyses = {name: fit._tables.analysis for name, fit in self.items()}
        if kind == "means":
            given = {"reference": reference is not None, "effect": effect is not None}
            refuse_unused("to kind='means'", **given, scale=scale != DIFFERENCE.name)
            tables = self._each(lambda fit: fit.means(alpha, per=per, level=level))
            tables = {n: t.assign(what=arm_names(analyses[n], t)) for n, t in tables.items()}
        else:
            kind = "forest"
            tables = self._each(
                lambda fit: fit.effects(alpha, reference, scale=scale, per=per, level=level)
            )
        panels = {name: {"": (tables[name], analyses[name])} for name in self}
        options = PlotOptions(alpha, reference, effect, scale, per, ax=ax)
        return draw_by_outcome(panels, kind, options, level)

    def _checked(self, scale: str, per: float, level: float | None) -> float:
        """The level. What is wrong for every outcome is refused before any is blamed."""
        Scale(scale, per)
        return next(iter(self.values()))._level_or_default(level)

    def _each(self, call: Callable[[Results], _Value]) -> dict[str, _Value]:
        """The call's value for each outcome, with one warning of each kind for them all."""
        values = {}
        warnings = {}
        for name, fit in self.items():
            with naming(name), (collecting := Collecting()):
                values[name] = call(fit)
            warnings[name] = collecting.warnings
        warn(self._merged(warnings))
        return values

    def _merged(self, notes: Mapping[str, Iterable[Note]]) -> Notes:
        spelled = {name: fit._tables.analysis.formula.outcome for name, fit in self.items()}
        return merged_notes(notes, spelled)

    def _notes_at(self, alpha: ArrayLike | None, reference: Hashable, scale: Scale) -> Notes:
        notes = {name: fit._notes_at(alpha, reference, scale) for name, fit in self.items()}
        return self._merged(notes)

    def _report(
        self,
        scale: Scale,
        level: float,
        alpha: ArrayLike | None = None,
        reference: Hashable = None,
        p_adjust: str | None = None,
    ) -> Report:
        tables, notes = {}, {}
        for name, fit in self.items():
            with naming(name):
                report = fit._tables.report(alpha, reference, scale, level, fit._notes)
                tables[name], notes[name] = report
        table = with_adjusted(stacked(tables), p_adjust, level)
        parts = {
            name: OutcomeEffects(fit._tables.analysis, table[table["outcome"] == name])
            for name, fit in self.items()
        }
        return outcomes_report(parts, scale, level, self._merged(notes).texts)

    def _shown(self) -> pd.DataFrame:
        """The summary's effects."""
        return stacked(self._each(lambda fit: fit._shown()))

    def _showing(self, alpha: ArrayLike) -> "Outcomes":
        return Outcomes({name: fit._showing(alpha) for name, fit in self.items()}, quiet=True)

    def _ipython_key_completions_(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        tables = {
            name: fit._tables.shown_effects(DIFFERENCE, self._level, Notes())
            for name, fit in self.items()
        }
        analysis = next(iter(self.values()))._tables.analysis
        return glance_text(analysis, [counted(len(self), "outcome")], stacked(tables), self._notes)

    def _repr_html_(self) -> str:
        return glance_html(self._report(DIFFERENCE, self._level), self._notes)


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One under another, after a first column `outcome`. They keep their own index."""
    table = TidyTable(pd.concat(tables.values()))
    table.insert(0, "outcome", [name for name, own in tables.items() for _ in range(len(own))])
    table.attrs = dict(next(iter(tables.values())).attrs)
    if remarks := [text for own in tables.values() for text in own.attrs.get("remarks", [])]:
        table.attrs["remarks"] = list(dict.fromkeys(remarks))
    return table
