import itertools

import numpy as np
import pandas as pd
import pytest
from support import clustered, reference, refused, warned

import clusterfx as cfx
from clusterfx.designs.blocked.trial import BlockedTrial
from clusterfx.designs.cre_pps.trial import SampledTrial
from clusterfx.designs.two_stage.nulls import focal_people
from clusterfx.designs.two_stage.trial import TwoStageTrial
from clusterfx.protocol import EffectToTest


@pytest.mark.parametrize("row", range(8))
def test_counts_equal_those_of_ri2(row):
    case = reference("expected/ri2_exact").iloc[row]
    formula, options = "Y ~ Z | block", {}
    if case.data == "tiny_clustered":
        average = "clusters" if "cluster_means" in case.statistic else "individuals"
        variance = "hc2" if "cr2" in case.statistic else "design"
        formula, options = "Y ~ Z", {"cluster": "cluster", "average": average, "variance": variance}
    fit = cfx.fit(formula, reference(f"data/{case.data}"), "blocked", **options)
    statistic = case.statistic.split("_")[0]
    (test,) = cfx.randomization_test(fit, null=case.null, statistic=statistic).itertuples()
    assert (test.exact, test.assignments) == (True, case.assignments)
    assert test.p_value == case.count_two_sided / case.assignments
    assert test.statistic + case.null == pytest.approx(case.observed)


def assigned(per_block=10, **design):
    data = clustered(clusters=40, sizes=(6, 12)).assign(b=lambda d: d["g"] // per_block)
    data = cfx.assign(data.assign(w=np.exp(data["z"]), n=50 + data["g"]), seed=1, **design)
    return data.assign(d=1 * (data["z"] + 2 * (data["treat"] == 1) > 1))


WHOLE, TWO = {"cluster": "g", "block": "b"}, {"cluster": "g", "alpha": [0.3, 0.7]}
STRATA = {"strata": "b", "size": "n", "population": dict(enumerate([1e4, 2e4, 3e4, 4e4]))}
CASES = {
    "people": (assigned(block="g"), "g + x + z", "blocked", {}),
    "lost blocks": (assigned(), "g", "blocked", {"weights": "w"}),
    "clusters": (assigned(**WHOLE), "b + x", "blocked", {"cluster": "g", "weights": "w"}),
    "pairs": (assigned(2, **WHOLE), "b", "blocked", {"cluster": "g", "average": "clusters"}),
    "arms": (assigned(arms={0: 1, 1: 1, 2: 1}), "b + x", "blocked", {"control": 1}),
    "uptake": (assigned(), "b + x", "blocked", {"uptake": "d"}),
    "pps": (assigned(**WHOLE), "g", "cre_pps", STRATA),
    "srs": (assigned(**WHOLE), "g", "cre_pps", STRATA | {"sampling": "srs", "estimator": "hajek"}),
    "stages": (assigned(**TWO), "g", "two_stage", {"allocation": "allocation", "uptake": "d"}),
    "people's": (
        assigned(**TWO),
        "g",
        "two_stage",
        {"allocation": "allocation", "average": "individuals"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_analysing_draws_together_equals_refitting_each(case, monkeypatch):
    data, terms, design, options = CASES[case]
    fit = cfx.fit(f"y ~ treat | {terms}", data, design, **options)
    together = cfx.randomization_test(fit, reps=39, seed=1, null=0.1)
    for trial in (BlockedTrial, SampledTrial, TwoStageTrial):
        monkeypatch.setattr(trial, "all_at_once", lambda *_: None)
    pd.testing.assert_frame_equal(together, cfx.randomization_test(fit, reps=39, seed=1, null=0.1))
    own = together["effect"].isin(["ate", "direct"])
    moved = data.assign(y=data["y"] - 0.1 * (data["treat"] != options.get("control", 0)))
    expected = cfx.fit(f"y ~ treat | {terms}", moved, design, **options).tvalues
    np.testing.assert_allclose(together["statistic"][own], expected.filter(regex="^(ate|direct)"))


def test_the_interval_holds_the_effects_that_are_not_rejected():
    fit = cfx.fit("y ~ treat | b + x", assigned(**WHOLE), "blocked", cluster="g", level=0.9)

    def test(**options):
        return cfx.randomization_test(fit, reps=199, seed=2, **options).iloc[0]

    low, high = test()[["conf_low", "conf_high"]]
    accepted = [
        test(null=v)["p_value"] > 0.1 for v in (low - 1e-6, low + 1e-6, high - 1e-6, high + 1e-6)
    ]
    assert accepted == [False, True, True, False]


@pytest.mark.parametrize("statistic", ["t", "difference"])
def test_a_complier_effects_interval_holds_the_effects_that_are_not_rejected(statistic):
    data = assigned()
    fit = cfx.fit("y ~ treat | b", data, "blocked", uptake="d")
    options = {"reps": 199, "seed": 2, "statistic": statistic}

    def test(null):
        return cfx.randomization_test(fit, null=null, **options).iloc[1]

    low, high = test(0)[["conf_low", "conf_high"]]
    accepted = [
        test(v)["p_value"] > 0.05 for v in (low - 1e-6, low + 1e-6, high - 1e-6, high + 1e-6)
    ]
    assert accepted == [False, True, True, False]
    moved = cfx.fit("I(y - 0.3 * d) ~ treat | b", data, "blocked")
    expected = moved.tvalues if statistic == "t" else moved.params
    assert test(0.3)["statistic"] == pytest.approx(expected["ate"])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_outcomes_unit_scales_the_interval_and_leaves_the_p_value(unit):
    def test(data):
        fit = cfx.fit("y ~ treat | b", data, "blocked", uptake="d")
        return cfx.randomization_test(fit, reps=99, seed=2)

    data = assigned()
    found, expected = test(data.assign(y=unit * data["y"])), test(data)
    same, scaled = ["statistic", "p_value"], ["conf_low", "conf_high"]
    np.testing.assert_allclose(found[same], expected[same])
    np.testing.assert_allclose(found[scaled] / unit, expected[scaled], 1e-6)


def test_an_effect_without_noise_is_the_only_one_accepted():
    data = assigned().assign(y=lambda d: 0.3 * d["treat"] + 0.1 * d["b"])
    fit = cfx.fit("y ~ treat | b", data, "blocked")
    found = cfx.randomization_test(fit, null=0.3, reps=99, seed=2).iloc[0]
    assert found["p_value"] == 1
    np.testing.assert_allclose(found[["conf_low", "conf_high"]].tolist(), 0.3, 1e-6)


def test_random_draws_count_the_observed_assignment_and_agree_with_all_of_them():
    fit = cfx.datasets.blocked_trial(5, clusters=4, seed=1).fit()
    null = fit.params["ate"] + fit.bse["ate"]
    exact, drawn = (cfx.randomization_test(fit, null=null, reps=r, seed=1) for r in (7776, 4999))
    assert exact["exact"][0] and not drawn["exact"][0] and drawn["assignments"][0] == 4999
    assert drawn["p_value"][0] == pytest.approx(exact["p_value"][0], abs=0.02)
    far = cfx.randomization_test(fit, null=null + 50 * fit.bse["ate"], reps=19, seed=1)
    assert far["p_value"][0] == 1 / 20


def test_jobs_and_row_order_change_no_number():
    for case in ("people", "stages"):
        data, terms, design, options = CASES[case]
        one, other = (
            cfx.randomization_test(
                cfx.fit(f"y ~ treat | {terms}", d, design, **options), reps=250, seed=1, n_jobs=jobs
            )
            for d, jobs in ((data, 1), (data.sample(frac=1, random_state=0), 2))
        )
        pd.testing.assert_frame_equal(one, other)


def assert_has_its_level(p_values):
    p_values = np.array(p_values)
    assert p_values.min() < 0.5
    assert all((p_values <= p).mean() <= p + 1e-12 for p in p_values)


def dealt(*counts):
    return [
        np.array(a)
        for a in sorted(set(itertools.permutations(np.repeat(range(len(counts)), counts))))
    ]


@pytest.mark.parametrize("design", ["blocked", "cre_pps"])
def test_by_enumeration_a_clustered_trials_test_has_its_level(design):
    data, p_values = clustered(clusters=6), []
    for arm in dealt(4, 2):
        own = data.assign(t=arm[data["g"]], y=data["y"] ** 3 + 2 * arm[data["g"]])
        formula, options = ("y ~ t", {"cluster": "g"}) if design == "blocked" else ("y ~ t | g", {})
        fit = cfx.fit(formula, own, design, **options)
        p_values.append(cfx.randomization_test(fit, null=2)["p_value"].item())
    assert_has_its_level(p_values)


def test_by_enumeration_two_arms_are_tested_whatever_a_third_does():
    y, p_values = np.exp(np.arange(6.0)), []
    for arm in dealt(2, 2, 2):
        fit = cfx.fit("y ~ t", {"t": arm, "y": y + 100 * y * (arm == 2)}, "blocked", control=0)
        p_values.append(cfx.randomization_test(fit)["p_value"][0])
    assert_has_its_level(p_values)


def two_stage(arms, treated, y):
    data = {"g": np.repeat(range(len(arms)), 4), "a": np.repeat(arms, 4), "t": treated, "y": y}
    fit = cfx.fit("y ~ t | g", data, "two_stage", allocation="a")
    return cfx.randomization_test(fit, seed=np.random.default_rng(int(treated @ np.arange(len(y)))))


def test_by_enumeration_a_direct_effect_is_tested_whatever_the_other_arm_does():
    y, p_values = np.exp(np.sin(np.arange(16.0)) * 2), []
    for first, second in itertools.product(dealt(3, 1), repeat=2):
        treated = np.r_[first, second, 1, 1, 1, 0, 0, 1, 1, 1]
        tests = two_stage([0.25, 0.25, 0.75, 0.75], treated, y + 50 * treated * (np.arange(16) > 7))
        p_values.append(tests["p_value"][0])
    assert_has_its_level(p_values)


def test_by_enumeration_spillover_tests_have_their_level():
    """People in a cluster are alike here, so the first stage's assignments are all that matter."""
    level, found = np.repeat(np.exp(np.arange(6.0)), 4), []
    for arm in dealt(3, 3):
        treated = 1 * (np.tile(range(4), 6) < np.repeat(1 + 2 * arm, 4))
        tests = [two_stage(0.25 + arm / 2, treated, level + gain * treated) for gain in (9, 0)]
        found.append([*tests[0]["p_value"][2:4], tests[1]["p_value"][4]])
    assert tests[0]["effect"][2:].tolist() == ["indirect", "indirect_treated", "overall"]
    for p_values in np.transpose(found):
        assert_has_its_level(p_values)


@pytest.mark.parametrize("own", [0, 1])
def test_focal_people_are_as_many_in_either_arm(own):
    counts = []
    for seed in range(4):
        data = cfx.assign(clustered(sizes=(3, 30)), cluster="g", alpha=[0.25, 0.6], seed=seed)
        trial = cfx.fit(
            "y ~ treat | g", data, "two_stage", allocation="allocation"
        )._tables.analysis.trial
        effect = EffectToTest((own, own), (1, 0), [0], None)
        focal = focal_people(trial.people, [trial.outcome], effect, np.random.default_rng(0))
        assert (trial.people.treated[focal] == own).all()
        counts.append(np.bincount(trial.people.cluster[focal]).tolist())
    share = 0.25 if own else 0.4  # the lesser of the two arms'
    assert counts == 4 * [np.maximum(np.floor(share * trial.people.counts().sum(0)), 1).tolist()]


def test_it_says_what_it_tests_and_refuses_an_observational_fit():
    fit = cfx.datasets.two_stage_trial(12, seed=1).fit(by="language")
    table = cfx.randomization_test(fit, reps=9, seed=1)
    assert "total" not in set(table["effect"]) and "no randomization test of 'total'" in repr(table)
    assert "Null for indirect: one arm against the other" in repr(table)
    assert warned(lambda: cfx.randomization_test(fit, reps=9, seed=1), "unbounded")
    with refused("no randomization"):
        cfx.randomization_test(cfx.fit("y ~ t | g", clustered(), "observational"))
