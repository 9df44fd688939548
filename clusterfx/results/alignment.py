"""Which of several fits' effects are alike, and so may share a row."""

import itertools
from collections.abc import Mapping, Sequence

import pandas as pd

from clusterfx.inputs.binary import are_no_and_yes
from clusterfx.inputs.data.labels import BY_SEPARATOR, label_text
from clusterfx.protocol import Analysis
from clusterfx.results.keys import is_missing, key_names, row_keys

VALUES = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
ADJUSTED = "p_adjusted"


def side_by_side(effects: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """An outer join on the key columns, with the rows in the order that they first appear."""
    names = key_names({column for table in effects.values() for column in table})
    keys, values = [], []
    for name, table in effects.items():
        own_values = VALUES + [ADJUSTED] * (ADJUSTED in table)
        table = table.reindex(columns=[*names, *own_values])
        table = table.set_axis(row_keys(table))
        table = table[~table.index.duplicated()]  # a coverage that was asked for twice
        keys.append(table[names])
        values.append(table[own_values].add_suffix(f"_{name}"))
    all_keys = pd.concat(keys)
    distinct = all_keys[~all_keys.index.duplicated()]
    return pd.concat([distinct, *values], axis=1, sort=False).reset_index(drop=True)


def told_apart(table: pd.DataFrame, analysis: Analysis, fits: Sequence[Analysis]) -> pd.DataFrame:
    """One fit's effects, with keys that no other of the `fits` has for a different effect."""
    if subgroups_differ(fits):
        labels = [with_column(label, analysis) for label in table["subgroup"]]
        table = table.assign(subgroup=pd.Series(labels, table.index, dtype=object))
    two_armed = [fit for fit in fits if not fit.several_arms]
    clash = any(itertools.starmap(_are_unlike, itertools.combinations(two_armed, 2)))
    if clash and not analysis.several_arms:
        table = table.assign(arm=_named_arms(analysis) or analysis.formula.treatment)
    return table


def subgroups_differ(fits: Sequence[Analysis]) -> bool:
    return len({fit.by for fit in fits if fit.by}) > 1


def with_column(label: object, analysis: Analysis) -> object:
    """A subgroup's label, as in 'urban=1' or 'urban=1, old=0'."""
    if is_missing(label):
        return label
    columns = str(analysis.by).split(BY_SEPARATOR)
    values = label_text(label).split(BY_SEPARATOR)
    if len(columns) != len(values):
        return f"{analysis.by}={label_text(label)}"
    return ", ".join(f"{column}={value}" for column, value in zip(columns, values))


def differences(fits: Mapping[str, Analysis]) -> dict[str, dict[str, str]]:
    """For each thing that the fits don't agree on, what it is in each of those that have it."""
    meanings = {name: _meaning(analysis) for name, analysis in fits.items()}
    found = {}
    for heading in next(iter(meanings.values()), ()):
        texts = {name: text for name, own in meanings.items() if (text := own[heading]) is not None}
        if len(set(texts.values())) > 1:
            found[heading] = texts
    return found


def _meaning(analysis: Analysis) -> dict[str, str | None]:
    """What a fit's effects are of. Its estimator and covariates don't change that."""
    treatment = analysis.formula.treatment
    if analysis.several_arms and analysis.arm_labels:
        treatment += f", with the control {label_text(analysis.arm_labels[0])}"
    elif arms := _named_arms(analysis):
        treatment += f", {arms}"
    return {
        "Outcome": analysis.formula.outcome,
        "Treatment": treatment,
        "Uptake": analysis.uptake.name if analysis.uptake else None,
        "Policy": analysis.facts.get("Policy"),
        "Average": analysis.average and f"over {analysis.average}",
        "Weighted by": analysis.weighted_by or "nothing",
    }


def _are_unlike(first: Analysis, second: Analysis) -> bool:
    """Whether two-armed fits are known to compare different things.

    Two columns of 0 and 1 may be one treatment under two names, so `differences` only states those.
    """
    arms = _named_arms(first), _named_arms(second)
    if all(arms):
        return arms[0] != arms[1]
    is_spelled_alike = not any(arms) and first.treatment_key == second.treatment_key
    return first.treatment_columns == second.treatment_columns and not is_spelled_alike


def _named_arms(analysis: Analysis) -> str | None:
    """Such as 'cash vs books', if control= chose any but the usual 1 against 0."""
    if analysis.arm_labels is None:
        return None
    control, treated = analysis.arm_labels
    codes = {label: code for code, label in analysis.arm_codes.items()}
    if are_no_and_yes(control, treated) or are_no_and_yes(codes.get(control), codes.get(treated)):
        return None
    return f"{label_text(treated)} vs {label_text(control)}"
