"""The true effects of a simulation, in whichever form the user gave them."""

import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, check_number, listing, suggest
from clusterfx.numerics.arrays import FloatArray
from clusterfx.results.keys import KEYS, is_missing, key_names, row_keys, row_names

Truth: TypeAlias = float | Mapping[str, Any] | pd.Series | pd.DataFrame


def check_truth(truth: Truth | None) -> None:
    if isinstance(truth, pd.DataFrame):
        if not {"truth", "estimate"} & set(truth) or "effect" not in truth:
            raise ClusterfxError(
                f"A table of truth needs the column 'truth', and keys among {listing(KEYS)}."
            )
    elif isinstance(truth, Mapping):
        for name, value in truth.items():
            if isinstance(value, Mapping | pd.Series | pd.DataFrame):  # an outcome's
                check_truth(value)
            elif value == value:  # NaN stands for an effect that is unknown
                check_number(f"truth[{name!r}]", value)
    elif truth is not None and not isinstance(truth, numbers.Real | pd.Series):
        raise ClusterfxError("truth must be a number, a table, or a mapping such as {'ate': 0.3}.")


def truth_for(keys: pd.DataFrame, truth: Truth, *, strict: bool) -> FloatArray:
    """Each row's, or NaN. If `strict`, a table must match some row."""
    if isinstance(truth, pd.DataFrame):
        return _from_table(keys, truth, strict)
    if not isinstance(truth, Mapping | pd.Series):
        return np.full(len(keys), float(truth))
    if "outcome" in keys and not set(truth.keys()).isdisjoint(keys["outcome"]):
        return _by_outcome(keys, dict(truth.items()), strict)
    return _from_names(keys, dict(truth.items()))


def _by_outcome(keys: pd.DataFrame, truth: dict[str, Truth], strict: bool) -> FloatArray:
    values = np.full(len(keys), np.nan)
    for name, own in truth.items():
        rows = (keys["outcome"] == name).to_numpy()
        if not rows.any():
            hint = suggest(name, keys["outcome"].unique())
            raise ClusterfxError(f"truth names the outcome {name!r}, which no replicate has.{hint}")
        values[rows] = truth_for(keys[rows].drop(columns="outcome"), own, strict=strict)
    return values


def _from_table(keys: pd.DataFrame, truth: pd.DataFrame, strict: bool) -> FloatArray:
    shared = [name for name in key_names(keys) if name in truth]
    values = truth["truth" if "truth" in truth else "estimate"]
    given = row_keys(truth, shared)
    wanted = row_keys(keys, shared)
    if (values.groupby(given.to_numpy()).nunique() > 1).any():
        raise ClusterfxError(
            f"truth has two values for one effect. Tell them apart by more of {listing(KEYS)}."
            + (" Or return the fit itself, which knows its outcome." if "outcome" in truth else "")
        )
    if strict and not set(wanted) & set(given):
        raise ClusterfxError(f"No row of truth matches the effects {listing(row_names(keys))}.")
    by_key = dict(zip(given, values))
    return np.array([by_key.get(key, np.nan) for key in wanted], dtype=float)


def _from_names(keys: pd.DataFrame, truth: dict[str, float]) -> FloatArray:
    """A bare name such as "direct" stands for the whole sample's effect at every coverage."""
    names = row_names(keys)
    known = {*names, *keys["effect"]}
    for name, value in truth.items():
        if name not in known:
            raise ClusterfxError(
                f"truth names {name!r}, which no replicate has.{suggest(name, names)}"
            )
        if not isinstance(value, numbers.Real):
            check_number(f"truth[{name!r}]", value)
    values = []
    for name, effect, subgroup in zip(names, keys["effect"], keys["subgroup"]):
        at_any_coverage = truth.get(effect, np.nan) if is_missing(subgroup) else np.nan
        values.append(truth.get(name, at_any_coverage))
    return np.array(values, dtype=float)
