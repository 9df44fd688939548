"""The warnings that an observational fit's models are not to be trusted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import noted, warnings_of

import clusterfx as cfx
from clusterfx.designs.observational import confounding
from clusterfx.designs.observational.learning import trust
from clusterfx.notes import Notes


def study(hidden, clusters=300, seed=0):
    """`hidden` raises both treatment and outcome, and treatment does nothing."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), 8)
    data = pd.DataFrame({"g": g, "girl": rng.integers(2, size=len(g))})
    data["x"], data["w"], noise = rng.normal(size=(3, len(g)))
    keenness = rng.normal(0, 0.5, clusters)[g]
    data["t"] = rng.binomial(1, special.expit(data.eval(hidden) + keenness))
    return data.assign(y=data.eval(hidden) + noise)


def fit(data, formula="y ~ t | g + x + w", **options):
    return cfx.fit(formula, data, "observational", weighting="count", alpha=0.5, **options)


def said(data, *formula, **options):
    return " ".join(warnings_of(lambda: fit(data, *formula, **options)))


@pytest.mark.parametrize("estimator", ["dr", "hajek", "dr_wls", "dml"])
def test_subgroups_that_confound_are_warned_of_and_the_advice_works(estimator):
    data = study("2 * girl - 1 + 0.3 * x")
    assert "Add C(girl) to the covariates" in said(data, by="girl", estimator=estimator)
    cured = "y ~ t | g + x + w + C(girl)"
    assert not said(data, cured, by="girl", estimator=estimator)
    assert abs(fit(data, cured, by="girl", estimator=estimator).tvalues).max() < 3


@pytest.mark.parametrize("term", ["x:girl", "peers(girl)"])
def test_a_model_that_only_mentions_the_subgroups_is_warned_of_too(term):
    assert "Add C(girl)" in said(study("2 * girl - 1"), f"y ~ t | g + x + {term}", by="girl")


def test_cells_that_confound_need_the_product_of_their_columns():
    data = study("2 * (girl == (x > 0)) - 1").eval("tall = x > 0")
    by = ["girl", "tall"]
    assert "Add C(girl) * C(tall)" in said(data, "y ~ t | g + C(girl) + C(tall)", by=by)
    assert not said(data, "y ~ t | g + C(girl) * C(tall)", by=by)


def test_the_advice_works_for_a_column_whose_name_has_a_space():
    data = study("2 * girl - 1").rename(columns={"girl": "a girl"})
    assert "Add C(`a girl`) to" in said(data, by="a girl")
    assert not said(data, "y ~ t | g + C(`a girl`)", by="a girl")


def test_subgroups_that_predict_only_one_thing_or_are_modelled_already_get_a_note_alone():
    data = study("2 * girl - 1")
    for own in (data.assign(y=data["w"] ** 2), study("x").eval("y = y + 2 * girl")):
        assert not said(own, by="girl")
        assert noted(fit(own, by="girl"), "No working model uses 'girl'")
    assert not said(data.assign(sex=data["girl"]), "y ~ t | g + girl", by="sex")
    chance = data.assign(p=special.expit(2 * data["girl"] - 1))
    assert not noted(fit(chance, by="girl", probability="p"), "girl")


def test_the_score_test_is_that_of_residuals_summed_by_cluster():
    data = study("0.15 * girl + x", 60)
    sample = fit(data, by="girl")._tables.analysis.sample
    scores = smf.ols("y ~ x", data).fit().resid * smf.ols("girl ~ x", data).fit().resid
    scores = scores.groupby(data["g"]).sum()
    expected = 4 * stats.norm.sf(abs(scores.sum()) / np.linalg.norm(scores))
    columns = np.array([np.ones(len(data)), data["x"], 2 * data["x"]])
    found = confounding._score_test(sample, data["y"].to_numpy(), columns, sample.observed)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(("columns", "warns"), [(0, False), (25, True)])
def test_columns_that_describe_whole_clusters_leave_the_sandwich_too_few(columns, warns):
    data = study("0.3 * x", 200)
    traits = np.random.default_rng(1).normal(size=(200, 25))[data["g"]]
    data[[f"c{j}" for j in range(25)]] = traits
    formula = " + ".join(["y ~ t | g + x", *(f"c{j}" for j in range(columns))])
    for variance in ("sandwich", "small_sample"):
        options = {"estimator": "reg", "alpha": [0.4, 0.6], "variance": variance}
        found = warnings_of(lambda o=options: cfx.fit(formula, data, "observational", **o))
        assert bool(found) == (warns and variance == "sandwich")


def test_neighbours_residuals_measure_the_bias_of_linear_learners():
    data = study("1.2 * sin(2 * x)", 1000)
    learners = {"propensity": LogisticRegression(), "outcome": LinearRegression()}
    assert "have not fully learned" in said(data, estimator="dml", **learners)
    bias = fit(data, estimator="dml", **learners).params["direct(0.5)"]
    residuals = trust.Residuals(
        cluster=data["g"].to_numpy(),
        covariates=data[["x", "w"]].to_numpy(),
        treated=data["t"].to_numpy() > 0,
        propensity=smf.logit("t ~ x + w", data).fit(disp=0).predict(),
        of_outcome=smf.ols("y ~ x + w + t", data).fit().resid.to_numpy(),
    )
    found, noise = trust.shared_misfit(residuals)
    assert found == pytest.approx(bias, rel=0.25)
    assert noise < found / 20
    trust.note_bias(residuals, -found, notes := Notes())
    assert notes.urgent, "what is still being learned must not cancel what was missed"


def test_learners_that_are_right_are_not_warned_of_and_those_worse_than_linear_are():
    data = study("x - 0.5 * w")
    assert not said(data, estimator="dml")
    assert not said(data, estimator="dml", outcome=LinearRegression())
    assert "outcome=DummyRegressor predicts worse" in said(
        data, estimator="dml", outcome=DummyRegressor()
    )
    assert "propensity=DummyClassifier predicts worse" in said(
        data, estimator="dml", propensity=DummyClassifier(), outcome="t + x + w"
    )


def test_effects_add_up_over_repeated_splits():
    data = study("x ** 2 - 1", 60)
    options = {"estimator": "dml", "repeats": 4, "alpha": [0.4, 0.6], "by": "girl", "folds": 2}
    means = cfx.fit("y ~ t | g + x", data, "observational", **options).means([0, 0.4, 0.6, 1])
    untreated, treated, everyone = means["estimate"].to_numpy().reshape(3, 3, 4).swapaxes(0, 1)
    np.testing.assert_allclose(everyone, untreated + [0, 0.4, 0.6, 1] * (treated - untreated))
