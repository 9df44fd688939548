"""Westfall and Young's p-values, and the tests of rates and risks, against enumerations."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import followed_study, reference, refused

import clusterfx as cfx
from clusterfx.inference.multiplicity import step_down
from clusterfx.numerics.survival import KaplanMeier


def every_assignment(treat, block):
    """The observed one first."""
    ways = [set(itertools.permutations(treat[block == b])) for b in np.unique(block)]
    return [treat, *(np.concatenate(parts) for parts in itertools.product(*map(sorted, ways)))]


def stepped_down(statistics):
    """From (1 + assignments, tests), written out."""
    observed, draws = np.abs(statistics[0]), np.abs(statistics[1:])
    order = np.argsort(-observed)
    found, so_far = np.empty(len(order)), 0.0
    for place, test in enumerate(order):
        share = np.mean(draws[:, order[place:]].max(axis=1) >= observed[test] * (1 - 1e-9))
        found[test] = so_far = max(so_far, share)
    return found


def test_every_assignment_of_four_outcomes_agrees_with_multtest():
    data, expected = reference("data/several_outcomes"), reference("expected/westfall_young")
    welch, pooled = (expected[expected["test"] == name] for name in ("welch", "pooled"))
    table = cfx.randomization_test(cfx.fit("y1 + y2 + y3 + y4 ~ treated", data, "blocked"))
    np.testing.assert_allclose(table["statistic"], welch["t"], 1e-9)
    np.testing.assert_allclose(792 * table["p_value"], welch["count_raw"], 1e-12)
    np.testing.assert_allclose(792 * table["p_adjusted"], welch["count_adjusted"], 1e-12)
    assert "family is 4 tests: of ate, on y1, y2, y3 and y4" in " ".join(repr(table).split())

    y = data.drop(columns="treated").to_numpy()
    treated = [np.isin(range(12), own) for own in itertools.combinations(range(12), 5)]
    draws = np.abs([stats.ttest_ind(y[own], y[~own]).statistic for own in treated]).T
    adjusted = step_down(draws, pooled["t"].abs().to_numpy() * (1 - 1e-9))
    np.testing.assert_allclose(792 * adjusted, pooled["count_adjusted"], 1e-12)


@pytest.mark.parametrize("options", [{}, {"variance": "hc2"}, {"cluster": "unit"}])
def test_with_gaps_that_differ_a_draw_moves_everyone(options):
    rng = np.random.default_rng(2)
    treat, block = np.tile([0, 1], 5), np.zeros(10, int)
    y = rng.normal(size=(3, 10)) + rng.normal(size=10) + 1.2 * treat
    y[0, 0] = y[1, 3] = y[1, 4] = np.nan
    data = pd.DataFrame({"t": treat, "unit": range(10), "a": y[0], "b": y[1], "c": y[2]})
    table = cfx.randomization_test(cfx.fit("a + b + c ~ t", data, "blocked", **options))
    statistics = np.array(
        [
            stats.ttest_ind(
                y[:, t == 1], y[:, t == 0], axis=1, equal_var=False, nan_policy="omit"
            ).statistic
            for t in every_assignment(treat, block)
        ]
    )
    assert table["assignments"].tolist() == [252] * 3
    np.testing.assert_allclose(table["p_adjusted"], stepped_down(statistics))


def test_a_draw_may_empty_a_blocks_arm_or_give_it_one():
    rng = np.random.default_rng(0)
    treat, block = np.array([0, 1, 1] + [0, 1] * 5), np.array([0, 0, 0, *np.repeat(range(1, 6), 2)])
    data = pd.DataFrame(
        {"t": treat, "block": block, "a": rng.normal(treat), "b": rng.normal(treat)}
    )
    data.loc[0, "a"] = data.loc[1, "b"] = np.nan

    def fit(t):
        return cfx.fit("a + b ~ t | block", data.assign(t=t), "blocked")

    statistics = np.array(
        [[own.tvalues["ate"] for own in fit(t).values()] for t in every_assignment(treat, block)]
    )
    table = cfx.randomization_test(fit(treat))
    np.testing.assert_allclose(table["statistic"], statistics[0])
    np.testing.assert_allclose(table["p_adjusted"], stepped_down(statistics))


def test_one_outcomes_subgroups_are_a_family_if_that_is_asked():
    rng = np.random.default_rng(1)
    treat, block = np.tile([0, 0, 1, 1], 2), np.repeat([0, 1], 4)
    data = pd.DataFrame({"t": treat, "kind": block, "y": rng.normal(2 * treat)})

    def fit(t):
        return cfx.fit("y ~ t | kind", data.assign(t=t), "blocked", by="kind")

    statistics = np.array([fit(t).tvalues for t in every_assignment(treat, block)])
    table = cfx.randomization_test(fit(treat), p_adjust="westfall_young")
    np.testing.assert_allclose(table["p_adjusted"], stepped_down(statistics))
    assert "p_adjusted" not in cfx.randomization_test(fit(treat))


@pytest.mark.parametrize("design", ["blocked", "two_stage", "cre_pps"])
@pytest.mark.parametrize("statistic", ["t", "residual"])
def test_twins_cost_nothing_and_row_order_changes_nothing(design, statistic):
    data, terms, options = followed_study(design, clusters=24)
    data["twin"] = 7 - 3 * data["y3"]

    def test(outcomes, rows):
        fit = cfx.fit(f"{outcomes} ~ {terms}", rows, **options)
        return cfx.randomization_test(fit, statistic=statistic, reps=99, seed=1)

    twins = test("y3 + twin", data)
    np.testing.assert_allclose(twins["p_adjusted"], twins["p_value"])
    data.loc[data["g"] < 3, "y2"] = np.nan
    table, shuffled = (
        test("y2 + y1", rows) for rows in (data, data.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(table["p_adjusted"], shuffled["p_adjusted"])
    assert (table["p_adjusted"] >= table["p_value"]).all()


def test_one_sided_tests_step_down_on_that_side():
    data, terms, options = followed_study("blocked")
    fit = cfx.fit(f"y1 + I(-y1) ~ {terms}", data, **options)
    table = cfx.randomization_test(fit, alternative="greater", reps=99, seed=1)
    assert table["p_adjusted"].tolist() == [0.01, 1]
    with refused("one unit for all"):
        cfx.randomization_test(fit, statistic="difference")


@pytest.mark.parametrize("outcome", ["rate(event, time)", "risk(time, event, at=3)"])
def test_follow_up_is_tested_on_values_that_ignore_the_arms(outcome):
    time = np.array([1, 6, 2, 7, 0.5, 4, 2.5, 8, 5, 1.5])
    data = pd.DataFrame({"t": [0, 1] * 5, "time": time, "event": [1, 0, 1, 1, 1, 0, 0, 0, 1, 1]})
    pooled = data["event"] - data["event"].sum() / time.sum() * time
    if "risk" in outcome:
        pooled = KaplanMeier(time, data["event"].to_numpy() == 1, np.zeros(10, int), 1, 3).risk()
    fit = cfx.fit(f"{outcome} ~ t", data, "blocked")
    table = cfx.randomization_test(fit)
    expected = cfx.randomization_test(cfx.fit("y ~ t", data.assign(y=pooled), "blocked"))
    np.testing.assert_allclose(table[["statistic", "p_value"]], expected[["statistic", "p_value"]])
    assert table["estimate"][0] == fit.params["ate"]
    assert table["conf_low"].isna().all()
    assert "there is no interval" in " ".join(repr(table).split())


@pytest.mark.parametrize("outcome", ["rate(event, time)", "risk(time, event, at=6)"])
@pytest.mark.parametrize("unlike", ["subgroups", "weights", "arms", "coverages"])
def test_follow_up_that_differs_by_arm_is_no_effect_where_people_differ(outcome, unlike):
    """The treated leave sooner. The frail are a subgroup, weigh more, or fill another arm."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(24_000) // 100, "frail": rng.random(24_000) < 0.5})
    terms, options = "treat", {"design": "blocked"}
    if unlike == "coverages":
        data = cfx.assign(data, cluster="g", alpha=[0.4, 0.6], seed=1)
        data["frail"] = data["allocation"] == 0.6
        terms, options = "treat | g", {"design": "two_stage", "allocation": "allocation"}
    else:
        data["treat"] = rng.integers(2, size=len(data))
        data["w"] = 1 + 4 * data["frail"]
        options |= {"subgroups": {"by": "frail"}, "weights": {"weights": "w"}}.get(unlike, {})
    if unlike == "arms":
        data["treat"] = data["treat"].mask(data["frail"], 2)
        options["control"] = 0
    falls_ill = rng.exponential(np.where(data["frail"], 4, 20))
    leaves = np.minimum(rng.exponential(np.where(data["treat"] == 1, 4, 50)), 8)
    if "rate" in outcome:  # so that the frail don't have less of one arm's person-time
        data["time"], data["event"] = leaves, rng.poisson(leaves / np.where(data["frail"], 4, 20))
    else:
        data["time"], data["event"] = np.minimum(falls_ill, leaves), 1 * (falls_ill < leaves)
    table = cfx.randomization_test(cfx.fit(f"{outcome} ~ {terms}", data, **options), reps=2, seed=1)
    null = table[table["effect"].isin(["ate", "ate_poststratified", "direct"])]
    null = null[null["arm"] == 1] if unlike == "arms" else null
    assert len(null) and (null["statistic"].abs() < 3).all()
