"""Learners that pick columns by name, nest splitters, or predict wildly."""

import numpy as np
import pandas as pd
import pytest
from sklearn import ensemble, model_selection
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from support import assert_same, clustered, refused

import clusterfx as cfx
from clusterfx.notes import Notes

DATA = clustered(clusters=60)


def fit(data=DATA, formula="y ~ t | g + x + z", **options):
    options = {"estimator": "dml", "alpha": [0.4, 0.6], "folds": 2} | options
    return cfx.fit(formula, data, "observational", **options)


def picking(*parts, remainder="drop"):
    return make_column_transformer(*parts, remainder=remainder)


def test_columns_picked_by_name_are_those_picked_by_position():
    def learners(covariate, exposures):
        outcome = picking((StandardScaler(), covariate), ("passthrough", exposures))
        propensity = picking((StandardScaler(), covariate))
        return {
            "outcome": make_pipeline(outcome, Ridge()),
            "propensity": make_pipeline(propensity, LogisticRegression()),
        }

    assert_same(fit(**learners(["z"], ["t", "share(t)"])), fit(**learners([1], [2, 3])))


@pytest.mark.parametrize("term", ["town", "C(town)", "C(town, Sum)"])
def test_a_pipeline_can_code_a_category_itself(term):
    data = DATA.assign(town=np.array(["a", "b]", "c"])[DATA["g"] % 3])
    coded = picking((OneHotEncoder(drop="first"), ["town"]), remainder="passthrough")
    formula = f"y ~ t | g + x + {term} + z"
    found = fit(data, formula, outcome=make_pipeline(coded, LinearRegression()))
    assert_same(found, fit(data, formula, outcome=LinearRegression()))


def test_a_categorys_gaps_reach_a_pipeline_as_gaps():
    town = pd.Series(np.array(["a", "b"])[DATA["g"] % 2]).mask(DATA["g"] % 5 == 0)
    seen = []

    def look(columns):
        seen.append(columns[["town", "g2"]])
        return columns[["g2"]]

    learner = make_pipeline(FunctionTransformer(look), Ridge())
    data = DATA.assign(town=town, g2=DATA["g"])
    fit(data, "y ~ t | g + town + g2", outcome=learner, missing="indicator")
    rows = pd.concat(seen)
    expected = np.where(rows["g2"] % 5 == 0, "gap", np.where(rows["g2"] % 2, "b", "a"))
    assert (rows["town"].astype(object).fillna("gap") == expected).all()


def test_a_name_that_is_not_offered_is_told_those_that_are():
    learner = make_pipeline(picking((StandardScaler(), ["age"])), Ridge())
    with refused(r"can pick from are 'x', 'z', 't', 'share\(t\)'"):
        fit(outcome=learner)


class CheckedGroups(GroupKFold):
    """The first column is the cluster's label, so the groups must be a relabelling of it."""

    sizes: list = []  # noqa: RUF012

    def split(self, x, y=None, groups=None):
        pairs = {*zip(np.asarray(x)[:, 0], groups, strict=True)}
        assert len(pairs) == len({*groups}) == len({label for label, _ in pairs})
        self.sizes.append(len(groups))
        return super().split(x, y, groups)


def lasso():
    return LassoCV(cv=CheckedGroups(2), alphas=[0.01, 0.1])


def search(learner, cv, **options):
    return GridSearchCV(learner, {}, cv=cv, error_score="raise", **options)


NESTED = {
    "bare": lasso(),
    "in a pipeline": make_pipeline(StandardScaler(), search(Ridge(), CheckedGroups(2))),
    "in a search by groups": search(make_pipeline(StandardScaler(), lasso()), CheckedGroups(3)),
    "in a plain search": search(lasso(), 3),
    "in two shuffled ones": search(search(lasso(), KFold(2, shuffle=True)), KFold(2, shuffle=True)),
    "in a stack": ensemble.StackingRegressor(
        [("a", lasso())],
        make_pipeline(picking(("passthrough", [1, 0])), lasso()),
        cv=CheckedGroups(2),
        passthrough=True,
    ),
    "with a target": TransformedTargetRegressor(
        lasso(), func=np.negative, inverse_func=np.negative
    ),
    "as a candidate": GridSearchCV(LassoCV(), {"cv": [CheckedGroups(2)]}, error_score="raise"),
    "in a candidate": GridSearchCV(make_pipeline(Ridge()), {"ridge": [lasso()]}),
}


@pytest.mark.parametrize("name", NESTED)
@pytest.mark.parametrize("outcome", ["y", "ill"])
def test_a_group_splitter_gets_its_own_rows_clusters_at_any_depth(name, outcome):
    CheckedGroups.sizes.clear()
    data = DATA.assign(label=DATA["g"])
    fit(data, f"{outcome} ~ t | g + label + x", outcome=NESTED[name], probability=0.5)
    assert len(CheckedGroups.sizes) >= 2


def test_a_search_in_other_processes_gives_the_same():
    inner = LassoCV(cv=GroupKFold(2), alphas=[0.01, 0.1])
    assert_same(*(fit(outcome=search(inner, 2, n_jobs=jobs)) for jobs in (None, 2)))


def test_a_splitter_that_counts_the_groups_works():
    learner = search(
        LinearRegression(), model_selection.LeaveOneGroupOut(), scoring="neg_mean_squared_error"
    )
    assert_same(fit(outcome=learner), fit(outcome=LinearRegression()))


def test_a_splitter_of_resampled_rows_is_refused():
    with refused("resamples the rows"):
        fit(outcome=ensemble.AdaBoostRegressor(LassoCV(cv=GroupKFold(2)), n_estimators=2))


class OwnSearch(RegressorMixin, BaseEstimator):
    def __init__(self, cv):
        self.cv = cv

    def fit(self, x, y, groups):
        assert isinstance(self.cv, GroupKFold) and len(groups) == len(y)
        self.model_ = LinearRegression().fit(x, y)
        return self

    def predict(self, x):
        return self.model_.predict(x)


def test_another_librarys_search_is_handed_the_groups():
    assert_same(fit(outcome=OwnSearch(GroupKFold(2))), fit(outcome=LinearRegression()))


def test_a_stack_gives_probabilities_if_its_last_step_does():
    parts = [("line", LogisticRegression()), ("tree", DecisionTreeClassifier(max_depth=2))]
    stack = ensemble.StackingClassifier(parts, cv=GroupKFold(2))
    assert fit(propensity=stack).models["propensity"].loss < 0.75
    with refused("no probabilities"):
        fit(propensity=ensemble.StackingClassifier(parts, LinearSVC()))


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(3, shuffle=True)),
        LassoCV(cv=model_selection.GroupShuffleSplit(2)),
        GridSearchCV(make_pipeline(Ridge()), {"ridge": [ensemble.ExtraTreesRegressor(2)]}, cv=2),
        ensemble.VotingRegressor([("a", LassoCV(cv=model_selection.ShuffleSplit(2)))]),
    ],
)
def test_the_seed_reaches_every_part_and_leaves_the_users_own_alone(learner):
    before = repr(learner)
    assert fit(outcome=learner).params.equals(fit(outcome=learner).params)
    assert repr(learner) == before


@pytest.mark.parametrize("outcome", [None, LinearRegression()])
def test_a_covariate_that_is_constant_in_a_fold_has_no_say_there(outcome):
    fits = [fit(DATA.assign(z=usual + (DATA["g"] == 0)), outcome=outcome) for usual in (0, 0.3)]
    assert_same(*fits, 1e-6)


@pytest.mark.parametrize("outcome", [None, LinearRegression()])
def test_no_prediction_leaves_the_outcomes_range(outcome):
    far = DATA.assign(z=DATA["z"].mask(DATA.index == 0, 1e6), y=DATA["y"] + DATA["z"] + 100)
    far["y"] = far["y"].mask(far.index == 1)  # a gap is no outcome of 0
    found = fit(far, outcome=outcome, probability=0.5)
    analysis = found._tables.analysis
    (learned,) = analysis._learn(analysis._cross_fitting, analysis.fitted.inputs, Notes())
    surface = learned.outcome.surface
    assert far["y"].min() <= surface.min() < surface.max() == far["y"].max()


@pytest.mark.parametrize("container", [list, pd.Index, np.array])
def test_only_the_category_that_is_asked_for_is_decoded(container):
    data = DATA.assign(town=np.array(["a", "b", "c"])[DATA["g"] % 3])
    coded = picking((OneHotEncoder(drop="first"), container(["town"])), remainder="passthrough")
    formula = "y ~ t | g + town + kind"
    found = fit(data, formula, outcome=make_pipeline(coded, LinearRegression()))
    assert_same(found, fit(data, formula, outcome=LinearRegression()))


def test_a_learner_that_is_built_wrongly_is_refused():
    with refused("failed to fit"):
        fit(outcome=Pipeline([]))
