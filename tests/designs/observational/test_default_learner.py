"""The default learner and the held-out losses, against the same steps taken with scikit-learn."""

import itertools

import numpy as np
import pytest
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.preprocessing import StandardScaler
from support import clustered

import clusterfx as cfx
from clusterfx.designs.observational.learning.default import DefaultLearner, Penalty

CLUSTERS = np.repeat(np.arange(80), 8)
RIDGES = (np.inf, 3000, 1000, 300, 100, 30, 10, 3, 1, 0.3)


def people(binary, seed=0, bend=1.0):
    """Two covariates, a flag and a share, the last of which acts by a curve of height `bend`."""
    rng = np.random.default_rng(seed)
    x = np.column_stack(
        [rng.normal(5, 2, 640), rng.normal(size=640), rng.integers(2, size=640), rng.random(640)]
    )
    mean = np.abs(x[:, 1]) + 0.3 * (x[:, 0] - 5) * x[:, 2] - 1 + bend * np.sin(7 * x[:, 3])
    return x, rng.binomial(1, special.expit(2 * mean)) if binary else rng.normal(mean)


def spline_columns(seen, x):
    """The columns at x, and the covariates that each one bends."""
    scaler = StandardScaler().fit(seen)
    known, z = scaler.transform(seen), scaler.transform(x)
    inside = z.clip(known.min(axis=0), known.max(axis=0))
    columns = [(np.ones(len(x)), ()), *((column, ()) for column in z.T)]
    factors = list(enumerate(inside.T))
    for j in (0, 1, 3):  # the flag has no knot, and no distance from its mean
        knots = np.quantile(known[:, j], np.arange(1, 8) / 8)
        columns += [(np.abs(inside[:, j] - knot), (j,)) for knot in knots]
        factors.append((j, np.abs(inside[:, j]) - 0.8))
    columns += [(a * b, (i, j)) for (i, a), (j, b) in itertools.combinations(factors, 2) if i != j]
    return np.column_stack([column for column, _ in columns]), [bends for _, bends in columns]


def with_unit_ridge(columns, bends, penalty, binary):
    """A ridge of 1 on these is the penalty's on the columns themselves."""
    linear = 0.01 if binary else 1e-6
    ridge = [penalty[3 in bent] if bent else linear for bent in bends]
    return columns / np.sqrt(ridge)


def ridge_model(binary):
    if binary:
        return LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    return Ridge(fit_intercept=False, solver="svd")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("penalty", [(np.inf, np.inf), (10, np.inf), (30, 3)], ids=str)
def test_at_a_given_penalty_it_is_ridge_regression_on_the_splines(binary, penalty, monkeypatch):
    monkeypatch.setattr(DefaultLearner, "_best_penalty", lambda *_: Penalty(*penalty))
    monkeypatch.setattr(DefaultLearner, "_boost", lambda *_, **__: None)
    x, y = people(binary)
    new = 1.3 * people(binary, seed=1)[0]  # some beyond the range that was seen
    seen, asked = (with_unit_ridge(*spline_columns(x, at), penalty, binary) for at in (x, new))
    model = ridge_model(binary).fit(seen, y)
    expected = model.predict_proba(asked)[:, 1] if binary else model.predict(asked)
    found = DefaultLearner(binary, 0, exposure=True).fit(x, y, CLUSTERS).predict(new)
    np.testing.assert_allclose(found, expected, atol=2e-3 if binary else 1e-7)


def newton_step(predictor, y, binary):
    """Its working residual and weight."""
    if not binary:
        return y - predictor, np.ones(len(y))
    mean = special.expit(predictor)
    weight = (mean * (1 - mean)).clip(0.01)
    return (y - mean) / weight, weight


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("bend", [0, 0.35, 1])
def test_the_penalty_is_the_best_on_held_out_clusters(binary, bend, monkeypatch):
    monkeypatch.setattr(DefaultLearner, "_boost", lambda *_, **__: None)
    x, y = people(binary, bend=bend)
    columns, bends = spline_columns(x, x)
    folds = PredefinedSplit(np.random.default_rng(3).permutation(80)[CLUSTERS] % 4)
    predictor = np.zeros(len(y))
    pilot = with_unit_ridge(columns, bends, (10, 1000), binary)
    for _ in range(3 * binary):
        residual, weight = newton_step(predictor, y, binary)
        predictor = ridge_model(False).fit(pilot, predictor + residual, weight).predict(pilot)
    residual, weight = newton_step(predictor, y, binary)

    def loss(penalty):
        response = predictor + residual - np.average(predictor + residual, weights=weight)
        scaled = with_unit_ridge(columns, bends, penalty, binary)
        weights = {"sample_weight": weight}
        held_out = cross_val_predict(ridge_model(False), scaled, response, cv=folds, params=weights)
        return weight @ (response - held_out) ** 2

    straight = min(((ridge, np.inf) for ridge in RIDGES), key=loss)
    bent = min(((straight[0], ridge) for ridge in RIDGES), key=loss)
    is_clear = loss(straight) - loss(bent) > 10 * np.mean(weight * residual**2)
    found = DefaultLearner(binary, 3, exposure=True).fit(x, y, CLUSTERS)
    best = Penalty(*(bent if is_clear else straight))
    monkeypatch.setattr(DefaultLearner, "_best_penalty", lambda *_: best)
    expected = DefaultLearner(binary, 3, exposure=True).fit(x, y, CLUSTERS)
    np.testing.assert_allclose(found.predict(x), expected.predict(x))


@pytest.mark.parametrize("binary", [False, True])
def test_trees_fit_a_newton_step_and_stop_on_held_out_clusters(binary):
    """With so few distinct values the bins lose nothing, and the trees can take x itself."""
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(200), 10)
    x = rng.integers(4, size=(2000, 3)).astype(float)
    mean = 2 * (x > 1).all(axis=1) - 3 * (x < 2).all(axis=1) + 2 * (x[:, 0] == 1) * (x[:, 1] == 2)
    y = rng.binomial(1, special.expit(2 * mean)) if binary else rng.normal(mean, 0.5)
    learner = DefaultLearner(binary, 5).fit(x, y, clusters)
    predictor = learner.coefficients @ learner.splines(x)
    residual, weight = newton_step(predictor, y, binary)
    out = np.random.default_rng(5).permutation(200)[clusters] % 4 == 0
    shape = {"max_leaf_nodes": 8, "learning_rate": 0.25}
    tolerance = 1e-4 * np.average(residual**2, weights=weight)
    stopping = {"max_iter": 150, "early_stopping": True, "n_iter_no_change": 8, "tol": tolerance}
    held_out = {"X_val": x[out], "y_val": residual[out], "sample_weight_val": weight[out]}
    tried = HistGradientBoostingRegressor(**shape, **stopping)
    tried.fit(x[~out], residual[~out], weight[~out], **held_out)
    count = 3 * tried.validation_score_.argmax()
    trees = HistGradientBoostingRegressor(**shape, max_iter=count).fit(x, residual, weight)
    expected = predictor + trees.predict(x)
    np.testing.assert_allclose(learner.predict(x), special.expit(expected) if binary else expected)


def test_trees_grow_with_the_data_and_are_left_out_where_a_line_is_right():
    rng = np.random.default_rng(0)
    x, clusters = rng.normal(size=(20_000, 2)), np.arange(20_000) // 10
    patch = 1.5 * (x[:, 0] > 0.3) * (x[:, 1] < 0)
    y = rng.normal(patch)
    few, many = (DefaultLearner(False, 0).fit(x[:n], y[:n], clusters[:n]) for n in (4000, 20_000))
    assert (few.trees.max_leaf_nodes, many.trees.max_leaf_nodes) == (8, 14)
    assert np.mean((many.predict(x) - patch) ** 2) < 0.6 * np.mean((few.predict(x) - patch) ** 2)
    assert DefaultLearner(False, 0).fit(x, rng.normal(x[:, 0]), clusters).trees is None


def test_held_out_losses_and_log_odds_are_those_of_cross_val_predict():
    data = clustered(clusters=80, sizes=(1, 9))
    data.loc[::9, "y"] = np.nan
    size = data.groupby("g")["t"].transform("size")
    data["share"] = (data.groupby("g")["t"].transform("sum") - data["t"]) / (size - 1).clip(1)
    unseen = []

    class Recording(LogisticRegression):
        def fit(self, x, y):
            unseen.append(~data["x"].isin(x[:, 0]))
            return super().fit(x, y)

    learners = {"propensity": Recording(C=0.05, tol=1e-10), "outcome": Ridge(20), "folds": 3}
    fit = cfx.fit("y ~ t | g + x", data, "observational", estimator="dml", **learners)
    data["fold"] = np.argmax(unseen, axis=0)
    seen = data.dropna().assign(product=lambda d: d["t"] * d["share"])

    def held_out(model, rows, columns, outcome, method="predict"):
        folds = PredefinedSplit(rows["fold"])
        return cross_val_predict(model, rows[columns], rows[outcome], cv=folds, method=method)

    outcome, propensity = fit.models["outcome"], fit.models["propensity"]
    learned = held_out(Ridge(20), seen, ["x", "t", "share"], "y")
    linear = held_out(LinearRegression(), seen, ["x", "t", "share", "product"], "y")
    expected = [mean_squared_error(seen["y"], predictions) for predictions in (learned, linear)]
    np.testing.assert_allclose([outcome.loss, outcome.linear_loss], expected, 1e-6)

    logistic = LogisticRegression(C=0.05, tol=1e-10)
    learned = held_out(logistic, data, ["x"], "t", "predict_proba")[:, 1]
    linear = held_out(LogisticRegression(C=1e9), data, ["x"], "t", "predict_proba")[:, 1]
    expected = [log_loss(data["t"], chances) for chances in (learned, linear)]
    np.testing.assert_allclose([propensity.loss, propensity.linear_loss], expected, 1e-4)
    on_top = cfx.fit("y ~ t | g + odds", data.assign(odds=special.logit(learned)), "observational")
    np.testing.assert_allclose(propensity.params, on_top.models["propensity"].params, 1e-5)
