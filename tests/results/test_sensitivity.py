"""Effects corrected for a hidden tie, against keenness that is integrated on a grid."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot as plt
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from support import NUMBERS, clustered, refused

import clusterfx as cfx

DATA = clustered(clusters=120, sizes=(3, 14), sigma=1.0)
DATA["gaps"] = DATA["y"].mask(DATA.index % 9 == 0)
DATA["joined"] = DATA["t"] | (DATA["z"] > 1)


def fitted(y="y", data=DATA, terms=" + x", **options):
    options = {"alpha": [0.4, 0.6]} | options
    return cfx.fit(f"{y} ~ t | g{terms}", data, "observational", **options)


def keenness(fit, response="t"):
    params = fit.models["propensity"].params
    u = np.linspace(-9, 9, 1201)
    predictor = params.get("Intercept", 0) + params["x"] * DATA[["x"]].to_numpy()
    chances = stats.bernoulli.logpmf(DATA[[response]] * 1, expit(predictor + params["sigma"] * u))
    posterior = np.exp(np.add.reduceat(chances, np.unique(DATA["g"], return_index=True)[1]))
    posterior *= stats.norm.pdf(u)
    return (posterior @ u / posterior.sum(axis=1))[DATA["g"]]


def sentences(table):
    return " ".join(repr(table).split())


@pytest.mark.parametrize(
    "options",
    [
        {"weighting": "count", "by": "kind"},
        {"estimator": "dr_wls", "average": "individuals"},
        {"estimator": "dr_picov"},
        {"estimator": "hajek", "propensity": "0 + x"},
        {"policy": "correlated"},
        {"participation": "joined", "randomization": 0.8},
    ],
)
def test_a_corrected_effect_is_the_effect_on_y_less_the_tie_times_keenness(options):
    fit = fitted("gaps", **options)
    expected = keenness(fit, options.get("participation", "t"))
    by_hand = fitted("gaps", DATA.assign(gaps=DATA["gaps"] - 0.3 * expected), **options)
    for asked in ({}, {"alpha": [0.45, 0.5], "scale": "ratio", "simultaneous": True}):
        found = fit.effects(hidden=0.3, **asked)
        np.testing.assert_allclose(found.iloc[:, 4:], by_hand.effects(**asked).iloc[:, 4:], 1e-4)
    assert "taken to add 0.3 to gaps" in sentences(found)


def test_keenness_has_a_linear_model_whatever_the_outcomes():
    fit = fitted("ill", family="binomial")
    linear = fitted("u", DATA.assign(u=keenness(fit)))
    np.testing.assert_allclose(fit.sensitivity()["bias_per_unit"], linear.params, 1e-4)


@pytest.mark.parametrize("outcome", ["y", "I(-y)", "ill"])
def test_the_ties_bring_the_estimate_and_then_the_interval_to_zero(outcome):
    fit = fitted(outcome, weighting="count", by="kind")
    table = pickle.loads(pickle.dumps(fit)).sensitivity(
        0.6, effect=["direct", "overall"], level=0.9
    )
    for _, row in table.iterrows():

        def corrected(tie, row=row):
            found = fit.effects(0.6, effect=row["effect"], hidden=tie, level=0.9)
            return found[found["subgroup"].map(str) == str(row["subgroup"])].iloc[0]

        assert corrected(0)["estimate"] == pytest.approx(row["estimate"])
        assert corrected(row["to_zero"])["estimate"] == pytest.approx(0, abs=1e-12)
        if tie := row["to_insignificance"]:
            assert corrected(tie)["p_value"] == pytest.approx(0.1)
            assert max(corrected(share * tie)["p_value"] for share in (-0.99, 0.99)) < 0.1
        else:
            assert corrected(0)["p_value"] >= 0.1


def test_the_true_tie_removes_a_spillover_that_is_not_there():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(400), 10)
    keen = rng.normal(size=400)[g]
    data = {"g": g, "t": rng.binomial(1, expit(keen)), "y": rng.normal(0.5 * keen)}
    fit = fitted(data=data, terms="", weighting="count")
    assert fit.tvalues["indirect(0.6, 0.4)"] > 8
    assert fit.effects(0.6, effect="indirect", hidden=0.5)["p_value"].item() > 0.05
    table = fit.sensitivity()
    assert table["covariate"].isna().all()
    assert "no covariate to compare with" in sentences(table)


def test_the_strongest_covariate_is_from_a_regression_of_the_clusters_means():
    means = DATA.groupby("g")[["y", "t", "x", "z"]].mean()
    slope = smf.ols("y ~ t + x + z", means).fit().params["x"]
    table = fitted(data=DATA.assign(x=1000 * DATA["x"]), terms=" + z + x").sensitivity()
    row = table.query("effect == 'indirect'").iloc[0]
    assert row["covariate"] == "x"
    assert row["covariate_strength"] == pytest.approx(abs(slope) * means["x"].std())
    for words in (
        "The indirect effect on the untreated at coverage 0.6 against 0.4",
        f"raised y by {row['to_zero']:.3g}",
        f"covariate, x, moves y by {row['covariate_strength']:.3g}",
    ):
        assert words in sentences(table)


@pytest.mark.parametrize(
    "options", [{"propensity": "z + x"}, {"outcome": "t * (share(t) + x) + z"}]
)
def test_the_strongest_covariate_may_be_in_one_model_only(options):
    expected = fitted(terms=" + z + x").sensitivity().iloc[0]
    found = fitted(terms=" + z", **options).sensitivity().iloc[0]
    assert found["covariate"] == "x"
    assert found["covariate_strength"] == pytest.approx(expected["covariate_strength"])


def test_a_category_is_one_covariate_however_it_is_coded():
    data = DATA.assign(y=DATA["y"] + 2 * (DATA["g"] % 3))
    tables = [
        fitted(
            data=data.assign(town=np.take(labels, data["g"] % 3)), terms=" + x + town"
        ).sensitivity()
        for labels in (list("abc"), list("cab"))
    ]
    assert tables[0]["covariate"][0] == "town"
    assert tables[0]["covariate_strength"][0] == pytest.approx(tables[1]["covariate_strength"][0])


def test_learned_models_have_it_too_even_with_a_classifier_that_was_pickled_away():
    fit = fitted("ill", estimator="dml", outcome=LogisticRegression(), repeats=2)
    table = pickle.loads(pickle.dumps(fit)).sensitivity()
    plain = fitted("ill", weighting="count").sensitivity()
    np.testing.assert_allclose(table["bias_per_unit"], plain["bias_per_unit"], atol=0.06)
    np.testing.assert_allclose(fit.effects(hidden=0)[NUMBERS], fit.effects()[NUMBERS])


def test_the_plot_has_the_corrected_spillover_and_marks_the_covariate():
    fit = fitted(weighting="count")
    (axes,) = fit.plot("sensitivity").axes
    ties, line = axes.lines[0].get_data()
    corrected = fit.effects(0.6, effect="indirect", hidden=ties[-1]).iloc[0]
    assert line[-1] == pytest.approx(corrected["estimate"]) and line[0] > 0 > line[-1]
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(
        corrected["conf_low"]
    )
    assert [text.get_text() for text in axes.texts] == ["as strong as x"]
    assert len(fit.plot("sensitivity", effect=["direct", "total"]).axes) == 2
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"probability": 0.5}, "propensity is known"),
        ({"estimator": "reg"}, "has no propensity model"),
        ({"random_intercept": False}, "random_intercept=False"),
        ({"data": DATA.assign(t=DATA.index % 2)}, "sigma is estimated at 0"),
    ],
)
def test_where_it_cannot_apply_it_says_why(options, why):
    fit = fitted(**options)
    for call in (fit.sensitivity, lambda: fit.effects(hidden=1), lambda: fit.plot("sensitivity")):
        with refused(why):
            call()


def test_trials_and_bad_ties_are_refused():
    with refused("is for observational studies"):
        cfx.fit("y ~ t", DATA, "blocked").sensitivity()
    for tie in ("strong", np.nan, [0.1, 0.2]):
        with refused("hidden"):
            fitted().effects(hidden=tie)
