"""Warnings of unequal units in small blocks, and of arms with too many slopes of their own."""

import numpy as np
import pandas as pd
import pytest
from support import warned, warnings_of

import clusterfx as cfx
from clusterfx.blocks.estimate import BlockModel
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.ratio_bias import RatioBias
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
    assert warned(lambda: fit(data), "biases the effects")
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
    assert warned(fit(baseline).means, "biases the means")
    positive = fit(baseline.assign(y=baseline["y"] + 5))
    assert warned(lambda: positive.effects(scale="ratio"), "can bias their ratios")
    opposite = data.assign(y=data["y"] - data["effect"] / 2)
    assert warned(lambda: fit(opposite), "biases the effects")
    assert not warnings_of(fit(opposite).means)


@pytest.mark.parametrize(("blocks", "of_outcome"), [(12, 0), (40, 1)])
def test_many_arms_and_subgroups_are_seldom_told_of_a_bias_that_effects_lack(blocks, of_outcome):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(4 * blocks), 4)
    alarms = 0
    for _ in range(100):
        arm = rng.permuted(np.tile(np.arange(4), (blocks, 1)), axis=1).ravel()
        weight = rng.uniform(1, 6, 4 * blocks)[g]
        data = pd.DataFrame({"g": g, "b": g // 4, "t": arm[g], "w": weight})
        data["kind"] = np.arange(len(g)) % 4
        data["y"] = rng.normal(of_outcome * weight)
        found = fit(data, weights="w", by="kind", control=0)
        alarms += "biases the effects" in " ".join(found.notes)
    assert alarms < 10


def ratio_bias(found):
    trial = found._tables.analysis.trial
    plan = Plan(trial.rows, trial.method)
    return RatioBias(plan, BlockModel(plan, DESIGN_BASED).fit(trial.outcome))


def weighted_people(arms, blocks, of_outcome, of_effect, seed=0):
    """Each block has these arms. Arm 1's effect and everyone's outcome go with the weights."""
    rng = np.random.default_rng(seed)
    t = rng.permuted(np.tile(arms, (blocks, 1)), axis=1).ravel()
    w = rng.lognormal(0, 0.5, len(t))
    data = pd.DataFrame({"b": np.arange(len(t)) // len(arms), "t": t, "w": w})
    data["y"] = w * (of_outcome + of_effect * (t == 1)) + rng.normal(0, 0.3, len(t))
    found = cfx.fit("y ~ t | b", data, "blocked", weights="w", control=0)
    return found, of_effect * np.average(w, weights=w)


@pytest.mark.parametrize("arms", [(0, 0, 1), (0, 1, 1, 1), (0, 0, 1, 2, 2)])
@pytest.mark.parametrize(("of_outcome", "of_effect"), [(1, 0), (0, 1), (-1, 3)])
def test_an_effects_bias_is_found_with_unequal_arms(arms, of_outcome, of_effect):
    found, truth = weighted_people(arms, 100_000, of_outcome, of_effect)
    for estimate in (RatioBias.of_effect, RatioBias.of_linear_effect):
        bias = estimate(ratio_bias(found), 1).value
        assert bias == pytest.approx(found.params.iloc[0] - truth, abs=0.02)
    assert "biases the effects" in " ".join(found.notes)


def test_the_linear_estimates_error_is_its_spread():
    fits = (weighted_people((0, 0, 1), 200, 1, 0, seed)[0] for seed in range(200))
    biases = [(own, own.of_linear_effect(1)) for own in map(ratio_bias, fits)]
    value, error = np.array([(bias.value, own.error(bias)) for own, bias in biases])[..., 0].T
    assert np.sqrt(np.mean(error**2)) == pytest.approx(value.std(), rel=0.2)


def with_size_as_covariate(arms, blocks, slope):
    """Skewed sizes, and an effect that has this slope in them."""
    rng = np.random.default_rng(0)
    sizes = 3 + np.minimum(rng.lognormal(2, 0.8, blocks * len(arms)), 60).astype(int)
    g = np.repeat(np.arange(len(sizes)), sizes)
    t = rng.permuted(np.tile(arms, (blocks, 1)), axis=1).ravel()[g]
    data = pd.DataFrame({"g": g, "b": g // len(arms), "t": t, "n": sizes[g]})
    data["y"] = rng.normal(slope * t * sizes[g])
    return fit(data, "y ~ t | b + n", adjust="interacted"), slope * sizes[g].mean()


@pytest.mark.parametrize(("arms", "is_biased"), [((0, 1), True), ((0, 0, 1, 1), False)])
def test_the_estimated_bias_allows_for_the_arms_own_slopes(arms, is_biased):
    found, truth = with_size_as_covariate(arms, 3000, 0.1)
    estimated = ratio_bias(found).of_linear_effect(1).value
    assert estimated == pytest.approx(found.params["ate"] - truth, abs=0.05)
    assert ("biases the effects" in " ".join(found.notes)) == is_biased


@pytest.mark.parametrize(("arms", "warns"), [((0, 1), True), ((0, 0, 1, 1), False)])
def test_slopes_on_size_in_pairs_warn_whatever_the_outcome(arms, warns):
    found, _ = with_size_as_covariate(arms, 100, 0)
    assert ("weights go with 'n', and these blocks" in " ".join(found.notes)) == warns


@pytest.mark.parametrize(("covariates", "spread", "m"), [("n", 0.1, 60), ("u + v", 0.8, 20)])
def test_sound_pairs_with_each_arms_own_slopes_are_seldom_called_biased(covariates, spread, m):
    rng = np.random.default_rng(0)
    told = 0
    for _ in range(40):
        sizes = 3 + rng.lognormal(2.7, spread, m).astype(int)
        g = np.repeat(np.arange(m), sizes)
        u, v, level = rng.normal(size=(3, m))[:, g]
        data = pd.DataFrame({"g": g, "b": g // 2, "n": sizes[g], "u": u, "v": v})
        data["t"] = (g + rng.integers(2, size=m // 2)[g // 2]) % 2
        data["y"] = rng.normal(level / 4 + rng.normal(size=m // 2)[g // 2])
        notes = " ".join(fit(data, f"y ~ t | b + {covariates}", adjust="interacted").notes)
        told += "biases the effects" in notes or "badly biased" in notes
    assert told <= 3


def test_the_subgroups_average_is_told_of_biases_that_add_up():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(120), 30)
    told = []
    for _ in range(20):
        weight = rng.uniform(1, 6, 3600)
        data = pd.DataFrame({"g": g, "b": g // 2, "kind": np.arange(3600) % 30, "w": weight})
        data["t"] = (g + rng.integers(2, size=60)[g // 2]) % 2
        data["y"] = rng.normal(0.1 * weight * data["t"])
        told += fit(data, weights="w", by="kind").notes
    assert sum("biases the effects' average" in note for note in told) >= 5


def test_pairs_that_all_weigh_the_same_can_still_be_found_biased():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"b": np.arange(2000) // 2, "w": np.tile([1.0, 3.0], 1000)})
    data["t"] = rng.permuted(np.tile([0, 1], (1000, 1)), axis=1).ravel()
    data["y"] = rng.normal(data["t"] * data["w"])
    assert warned(lambda: cfx.fit("y ~ t | b", data, "blocked", weights="w"), "biases the effects")


def test_the_estimated_biases_are_the_real_ones():
    data = pairs(3000, 1 / 3)
    found = fit(data)
    bias = found.means()["estimate"].mean() - data["mean"].mean()
    assert ratio_bias(found).of_means().value == pytest.approx(bias, rel=0.15)
    bias = found.params["ate"] - data["effect"].mean()
    assert ratio_bias(found).of_linear_effect(1).value == pytest.approx(bias, rel=0.15)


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


def test_means_warn_where_pairs_cant_give_each_arm_its_slope():
    def fit(**options):
        data = pairs(24, slope=0)
        x = np.random.default_rng(1).normal(size=48)[data["g"]]
        options = {"cluster": "g", "pooling": "fixed_effects", "adjust": "interacted"} | options
        return cfx.fit("y ~ t | b + x", data.assign(x=x), "blocked", **options)

    assert warned(fit().means, "may be far too narrow")
    for options in ({"variance": "small_sample"}, {"adjust": "pooled"}, {"pooling": "size"}):
        assert not warned(fit(**options).means, "may be far too narrow")
