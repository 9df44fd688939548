"""The joint covariance of several outcomes, against fits of their sums and against statsmodels."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.linear_model import LinearRegression, Ridge
from support import refused

import clusterfx as cfx
from clusterfx.inference.delta import DeltaMethod
from validation.sameness import studies

SAMPLED, FRAME = studies.sampled([8, 11])
PEOPLE = studies.blocked([31, 40, 25, 2, 2, 3])
CLUSTERS = studies.blocked([7, 8, 11], (2, 14))
OBSERVED = studies.observational(60, (2, 10))
# So shrunk that no prediction is clipped, which would not be linear in the outcome.
LINEAR = {"folds": 2, "outcome": Ridge(300), "propensity": "x"}
CASES = {
    "people": (PEOPLE, "b + x", "blocked", {"weights": "w"}),
    "batches": (PEOPLE, "b + x", "blocked", {"variance": "hc2"}),
    "clusters": (CLUSTERS, "b + x", "blocked", {"cluster": "g", "variance": "small_sample"}),
    "two_stage": (studies.two_stage(), "g + c", "two_stage", {"allocation": "arm"}),
    "cre_pps": (SAMPLED, "g + x", "cre_pps", {"size": "size", "strata": "b", "frame": FRAME}),
    "dr": (OBSERVED, "g + x", "observational", {"weighting": "count"}),
    "dr_wls": (OBSERVED, "g + x", "observational", {"estimator": "dr_wls"}),
    "correlated": (OBSERVED, "g + x", "observational", {"policy": "correlated"}),
    "dml": (OBSERVED, "g + x", "observational", {"estimator": "dml", **LINEAR}),
}


def fitted(case, outcome):
    """With rows that are dropped, outcomes that are missing, and subgroups."""
    data, right, design, options = CASES[case]
    data = data.assign(g=data["g"].mask(data["g"] == 3), b=data.get("b", 0 * data["g"]))
    data["b"] = data["b"].mask(data["g"].isna())
    data["outcome"] = data.eval(outcome) + 0 * data["gaps"]
    return data, cfx.fit(f"outcome ~ t | {right}", data, design, by="area", **options)


def jointly(fit, *columns):
    tables = fit._tables
    return tables.analysis.with_outcomes(columns)(tables.grid), tables.shown.pairs.contrasts()


@pytest.mark.parametrize("case", CASES)
def test_any_sum_of_three_outcomes_has_the_error_of_its_own_fit(case):
    data, fit = fitted(case, "y")
    joint, contrasts = jointly(fit, data["visits"], data["shared"] * data["w"])
    _, summed = fitted(case, "2 * y - 3 * visits + 0.5 * shared * w")
    effects = joint.effects(contrasts)
    np.testing.assert_allclose(effects.estimates @ [2, -3, 0.5], summed.params, 1e-7)
    np.testing.assert_allclose(effects.variance([2, -3, 0.5]), summed.bse**2, 1e-6)


@pytest.mark.parametrize("case", ["two_stage", "dr", "dr_wls", "correlated", "dml"])
def test_the_joint_covariance_is_that_of_the_sums_own_fit(case):
    """A blocked trial's matrix is scaled to its effect's variance, so it is not quadratic."""
    data, fit = fitted(case, "y")
    joint, contrasts = jointly(fit, data["visits"])
    _, summed = fitted(case, "y - 3 * visits")
    expected = summed._tables.default.uncertainty.covariance(contrasts)
    found = joint.covariance([contrasts, -3 * contrasts])
    np.testing.assert_allclose(found, expected, 1e-6, 1e-12)


def test_different_effects_on_two_outcomes_covary_as_in_a_stacked_regression():
    data = CLUSTERS
    fit = cfx.fit("y ~ t", data, "blocked", cluster="g", by="kind", variance="hc1")
    joint, contrasts = jointly(fit, data["visits"])
    names = list(fit.params.index)
    of_a, of_b = (contrasts[[names.index(f"ate[{kind}]")]] for kind in "ab")
    found = joint.covariance([sparse.vstack([of_a, 0 * of_a]), sparse.vstack([0 * of_b, of_b])])

    kinds = (data["kind"].to_numpy()[:, None] == ["a", "b", "c"]) * 1.0
    x = np.hstack([kinds, kinds * data[["t"]].to_numpy()])
    stacked = sm.OLS(np.r_[data["y"], data["visits"]], np.kron(np.eye(2), x))
    options = {"groups": np.tile(data["g"], 2), "use_correction": False}
    expected = stacked.fit(cov_type="cluster", cov_kwds=options).cov_params()[
        np.ix_([3, 10], [3, 10])
    ]
    clusters, rows = data["g"].nunique(), len(data)
    factor = clusters / (clusters - 1) * (rows - 1) / (rows - 6)
    np.testing.assert_allclose(found, factor * expected, 1e-8)


@pytest.mark.parametrize("case", ["batches", "two_stage", "dr"])
def test_a_ratio_of_two_outcomes_means_has_the_error_of_its_linearised_outcome(case):
    data, fit = fitted(case, "y")
    joint, _ = jointly(fit, data["w"])
    events, time = (means.flat[0] for means in joint.outcomes)
    first = sparse.eye_array(joint.outcomes[0].flat.size, format="csr")
    rate = DeltaMethod(joint, [first / time, -first * events / time**2])
    _, linearised = fitted(case, f"(y - {events / time} * w) / {time}")
    assert rate.variance(first[[0]])[0] == pytest.approx(linearised.means().std_error[0] ** 2)


def test_repeated_splits_keep_each_outcomes_variance_and_their_correlation():
    options = {"estimator": "dml", "repeats": 3, **LINEAR}
    fit = cfx.fit("y ~ t | g + x", OBSERVED, "observational", **options)
    joint, contrasts = jointly(fit, -2 * OBSERVED["y"])
    expected = fit.bse.to_numpy()[:, None, None] ** 2 * [[1, -2], [-2, 4]]
    np.testing.assert_allclose(joint.effects(contrasts).covariance, expected, 1e-7)
    own = fit._tables.default.uncertainty.covariance(contrasts)
    np.testing.assert_allclose(joint.covariance([contrasts, 0 * contrasts]), own, 1e-7)


@pytest.mark.parametrize("case", ["batches", "two_stage", "cre_pps", "dr"])
def test_a_further_outcome_must_be_known_wherever_the_first_is_and_only_there(case):
    data, fit = fitted(case, "y")
    expected, contrasts = jointly(fit, data["visits"])
    found, _ = jointly(fit, data["visits"].mask(data["outcome"].isna() | data["g"].isna()))
    np.testing.assert_array_equal(found.effects(contrasts)[1], expected.effects(contrasts)[1])
    with refused("missing or infinite for"):
        jointly(fit, data["holes"])
    with refused("a value for each of the data's"):
        jointly(fit, data["visits"][1:])


def test_the_users_learner_is_copied_and_left_out_of_a_pickle():
    learner = LinearRegression()
    options = {"estimator": "dml", **LINEAR, "outcome": learner}
    fit = cfx.fit("y ~ t | g + x", OBSERVED, "observational", **options)
    learner.set_params(fit_intercept=False)
    joint, _ = jointly(fit, OBSERVED["y"])
    np.testing.assert_allclose(joint.outcomes[1].values, joint.outcomes[0].values)
    with refused("no longer has its learners"):
        jointly(pickle.loads(pickle.dumps(fit)), OBSERVED["y"])


def test_cluster_level_covariates_inflate_every_part_of_the_joint_covariance():
    data = studies.two_stage(12)
    fit = cfx.fit("y ~ t | g + c + shared", data, "two_stage", allocation="arm", by="kind")
    joint, contrasts = jointly(fit, data["visits"])
    rows = contrasts.shape[0]
    none = sparse.csr_array(contrasts.shape)
    found = joint.covariance([sparse.vstack([contrasts, none]), sparse.vstack([none, contrasts])])
    inflation = 10 * 9 / (8 * 7)
    own = [contrasts @ means.uncertainty.plain.by_cluster for means in joint.outcomes]
    np.testing.assert_allclose(found[:rows, rows:], inflation * own[0] @ own[1].T, atol=1e-12)


def test_a_function_of_two_outcomes_is_conservative_on_a_ratio_scale_as_one_outcome_is():
    data, fit = fitted("two_stage", "y")
    joint, contrasts = jointly(fit, data["visits"])
    each = sparse.eye_array(contrasts.shape[1], format="csr")
    _, difference = fitted("two_stage", "y - visits")
    expected = difference._tables.default.uncertainty.variance(contrasts, delta=True)
    found = DeltaMethod(joint, [each, -each]).variance(contrasts, delta=True)
    np.testing.assert_allclose(found, expected)


def test_a_given_theta_belongs_to_the_fits_own_outcome():
    options = {"size": "size", "strata": "b", "frame": FRAME, "sampling": "srs"}
    options |= {"estimator": "des_raj", "theta": 3}
    fit = cfx.fit("y ~ t | g", SAMPLED, "cre_pps", **options)
    moved = cfx.fit("I(y - 2 * t) ~ t | g", SAMPLED, "cre_pps", **options)
    found, expected = (
        cfx.randomization_test(one, null=null, reps=39, seed=1)[["statistic", "p_value"]]
        for one, null in ((fit, 2), (moved, 0))
    )
    np.testing.assert_allclose(found, expected)
    with refused("theta can't apply with further outcomes"):
        jointly(fit, SAMPLED["visits"])
