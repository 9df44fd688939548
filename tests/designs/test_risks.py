"""risk() and rmst() in every design."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.duration.survfunc import SurvfuncRight
from support import DESIGNS, NUMBERS, assert_same, followed_study, reference, refused, warned

import clusterfx as cfx
from clusterfx.numerics.survival import KaplanMeier

RISK = "risk(time, event, at=5)"
TIMES = {"retinopathy": "months", "rats": "time", "cgd": "days"}


@pytest.mark.parametrize("name", TIMES)
def test_three_real_trials_agree_with_r(name):
    data, expected = reference(f"data/{name}"), reference("expected/survival_km")
    cases = expected[expected["data"] == name].groupby(["measure", "horizon"])
    assert len(cases) == 4
    for (measure, horizon), rows in cases:
        rows = rows.set_index("arm")
        arms = rows.loc[["control", "treated"]]
        fit = cfx.fit(f"{measure}({TIMES[name]}, event, at={horizon}) ~ treated", data, "blocked")
        errors = arms["std_error"] * np.sqrt(arms["n"] / (arms["n"] - 1))
        np.testing.assert_allclose(fit.means()["estimate"], arms["estimate"], 1e-8)
        np.testing.assert_allclose(fit.means()["std_error"], errors, 1e-8)
        np.testing.assert_allclose(fit.params, rows.loc["difference", "estimate"], 1e-8)
        np.testing.assert_allclose(fit.bse, np.hypot(*errors), 1e-8)
        counts = np.array([[cell.data for cell in row[1:]] for row in fit.summary().tables[2][1:]])
        assert (counts.astype(float)[:, [0, 1, 3]] == arms[["n", "events", "at_risk"]]).all(
            axis=None
        )


@pytest.mark.parametrize(
    ("name", "block", "horizon"), [("retinopathy", "patient", 60), ("rats", "litter", 100)]
)
def test_matched_sets_have_rs_clustered_error(name, block, horizon):
    data, expected = reference(f"data/{name}"), reference("expected/survival_km")
    rows = expected.query("data == @name and horizon == @horizon and arm == 'difference'")
    assert len(rows) == 2
    sets = data[block].nunique()
    for row in rows.itertuples():
        formula = f"{row.measure}({TIMES[name]}, event, at={horizon}) ~ treated | {block}"
        error = row.std_error_cluster * np.sqrt(sets / (sets - 1))
        np.testing.assert_allclose(cfx.fit(formula, data, "blocked").bse, error, 1e-8)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("measure", ["risk", "rmst"])
@pytest.mark.parametrize("within", ["", ", within=kind"])
def test_it_is_the_designs_analysis_of_each_cells_pseudo_values(design, measure, within):
    data, terms, options = followed_study(design)
    data.loc[::13, "time"] = np.nan
    known = data.dropna()
    keys = ["treat"] + ["allocation"] * (design == "two_stage") + ["kind"] * bool(within)
    cell = known.groupby(keys).ngroup().to_numpy()
    curves = KaplanMeier(known["time"].to_numpy(), known["event"].to_numpy() == 1, cell, 8, 5)
    data.loc[known.index, "pseudo"] = (
        curves.risk() if measure == "risk" else curves.restricted_mean()
    )
    found, plain = (
        cfx.fit(f"{outcome} ~ {terms} + x", rows, by="kind", **options).effects(scale="ratio")
        for outcome, rows in (
            (f"{measure}(time, event, at=5{within})", data[::-1]),
            ("pseudo", data),
        )
    )
    np.testing.assert_allclose(found[NUMBERS], plain[NUMBERS], 1e-7, 1e-10)


def test_each_of_several_arms_has_its_own_curve():
    data, _, _ = followed_study("blocked")
    data["arm"] = data.index % 3
    fit = cfx.fit(f"{RISK} ~ arm", data, "blocked", control=0)
    curves = [SurvfuncRight(own["time"], own["event"]) for _, own in data.groupby("arm")]
    risks = [1 - curve.surv_prob[curve.surv_times <= 5][-1] for curve in curves]
    np.testing.assert_allclose(fit.means()["estimate"], risks)


def test_rows_with_a_weight_of_0_are_in_no_curve():
    data, terms, options = followed_study("blocked")
    data["w"] = 1 * (data.index % 4 > 0)
    assert_same(
        cfx.fit(f"{RISK} ~ {terms}", data, weights="w", **options),
        cfx.fit(f"{RISK} ~ {terms}", data[data["w"] > 0], **options),
    )


def test_a_two_stage_mean_has_no_finite_population_correction():
    data, terms, options = followed_study("two_stage")
    design, conservative = (
        cfx.fit(f"{RISK} ~ {terms}", data, variance=variance, **options)
        for variance in ("design", "conservative")
    )
    np.testing.assert_allclose(design.means()["std_error"], conservative.means()["std_error"])
    assert design.bse.iloc[0] != conservative.bse.iloc[0]


@pytest.mark.parametrize("design", DESIGNS)
def test_rare_events_are_counted_up_to_the_horizon(design):
    data, terms, options = followed_study(design)
    data.loc[(data["treat"] == 1) & (data["time"] <= 5), "event"] = 0

    def fit(outcome):
        return cfx.fit(f"{outcome} ~ {terms} + x", data, by="kind", **options)

    assert warned(lambda: fit(RISK), "rests on as few as 0")
    assert fit(RISK)._tables.default.events.nonzero[0, 1].max() == 0
    assert fit("rmst(time, event, at=5)").effects(scale="ratio")["estimate"].notna().all()


def test_compliers_odds_and_a_hidden_tie_apply_to_a_risk():
    data, terms, options = followed_study("blocked")
    data["took"] = data["treat"] * (data["x"] > -1)
    fit = cfx.fit(f"{RISK} ~ {terms}", data, uptake="took", **options)
    assert fit.params["complier_ate"] == pytest.approx(
        fit.params["ate"] / fit.first_stage.params["ate"]
    )
    assert "Follow-up" not in str(fit.first_stage.summary())
    untreated, treated = (p / (1 - p) for p in fit.means()["estimate"])
    assert fit.effects(scale="odds_ratio")["estimate"][0] == pytest.approx(treated / untreated)
    data, terms, options = followed_study("observational")
    fit = cfx.fit(f"{RISK} ~ {terms} + x", data, **options)
    tie = fit.sensitivity(effect="indirect")["to_zero"].item()
    assert abs(fit.effects(0.6, effect="indirect", hidden=tie)["estimate"].item()) < 1e-9


def test_a_horizon_beyond_a_cells_follow_up_is_refused_with_one_that_works():
    data, terms, options = followed_study("two_stage")
    with pytest.raises(cfx.ClusterfxError, match="beyond the follow-up") as caught:
        cfx.fit(f"risk(time, event, at=500, within=kind) ~ {terms}", data, **options)
    longest = float(re.search(r"past ([\d.]+)\. ", str(caught.value))[1])
    assert longest == data.groupby(["allocation", "treat", "kind"])["time"].max().min()
    formula = f"risk(time, event, at={longest}, within=kind) ~ {terms}"
    assert warned(lambda: cfx.fit(formula, data, **options), "Under 10 people are still at risk")
    assert not warned(lambda: cfx.fit(f"{RISK} ~ {terms}", data, **options), "at risk")


@pytest.mark.parametrize("design", DESIGNS)
def test_subgroups_that_are_censored_unalike_hear_a_call_that_works(design):
    data, terms, options = followed_study(design, clusters=120)
    assert not warned(lambda: cfx.fit(f"{RISK} ~ {terms}", data, by="kind", **options), "censored")
    leaves = np.where(data["kind"] == "a", np.random.default_rng(0).exponential(6, len(data)), 99)
    data = data.assign(
        event=data["event"] * (data["time"] <= leaves), time=np.minimum(data["time"], leaves)
    )
    (note,) = [
        n for n in cfx.fit(f"{RISK} ~ {terms}", data, by="kind", **options).notes if "censored" in n
    ]
    advised = eval(note[note.index("cfx.fit") : -1])
    assert "within=kind" in advised.formula
    assert not any("censored" in note for note in advised.notes)


def test_clusters_that_leave_as_one_are_no_evidence_against_their_subgroup():
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(40), 200)
    data = pd.DataFrame({"village": village, "treat": village % 2, "coast": village // 2 % 2})
    alarms = 0
    for _ in range(5):
        falls_ill, leaves = rng.exponential(10, len(data)), rng.exponential(12, 40)[village]
        data = data.assign(time=np.minimum(falls_ill, leaves), event=falls_ill < leaves)
        fit = cfx.fit(f"{RISK} ~ treat", data, "blocked", cluster="village", by="coast")
        alarms += any("censored sooner" in note for note in fit.notes)
    assert alarms == 0


def test_what_isnt_valid_for_pseudo_values_is_refused_with_the_reason():
    data, terms, options = followed_study("blocked")
    data.loc[(data["treat"] == 1) & (data.index % 3 == 0), "time"] = np.nan
    fit = cfx.fit(f"{RISK} + rmst(time, event, at=5) ~ {terms}", data, **options)
    with refused("no bounds on a risk"):
        fit[RISK].attrition()
    assert "commoner in one arm" in str(fit.notes)
    assert "attrition()" not in str(fit.summary())
    with refused("restricted mean is no chance"):
        fit.effects(scale="odds_ratio")
    data, terms, options = followed_study("observational")
    with refused("linear model"):
        cfx.fit(f"{RISK} ~ {terms}", data, family="binomial", **options)


@pytest.mark.parametrize(
    "study",
    [
        cfx.datasets.outcomes_trial(1500, seed=1),
        cfx.datasets.rate_trial(3000, seed=1),
        cfx.datasets.survival_trial(4000, seed=1),
        cfx.datasets.survival_trial(4000, measure="rmst", seed=1),
    ],
    ids=repr,
)
def test_the_generators_truths_are_what_large_studies_find(study):
    effects = study.fit(by=study.by).effects()
    both = effects.merge(study.truth)
    assert len(both) == len(effects)
    assert ((both["estimate"] - both["truth"]).abs() <= 3.5 * both["std_error"] + 1e-12).all()


@pytest.mark.parametrize(
    ("design", "more", "within"),
    [
        ("blocked", {}, "b"),
        ("two_stage", {"strata": "b"}, "b"),
        ("blocked", {"uptake": "took"}, "took"),
        ("two_stage", {"uptake": "dose"}, "I(dose > 0)"),
    ],
)
def test_so_do_blocks_and_takers_but_only_if_their_events_differ_too(design, more, within):
    data, terms, options = followed_study(design, clusters=150)
    data["took"] = data["treat"] * (data["x"] > 0)
    data["dose"] = data["took"] * data["years"]
    unlike = data["b"] == 0 if within == "b" else data["took"] == 1
    rng = np.random.default_rng(1)
    leaves = rng.exponential(np.where(unlike, 6, 60))

    def notes(mean_time):
        falls_ill = rng.exponential(np.where(unlike, mean_time, 20))
        followed = data.assign(time=np.minimum(falls_ill, leaves), event=falls_ill < leaves)
        fit = cfx.fit(f"{RISK} ~ {terms}", followed, **options | more)
        return followed, [note for note in fit.notes if "censored" in note]

    assert notes(20)[1] == []
    followed, (note,) = notes(6)
    advised = eval(note[note.index("cfx.fit") : -1], {"cfx": cfx, "data": followed})
    assert f"within={within})" in advised.formula
    assert not any("censored sooner" in note for note in advised.notes)


def test_the_latest_horizon_is_given_to_its_last_digit():
    data, terms, options = followed_study("blocked")
    data["time"] = np.minimum(data["time"], 35 / 3)
    with refused(f"past {35 / 3!r}. "):
        cfx.fit(f"risk(time, event, at=12) ~ {terms}", data, **options)


@pytest.mark.parametrize(("measure", "ceiling"), [("risk", 1), ("rmst", 5)])
def test_a_mean_s_interval_is_found_for_its_log_odds(measure, ceiling):
    data, terms, options = followed_study("blocked")
    fit = cfx.fit(f"{measure}(time, event, at=5) ~ {terms}", data, **options)
    found = fit.means(per=10).iloc[0]
    share, error = found[NUMBERS] / (10 * ceiling)
    limits = stats.t.interval(0.95, found["df"], special.logit(share), error / share / (1 - share))
    expected = 10 * ceiling * special.expit(limits)
    np.testing.assert_allclose(found[["conf_low", "conf_high"]].astype(float), expected)
