import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import NUMBERS, clustered, noted, reference, refused, warned

import clusterfx as cfx


@pytest.mark.parametrize("average", ["clusters", "individuals"])
def test_india_agrees_with_the_package_experiment(average):
    options = {"allocation": "A", "uptake": "D", "average": average}
    fit = cfx.fit("Y ~ Z | id", reference("data/india_insurance"), "two_stage", **options)
    expected = reference("expected/experiment_cade_india").query("average == @average")
    names = ["direct(0)", "direct(1)", "indirect(1, 0)", "indirect_treated(1, 0)"]
    for own, prefix, columns in (
        (fit, "complier_", NUMBERS),
        (fit, "", ["itt_y", "itt_y_std_error"]),
        (fit.first_stage, "", ["itt_d", "itt_d_std_error"]),
    ):
        found = pd.concat([own.params, own.bse], axis=1).loc[[prefix + name for name in names]]
        np.testing.assert_allclose(found, expected[columns], 1e-8)


@pytest.mark.parametrize("row", range(10))
def test_india_agrees_with_estimatr(row):
    case = reference("expected/estimatr_iv").iloc[row]
    variance = {"stata": "hc1", "HC1": "hc1", "neyman": "design"}.get(case.se_type, "hc2")
    formula, options = "Y ~ Z | id", {"uptake": "D", "variance": variance}
    if case.data == "india_arm":
        formula = "Y ~ A" + " | DistrictId" * case.case.startswith("clustered_")
        options |= {"cluster": "id"} | {"average": "clusters"} if "means" in case.case else {}
        options["cluster"] = "id"
    if "fixed" in case.case:
        options["pooling"] = "fixed_effects"
    fit = cfx.fit(formula, reference("data/india_insurance"), "blocked", **options)
    np.testing.assert_allclose(fit.effects()[NUMBERS].iloc[1], case[NUMBERS].astype(float), 1e-8)


def study(design, strength=0.5):
    data, rng = clustered(clusters=80, sizes=(8, 14)), np.random.default_rng(1)
    alpha = [0.3, 0.7] if design == "two_stage" else None
    data = cfx.assign(data, cluster="g", alpha=alpha, seed=1).assign(b=data["g"] // 10)
    chance = 0.1 + strength * data["treat"] + 0.4 * data.get("allocation", 0)
    data["d"] = 1 * (rng.random(len(data)) < chance)
    return data.assign(y=data["y"] + 2 * data["d"])


CASES = [
    ("blocked", "b + x", {"cluster": "g"}),
    ("blocked", "b + x", {"cluster": "g", "variance": "small_sample", "adjust": "interacted"}),
    ("blocked", "1", {"variance": "hc2"}),
    ("cre_pps", "g + x", {}),
    ("two_stage", "g + x", {"allocation": "allocation", "estimator": "hajek"}),
]


@pytest.mark.parametrize(("design", "terms", "options"), CASES)
def test_fiellers_ends_are_where_the_effect_on_y_less_theta_d_turns_significant(
    design, terms, options
):
    data = study(design)
    data["y"] = data["y"].mask(data.index % 13 == 0)

    def fit(outcome, **more):
        formula = f"y ~ treat | {terms}"
        return cfx.fit(formula, data.assign(y=outcome), design, by="kind", **options, **more)

    both, offer = fit(data["y"], uptake="d"), fit(data["y"])
    pd.testing.assert_frame_equal(both.effects()[: len(offer.effects())], offer.effects())
    assert pickle.loads(pickle.dumps(both)).first_stage.params.equals(both.first_stage.params)
    limits = both.confint().filter(like="complier", axis=0)
    assert np.isfinite(limits).all(axis=1).sum() >= 3
    for name, ends in limits[np.isfinite(limits).all(axis=1)].iterrows():
        own, theta = name.removeprefix("complier_"), both.params[name]
        first = both.first_stage.params[own]
        assert theta == pytest.approx(offer.params[own] / first)
        assert both.bse[name] == pytest.approx(
            fit(data["y"] - theta * data["d"]).bse[own] / abs(first)
        )
        assert both.pvalues[name] == pytest.approx(offer.pvalues[own])
        critical = (offer.confint()["conf_high"] - offer.params)[own] / offer.bse[own]
        assert abs(fit(data["y"] - ends.iloc[0] * data["d"]).tvalues[own]) == pytest.approx(
            critical
        )


def test_subgroups_complier_effects_covary_as_their_clusters_say():
    data = study("blocked")
    fit = cfx.fit("y ~ treat", data, "blocked", cluster="g", by="kind", uptake="d")
    names = ["complier_ate[a]", "complier_ate[b]"]
    theta = fit.params[names].to_numpy()[1 * (data["kind"] == "b")]
    first = fit.first_stage.params[["ate[a]", "ate[b]"]].to_numpy()[1 * (data["kind"] == "b")]
    linear = data.assign(y=(data["y"] - theta * data["d"]) / first)
    expected = cfx.fit("y ~ treat", linear, "blocked", cluster="g", by="kind")
    ours, theirs = fit.cov_params().loc[names, names], expected.cov_params().iloc[2:, 2:]
    np.testing.assert_allclose(ours, theirs)
    gaps = fit.t_test(" - ".join(names)), expected.t_test("ate[a] - ate[b]")
    assert gaps[0]["std_error"].item() == pytest.approx(gaps[1]["std_error"].item())
    assert fit.test_subgroups()["effect"].tolist() == ["ate", "complier_ate"]
    assert fit.wald_test()["df_num"].item() == 1


def test_a_weak_first_stage_warns_and_gives_an_unbounded_interval():
    def fit():
        return cfx.fit("y ~ treat", study("blocked", 0.0), "blocked", cluster="g", uptake="d")

    assert warned(fit, "unbounded")
    assert fit().confint().loc["complier_ate"].tolist() == [-np.inf, np.inf]
    assert fit().plot().axes and "inf" in str(fit().summary())


def test_full_compliance_gives_the_offers_effect_and_no_spillover_of_uptake_gives_none():
    data = study("two_stage").assign(d=lambda d: d["treat"])
    fit = cfx.fit("y ~ treat | g", data, "two_stage", uptake="d", allocation="allocation")
    np.testing.assert_allclose(*(fit.confint().loc[f"{k}direct(0.3)"] for k in ("complier_", "")))
    assert np.isnan(fit.params["complier_indirect(0.7, 0.3)"]) and noted(fit, "no compliers")
    assert "complier_indirect(0.3, 0.7)" not in fit.params
    assert fit.effects(reference=0.7).query("effect == 'complier_indirect'")["alpha"].item() == 0.3


def test_what_cannot_apply_is_refused_or_left_out_with_the_reason():
    data = study("blocked")
    fit = cfx.fit("y ~ treat", data, "blocked", uptake="d")
    assert "Compliers take the treatment if offered" in " ".join(str(fit.summary()).split())
    assert warned(lambda: fit.effects(scale="ratio"), "left out on this scale")
    assert fit.effects(scale="ratio")["effect"].tolist() == ["ate"]
    with refused("uptake can't apply with more than two arms"):
        cfx.fit("y ~ I(g % 3)", data, "blocked", uptake="d", control=0)
    with refused("follows the offer"):
        cfx.fit("y ~ treat + d", data, "blocked", uptake="d")
    with refused("uptake 'kind' must be 0/1"):
        cfx.fit("y ~ treat", data, "blocked", uptake="kind")


def test_a_gap_in_uptake_leaves_that_person_out_of_both_stages():
    data = study("blocked")
    gappy = data.assign(d=data["d"].where(data.index % 7 > 0))
    fits = [cfx.fit("y ~ treat", d, "blocked", uptake="d") for d in (gappy, gappy.dropna())]
    pd.testing.assert_frame_equal(fits[0].effects(), fits[1].effects())
    assert noted(fits[0], "'d' in")


def test_a_first_stage_is_called_weak_when_its_f_is_under_10():
    rng = np.random.default_rng(0)
    person = np.arange(1000)
    seen = []
    for takers in range(140, 154):
        d = np.r_[person < 100, person < takers] * 1.0
        data = {"t": np.repeat([0, 1], 1000), "d": d, "y": d + rng.normal(size=2000)}
        f = stats.ttest_ind(d[:1000], d[1000:], equal_var=False).statistic ** 2
        assert noted(cfx.fit("y ~ t", data, "blocked", uptake="d"), "first stage") == (f < 10)
        seen.append(f)
    assert min(seen) < 9 and max(seen) > 11
