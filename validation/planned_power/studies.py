"""Running a plan: people who are as it assumes, a real assignment, and a real fit.

Nothing here uses a formula of `power`. Sizes that are given by `cv` have a gamma distribution.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import clusterfx as cfx
from validation.planned_power.plans import Plan

_IN_FIRST_MEAN = {"indirect": [0], "overall": [0, 1]}  # the treatments; for the others, [1]


def run_once(plan: Plan, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """The p-value of each of the table's effects."""
    data = _assigned(plan, table.iloc[0], rng)
    moved = data["treat"].isin(_IN_FIRST_MEAN.get(plan.get("effect", ""), [1])).to_numpy()
    if plan["design"] == "two_stage" and plan["effect"] != "direct":
        moved = moved & (data["allocation"] != min(plan["alpha"])).to_numpy()
    data = data.assign(**_outcome(plan, data, moved, rng))
    data["y"] = data["y"].mask(rng.random(len(data)) < plan["attrition"])
    try:
        effects = _fit(plan, data, clustered="size" in plan or "sizes" in plan).effects()
    except cfx.ClusterfxError:  # as when attrition empties a pair's cluster: nothing is found
        return np.ones(len(table))
    keys = ["effect", "alpha"]
    return table[keys].merge(effects, "left", keys)["p_value"].to_numpy()


def _assigned(plan: Plan, row: pd.Series, rng: np.random.Generator) -> pd.DataFrame:
    clusters = int(row["people"] if np.isnan(row["clusters"]) else row["clusters"])
    if "sizes" in plan:
        sizes = rng.choice(plan["sizes"], clusters)
    elif cv := plan.get("cv"):
        sizes = np.maximum(rng.gamma(1 / cv**2, plan["size"] * cv**2, clusters).round(), 2)
    else:
        sizes = np.full(clusters, plan.get("size", 1))
    data = pd.DataFrame({"g": np.repeat(np.arange(clusters), sizes.astype(int))})
    if plan["design"] == "two_stage":
        alpha = np.repeat(plan["alpha"], row.get("arm_clusters", 1))
        return cfx.assign(data, cluster="g", alpha=alpha, seed=rng)
    data["b"] = data["g"] % (clusters // 2 if plan["blocks"] == "pairs" else plan["blocks"])
    return cfx.assign(data, cluster="g", block="b", probability=plan["treated"], seed=rng)


def _outcome(
    plan: Plan, data: pd.DataFrame, moved: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    g = data["g"].to_numpy()
    clusters = g.max() + 1
    complies = rng.random(len(g)) < plan["compliance"]
    icc = plan.get("icc", 0)
    if "rate" in plan:
        frailty = rng.gamma(plan["rate_cv"] ** -2, plan["rate_cv"] ** 2, clusters)[g]
        rate = plan["rate"] + plan["difference"] * moved * complies
        return {"y": rng.poisson(frailty * rate), "time": 1.0}
    if "risk" in plan:
        means = plan["risk"] + plan["difference"] * plan["compliance"] * np.array([[0], [1]])
        risks = np.broadcast_to(means, (2, clusters))
        if icc:  # each cluster has the same rank among the beta distributions of the two arms
            weight = 1 / icc - 1
            risks = special.betaincinv(means * weight, (1 - means) * weight, rng.random(clusters))
        return {"y": 1.0 * (rng.random(len(g)) < risks[1 * moved, g])}
    w, level, gain = rng.normal(size=(3, clusters))[:, g]
    x, own = rng.normal(size=(2, len(g)))
    between = np.sqrt(plan["r2_clusters"]) * w + np.sqrt(1 - plan["r2_clusters"]) * level
    within = np.sqrt(plan["r2_people"]) * x + np.sqrt(1 - plan["r2_people"]) * own
    y = plan["sd"] * (np.sqrt(icc) * between + np.sqrt(1 - icc) * within)
    y += plan["difference"] * moved * complies
    return {"y": y + plan.get("effect_sd", 0) * gain * data["treat"].to_numpy(), "x": x, "w": w}


def _fit(plan: Plan, data: pd.DataFrame, clustered: bool) -> Any:
    """With the recommended options."""
    outcome = "rate(y, time)" if "rate" in plan else "y"
    terms = " + x" * bool(plan.get("r2_people")) + " + w" * bool(plan.get("r2_clusters"))
    if plan["design"] == "blocked":
        cluster = "g" if clustered else None
        formula = f"{outcome} ~ treat | b{terms}"
        return cfx.fit(formula, data, "blocked", cluster=cluster, variance="small_sample")
    formula = f"{outcome} ~ treat | g{terms}"
    if plan["design"] == "cre_pps":
        if plan["blocks"] == 1:
            return cfx.fit(formula, data, "cre_pps")
        population = dict.fromkeys(data["b"].unique().tolist(), 1_000_000)
        return cfx.fit(formula, data, "cre_pps", strata="b", population=population)
    return cfx.fit(formula, data, "two_stage", allocation="allocation", estimator="hajek")
