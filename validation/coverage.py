"""The coverage of 95% intervals in situations that the papers leave out. All models are right."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import clusterfx as cfx
from clusterfx.datasets.observational import true_means
from clusterfx.results.rows import EFFECTS
from validation.common import Runner, Table

Scenario = Callable[[np.random.Generator], tuple[cfx.Results, pd.DataFrame]]

_CAUTIONS = ("trusted", "too narrow", "too small", "wild")


def _replicate(scenario: Scenario, rng: np.random.Generator) -> pd.DataFrame:
    """The scenario's effects, and a last row whose estimate says whether the summary cautions."""
    fit, table = scenario(rng)
    about = repr(table["subgroup"].iloc[0])
    notes = [note for note in fit.notes if about in note or not note.startswith("Subgroups")]
    warned = float(any(word in note for note in notes for word in _CAUTIONS))
    flag = {
        "effect": ["warned"],
        "estimate": warned,
        "std_error": 0.0,
        "conf_low": 0.0,
        "conf_high": 0.0,
    }
    return pd.concat([table.query("alpha != reference or effect == 'total'"), pd.DataFrame(flag)])


def _row(run: Runner, name: str, scenario: Scenario) -> dict[str, str]:
    found = run(partial(_replicate, scenario))
    effects, warned = (
        found[found["effect"] != "warned"],
        found.loc[found["effect"] == "warned", "estimate"],
    )
    return {
        "situation": name,
        "mean coverage": f"{effects['coverage'].mean():.3f}",
        "lowest": f"{effects['coverage'].min():.3f}",
        "no interval": f"{effects['failed'].max() / run.reps:.0%}",
        "summary warns": f"{warned.item():.0%}",
    }


def _simulated(
    generate: Any, subgroup: str | None, rng: np.random.Generator, **options: Any
) -> Any:
    study = generate(seed=rng)
    fit = study.fit(by=subgroup and study.by, **options)
    table = fit.effects().merge(study.truth)
    return fit, table[table["subgroup"] == subgroup] if subgroup else table


def _risk_ratio(rng: np.random.Generator) -> Any:
    school = np.repeat(np.arange(60), 30)
    risk = expit(rng.normal(-1, 0.4, 60)[school] - np.array([[0], [0.5]]))
    ill = rng.random(1800) < risk
    data = cfx.assign(
        {"school": school, "district": school // 6}, cluster="school", block="district", seed=rng
    )
    data["ill"] = np.where(data["treat"], ill[1], ill[0])
    fit = cfx.fit("ill ~ treat | district", data, "blocked", cluster="school")
    return fit, fit.effects(scale="ratio").assign(truth=ill[1].mean() / ill[0].mean())


def _unequal(variance: str, rng: np.random.Generator) -> Any:
    cluster = np.repeat(np.arange(30), 1 + rng.lognormal(3, 1, 30).astype(int))
    data = cfx.assign({"c": cluster}, cluster="c", seed=rng)
    data["y"] = data["treat"] + rng.normal(0, 0.5, 30)[cluster] + rng.normal(size=len(cluster))
    fit = cfx.fit("y ~ treat", data, "blocked", cluster="c", variance=variance)
    return fit, fit.effects().assign(truth=1.0)


def trials(run: Runner) -> Table:
    two_stage, blocked = cfx.datasets.two_stage_trial, cfx.datasets.blocked_trial
    for clusters in (90, 24):
        generate = partial(two_stage, clusters)
        yield _row(
            run, f"two-stage, {clusters} clusters, everyone", partial(_simulated, generate, None)
        )
        for subgroup, share in (("majority", 90), ("minority", 10)):
            for estimator in ("ht", "hajek"):
                name = f"two-stage, {clusters} clusters, subgroup of {share}%, `{estimator}`"
                yield _row(run, name, partial(_simulated, generate, subgroup, estimator=estimator))
    for name, generate, subgroup, options in (
        ("72 clusters in 12 blocks, subgroup", blocked, "low", {}),
        ("16 clusters in 2 blocks, subgroup", partial(blocked, 2, clusters=8), "low", {}),
        (
            "16 clusters in 2 blocks, subgroup, `hc2`",
            partial(blocked, 2, clusters=8),
            "low",
            {"variance": "hc2"},
        ),
        ("15 pairs of clusters", partial(blocked, 15, clusters=2), None, {}),
        ("15 pairs of clusters, subgroup", partial(blocked, 15, clusters=2), "low", {}),
        ("PPS sample of 60 clusters, subgroup", cfx.datasets.pps_trial, "female", {}),
    ):
        yield _row(run, name, partial(_simulated, generate, subgroup, **options))
    yield _row(run, "60 clusters in 10 blocks, risk ratio", _risk_ratio)
    for variance in ("design", "hc2"):
        yield _row(run, f"30 clusters of skewed sizes, `{variance}`", partial(_unequal, variance))


def _vaccine(
    clusters: int,
    rng: np.random.Generator,
    *,
    scale: str = "difference",
    sparse: int = 0,
    band: bool = False,
    **options: Any,
) -> Any:
    study, alphas = cfx.datasets.vaccine_study(clusters, seed=rng), [0.3, 0.45, 0.6]
    study.data["sparse"] = (study.data["village"] <= sparse) & (study.data["sex"] == "female")
    fit = study.fit(by="sparse" if sparse else None, **options)
    alphas = np.linspace(0.3, 0.6, 13).round(3).tolist() if band else alphas
    table, means = fit.effects(alphas, scale=scale, simultaneous=band), true_means(alphas)
    table = table[table["subgroup"].eq(True)] if sparse else table
    truth = []
    for row in table.itertuples():
        effect, place = EFFECTS[row.effect], alphas.index(row.alpha)
        first, second = (
            means[effect.first, place],
            means[effect.second, 0 if effect.across else place],
        )
        truth.append(first - second if scale == "difference" else first / second)
    table = table.assign(truth=truth)
    if band:  # a band is judged at the point where it comes nearest to missing
        strain = ((table["estimate"] - table["truth"]).abs() / table["std_error"]).fillna(0)
        table = table.loc[strain.groupby(table["effect"]).idxmax()].assign(alpha=np.nan)
    return fit, table


def observational(run: Runner) -> Table:
    for clusters in (300, 100, 30):
        for estimator in ("ipw", "hajek", "reg", "dr", "dr_wls", "dr_picov"):
            yield _row(
                run,
                f"{clusters} clusters, `{estimator}`",
                partial(_vaccine, clusters, estimator=estimator),
            )
    for name, options in (
        ("ratios", {"scale": "ratio"}),
        ("simultaneous bands over 13 alphas", {"band": True}),
        ("subgroup in 150 clusters", {"sparse": 150}),
        ("subgroup in 40 clusters", {"sparse": 40}),
    ):
        yield _row(run, f"300 clusters, `dr`, {name}", partial(_vaccine, 300, **options))
