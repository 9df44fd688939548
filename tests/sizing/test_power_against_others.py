"""`power` against R's packages, statsmodels, numerical integration and real fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from statsmodels.stats.power import TTestIndPower, TTestPower
from support import reference

import clusterfx as cfx
from validation.planned_power.__main__ import judge
from validation.planned_power.plans import random_plans


def as_our_call(row):
    """A row of PowerUpR's, and our name for its units. Its sizes are those of a block."""
    call = {"treated": row.p, "r2_people": row.r21, "covariates": row.g, "difference": row.es}
    call |= {"level": 1 - row.alpha, "sides": row.sides}
    if row.design in ("cra2", "bcra3f2"):
        blocks = 1 if row.design == "cra2" else row.K
        call |= {"icc": row.rho, "size": row.n, "r2_clusters": row.r22}
        return call | {"blocks": blocks, "clusters": blocks * row.J}, "clusters"
    blocks = 1 if row.design == "ira" else row.J
    return call | {"blocks": blocks, "people": blocks * row.n}, "people"


def test_power_is_powerupr_s():
    rows = reference("expected/powerupr").query("call == 'power'")
    assert len(rows) == 13
    for row in rows.itertuples():
        found = cfx.power("blocked", **as_our_call(row)[0]).iloc[0]
        expected = [row.power, row.std_error, row.df]
        np.testing.assert_allclose(found[["power", "std_error", "df"]].tolist(), expected, 1e-8)


def test_a_size_is_powerupr_s_smallest_or_the_next_that_the_arms_can_split():
    rows = reference("expected/powerupr").query("call == 'mrss'")
    assert len(rows) == 7
    for row in rows.itertuples():
        call, units = as_our_call(row)
        found = cfx.power("blocked", **call | {units: None}, power=row.power)[units].item()
        assert found == call["blocks"] * (row.smallest_size + row.smallest_size % 2)


def test_a_smallest_difference_inverts_power_where_powerupr_s_only_comes_near():
    rows = reference("expected/powerupr").query("call == 'mdes' and design != 'bira2c1'")
    for row in rows.itertuples():
        call, _ = as_our_call(row)
        found = cfx.power("blocked", **call | {"difference": None}, power=row.power)
        difference = found["difference"].item()
        assert difference == pytest.approx(row.es, rel=0.005)
        again = cfx.power("blocked", **call | {"difference": difference})
        assert again["power"].item() == pytest.approx(row.power, abs=1e-10)


def of_clusterpower(row):
    call = {"clusters": 2 * np.ceil(row.nclusters), "size": row.nsubjects, "power": row.power}
    if row.outcome == "count":
        return call | {"rate": row.r1, "difference": row.r2 - row.r1, "rate_cv": row.CVB}
    call |= {"icc": row.ICC, "cv": row.CV}
    if row.outcome == "binary":
        return call | {"risk": row.p2, "difference": row.p1 - row.p2}
    return call | {"sd": np.sqrt(row.vart), "difference": row.d}


def test_clusterpower_s_t_tests_differ_only_by_the_far_tail_and_by_rounding():
    rows = reference("expected/clusterpower")
    rows = rows.query("method == 'weighted' or (pooled == 0 and tdist == 1)")
    assert len(rows) == 10
    for row in rows.itertuples():
        unknown = {"power": "power", "nclusters": "clusters", "nsubjects": "size"}
        unknown = unknown.get(row.solved, "difference")
        call = of_clusterpower(row)
        found = cfx.power("blocked", **call | {unknown: None}).iloc[0]
        if unknown == "power":
            shift = call["difference"] / found["std_error"]
            far_tail = stats.nct.cdf(stats.t.ppf(0.025, found["df"]), found["df"], shift)
            assert found["power"] - far_tail == pytest.approx(row.power, abs=1e-6)
        elif unknown == "difference":
            assert found["difference"] == pytest.approx(call["difference"], abs=1e-6)
        else:
            assert found[unknown] == np.ceil(call[unknown])


def test_a_rate_has_hayes_and_bennett_s_variance():
    """They use the normal distribution, and add a cluster to each arm in place of the t."""
    rows = reference("expected/clusterpower").query("outcome == 'count'")
    assert len(rows) == 5
    for row in rows.itertuples():
        found = cfx.power("blocked", **of_clusterpower(row) | {"power": None}).iloc[0]
        of_one_pair = found["std_error"] ** 2 * found["clusters"] / 2
        z = abs(row.r1 - row.r2) / np.sqrt(of_one_pair / (row.nclusters - 1))
        assert stats.norm.cdf(z - stats.norm.ppf(0.975)) == pytest.approx(row.power, abs=1e-6)
        assert found["power"] == pytest.approx(row.power, abs=0.013)


@pytest.mark.parametrize(("sides", "alternative"), [(1, "larger"), (2, "two-sided")])
def test_people_and_pairs_have_statsmodels_power(sides, alternative):
    def ours(**more):
        return cfx.power("blocked", difference=-3, sd=6, people=60, sides=sides, **more)["power"]

    apart = TTestIndPower().power(0.5, 20, 0.05, ratio=2, alternative=alternative)
    assert ours(treated=1 / 3).item() == pytest.approx(apart)
    paired = TTestPower().power(0.5 / np.sqrt(2 * 0.4), 30, 0.05, alternative=alternative)
    assert ours(blocks="pairs", r2_people=0.6).item() == pytest.approx(paired)


@pytest.mark.parametrize("people", [4, 12, 5_000, 10**8])
def test_power_is_an_integral_over_the_error_even_far_in_the_tails(people):
    shifts = np.array([0, 0.5, 3, 9, 40, 300, 1e7])
    found = cfx.power("blocked", difference=shifts * 2 / np.sqrt(people), people=people)
    critical = stats.t.ppf(0.975, people - 2)

    def rejects(rank):
        limit = critical * np.sqrt(stats.chi2.ppf(rank, people - 2) / (people - 2))
        return stats.norm.sf(limit - shifts) + stats.norm.cdf(-limit - shifts)

    expected, _ = integrate.quad_vec(rejects, 0, 1, epsabs=1e-7, epsrel=1e-7)
    np.testing.assert_allclose(found["power"], expected, atol=1e-6)


TWO_STAGE = {"alpha": [0.7, 0.25, 0.5], "reference": 0.5, "sizes": [4, 7, 20], "effect_sd": 0.6}


@pytest.mark.parametrize("design", ["blocked", "cre_pps", "two_stage"])
def test_a_planned_error_is_that_of_the_fit_s_own_weights(design):
    """An estimate is linear in the outcome, so its variance follows from each person's weight."""
    sizes = np.full(18, 4) if design == "blocked" else np.tile([4, 7, 20], 6)
    data = pd.DataFrame({"g": np.repeat(np.arange(18), sizes)})
    data["b"] = data["g"] // 9
    if design == "two_stage":
        data["allocation"] = np.repeat(TWO_STAGE["alpha"], 6)[data["g"]]
        treated = np.floor(data["allocation"] * sizes[data["g"]] + 0.5)
        data["t"] = 1 * (data.groupby("g").cumcount() < treated)
        call, options = TWO_STAGE, {"allocation": "allocation", "reference": 0.5}
    else:
        data["t"] = 1 * (data["g"] % 9 < 3)
        call = {"size": 4, "blocks": 2} if design == "blocked" else {"sizes": [4, 7, 20]}
        call, options = call | {"treated": 1 / 3}, {"cluster": "g"} if design == "blocked" else {}
    plan = cfx.power(design, difference=1, clusters=18, icc=0.2, sd=2, **call)

    alike = data.groupby(["g", "t"]).ngroup()
    cells = data.groupby(alike).agg(g=("g", "first"), t=("t", "first"), people=("t", "size"))
    formula = "y ~ t | b" if design == "blocked" else "y ~ t | g"
    fits = [
        cfx.fit(formula, data.assign(y=0.5 + (alike == k)), design, **options) for k in cells.index
    ]
    weights = pd.DataFrame([fit.params for fit in fits])
    variance = 4 * 0.8 * (weights**2).div(cells["people"], axis=0).sum()
    variance += 4 * 0.2 * (weights.groupby(cells["g"]).sum() ** 2).sum()
    variance += call.get("effect_sd", 0) ** 2 * (weights[cells["t"] == 1] ** 2).sum()

    # For `overall`, a plan takes the share treated as it is meant, and not as it is rounded.
    exact = (plan["effect"] != "overall").to_numpy()
    assert plan["effect"].tolist() == [name.split("(")[0] for name in variance.index]
    np.testing.assert_allclose(plan["std_error"][exact], np.sqrt(variance)[exact], 1e-9)
    np.testing.assert_allclose(plan["std_error"], np.sqrt(variance), 0.005)


@pytest.mark.parametrize(
    ("clusters", "blocks", "treated"), [(20, 10, 0.5), (24, 6, 0.25), (16, 2, 0.5)]
)
def test_planned_df_are_the_fit_s(clusters, blocks, treated):
    g = np.repeat(np.arange(clusters), 3)
    data = {"g": g, "b": g % blocks, "y": np.random.default_rng(0).normal(size=len(g))}
    data = cfx.assign(data, cluster="g", block="b", probability=treated, seed=1)
    fit = cfx.fit("y ~ treat | b", data, "blocked", cluster="g", variance="small_sample")
    call = {"clusters": clusters, "blocks": blocks, "treated": treated}
    plan = cfx.power("blocked", difference=1, size=3, icc=0.1, **call)
    assert plan["df"].item() == pytest.approx(fit.effects()["df"].item())


def test_the_validation_runs_every_kind_of_plan():
    gaps = [judge(plan, 6, [1, i])["gap"] for i, plan in enumerate(random_plans(12, 1))]
    assert abs(np.mean(gaps)) < 0.15
