"""Trials whose shape once gave a biased estimate, or too narrow an interval."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, refused, warned

import clusterfx as cfx


def two_stage(sizes, alpha=(0.25, 0.75), seed=1):
    people = {"v": np.repeat(np.arange(len(sizes)), sizes)}
    data = cfx.assign(people, cluster="v", alpha=list(alpha), seed=seed)
    return data.assign(y=np.random.default_rng(seed).normal(size=len(data)))


def fit_two_stage(data, formula="y ~ treat | v", **options):
    return cfx.fit(formula, data, "two_stage", allocation="allocation", **options)


@pytest.mark.parametrize("estimator", ["ht", "hajek", "natural"])
def test_attrition_by_treatment_invents_no_effect_on_a_constant(estimator):
    data = two_stage([20] * 40)
    seen = np.random.default_rng(0).random(len(data)) < np.where(data["treat"], 0.95, 0.7)
    for average in ["clusters", "individuals"][: 1 if estimator == "natural" else 2]:
        gappy = data.assign(y=np.where(seen, 500.0, np.nan))
        fit = fit_two_stage(gappy, estimator=estimator, average=average)
        np.testing.assert_allclose(fit.means()["estimate"], 500)


def test_people_alone_count_only_in_the_overall_effect():
    sizes = np.tile([1, 4, 4], 40)
    data = two_stage(sizes)
    data["y"] += 10 * (sizes[data["v"]] == 1)
    tables = [fit_two_stage(d).effects() for d in (data, data[sizes[data["v"]] > 1])]
    direct = [table[table["effect"] != "overall"] for table in tables]
    pd.testing.assert_frame_equal(*direct)
    assert warned(lambda: fit_two_stage(data), "too small to have both treatments")


def test_inferred_arms_that_follow_cluster_size_are_not_passed_silently():
    sizes, rng = np.tile([2, 3, 4], 100), np.random.default_rng(0)
    v = np.repeat(range(300), sizes)
    treat = np.r_[True, np.diff(v) > 0] * rng.integers(2, size=300)[v]
    data = {"v": v, "treat": treat, "y": rng.normal(size=len(v))}
    with refused("allocation="):
        cfx.fit("y ~ treat | v", data, "two_stage")


@pytest.mark.parametrize("design", ["two_stage", "blocked", "cre_pps"])
def test_a_cluster_level_covariate_with_a_gap_still_costs_its_degree_of_freedom(design):
    data = two_stage([10] * 16).assign(z=lambda d: np.sin(d["v"]), u=lambda d: np.cos(2 * d["v"]))
    options = {"two_stage": {"allocation": "allocation"}, "blocked": {"cluster": "v"}}
    data = data if design == "two_stage" else data.assign(treat=data["v"] % 2)
    formula = "y ~ treat + z + u" if design == "blocked" else "y ~ treat | v + z + u"
    whole, gappy = (
        cfx.fit(formula, d, design, **options.get(design, {})).effects()["df"].iloc[-1]
        for d in (data, data.assign(**{k: data[k].where(data.index != 3) for k in "zu"}))
    )
    assert gappy < whole + 1


def test_cov_params_gives_one_contrast_one_variance():
    data = two_stage([20] * 30)
    fit = fit_two_stage(data.assign(y=data["y"] + data["treat"] * np.sin(data["v"])))
    ways = (
        ["direct(0.75)", "direct(0.25)"],
        ["indirect_treated(0.75, 0.25)", "indirect(0.75, 0.25)"],
    )
    one, other = (np.array([1, -1]) @ fit.cov_params().loc[k, k] @ [1, -1] for k in ways)
    assert one == pytest.approx(other)


def test_the_mean_of_a_pure_control_arm_has_one_error():
    means = (
        fit_two_stage(two_stage([10] * 30, (0, 0.5)))
        .means()
        .query("alpha == 0")
        .dropna(subset="estimate")
    )
    assert len(means) == 2
    assert means["std_error"].iloc[0] == pytest.approx(means["std_error"].iloc[1])


@pytest.mark.parametrize("seed", range(4))
def test_a_mean_with_no_events_has_no_ratio(seed):
    rng = np.random.default_rng(seed)
    data = two_stage(rng.integers(10, 30, 40))
    data["y"] = (rng.random(len(data)) < 0.1) * (1 - data["treat"])
    fit = fit_two_stage(data, estimator="hajek")
    assert (fit.means().query("treatment == 1")["estimate"] == 0).all()
    direct = fit.effects(scale="efficacy").query("effect == 'direct'")
    assert direct[["conf_low", "conf_high", "p_value"]].isna().all(axis=None)


def test_noise_from_the_outcomes_level_names_hajek_which_removes_it():
    data = two_stage(4 * np.random.default_rng(0).integers(2, 9, 60))
    far, options = data.assign(y=data["y"] + 500), {"average": "individuals"}
    assert warned(lambda: fit_two_stage(far, **options), 'estimator="hajek"')
    errors = [fit_two_stage(d, estimator="hajek", **options).bse for d in (data, far)]
    np.testing.assert_allclose(*errors)


def test_an_arm_of_three_clusters_warns():
    assert warned(lambda: fit_two_stage(two_stage([8] * 6)), "too few clusters")
    assert not warned(lambda: fit_two_stage(two_stage([8] * 20)), "too few clusters")


def test_a_level_in_one_arm_gives_one_estimate_whatever_its_name():
    k, rng = np.repeat([0, 1, 2], [4, 40, 40]), np.random.default_rng(0)
    data = {"z": np.arange(84) % 2 * (k > 0), "y": np.array([50, 0, 20])[k] + rng.normal(size=84)}

    def fit(names):
        sites = np.array(list(names))[k]
        return cfx.fit("y ~ z + site", data | {"site": sites}, "blocked", adjust="interacted")

    assert_same(fit("abc"), fit("cba"))
    assert abs(fit("abc").params["ate"]) < 1
    assert warned(lambda: fit("abc"), "no slope of its own")


@pytest.mark.parametrize("design", ["blocked", "cre_pps", "two_stage"])
def test_dummies_for_the_randomized_clusters_are_refused(design):
    data = two_stage([8] * 12).assign(school=lambda d: d["v"])
    data = data if design == "two_stage" else data.assign(treat=data["v"] % 2)
    with refused("school"):
        cfx.fit(f"y ~ treat | {'1' if design == 'blocked' else 'v'} + C(school)", data, design)


def test_losing_most_people_with_their_blocks_warns():
    block = np.r_[np.arange(200), np.repeat([300, 301], 10)]
    data = {"b": block, "z": np.arange(220) % 2, "y": np.sin(np.arange(220))}
    assert warned(lambda: cfx.fit("y ~ z | b", data, "blocked"), "200")


def test_a_blocked_summary_says_what_was_randomized():
    data = two_stage([8] * 12).assign(treat=lambda d: d["v"] % 2)
    for cluster, unit in ((None, "people"), ("v", "clusters")):
        lines = str(cfx.fit("y ~ treat", data, "blocked", cluster=cluster).summary()).splitlines()
        assert any("Randomized" in line and unit in line for line in lines)


def test_subgroups_with_a_few_clusters_each_are_tested_at_about_the_level():
    rng, c = np.random.default_rng(0), np.repeat(np.arange(60), 2)
    data = pd.DataFrame({"c": c, "t": c % 2, "g": c // 6})
    p_values = [
        cfx.fit("y ~ t", data.assign(y=rng.normal(size=60)[c]), "blocked", cluster="c", by="g")
        .test_subgroups()["p_value"]
        .item()
        for _ in range(150)
    ]
    assert np.mean(np.array(p_values) < 0.05) < 0.09  # 0.17 with the whole sample's df
