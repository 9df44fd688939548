"""Whatever is estimated from the sample of clusters adds variance, and no stratum is lost."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import NUMBERS, noted, warnings_of

import clusterfx as cfx


def villages(count, people=8, strata=1, seed=0):
    """Half of each stratum's are treated. `u` is a village's own number, and `x` leans on it."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), people)
    u = rng.normal(size=count)[g]
    data = pd.DataFrame({"g": g, "s": g // 2 % strata, "t": g % 2, "u": u})
    data["x"] = u + rng.normal(size=len(g))
    data["member"] = rng.random(len(g)) < 0.5
    data["y"] = 10 + data["x"] * (1 + 2 * data["t"]) + u + rng.normal(size=len(g))
    return data


def fit(data, formula="y ~ t | g", **options):
    if (strata := data["s"].nunique()) > 1:
        options |= {"strata": "s", "population": {s: 1e4 * (s + 1) for s in range(strata)}}
    return cfx.fit(formula, data, "cre_pps", **options)


def jackknife_variance(data, estimate):
    """Of leaving out each village in turn."""
    values = np.array([estimate(data[data["g"] != g]) for g in data["g"].unique()])
    return (len(values) - 1) * values.var(axis=0)


def test_means_and_ratios_with_a_covariate_have_the_jackknifes_errors():
    """The slope differs by arm, so the residuals go with the covariate's mean."""
    data = villages(150)

    def estimates(data, column="estimate"):
        found = fit(data, "y ~ t | g + x", by="member")
        ratios = found.effects(scale="ratio")[column]
        return np.r_[found.means()[column], np.log(ratios) if column == "estimate" else ratios]

    expected = np.sqrt(jackknife_variance(data, estimates))
    np.testing.assert_allclose(estimates(data, "std_error"), expected, 0.06)


@pytest.mark.parametrize("whose", ["villages", "people"])
def test_the_poststratified_effect_has_the_jackknifes_error(whose):
    data = villages(120)
    data["rich"] = data["u" if whose == "villages" else "x"] > 0
    data["y"] = 3 * data["t"] * data["rich"] + np.random.default_rng(1).normal(size=len(data))

    def effect(data):
        return fit(data, by="rich").params["ate_poststratified"]

    found = fit(data, by="rich").bse["ate_poststratified"]
    assert found == pytest.approx(np.sqrt(jackknife_variance(data, effect)), rel=0.06)


def with_rare_members(count=40, strata=10):
    data = villages(count, strata=strata)
    chance = np.where(data["s"] % 2, 0.4, 0.06)
    return data.assign(member=np.random.default_rng(2).random(len(data)) < chance)


def test_a_subgroup_that_a_stratum_lacks_in_one_arm_is_a_ratio_of_stratified_totals():
    data = with_rare_members()
    found = fit(data, by="member")
    assert noted(found, "members of True in one arm only")
    assert not warnings_of(lambda: fit(data, by="member"))
    for t, arm in data.groupby("t"):
        weight = (arm["s"] + 1) * arm["member"]
        mean = np.average(arm["y"], weights=weight)
        by_village = (weight / weight.sum()).groupby([arm["s"], arm["g"]])
        terms = (weight * (arm["y"] - mean) / weight.sum()).groupby([arm["s"], arm["g"]]).sum()
        terms /= np.sqrt(1 - by_village.sum())
        error = np.sqrt((2 * terms.groupby("s").var()).sum())
        row = found.means().query(f"subgroup == True and treatment == {t}")
        np.testing.assert_allclose(row[NUMBERS], [[mean, error]])
    weights = (data["s"] + 1).groupby(data["member"]).sum()
    expected = np.average(found.params[["ate[False]", "ate[True]"]], weights=weights)
    assert found.params["ate_poststratified"] == pytest.approx(expected)


def test_such_a_subgroup_is_adjusted_to_its_own_mean_of_the_covariate():
    data = with_rare_members()
    slope = smf.ols("y ~ C(s) * t + x", data).fit().params["x"]
    centre = np.average(data["x"], weights=(data["s"] + 1) * data["member"])
    plain = fit(data.assign(y=data["y"] - slope * (data["x"] - centre)), by="member")
    found = fit(data, "y ~ t | g + x", by="member")
    ours, theirs = (one.means().query("subgroup == True") for one in (found, plain))
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"])
    assert found.bse["ate[True]"] == pytest.approx(plain.bse["ate[True]"])


def test_such_a_subgroup_pays_for_a_cluster_level_covariate():
    data = with_rare_members()
    slope = smf.ols("y ~ C(s) * t + u", data).fit().params["u"]
    plain = fit(data.assign(y=data["y"] - slope * data["u"]), by="member")
    found = fit(data, "y ~ t | g + u", by="member")
    inflation = 20 * 19 / (19 * 18)  # 40 villages, less a mean for each of 10 strata and 2 arms
    ours, theirs = (one.effects().query("subgroup == True").iloc[0] for one in (found, plain))
    assert ours["std_error"] ** 2 == pytest.approx(inflation * theirs["std_error"] ** 2)
    assert ours["df"] == pytest.approx(theirs["df"] - 1)


def test_a_subgroup_in_few_clusters_takes_the_small_sample_variance():
    data = villages(16).assign(t=lambda d: 1 * (d["g"] < 4))
    found = fit(data, by="member")
    blocked = cfx.fit("y ~ t", data, "blocked", cluster="g", by="member", variance="small_sample")
    columns = [*NUMBERS, "df"]
    np.testing.assert_allclose(found.effects()[columns][2:], blocked.effects()[columns][2:])
    assert noted(found, "the small-sample one is used")
    assert not noted(fit(villages(200), by="member"), "the small-sample one is used")


def test_welchs_interval_gets_no_warning_unless_the_clusters_are_very_few_or_unequal():
    data = villages(40).assign(t=lambda d: 1 * (d["g"] < 10))
    assert not warnings_of(lambda: fit(data))
    assert "too few" in warnings_of(lambda: fit(villages(4)))[0]
    data["n"] = np.where(data["g"] % 10 == 0, 3000, 50)
    (warning,) = warnings_of(lambda: fit(data, size="n", sampling="srs", estimator="hajek"))
    assert "A few clusters carry much of the weight" in warning


@pytest.mark.parametrize("design", ["cre_pps", "two_stage"])
def test_columns_that_span_a_clusters_mean_cost_what_that_mean_does(design):
    data = villages(16)
    options = {}
    if design == "two_stage":
        data = cfx.assign(data, cluster="g", alpha=[0.3, 0.7], seed=1)
        data["t"], options = data["treat"], {"allocation": "allocation"}
    data["x"] = np.random.default_rng(3).normal(size=len(data))
    data["mean"] = data.groupby("g")["x"].transform("mean")
    data["mixed"] = data["mean"] + 5 * data["x"]
    first, *others = (
        cfx.fit(f"y ~ t | g + x + {second}", data, design, **options).effects()[[*NUMBERS, "df"]]
        for second in ("mean", "peers(x)", "mixed")
    )
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-12)


def test_the_average_of_such_a_subgroup_and_one_with_no_df_of_its_own_has_an_interval():
    """In each stratum one village of four is treated, and many covariates use up the rest."""
    data = villages(48).assign(s=lambda d: d["g"] // 4, t=lambda d: 1 * (d["g"] % 4 == 0))
    data["member"] = (data.index % 2 == 0) & (data["g"] != 0)
    data["site"] = np.random.default_rng(0).integers(30, size=len(data))
    found = fit(data, "y ~ t | g + C(site)", by="member")
    assert noted(found, "ratios of two totals") and noted(found, "the small-sample one is used")
    assert found.confint().notna().all(axis=None)
