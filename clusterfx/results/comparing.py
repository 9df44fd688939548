"""The call that puts several fits side by side."""

from collections.abc import Hashable, Mapping

import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import ClusterfxError, check_level
from clusterfx.notes import Reporting
from clusterfx.results.alignment import side_by_side, told_apart
from clusterfx.results.comparison import ColumnSource, Comparison
from clusterfx.results.keys import without_trivial
from clusterfx.results.multiplicity import check_adjustment, with_adjusted
from clusterfx.results.outcomes import Outcomes
from clusterfx.results.results import Results
from clusterfx.results.scales import Scale

_SAME_NAMES = "Two of the fits have names that read the same. Rename one."


def compare(
    fits: Mapping[str, Results | Outcomes] | Results,
    *,
    alpha: ArrayLike | None = None,
    reference: Hashable = None,
    scale: str = "difference",
    per: float = 1,
    level: float | None = None,
    p_adjust: str | None = None,
) -> Comparison:
    """Put several fits' effects side by side.

    Parameters
    ----------
    fits : mapping or Results
        Names, and results of `fit`. `Outcomes` are such a mapping, and give a column for each
        outcome. Under a name, their columns are called ``NAME: OUTCOME``. A lone fit is named
        after its outcome.
    alpha, reference, scale, per
        As for `Results.effects`, for every fit. By default the rows are the summaries'.
    level : float, optional
        The confidence level of every interval; by default the first fit's.
    p_adjust : {"bonferroni", "holm", "fdr", "sharpened"}, optional
        Adds ``p_adjusted_NAME``. Each fit's rows are a family, over all its outcomes.

    Returns
    -------
    Comparison
        A DataFrame with the methods ``plot`` and ``summary``. It is keyed by ``effect, subgroup,
        alpha, reference``, and has ``estimate_NAME``, ``std_error_NAME``, ``p_value_NAME``,
        ``conf_low_NAME`` and ``conf_high_NAME`` for each fit, missing where that has no such row.
        Fits with different ``by`` columns, or different controls, get rows of their own.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> study = cfx.datasets.vaccine_study(seed=1)
    >>> cfx.compare({"IPW": study.fit(estimator="ipw"), "DR": study.fit()}).shape
    (11, 14)
    """
    named = _named_fits(fits)
    columns = {name: own for given, fit in named.items() for name, own in _columns(given, fit)}
    if len(columns) < sum(len(fit) if isinstance(fit, Outcomes) else 1 for fit in named.values()):
        raise ClusterfxError(_SAME_NAMES)
    check_adjustment(p_adjust)
    level = next(iter(columns.values()))._level if level is None else check_level(level)
    chosen = Scale(scale, per)
    effects: dict[str, pd.DataFrame] = {}
    families = []
    with Reporting():
        for given, fit in named.items():
            table = fit.effects(alpha, reference, scale=scale, per=per, level=level)
            if alpha is None:
                table = without_trivial(table)
            table = with_adjusted(table, p_adjust, level)
            families += [_headed(given, text) for text in table.attrs.get("remarks", [])]
            effects |= _by_column(given, fit, table)

    by_name = {name: fit._tables for name, fit in columns.items()}
    analyses = [tables.analysis for tables in by_name.values()]
    effects = {
        name: told_apart(table, by_name[name].analysis, analyses) for name, table in effects.items()
    }

    comparison = Comparison(side_by_side(effects))
    comparison._fits = by_name
    comparison._sources = {
        name: ColumnSource(given, _parts(given, fit, own), own._notes_at(alpha, reference, chosen))
        for given, fit in named.items()
        for name, own in _columns(given, fit)
    }
    comparison._alpha = alpha
    comparison._rows = len(comparison)
    comparison._by_outcome = any(isinstance(fit, Outcomes) for fit in named.values())
    attrs = chosen.attrs
    if reference is not None:
        attrs["reference"] = reference
    if families:
        attrs["remarks"] = families
    notes = {given: fit._notes_at(alpha, reference, chosen).texts for given, fit in named.items()}
    comparison.attrs = attrs | {
        "level": level,
        "outcome": comparison._outcome(),
        "notes": [_headed(given, note) for given, own in notes.items() for note in own],
    }
    return comparison


def _named_fits(fits: object) -> dict[str | None, Results | Outcomes]:
    """Outcomes that were given by themselves have no name."""
    if isinstance(fits, Outcomes):
        return {None: fits}
    if isinstance(fits, Results):
        return {fits._tables.analysis.outcome_name: fits}
    given = fits if isinstance(fits, Mapping) else {}
    if not given or not all(isinstance(fit, Results | Outcomes) for fit in given.values()):
        raise ClusterfxError('compare takes named fits, as in compare({"IPW": a, "DR": b}).')
    if len({str(name) for name in given}) < len(given):
        raise ClusterfxError(_SAME_NAMES)
    return {str(name): fit for name, fit in given.items()}


def _columns(name: str | None, fit: Results | Outcomes) -> list[tuple[str, Results]]:
    if isinstance(fit, Results):
        return [(str(name), fit)]
    return [(_headed(name, outcome), own) for outcome, own in fit.items()]


def _parts(name: str | None, fit: Results | Outcomes, column: Results) -> tuple[str, ...]:
    """What a column's name is made of."""
    if isinstance(fit, Results):
        return (str(name),)
    outcome = column._tables.analysis.outcome_name
    return (outcome,) if name is None else (name, outcome)


def _by_column(
    name: str | None, fit: Results | Outcomes, table: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """A fit's effects, with each outcome's apart."""
    table.attrs = {}
    if isinstance(fit, Results):
        return {str(name): table}
    without_names = table.drop(columns="outcome")
    return {_headed(name, outcome): without_names[table["outcome"] == outcome] for outcome in fit}


def _headed(name: str | None, text: str) -> str:
    return text if name is None else f"{name}: {text}"
