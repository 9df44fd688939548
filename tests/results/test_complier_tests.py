"""A complier effect has one p-value, and none that an unbounded interval contradicts."""

import numpy as np
import pytest
from scipy import stats
from support import refused, warnings_of

import clusterfx as cfx
from validation.sameness import studies

SAMPLED, FRAME = studies.sampled([24])
TRIALS = {
    "blocked": (studies.blocked([150, 150]), "b + x", {}),
    "two_stage": (studies.two_stage(), "g + x", {"allocation": "arm"}),
    "cre_pps": (SAMPLED, "g", {}),
}


def fit(design, uptake="took", outcome="y", **options):
    data, right, own = TRIALS[design]
    data = data.assign(idle=np.random.default_rng(4).integers(2, size=len(data)))
    return cfx.fit(f"{outcome} ~ t | {right}", data, design, uptake=uptake, **own, **options)


def first_complier(fit):
    return fit.params.filter(like="complier").index[0]


@pytest.mark.parametrize("uptake", ["took", "idle"])
@pytest.mark.parametrize("design", TRIALS)
def test_every_table_gives_the_same_p_value_and_interval(design, uptake):
    found = fit(design, uptake)
    name = first_complier(found)
    p_value = found.pvalues[name]
    row = found.t_test(f"{name} = 0").iloc[0]
    joint = found.wald_test(f"-2 * {name} = 0").iloc[0]
    np.testing.assert_allclose([row["p_value"], joint["p_value"]], p_value)
    np.testing.assert_allclose(row[["conf_low", "conf_high"]].tolist(), found.confint().loc[name])
    assert 2 * stats.t.sf(abs(found.tvalues[name]), row["df"]) == pytest.approx(p_value)
    assert joint["statistic"] == pytest.approx(found.tvalues[name] ** 2)


@pytest.mark.parametrize("design", TRIALS)
def test_a_test_of_any_value_is_that_of_the_offer_on_y_less_that_much_uptake(design):
    found = fit(design)
    name = first_complier(found)
    expected = fit(design, None, "I(y - 0.7 * took)").tvalues[name.removeprefix("complier_")]
    row = found.t_test(f"-3 * {name} = -2.1").iloc[0]
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(abs(expected), row["df"]))
    limits = -3 * found.confint().loc[name].to_numpy()[::-1]
    np.testing.assert_allclose(row[["conf_low", "conf_high"]].tolist(), limits)


@pytest.mark.parametrize("design", TRIALS)
def test_nothing_is_significant_where_the_interval_is_unbounded(design):
    found = fit(design, "idle", "I(y + 5 * t)", by="area")
    name = first_complier(found)
    offer = name.removeprefix("complier_")
    assert found.pvalues[offer] < 1e-6
    assert np.isinf(found.confint().loc[name]).all()
    assert abs(found.tvalues[name]) == pytest.approx(abs(found.first_stage.tvalues[offer]))
    mixed = found.t_test(f"1000 * {offer} + 0.001 * {name} = 0").iloc[0]
    assert mixed["p_value"] > 0.05 and np.isinf(mixed["conf_low"])
    assert found.wald_test([offer, name])["p_value"].item() > 0.05
    lines = cfx.compare({"fit": found}).summary(stars=True, notes=False).as_text().splitlines()
    assert "*" not in next(line for line in lines if line.startswith(name))
    redrawn = cfx.randomization_test(fit(design, "idle", "I(y + 5 * t)"), reps=99, seed=1)
    row = redrawn[redrawn["effect"].str.startswith("complier")].iloc[0]
    assert np.isinf(row["conf_low"]) and row["p_value"] > 0.05


def test_the_p_value_is_the_same_at_a_level_where_the_interval_is_unbounded():
    offer = np.repeat([0, 1], 100)
    took = np.r_[np.arange(100) < 40, np.arange(100) < 56] * 1
    data = {"t": offer, "took": took, "y": np.random.default_rng(0).normal(offer)}
    found = cfx.fit("y ~ t", data, "blocked", uptake="took")
    first_stage = found.first_stage.pvalues["ate"]
    assert 0.01 < first_stage < 0.05
    strict = found.effects(level=0.99).iloc[-1]
    assert np.isinf(strict["conf_low"])
    assert strict["p_value"] == found.pvalues["complier_ate"] < first_stage


def test_a_p_value_that_underflows_leaves_a_statistic_of_the_right_sign_and_size():
    rng = np.random.default_rng(0)
    offer = np.arange(20_000) % 2
    took = offer * rng.binomial(1, 0.8, len(offer))
    data = {"t": offer, "took": took, "y": rng.normal(took)}
    found = cfx.fit("y ~ t", data, "blocked", uptake="took")
    assert found.pvalues["complier_ate"] == 0
    assert found.tvalues["complier_ate"] == pytest.approx(found.tvalues["ate"], rel=0.05)
    joint = found.wald_test("complier_ate = 0")["statistic"].item()
    assert joint == pytest.approx(found.tvalues["complier_ate"] ** 2)


@pytest.mark.parametrize("design", TRIALS)
def test_uptake_that_is_blank_without_the_offer_is_blamed_and_the_advice_works(design):
    data, right, options = TRIALS[design]

    def analyse(data):
        return cfx.fit(f"y ~ t | {right}", data, design, uptake="took", **options)

    not_offered = data["t"] == 0
    blank = data.assign(took=data["took"].mask(not_offered))
    with refused("uptake='took' is missing for everyone without the offer.*with 0"):
        analyse(blank)
    with refused("uptake='took' is missing for everyone who had the offer"):
        analyse(data.assign(took=data["took"].mask(~not_offered)))
    mostly = data.assign(took=data["took"].mask(not_offered & (data["kind"] == "a")))
    assert "fill their blanks with 0" in " ".join(warnings_of(lambda: analyse(mostly)))
    blank.loc[not_offered, "took"] = 0
    assert np.isfinite(analyse(blank).params.filter(like="complier").iloc[0])
