"""How an analysis behaves over many simulated studies."""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, check_number, listing, suggest
from clusterfx.notes import Kind, Note, warn
from clusterfx.replication import replicates
from clusterfx.results.results import Results
from clusterfx.results.rows import KEYS, is_missing, key_names, row_keys, row_names

_NEEDED = ["estimate", "std_error", "conf_low", "conf_high"]


def monte_carlo(
    generate: Callable[[np.random.Generator], Any],
    analyse: Callable[[Any], Any],
    *,
    truth: Any = None,
    reps: int = 1000,
    seed: Any = None,
    n_jobs: int = 1,
) -> pd.DataFrame:
    """Simulate a study many times, and report each effect's bias, coverage and power.

    Parameters
    ----------
    generate : callable
        Takes a NumPy generator and returns data. If it returns one of `datasets`' studies,
        `analyse` gets its data, and each replicate is judged by its own truth.
    analyse : callable
        Takes the data and returns a fit, or a table such as ``fit.effects(scale="ratio")``.
    truth : float, mapping or DataFrame, optional
        The true effects: one number for all; by the names of ``params``, where ``"direct"`` stands
        for the whole sample's direct effect at every coverage; or a table with a column ``truth``
        and some of the key columns.
    reps : int
    seed : int or numpy.random.Generator, optional
    n_jobs : int
        How many processes to use; -1 for all. It changes no number.

    Returns
    -------
    DataFrame
        ``effect, subgroup, alpha, reference``, then ``truth, estimate`` (their means), ``bias``,
        ``sd`` (of estimate minus truth), ``std_error`` (its mean), ``rmse, coverage, power``, the
        Monte Carlo errors of the last six (``bias_mcse`` and so on), and ``reps, failed``: how
        many replicates gave that row an estimate and an interval, and how many didn't.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> table = cfx.monte_carlo(
    ...     lambda rng: cfx.datasets.blocked_trial(effect=1, seed=rng),
    ...     lambda data: cfx.fit("score ~ treat | district", data, "blocked", cluster="school"),
    ...     reps=20,
    ...     seed=1,
    ... )
    >>> table[["effect", "power", "reps", "failed"]].values.tolist()
    [['ate', 1.0, 20, 0]]
    """
    if not callable(generate) or not callable(analyse):
        raise ClusterfxError(
            "generate and analyse must be functions: generate(rng), analyse(data)."
        )
    _check_truth(truth)
    work = functools.partial(_replicate, generate, analyse, truth is None)
    rows = pd.concat(replicates.run(work, reps, seed, n_jobs, "Simulating"), ignore_index=True)
    if rows.pop("unjudged").any():
        warn(
            [
                Note(
                    Kind.SUPPORT,
                    "A simulated study knows only its true differences. "
                    "To judge ratios, give truth=.",
                )
            ]
        )
    codes = pd.factorize(row_keys(rows))[0]
    keys = rows.loc[np.unique(codes, return_index=True)[1], key_names(rows)].reset_index(drop=True)
    if truth is not None:
        rows["truth"] = _truth_for(keys, truth, strict=True)[codes]
    rows = rows.assign(code=codes).dropna(subset=_NEEDED)
    columns = _performance(rows).reindex(range(len(keys)))
    used = columns.pop("reps").fillna(0).astype(int)
    return pd.concat([keys, columns], axis=1).assign(reps=used, failed=int(reps) - used)


def _replicate(
    generate: Any, analyse: Any, own_truth: bool, rng: np.random.Generator
) -> pd.DataFrame:
    data = generate(rng)
    simulated = (
        not isinstance(data, pd.DataFrame) and hasattr(data, "truth") and hasattr(data, "data")
    )
    result = analyse(data.data if simulated else data)
    table = result._shown().reset_index(drop=True) if isinstance(result, Results) else result
    if not isinstance(table, pd.DataFrame) or not {*KEYS, *_NEEDED} <= set(table):
        raise ClusterfxError("analyse must return a fit, or the table that its effects() gives.")
    scale, truth = _scales(table), table.get("truth", np.nan)
    judged = simulated and own_truth and "truth" not in table
    if judged:
        truth = np.where(scale == "difference", _truth_for(table, data.truth, strict=False), np.nan)
        truth *= table.attrs.get("per", 1)
    unjudged = judged & (scale != "difference")
    return table[[*key_names(table), *_NEEDED]].assign(
        truth=truth, null=1.0 * np.isin(scale, ["ratio", "odds_ratio"]), unjudged=unjudged
    )


def _scales(table: pd.DataFrame) -> Any:
    """Each row's scale. A merge loses the table's record of it, but the interval's shape tells."""
    if "scale" in table.attrs:
        return np.full(len(table), table.attrs["scale"])
    estimate, low, high = table[["estimate", "conf_low", "conf_high"]].to_numpy(float).T
    with np.errstate(invalid="ignore", over="ignore"):
        shapes = [
            np.isclose(high - estimate, estimate - low, rtol=1e-7, atol=0),
            np.isclose(low * high, estimate**2, rtol=1e-9, atol=0),
            np.isclose((1 - low) * (1 - high), (1 - estimate) ** 2, rtol=1e-9, atol=0),
        ]
    return np.select(shapes, ["difference", "ratio", "efficacy"], "difference")


def _check_truth(truth: Any) -> None:
    if isinstance(truth, pd.DataFrame):
        if not {"truth", "estimate"} & set(truth) or "effect" not in truth:
            raise ClusterfxError(
                f"A table of truth needs the column 'truth', and keys among {listing(KEYS)}."
            )
    elif isinstance(truth, Mapping):
        for name, value in truth.items():
            if value == value:
                check_number(f"truth[{name!r}]", value)
    elif truth is not None and not isinstance(truth, numbers.Real | pd.Series):
        raise ClusterfxError("truth must be a number, a table, or a mapping such as {'ate': 0.3}.")


def _truth_for(keys: pd.DataFrame, truth: Any, strict: bool) -> Any:
    if isinstance(truth, numbers.Real):
        return np.full(len(keys), float(truth))
    if isinstance(truth, pd.DataFrame):
        shared = [name for name in key_names(keys) if name in truth]
        values = truth["truth" if "truth" in truth else "estimate"]
        names, given = row_keys(keys, shared), dict(zip(row_keys(truth, shared), values))
        if (values.groupby(row_keys(truth, shared).to_numpy()).nunique() > 1).any():
            raise ClusterfxError(
                f"truth has two values for one effect. Tell them apart by more of {listing(KEYS)}."
            )
        if strict and not set(names) & set(given):
            raise ClusterfxError(f"No row of truth matches the effects {listing(row_names(keys))}.")
    else:
        names, given = pd.Index(row_names(keys)), dict(truth.items())
        for name in set(given) - set(names) - set(keys["effect"]):
            raise ClusterfxError(
                f"truth names {name!r}, which no replicate has.{suggest(name, names)}"
            )
        for name, effect, subgroup in zip(names, keys["effect"], keys["subgroup"]):
            if effect in given and is_missing(subgroup):
                given.setdefault(name, given[effect])
    return np.array([given.get(name, np.nan) for name in names], dtype=float)


def _performance(rows: pd.DataFrame) -> pd.DataFrame:
    error, low, high = rows["estimate"] - rows["truth"], rows["conf_low"], rows["conf_high"]
    rows = rows.assign(
        bias=error,
        deviation=rows["estimate"] - rows["truth"].fillna(0),
        square=error**2,
        coverage=((low <= rows["truth"]) & (rows["truth"] <= high))
        .astype(float)
        .where(error.notna()),
        power=((low > rows["null"]) | (high < rows["null"])).astype(float),
    )
    groups = rows.drop(columns=key_names(rows)).groupby("code")
    mean, spread, count = groups.mean(), groups.std(), groups.size()
    mcse, rmse = spread.div(np.sqrt(count), axis=0), np.sqrt(mean["square"])
    return pd.DataFrame(
        {
            **{name: mean[name] for name in ("truth", "estimate", "bias")},
            "sd": spread["deviation"],
            "std_error": mean["std_error"],
            "rmse": rmse,
            "coverage": mean["coverage"],
            "power": mean["power"],
            "bias_mcse": mcse["bias"],
            "sd_mcse": spread["deviation"] / np.sqrt(2 * (count - 1)),
            "std_error_mcse": mcse["std_error"],
            "rmse_mcse": (mcse["square"] / (2 * rmse)).mask(rmse == 0, 0.0),
            "coverage_mcse": mcse["coverage"],
            "power_mcse": mcse["power"],
            "reps": count,
        }
    )
