"""Warnings of unequal units in small blocks, and of arms with too many slopes of their own."""

import numpy as np
import pandas as pd
import pytest
from support import warned, warnings_of

import clusterfx as cfx
from clusterfx.blocks import ratio_bias
from clusterfx.blocks.estimate import fit_blocks
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances import DESIGN_BASED


def pairs(count, slope, seed=0):
    """The effect is `slope` times the cluster's size, in pairs whose levels differ much."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(5, 60, 2 * count)
    g = np.repeat(np.arange(2 * count), sizes)
    data = pd.DataFrame({"g": g, "b": g // 2, "effect": slope * sizes[g]})
    data["t"] = (g + rng.integers(2, size=count)[g // 2]) % 2
    untreated = 5 * rng.normal(size=count)[g // 2] + rng.normal(size=len(g))
    return data.assign(
        y=untreated + data["t"] * data["effect"], mean=untreated + data["effect"] / 2
    )


def fit(data, formula="y ~ t | b", **options):
    return cfx.fit(formula, data, "blocked", cluster="g", variance="small_sample", **options)


def test_pairs_whose_outcomes_go_with_size_warn_and_the_advice_removes_the_bias():
    data = pairs(3000, 1 / 3)
    assert warned(lambda: fit(data), "The effect varies with the clusters' sizes")
    truth = data["effect"].mean()
    assert abs(fit(data).t_test(f"ate = {truth}")["p_value"].item()) < 1e-4
    assert fit(data, "y ~ t").t_test(f"ate = {truth}")["p_value"].item() > 0.05
    assert not warnings_of(lambda: fit(data, "y ~ t"))
    assert not warnings_of(lambda: fit(data, average="clusters"))
    assert not warnings_of(lambda: fit(pairs(3000, 0)))


def test_each_of_means_and_effects_is_warned_of_only_for_its_own_bias():
    data = pairs(100, 1 / 30)
    baseline = data.assign(y=data["y"] + data["effect"] * (1 - data["t"]))
    assert not warnings_of(lambda: fit(baseline))
    assert warned(fit(baseline).means, "The outcome varies with")
    opposite = data.assign(y=data["y"] - data["effect"] / 2)
    assert warned(lambda: fit(opposite), "The effect varies with")
    assert not warnings_of(fit(opposite).means)


def test_the_estimated_biases_are_the_real_ones():
    data = pairs(3000, 1 / 3)
    found = fit(data)
    trial = found._tables.analysis.trial
    plan = Plan(trial.rows, trial.method)
    (blocks,) = fit_blocks(plan, DESIGN_BASED, [trial.outcome])
    bias = found.means()["estimate"].mean() - data["mean"].mean()
    assert ratio_bias.bias_of_means(plan, blocks).value == pytest.approx(bias, rel=0.15)
    bias = found.params["ate"] - data["effect"].mean()
    assert ratio_bias.bias_of_effect(plan, blocks, 1).value == pytest.approx(bias, rel=0.15)


@pytest.mark.parametrize(("treated", "warns"), [(29, True), (30, False)])
def test_an_arm_needs_three_people_for_each_slope_of_its_own(treated, warns):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 11))).add_prefix("x")
    formula = f"x0 ~ t | b + {' + '.join(data.columns[1:])}"
    data = data.assign(t=1 * (data.index < treated), b=0)
    text = "too few people for slopes of its own"
    assert warned(lambda: cfx.fit(formula, data, "blocked", adjust="interacted"), text) == warns
    assert not warned(lambda: cfx.fit(formula, data, "blocked"), text)


def test_the_subgroups_average_has_an_interval_where_the_whole_sample_has_none():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(400) // 20, "kind": np.arange(400) % 2, "b": 0})
    data = data.assign(t=data["g"] % 2, y=rng.normal(size=400), site=rng.integers(20, size=400))
    options = {"cluster": "g", "by": "kind", "variance": "hc2"}
    df = cfx.fit("y ~ t | b + C(site)", data, "blocked", **options).effects()["df"]
    assert np.isnan(df[0]) and df[1] == df[2:].min()
