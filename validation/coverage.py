"""The coverage of ratios and of simultaneous bands, which the atlas leaves out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import clusterfx as cfx
from clusterfx.datasets.observational import true_means
from clusterfx.results.effects import EFFECTS
from validation.common import Runner, Table

Scenario = Callable[[np.random.Generator], pd.DataFrame]


def _row(run: Runner, name: str, scenario: Scenario) -> dict[str, str]:
    found = run(scenario)
    return {
        "situation": name,
        "mean coverage": f"{found['coverage'].mean():.3f}",
        "lowest": f"{found['coverage'].min():.3f}",
    }


def _risk_ratio(rng: np.random.Generator) -> Any:
    school = np.repeat(np.arange(60), 30)
    risk = expit(rng.normal(-1, 0.4, 60)[school] - np.array([[0], [0.5]]))
    ill = rng.random(1800) < risk
    data = cfx.assign(
        {"school": school, "district": school // 6}, cluster="school", block="district", seed=rng
    )
    data["ill"] = np.where(data["treat"], ill[1], ill[0])
    fit = cfx.fit("ill ~ treat | district", data, "blocked", cluster="school")
    return fit.effects(scale="ratio").assign(truth=ill[1].mean() / ill[0].mean())


def _vaccine(rng: np.random.Generator, scale: str = "difference", band: bool = False) -> Any:
    study, alphas = cfx.datasets.vaccine_study(300, seed=rng), [0.3, 0.45, 0.6]
    fit = study.fit()
    alphas = np.linspace(0.3, 0.6, 13).round(3).tolist() if band else alphas
    table, means = fit.effects(alphas, scale=scale, simultaneous=band), true_means(alphas)
    table = table.query("alpha != reference or effect == 'total'")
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
    return table


def ratios_and_bands(run: Runner) -> Table:
    yield _row(run, "risk ratio, 60 clusters in 10 blocks", _risk_ratio)
    yield _row(run, "ratios, `dr`, 300 clusters", partial(_vaccine, scale="ratio"))
    yield _row(run, "bands over 13 alphas, `dr`, 300 clusters", partial(_vaccine, band=True))
