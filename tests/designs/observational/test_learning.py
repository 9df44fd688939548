import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import LinearSVC
from support import NUMBERS, assert_same, clustered, noted, refused

import clusterfx as cfx
from clusterfx.designs.observational.learning.default import DefaultLearner
from clusterfx.designs.observational.means import estimate_means
from validation.learning import confounded

DATA = clustered(clusters=80)


def fit(data=DATA, formula="y ~ t | g + x", **options):
    options = {"estimator": "dml", "alpha": [0.4, 0.6]} | options
    return cfx.fit(formula, data, "observational", **options)


class Known(RegressorMixin, BaseEstimator):
    """It learns nothing, and records the first column that it was fitted on and asked about."""

    calls: list = []  # noqa: RUF012

    def __init__(self, gain=1.0):
        self.gain = gain

    def fit(self, x, y):
        self.seen_ = set(x[:, 0])
        return self

    def predict(self, x):
        self.calls.append((self.seen_, set(x[:, 0])))
        return self.gain * (x[:, 0] + x[:, -2] + np.abs(x[:, -1] - 0.5))


def with_wide_range(data):
    """So that no prediction is clipped."""
    return data.assign(y=np.r_[-20, 20, data["y"][2:]])


def test_the_estimate_and_its_error_equal_a_sum_over_people():
    data = with_wide_range(DATA)
    found = fit(data, outcome=Known(), probability=0.5).means(0.3)
    terms = []
    for _, own in data.groupby("g"):
        n, others = len(own), own["t"].sum() - own["t"]
        law = stats.binom.pmf(np.arange(n), n - 1, 0.3)
        predicted = own["x"].mean() + 1 + law @ np.abs(np.arange(n) / (n - 1) - 0.5)
        weight = (
            own["t"] * law[np.minimum(others, n - 1)] / (0.5 * stats.binom.pmf(others, n - 1, 0.5))
        )
        residual = own["y"] - own["x"] - own["t"] - np.abs(others / (n - 1) - 0.5)
        terms.append(predicted + (weight * residual).mean())
    np.testing.assert_allclose(found[NUMBERS].iloc[1], [np.mean(terms), stats.sem(terms)])


def test_folds_are_whole_clusters_and_no_cluster_is_predicted_by_its_own_fit():
    Known.calls.clear()
    fit(DATA.assign(x=DATA["g"]), outcome=Known(), folds=4)
    assert len(Known.calls) == 4
    assert all(not seen & asked and len(seen | asked) == 80 for seen, asked in Known.calls)


@pytest.mark.parametrize("outcome", [None, RandomForestRegressor(5)], ids=["default", "forest"])
def test_only_the_seed_changes_a_fit_and_the_learner_is_untouched(outcome):
    first = fit(outcome=outcome)
    assert_same(first, fit(DATA.sample(frac=1, random_state=0), outcome=outcome), 1e-6)
    assert not np.allclose(first.params, fit(outcome=outcome, seed=1).params)
    assert outcome is None or (outcome.random_state is None and not hasattr(outcome, "estimators_"))


def test_units_and_shifts_change_nothing():
    moved = fit(DATA.assign(x=1e4 * DATA["x"] + 1e6, y=100 * DATA["y"] + 1e4))
    np.testing.assert_allclose(moved.params, 100 * fit().params, 1e-5)


def test_curved_confounding_is_removed():
    formula, data, _ = confounded(np.random.default_rng(0), curves=True)
    learned, linear = (fit(data, formula, estimator=e, weighting="count") for e in ("dml", "dr"))
    assert abs(learned.params["direct(0.4)"] - 1) < 3 * learned.bse["direct(0.4)"]
    assert abs(linear.params["direct(0.4)"] - 1) > 5 * linear.bse["direct(0.4)"]
    assert all(model.loss < 0.97 * model.linear_loss for model in learned.models.values())
    assert "Held-out mean squared error" in str(learned.models["outcome"].summary())


def test_the_default_learner_finds_what_splines_cannot_and_memorises_no_cluster():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(200), 20)
    x = rng.normal(size=(4000, 3))
    box = 3.0 * (x > 0).all(axis=1)
    learner = DefaultLearner(False, 0).fit(x, rng.normal(box, 0.3), g)
    assert learner.trees is not None and np.mean((learner.predict(x) - box) ** 2) < 0.25 * box.var()
    traits, level = rng.normal(size=(200, 3))[g], rng.normal(size=200)[g]
    assert DefaultLearner(False, 0).fit(traits, level, g).predict(traits).var() < 0.15


def test_formulas_are_fitted_as_for_dr():
    models = {"propensity": "x", "outcome": "t + share(t) + x"}
    assert_same(fit(**models), fit(**models, estimator="dr", weighting="count"))
    assert fit(propensity="x").models["propensity"].params.index[1] == "x"
    assert np.isnan(fit(outcome="t + x", repeats=2).models["outcome"].loss)


def test_repeats_take_the_median_and_add_the_distance_from_it():
    found = fit(repeats=3, outcome=LinearRegression(), propensity=LogisticRegression())
    analysis = found._tables.analysis
    each = [estimate_means(study, study.policy(np.array([0.4]))) for study in analysis.repeats]
    values = np.array([own.values[0, 0, 1, 0] for own in each])
    variances = [(own.uncertainty.by_cluster[1] ** 2).sum() for own in each]
    error = np.sqrt(np.median(variances + (values - np.median(values)) ** 2))
    assert len(set(values)) == 3
    np.testing.assert_allclose(found.means(0.4)[NUMBERS].iloc[1], [np.median(values), error])
    df = [own.uncertainty.estimate_df[1] for own in each]
    assert found.means(0.4)["df"][1] == pytest.approx(np.median(df))

    jointly = found._tables.default.uncertainty
    treated = sparse.eye_array(6, format="csr")[[2]]  # at the first of the two coverages
    mean_square = np.mean(variances + (values - np.median(values)) ** 2)
    assert jointly.covariance(treated).item() == pytest.approx(mean_square)
    assert (jointly.influence(treated) ** 2).sum() == pytest.approx(mean_square)


def test_a_result_does_all_that_others_do():
    data = DATA.assign(ill=DATA["ill"].mask(DATA.index % 9 == 0))
    steps = make_pipeline(FunctionTransformer(lambda x: x**3), LogisticRegression())
    found = fit(data, "ill ~ t | g + x + peers(z)", by="kind", propensity=steps, repeats=2)
    again = pickle.loads(pickle.dumps(found))
    options = {"alpha": np.linspace(0.3, 0.6, 7), "scale": "ratio", "simultaneous": True}
    pd.testing.assert_frame_equal(again.effects(**options), found.effects(**options))
    assert np.isfinite(found.effects(**options)["conf_high"]).all()
    assert found.diagnostics()["mean_weight"].between(0.8, 1.2).all()
    assert found.test_subgroups()["p_value"].notna().all()
    assert "FunctionTransformer, then LogisticRegression" in str(found.summary())
    assert cfx.compare({"a": found, "b": fit(formula="ill ~ t | g")})["estimate_b"].notna().any()


def test_a_search_over_groups_is_given_the_clusters():
    search = GridSearchCV(Ridge(), {"alpha": [1e-9]}, cv=GroupKFold(2))
    assert_same(fit(outcome=search), fit(outcome=LinearRegression()))


def test_clipped_propensities_are_counted():
    data = DATA.assign(x=DATA["x"] + 3 * DATA["t"])
    assert noted(fit(data, propensity=LogisticRegression()), "people were clipped")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity": LinearRegression()}, "needs a classifier"),
        ({"propensity": LinearSVC()}, "no probabilities"),
        ({"outcome": LogisticRegression()}, "not 0/1"),
        ({"outcome": LinearRegression}, r"instance: LinearRegression\(\)"),
        ({"outcome": Ridge(alpha=-1)}, "outcome=Ridge failed to fit"),
        ({"outcome": Known(np.nan)}, "predicted NaN"),
        ({"folds": 50}, "80 clusters are too few.*folds=40"),
        ({"variance": "sandwich"}, "variance can't apply"),
        ({"family": "gaussian"}, "family can't apply"),
        ({"policy": "correlated"}, "defined only for"),
        ({"estimator": "dr", "folds": 3}, "folds can't apply"),
        ({"estimator": "dr", "outcome": Ridge()}, 'needs estimator="dml"'),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with refused(message):
        fit(**options)


def test_a_bootstrap_is_refused_and_a_missing_library_is_named(monkeypatch):
    with refused("drawn twice"):
        cfx.bootstrap(fit(), reps=9)
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with refused(r'pip install "clusterfx\[ml\]"'):
        fit()


@pytest.mark.parametrize("arm", [0, 1])
def test_each_cluster_moves_the_default_learners_line_and_so_the_estimate(monkeypatch, arm):
    """With the predictions fixed at x, the terms are recomputed along each cluster's step."""
    monkeypatch.setattr(DefaultLearner, "predict", lambda self, x: x[:, 0])
    data = with_wide_range(clustered(clusters=30, sizes=(1, 9)))
    g, own = data["g"].to_numpy(), (data["t"] == arm).to_numpy()
    neighbours = np.bincount(g)[g] - 1
    others = (data.groupby("g")["t"].transform("sum") - data["t"]).to_numpy()
    weight = own * stats.binom.pmf(others, neighbours, 0.1)
    weight /= 0.5 * stats.binom.pmf(others, neighbours, 0.5)
    line = np.c_[np.ones(len(g)), others / np.maximum(neighbours, 1)]
    line_under_policy = np.c_[np.ones(len(g)), 0.1 * (neighbours > 0)]
    residual = (data["y"] - data["x"]).to_numpy()

    def terms(step):
        by_person = data["x"] + line_under_policy @ step + weight * (residual - line @ step)
        return by_person.groupby(g).mean().to_numpy()

    steps = [np.linalg.lstsq(line[own], (residual * (g == i))[own])[0] for i in range(30)]
    plain = terms(np.zeros(2))
    changes = plain - plain.mean() + [terms(step).sum() - plain.sum() for step in steps]
    error = np.sqrt((changes**2).sum() / (30 * 29))
    found = fit(data, probability=0.5).means(0.1)[NUMBERS].iloc[arm]
    np.testing.assert_allclose(found, [plain.mean(), error])
