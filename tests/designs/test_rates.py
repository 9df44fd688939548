"""rate(events, time) in every design."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import DESIGNS, NUMBERS, assert_same, followed_study, reference, refused, warned

import clusterfx as cfx

RATE = "rate(cases, years)"
METHODS = [
    ("blocked", {}),
    ("blocked", {"variance": "small_sample"}),
    ("blocked", {"variance": "hc2", "adjust": "interacted"}),
    ("blocked", {"pooling": "fixed_effects", "average": "clusters"}),
    ("two_stage", {}),
    ("two_stage", {"estimator": "hajek", "strata": "b", "average": "individuals"}),
    ("cre_pps", {}),
    ("cre_pps", {"sampling": "srs", "estimator": "hajek"}),
    ("observational", {}),
    ("observational", {"weighting": "count", "estimator": "hajek"}),
    ("observational", {"estimator": "dr_wls"}),
    ("observational", {"policy": "correlated"}),
]


def fitter(design, options=None, covariates=" + x", **more):
    data, terms, own = followed_study(design)

    def fit(outcome, **columns):
        formula = f"{outcome} ~ {terms}{covariates}"
        return cfx.fit(formula, data.assign(**columns), **own | (options or {}) | more)

    return data, fit


def test_the_bednet_trial_agrees_with_r():
    data, expected = reference("data/ghana_bednets"), reference("expected/ghana_rates")
    expected = expected.set_index(["case", "quantity"])[NUMBERS]
    fit = cfx.fit("rate(deaths, person_years) ~ bednet", data, "blocked", cluster="cluster")
    for scale in ("ratio", "difference"):
        found = fit.effects(scale=scale)[NUMBERS].iloc[0]
        np.testing.assert_allclose(found, expected.loc["pooled_by_arm", f"rate_{scale}"], 1e-6)
    rates = expected.loc["pooled_cr0", "estimate"][["rate_control", "rate_treated"]]
    np.testing.assert_allclose(fit.means(per=1000)["estimate"], 1000 * rates, 1e-6)
    assert fit.notes == ()
    assert "untreated,480.0,461.0,16494.8" in fit.summary().as_csv()


@pytest.mark.parametrize(("design", "options"), METHODS)
def test_a_rate_is_the_mean_of_the_events_over_that_of_the_time(design, options):
    _, fit = fitter(design, options, by="kind")
    rates, events, time = (fit(name).means()["estimate"] for name in (RATE, "cases", "years"))
    np.testing.assert_allclose(rates, events / time, 1e-9)


@pytest.mark.parametrize(("design", "options"), METHODS[:4] + METHODS[5:11])
@pytest.mark.parametrize("time", [1, 4])
def test_with_equal_time_it_is_the_plain_outcome_in_every_table(design, options, time):
    _, fit = fitter(design, options, by="kind")
    rates, plain = fit(RATE, years=time), fit(f"I(cases / {time})")
    assert_same(rates, plain)
    for scale in ("difference", "efficacy"):
        tables = (own.effects(scale=scale)[["df", "conf_low"]] for own in (rates, plain))
        # With a common effect, a plain outcome's ratio has its slopes fitted again.
        np.testing.assert_allclose(*tables, 0.1 if "pooling" in options else 1e-7)
    np.testing.assert_allclose(rates.cov_params(), plain.cov_params(), 1e-6, 1e-12)


@pytest.mark.parametrize(
    ("design", "options"),
    [*METHODS[:2], METHODS[3], *METHODS[4:8], ("cre_pps", {"variance": "syg"}), METHODS[9]],
)
def test_its_error_is_the_designs_for_the_linearised_outcome(design, options):
    if "variance" in options and design == "cre_pps":
        options = options | {
            "frame": pd.DataFrame({"g": range(900), "n": 200 + 7 * (np.arange(900) % 60)})
        }
    data, fit = fitter(design, options, "" if design != "observational" else " + x")
    rates = fit(RATE)
    means = rates.means().assign(time=fit("years").means()["estimate"]).dropna(subset="treatment")
    if design == "observational":
        means = means[means["alpha"] == 0.4]
    keys = ["treat", "allocation"] if design == "two_stage" else ["treat"]
    own = data[keys].merge(
        means.rename(columns={"treatment": "treat", "alpha": "allocation"}), "left"
    )
    u = own["estimate"] + (data["cases"] - own["estimate"] * data["years"]) / own["time"]
    expected = fit("u", u=u).effects().iloc[0]
    np.testing.assert_allclose(
        rates.effects()[["std_error", "df"]].iloc[0],
        expected[["std_error", "df"]].astype(float),
        1e-7,
    )


def test_with_covariates_the_events_and_the_time_each_have_their_own_residuals():
    """Time follows the covariate and the rates differ much, so no one slope suits both arms."""
    rng = np.random.default_rng(0)
    x, t = rng.uniform(1, 3, 300), np.arange(300) % 2
    data = pd.DataFrame({"x": x, "t": t, "years": x + rng.uniform(0, 0.1, 300)})
    data["cases"] = rng.poisson(data["years"] * np.where(t, 20, 200))

    def regressions(rows):
        """The arms' mean events and time, (2, arms), and the residuals of both."""
        design = np.column_stack([1 - rows["t"], rows["t"], rows["x"] - rows["x"].mean()])
        fits = [sm.OLS(rows[name].to_numpy(), design).fit() for name in ("cases", "years")]
        return np.array([own.params[:2] for own in fits]), [own.resid for own in fits]

    def log_ratio(rows):
        (events, time), _ = regressions(rows)
        return np.diff(np.log(events / time)).item()

    (events, time), (of_events, of_time) = regressions(data)
    rate = (events / time)[t]
    residuals = (of_events - rate * of_time) / events[t]
    found = cfx.fit(f"{RATE} ~ t + x", data, "blocked").effects(scale="ratio").iloc[0]
    assert found["estimate"] == pytest.approx(np.exp(log_ratio(data)))
    assert found["std_error"] == pytest.approx(np.sqrt(residuals @ residuals / (150 * 148.5)))

    jackknife = np.std([log_ratio(data.drop(row)) for row in data.index]) * np.sqrt(299)
    combined = data.assign(u=(data["cases"] - rate * data["years"]) / events[t])
    assert cfx.fit("u ~ t + x", combined, "blocked").bse["ate"] < jackknife / 2
    assert found["std_error"] > jackknife


def test_an_observational_rates_error_is_the_bootstraps():
    _, fit = fitter("observational", {"estimator": "reg"})
    rates = fit(RATE)
    resampled = cfx.bootstrap(rates, reps=200, seed=1)
    np.testing.assert_allclose(resampled["std_error"], rates.bse, 0.2)


def test_rows_may_be_people_or_sums_over_them():
    data, _, _ = followed_study("blocked")
    sums = data.groupby(["g", "treat", "kind"], as_index=False)[["cases", "years"]].sum()
    fits = (
        cfx.fit(f"{RATE} ~ treat", rows, "blocked", cluster="g", by="kind") for rows in (data, sums)
    )
    assert_same(*fits)


@pytest.mark.parametrize("design", DESIGNS)
def test_order_units_gaps_and_pickling_change_nothing(design):
    data, terms, options = followed_study(design)
    formula = f"{RATE} ~ {terms} + x"
    lacking = data.index % 11 == 0
    fit = cfx.fit(formula, data.assign(years=data["years"].mask(lacking)), by="kind", **options)
    other = data.assign(cases=data["cases"].mask(lacking), years=data["years"] * 12)
    in_months = cfx.fit(formula, other.sample(frac=1, random_state=0), by="kind", **options)
    in_months = pickle.loads(pickle.dumps(in_months))
    np.testing.assert_allclose(in_months.effects(per=12)[NUMBERS], fit.effects()[NUMBERS], 1e-7)
    assert f"{data['cases'][~lacking].sum()}" == str(
        int(fit._tables.analysis.follow_up.counts()["events"].sum())
    )


def test_several_arms_and_curves_have_rates():
    data, _, _ = followed_study("blocked")
    data["arm"] = np.array(["none", "net", "spray"])[data["g"] % 3]
    fit = cfx.fit(f"{RATE} ~ arm", data, "blocked", cluster="g", control="none")
    totals = data.groupby("arm")[["cases", "years"]].sum()
    rates = totals["cases"] / totals["years"]
    np.testing.assert_allclose(
        fit.effects(scale="ratio")["estimate"], rates[["net", "spray"]] / rates["none"]
    )
    _, fit = fitter("observational")
    curves = (fit(name).means([0.3, 0.5])["estimate"] for name in (RATE, "cases", "years"))
    np.testing.assert_allclose(next(curves), next(curves) / next(curves))


@pytest.mark.parametrize("time", ["years", "I(years * 0 + 1)"])
def test_learners_give_rates_too(time):
    _, fit = fitter("observational", {"estimator": "dml", "repeats": 2})
    learned = fit(f"rate(event, {time})").effects()
    _, fit = fitter("observational", {"weighting": "count"})
    modelled = fit(f"rate(event, {time})").effects()
    assert ((learned["estimate"] - modelled["estimate"]).abs() <= modelled["std_error"]).all()


def test_a_sampled_subgroup_that_a_stratum_lacks_has_a_ratio_of_totals():
    data, terms, options = followed_study("cre_pps")
    data.loc[(data["b"] == 0) & (data["treat"] == 1), "kind"] = "a"
    frame = pd.DataFrame(
        {"g": range(900), "n": 200 + 7 * (np.arange(900) % 60), "b": np.arange(900) % 3}
    )
    options |= {"strata": "b", "frame": frame, "by": "kind"}

    def fit(outcome, **columns):
        return cfx.fit(f"{outcome} ~ {terms} + x", data.assign(**columns), **options)

    assert any("ratios of" in note or "ratio of" in note for note in fit(RATE).notes)
    rates, events, time = (fit(name).means()["estimate"] for name in (RATE, "cases", "years"))
    np.testing.assert_allclose(rates, events / time)
    assert_same(fit(RATE, years=1), fit("cases"))


def test_intervals_hold_where_a_few_clusters_have_most_of_the_person_time():
    rng = np.random.default_rng(3)
    covered = []
    for _ in range(200):
        years = 300 * rng.lognormal(0, 1.5, 24)
        t = np.arange(24) % 2
        cases = rng.poisson(years * 0.05 * 0.7**t * rng.gamma(10, 0.1, 24))
        fit = cfx.fit(f"{RATE} ~ t", {"t": t, "cases": cases, "years": years}, "blocked")
        low, high = fit.confint(scale="ratio").iloc[0]
        covered.append(low < 0.7 < high)
    assert np.mean(covered) > 0.93
    assert any("hold much of an arm's person-time" in note for note in fit.notes)


def test_an_arm_with_no_events_has_a_rate_of_0_and_no_ratio():
    data, fit = fitter("blocked", covariates="")
    none = data["cases"] * (1 - data["treat"])
    assert warned(lambda: fit(RATE, cases=none), "events are too few")
    assert fit(RATE, cases=none).means()["estimate"][1] == 0
    with refused("positive means"):
        fit(RATE, cases=none).effects(scale="ratio")
    assert not warned(lambda: fit(RATE, cases=1 * (data.index > 0)), "events are too few")


def test_a_groups_rate_is_its_own_events_over_its_own_time():
    data, fit = fitter("blocked", covariates="")
    totals = data.groupby(["b", "treat"])[["cases", "years"]].sum()
    np.testing.assert_allclose(
        fit(RATE).group_estimates()["estimate"], totals["cases"] / totals["years"]
    )


def test_the_summary_counts_only_those_who_enter_the_estimates():
    data, _, _ = followed_study("blocked")
    block = data["b"].mask(data["g"] == 0, 9)
    weight = 1 * (data["g"] != 1)
    found = cfx.fit(
        f"{RATE} ~ treat | b", data.assign(b=block, w=weight), "blocked", cluster="g", weights="w"
    )
    totals = data[data["g"] > 1].groupby("treat")["cases"].sum()
    assert [float(row[2].data) for row in found.summary().tables[2][1:]] == totals.tolist()


def test_what_isnt_valid_for_a_rate_is_refused_with_the_reason():
    _, fit = fitter("blocked")
    with refused("no bounds on a rate"):
        fit(RATE).attrition()
    with refused("has no odds"):
        fit(RATE).effects(scale="odds_ratio")
    with refused("Only null=0"):
        cfx.randomization_test(fit(RATE), null=0.1)
    with refused("can't apply to a rate"):
        fitter("blocked", uptake="y3")[1](RATE)
    _, fit = fitter("observational")
    with refused("can't be found for a rate"):
        fit(RATE).sensitivity()
    with refused("can't be found for a rate"):
        fit(RATE).effects(hidden=0.1)
    options = {"sampling": "srs", "estimator": "des_raj", "theta": 1.0}
    frame = pd.DataFrame({"g": range(900), "n": 200 + 7 * (np.arange(900) % 60)})
    with refused("theta"):
        fitter("cre_pps", options, frame=frame)[1](RATE)


def test_a_rate_has_the_interval_of_a_poisson_regression():
    """With robust errors, and the n/(n - 1) of a sample variance."""
    data, _, _ = followed_study("blocked")
    found = cfx.fit(f"{RATE} ~ treat", data, "blocked").means(per=100, level=0.9).iloc[1]
    own = data.query("treat == 1")
    poisson = sm.GLM(own["cases"], np.ones(len(own)), sm.families.Poisson(), exposure=own["years"])
    model = poisson.fit(cov_type="HC0", tol=1e-12)
    error = model.bse.item() * np.sqrt(len(own) / (len(own) - 1))
    expected = 100 * np.exp(stats.t.interval(0.9, found["df"], model.params.item(), error))
    np.testing.assert_allclose(found[["conf_low", "conf_high"]].astype(float), expected, 1e-7)


def test_a_rate_with_no_events_keeps_an_interval_of_numbers():
    data, fit = fitter("blocked", covariates="")
    found = fit(RATE, cases=data["cases"] * (1 - data["treat"])).means().iloc[1]
    assert found["conf_low"] == found["conf_high"] == 0
