"""Studies that are not what the call says: how often a check fires, and whether its call cures."""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

import clusterfx as cfx
from validation.common import Runner, Table

MOST_STUDIES = 200
COUNTED = {"design": "observational", "weighting": "count", "alpha": [0.4, 0.6]}
SPILLOVER = "indirect(0.6, 0.4)"


class Fault(NamedTuple):
    """`effect` names the estimate that suffers, and `words` are in the warning."""

    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    words: str
    effect: str
    truth: float
    scale: str = "difference"

    def fit(self) -> cfx.Results:
        return cfx.fit(self.formula, self.data, **self.options)


def advised(fit: cfx.Results, words: str, data: object) -> cfx.Results | None:
    """What comes of typing the call that a note shows, if there is such a note."""
    for note in fit.notes:
        if words in note:
            call = re.search(r"cfx\.fit\(.*\)(?=\.(?: |$))", note)
            assert call is not None
            return eval(call[0], {"cfx": cfx, "data": data})
    return None


def households(
    rng: np.random.Generator, sizes: Any, log_odds: Callable[[pd.DataFrame], Any] | None = None
) -> pd.DataFrame:
    """People who choose their treatment `t`, with noise `e` but no outcome yet."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    x, e = rng.normal(size=(2, len(g)))
    data = pd.DataFrame({"g": g, "n": np.take(sizes, g), "x": x, "e": e})
    data["girl"] = rng.integers(2, size=len(g))
    keenness = rng.normal(0, 0.6, len(sizes))[g]
    data["t"] = rng.binomial(1, expit(0.5 * x + keenness + (log_odds(data) if log_odds else 0)))
    return with_share(data)


def with_share(data: pd.DataFrame) -> pd.DataFrame:
    treated = data.groupby("g")["t"]
    others = (treated.transform("size") - 1).clip(1)
    return data.assign(share=(treated.transform("sum") - data["t"]) / others)


def forgotten_cluster(rng: np.random.Generator, clusters: int) -> Fault:
    data = pd.DataFrame({"school": np.repeat(np.arange(clusters), 25)})
    data = cfx.assign(data, cluster="school", seed=rng)
    data["y"] = rng.normal(rng.normal(0, 0.5, clusters)[data["school"]])
    return Fault("y ~ treat", data, {"design": "blocked"}, "never varies", "ate", 0)


def arms_as_dummies(rng: np.random.Generator, clusters: int) -> Fault:
    g = np.repeat(np.arange(clusters), 10)
    arm = rng.permutation(clusters)[g] % 3
    data = pd.DataFrame({"g": g, "cash": 1 * (arm == 1), "books": 1 * (arm == 2)})
    data["y"] = rng.normal(1 + arm + rng.normal(0, 0.2, clusters)[g], 0.5)
    options = {"design": "blocked", "cluster": "g"}
    return Fault("y ~ cash + books", data, options, "further arms", "ate", 2, "ratio")


def covariate_first(rng: np.random.Generator, clusters: int) -> Fault:
    data = households(rng, [12] * clusters)
    data = data.assign(age=rng.integers(18, 80, len(data)), y=data["e"] - data["share"])
    return Fault("y ~ t | age + g + x", data, COUNTED, "put it first", SPILLOVER, -0.2)


def share_as_a_column(rng: np.random.Generator, clusters: int) -> Fault:
    data = households(rng, rng.integers(5, 15, clusters)).eval("y = share + x + 0.5 * e")
    options = COUNTED | {"outcome": "t + percent + x"}
    data["percent"] = (100 * data["share"]).round()
    return Fault("y ~ t | g + x", data, options, "by its values", SPILLOVER, 0.2)


def size_confounds(rng: np.random.Generator, clusters: int) -> Fault:
    data = households(rng, rng.integers(3, 30, clusters), lambda d: 0.7 * np.log(d["n"] / 14))
    data["y"] = np.log(data["n"]) + data["x"] + data["e"]
    return Fault("y ~ t | g + x", data, COUNTED, "Large and small", SPILLOVER, 0)


def subgroup_confounds(rng: np.random.Generator, clusters: int) -> Fault:
    data = households(rng, [10] * clusters, lambda d: d["girl"] - 0.5).eval("y = girl + x + e")
    options = COUNTED | {"by": "girl"}
    return Fault("y ~ t | g + x", data, options, "differ both", "direct(0.4)", 0)


def selective_response(rng: np.random.Generator, clusters: int) -> Fault:
    data = households(rng, [10] * clusters).eval("y = t * (0.3 + 0.5 * x) + x + e")
    data["y"] = data["y"].where(rng.random(len(data)) < expit(0.5 + 1.2 * data["x"]))
    return Fault("y ~ t | g + x", data, COUNTED, "having an outcome", "direct(0.4)", 0.3)


def households_decide(rng: np.random.Generator, clusters: int) -> Fault:
    data = households(rng, [4] * clusters)
    data = with_share(data.loc[data.index.repeat(3)].reset_index(drop=True))
    data["y"] = rng.normal(3 * data["share"])
    options = COUNTED | {"estimator": "hajek"}
    return Fault("y ~ t | g", data, options, "doesn't fit the clusters'", "direct(0.4)", 0)


# Each fault, and the numbers of clusters to try it with.
FAULTS: dict[Callable[[np.random.Generator, int], Fault], tuple[int, ...]] = {
    forgotten_cluster: (10, 40),
    arms_as_dummies: (18, 30, 90),
    covariate_first: (40, 60, 150),
    share_as_a_column: (40, 200),
    size_confounds: (40, 80, 300),
    subgroup_confounds: (40, 80, 300),
    selective_response: (100, 200, 600),
    households_decide: (40, 200),
}


def against_truth(fit: cfx.Results, fault: Fault) -> tuple[float, bool]:
    """The estimate's distance from the truth in errors, and whether its interval holds that."""
    table = fit.effects(scale=fault.scale).query("alpha != reference")
    names = fit.params.index
    row = table.iloc[names.get_loc(fault.effect) if fault.effect in names else 0]
    link = np.log if fault.scale == "ratio" else float
    distance = (link(row["estimate"]) - link(fault.truth)) / row["std_error"]
    return distance, row["conf_low"] <= fault.truth <= row["conf_high"]


def _study(make: Callable[..., Fault], clusters: int, seed: int) -> list[float]:
    fault = make(np.random.default_rng([2, clusters, seed]), clusters)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", cfx.ClusterfxWarning)
        fit = fault.fit()
        as_typed = against_truth(fit, fault)
        if (cured := advised(fit, fault.words, fault.data)) is None:
            return [*as_typed, 0, np.nan, np.nan]
        again = any("cfx.fit(" in note for note in cured.notes)
        return [*as_typed, 1, against_truth(cured, fault)[1], again]


def _runs() -> Iterator[tuple[Callable[..., Fault], int]]:
    return ((make, clusters) for make, counts in FAULTS.items() for clusters in counts)


def checks(run: Runner) -> Table:
    for make, clusters in _runs():
        studies = range(min(run.reps, MOST_STUDIES))
        tasks = (joblib.delayed(_study)(make, clusters, seed) for seed in studies)
        means = pd.DataFrame(joblib.Parallel(run.jobs)(tasks), dtype=float).mean()
        headings = ("bias over error", "covers", "warns", "advised call covers", "and warns")
        yield {"fault": make.__name__.replace("_", " "), "clusters": str(clusters)} | {
            heading: f"{mean:z.2f}" for heading, mean in zip(headings, means)
        }
