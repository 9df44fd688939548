"""How an analysis behaves over many simulated studies."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from clusterfx.errors import ClusterfxError, Seed
from clusterfx.notes import Reporting
from clusterfx.numerics.arrays import FloatArray
from clusterfx.replication import replicates
from clusterfx.replication.checks import note_unknown_ratios
from clusterfx.replication.truth import Truth, check_truth, truth_for
from clusterfx.results.keys import KEYS, key_names, row_keys
from clusterfx.results.outcomes import Outcomes
from clusterfx.results.results import Results

_NEEDED = ["estimate", "std_error", "conf_low", "conf_high"]


def monte_carlo(
    generate: Callable[[np.random.Generator], Any],
    analyse: Callable[[Any], Results | Outcomes | pd.DataFrame],
    *,
    truth: Truth | None = None,
    reps: int = 1000,
    seed: Seed = None,
    n_jobs: int = 1,
) -> pd.DataFrame:
    """Simulate a study many times, and report each effect's bias, coverage and power.

    Parameters
    ----------
    generate : callable
        Takes a NumPy generator and returns data. If it returns one of `datasets`' studies,
        `analyse` gets its data, and each replicate is judged by its own truth.
    analyse : callable
        Takes the data and returns a fit, or a table such as ``fit.effects(scale="ratio")``. If
        that has adjusted p-values, ``power`` goes by them.
    truth : float, mapping or DataFrame, optional
        The true effects: one number for all; by the names of ``params``, where ``"direct"`` stands
        for the whole sample's direct effect at every coverage; or a table with a column ``truth``
        and some of the key columns. For several outcomes, a mapping may give each one's truth, in
        any of those forms.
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
        many replicates gave that row an estimate and an interval, and how many didn't. Several
        outcomes add a first column, ``outcome``.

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
    check_truth(truth)
    work = functools.partial(_replicate, generate, analyse, truth is None)
    with Reporting() as notes:
        tables = replicates.run(work, reps, seed, n_jobs, "Simulating", notes)
        rows = pd.concat(tables, ignore_index=True)
        if rows.pop("unjudged").any():
            note_unknown_ratios(notes)
    rows["code"] = pd.factorize(row_keys(rows))[0]
    keys = rows.drop_duplicates("code")[key_names(rows)].reset_index(drop=True)
    if truth is not None:
        rows["truth"] = truth_for(keys, truth, strict=True)[rows["code"]]
    columns = _performance(rows.dropna(subset=_NEEDED)).reindex(range(len(keys)))
    used = columns.pop("reps").fillna(0).astype(int)
    return pd.concat([keys, columns], axis=1).assign(reps=used, failed=int(reps) - used)


def _replicate(
    generate: Callable[[np.random.Generator], Any],
    analyse: Callable[[Any], Results | Outcomes | pd.DataFrame],
    use_own_truth: bool,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """One study's effects, with their `truth`, their `power` (0 or 1), and if `unjudged`."""
    study = generate(rng)
    knows_truth = hasattr(study, "truth") and hasattr(study, "data")
    knows_truth &= not isinstance(study, pd.DataFrame)
    result = analyse(study.data if knows_truth else study)
    table = result
    if isinstance(result, Results | Outcomes):
        table = result._shown().reset_index(drop=True)
    if not isinstance(table, pd.DataFrame) or not {*KEYS, *_NEEDED} <= set(table):
        raise ClusterfxError("analyse must return a fit, or the table that its effects() gives.")
    scale = _scales(table)
    truth = table.get("truth", np.nan)
    unjudged = np.zeros(len(table), dtype=bool)
    if knows_truth and use_own_truth and "truth" not in table:
        unjudged = scale != "difference"
        differences = _own_truth(study, table, result) * table.attrs.get("per", 1)
        truth = np.where(unjudged, np.nan, differences)
    null = np.isin(scale, ["ratio", "odds_ratio"]).astype(float)
    rejected = (table["conf_low"] > null) | (table["conf_high"] < null)
    if "p_adjusted" in table:
        rejected = table["p_adjusted"] <= 1 - table.attrs.get("level", 0.95) + 1e-12
    kept = table[[*key_names(table), *_NEEDED]]
    return kept.assign(truth=truth, power=rejected.astype(float), unjudged=unjudged)


def _own_truth(study: Any, table: pd.DataFrame, result: object) -> FloatArray:
    """A simulated study knows the truth of its own outcomes, and of no others."""
    truth = study.truth
    if not isinstance(truth, pd.DataFrame):
        return truth_for(table, truth, strict=False)
    if isinstance(result, Results) and "outcome" in truth:
        table = table.assign(outcome=result._tables.analysis.outcome_name)
    elif "outcome" in table and "outcome" not in truth and hasattr(study, "formula"):
        truth = truth.assign(outcome=study.formula.partition("~")[0].strip())
    return truth_for(table, truth, strict=False)


def _scales(table: pd.DataFrame) -> NDArray[np.str_]:
    """Each row's scale. A merge loses the table's record of it, but the interval's shape tells."""
    if "scale" in table.attrs:
        return np.full(len(table), table.attrs["scale"])
    estimate, low, high = table[["estimate", "conf_low", "conf_high"]].to_numpy(float).T
    with np.errstate(invalid="ignore", over="ignore"):
        symmetric = {
            "difference": np.isclose(high - estimate, estimate - low, rtol=1e-7, atol=0),
            "ratio": np.isclose(low * high, estimate**2, rtol=1e-9, atol=0),
            "efficacy": np.isclose((1 - low) * (1 - high), (1 - estimate) ** 2, rtol=1e-9, atol=0),
        }
    return np.select(list(symmetric.values()), list(symmetric), "difference")


def _performance(rows: pd.DataFrame) -> pd.DataFrame:
    """For each `code`: the means over its replicates, and their Monte Carlo errors."""
    error = rows["estimate"] - rows["truth"]
    covered = (rows["conf_low"] <= rows["truth"]) & (rows["truth"] <= rows["conf_high"])
    rows = rows.assign(
        bias=error,
        deviation=rows["estimate"] - rows["truth"].fillna(0),
        square=error**2,
        coverage=covered.astype(float).where(error.notna()),
    )
    groups = rows.drop(columns=key_names(rows)).groupby("code")
    mean = groups.mean()
    spread = groups.std()
    count = groups.size()
    mcse = spread.div(np.sqrt(count), axis=0)
    rmse = np.sqrt(mean["square"])
    return pd.DataFrame(
        {
            "truth": mean["truth"],
            "estimate": mean["estimate"],
            "bias": mean["bias"],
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
