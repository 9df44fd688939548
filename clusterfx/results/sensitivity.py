"""How strong a hidden tie must be to explain an effect away: a table, and its sentences."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError
from clusterfx.inference.hidden_tie import ties_that_explain
from clusterfx.notes import Kind, Notes
from clusterfx.protocol import WHOLE, Analysis, Benchmark, Estimates, HasKeenness
from clusterfx.results.display.frame import tidy
from clusterfx.results.effects import EFFECTS
from clusterfx.results.keys import coverage_text, effect_names, is_missing
from clusterfx.results.rows import EffectRows

_MOST_SENTENCES = 3


def with_keenness(analysis: Analysis) -> HasKeenness:
    """The analysis, if its design has any."""
    if not isinstance(analysis, HasKeenness):
        raise ClusterfxError(
            "Sensitivity to a hidden tie is for observational studies. In a trial, randomization "
            "rules such a tie out. For the bias from missing outcomes, see attrition()."
        )
    if analysis.is_rate:
        raise ClusterfxError(
            "Sensitivity to a hidden tie can't be found for a rate. The tie adds to each person's "
            "outcome, and a rate is a ratio of two, either of which it might move. Use "
            "risk(time, event, at=HORIZON), or the count of events as the outcome."
        )
    return analysis


def chosen_rows(rows: EffectRows, effect: str | Sequence[str] | None) -> EffectRows:
    """Without those that compare the reference with itself."""
    rows = rows[~rows.at_reference]
    if not len(rows):
        raise ClusterfxError(
            "There is no effect at a single coverage. Give another, as in alpha=[0.4, 0.6]."
        )
    if effect is None:
        return rows
    return rows[np.isin(rows.effect, effect_names(effect, rows.effect))]


def sensitivity_table(
    analysis: Analysis, means: Estimates, rows: EffectRows, level: float, notes: Notes
) -> pd.DataFrame:
    study = with_keenness(analysis)
    ties = ties_that_explain(study.with_keenness(tuple(means.coverages)), rows.pairs, level)
    benchmark = study.strongest_covariate()
    covariate = np.full(len(rows), benchmark.covariate, dtype=object)
    columns = {"covariate": covariate, "covariate_strength": np.full(len(rows), benchmark.strength)}
    table = tidy(rows.keys | ties._asdict() | columns)
    has_tie = np.isfinite(ties.to_zero + ties.to_insignificance)
    _note_no_tie(rows[~has_tie], notes)

    whole = table[(rows.population == WHOLE) & has_tie]
    main = whole[whole["effect"].isin(main_effects(whole["effect"].tolist()))]
    outcome = analysis.formula.outcome
    sentences = [_sentence(row, outcome, level) for _, row in main[:_MOST_SENTENCES].iterrows()]
    table.attrs = {"remarks": [*sentences, _comparison(benchmark, outcome)]}
    return table


def main_effects(names: Sequence[str]) -> list[str]:
    """The spillover on the untreated, if it is among these. Else all of them."""
    return ["indirect"] if "indirect" in names else list(dict.fromkeys(names))


def _sentence(row: pd.Series, outcome: str, level: float) -> str:
    where = f"at coverage {coverage_text(row['alpha'])}"
    if not is_missing(row["reference"]):
        where += f" against {coverage_text(row['reference'])}"
    interval = f"Its {100 * level:g}% interval"
    if row["to_insignificance"] == 0:
        interval += " includes 0 with no such tie."
    else:
        interval += f" would include 0 if that {_moved(outcome, row['to_insignificance'])}."
    return (
        f"The {EFFECTS[row['effect']].title.lower()} {where} ({row['estimate']:.3g}) would be "
        "explained away if one standard deviation of a cluster's unmeasured keenness for the "
        f"treatment {_moved(outcome, row['to_zero'])}. {interval}"
    )


def _moved(outcome: str, amount: float) -> str:
    return f"{'raised' if amount > 0 else 'lowered'} {outcome} by {abs(amount):.3g}"


def _comparison(benchmark: Benchmark, outcome: str) -> str:
    if benchmark.covariate is None:
        return benchmark.why_none
    return (
        f"By comparison, the strongest measured covariate, {benchmark.covariate}, moves {outcome} "
        f"by {benchmark.strength:.3g} for one standard deviation of its cluster means."
    )


def _note_no_tie(rows: EffectRows, notes: Notes) -> None:
    if len(rows):
        notes.add(
            Kind.SUPPORT,
            f"No tie can be given for {rows.in_words()}: the effect has no estimate or no error, "
            "or keenness doesn't move it.",
            urgent=True,
            about=rows.about(),
        )
