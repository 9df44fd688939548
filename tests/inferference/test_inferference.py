import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import clustered, reference, refused, warnings_of

import clusterfx as cfx
from clusterfx import inferference as r
from clusterfx.inferference.estimates import estimates_table, influence_of

FORMULA = "y | t ~ x + (1|g) | g"
NUMBERS = ["estimate", "std.error", "conf.low", "conf.high"]


def assert_same_table(found, expected, tolerance, error_tolerance):
    assert list(found) == list(expected)
    pd.testing.assert_frame_equal(found.iloc[:, :7], expected.iloc[:, :7], check_dtype=False)
    scale = np.maximum(expected.estimate.abs(), expected["std.error"])
    for column in NUMBERS:
        allowed = tolerance if column == "estimate" else error_tolerance
        size = (
            expected[column] if column == "std.error" else np.maximum(scale, expected[column].abs())
        )
        assert ((found[column] - expected[column]).abs() <= allowed * size + 1e-15).all(), column


ORACLE = {"fixed.effects": [0.2727, -0.0387, 0.2179], "random.effects": 1.0859}
CASES = {
    "vignette": ("Y | A | B ~ X1 + X2 + (1|group) | group", {"randomization": 2 / 3}),
    "naive": (
        "Y|A ~ X1 + X2 + (1|group) | group",
        {"conf.level": 0.9, "causal_estimation_options": {"variance_estimation": "naive"}},
    ),
    "glm": ("Y|A ~ X1 + X2 | group", {"model_method": "glm", "method": "simple"}),
    "oracle": (
        "Y|A|B ~ X1 + X2 | group",
        {"model_method": "oracle", "model_options": ORACLE, "randomization": 2 / 3},
    ),
}


def with_rs_faulty_derivative(found):
    """The oracle table as R has it, whose errors at 0.6 are up to 0.7% off.

    R differentiates an adaptive integral numerically. In group 108 the integral's subdivision
    changes between two of its steps, and the derivative in sigma comes out as -26.8, not -1.55.
    """
    group = reference("data/vaccinesim").query("group == 108")
    arguments = (group.assign(one=1)[["one", "X1", "X2"]], group.A)

    def derivative(tolerance):
        def weight(sigma):
            rest = (*arguments, [*ORACLE["fixed.effects"], sigma], 0.6, 2 / 3)
            area = integrate.quad(
                r.logit_integrand, -np.inf, np.inf, rest, epsabs=tolerance, epsrel=tolerance
            )
            return 1 / area[0]

        steps = 1.0859e-4 / 2 ** np.arange(4)
        slopes = np.array([weight(1.0859 + h) - weight(1.0859 - h) for h in steps]) / (2 * steps)
        for gain in (4, 16, 64):  # Richardson's extrapolation
            slopes = (gain * slopes[1:] - slopes[:-1]) / (gain - 1)
        return slopes[0]

    ours = found.weightd[107, 3, 1]
    assert ours == pytest.approx(derivative(1e-12), rel=1e-5)
    terms, slopes = (
        np.concatenate([p["outcomes"]["groups"], p["marginal_outcomes"]["groups"][..., None]], -1).T
        for p in (found.point_estimates, found.Upart)
    )

    def table():
        influence = influence_of(terms, slopes.mean(axis=-1), found.scores.to_numpy())
        return estimates_table([0.3, 0.6], terms.mean(axis=-1), influence, 0.95, 1)

    pd.testing.assert_frame_equal(table(), found.estimates)
    slopes[:, 1, 3, 107] *= derivative(np.finfo(float).eps ** 0.25) / ours
    return table()


@pytest.mark.parametrize("case", CASES)
def test_every_row_and_column_agrees_with_r(case):
    expected, (formula, options) = reference(f"expected/inferference_{case}"), CASES[case]
    found = r.interference(
        formula, expected.alpha1.unique(), reference("data/vaccinesim"), **options
    )
    table = with_rs_faulty_derivative(found) if case == "oracle" else found.estimates
    assert_same_table(table, expected, 1e-3, 1e-3)
    if case == "vignette":
        weights = reference("expected/inferference_vignette_weights").set_index("group")
        assert found.weights.index.tolist() == weights.index.tolist()
        np.testing.assert_allclose(found["weights"], weights, rtol=1e-3)


def test_voters_with_a_custom_integrand_agree_with_r():
    def household(b, X, A, parameters, group_randomization=0.5):
        p = special.expit(X[0] @ parameters)
        own = 1 if A.sum() == 0 else p if A[0] == 1 else 1 - p
        return group_randomization * own * np.exp(-(b**2) / 2) / np.sqrt(2 * np.pi)

    expected = reference("expected/inferference_voters")
    found = r.interference(
        "voted02p | treated | reached ~ c_age | family",
        expected.alpha1.unique(),
        reference("data/voters"),
        model_method="oracle",
        model_options={
            "fixed.effects": [0.01660427427297, 0.00793950431559],
            "random.effects": None,
        },
        propensity_integrand=household,
        integrate_allocation=False,
        conf_level=0.9,
    ).estimates
    known = expected["std.error"].notna()
    assert_same_table(found[known], expected[known], 1e-6, 1e-2)
    assert np.isfinite(found[NUMBERS]).all(axis=None)


def scalar_integrand(b, X, A, parameters, allocation, randomization=1):
    p = randomization * special.expit(X @ parameters[:-1] + b)
    ratio = np.prod(np.where(A == 1, p / allocation, (1 - p) / (1 - allocation)))
    return ratio * np.exp(-((b / parameters[-1]) ** 2) / 2) / (parameters[-1] * np.sqrt(2 * np.pi))


def without_allocation(b, X, A, parameters, randomization=1):
    return r.logit_integrand(b, X, A, parameters, randomization=randomization)


@pytest.mark.parametrize(
    "options",
    [
        {"propensity_integrand": scalar_integrand},
        {"propensity_integrand": without_allocation, "integrate_allocation": False},
        {"integrate_allocation": False, "loglihood_integrand": without_allocation},
    ],
)
def test_custom_integrands_reproduce_the_analytic_path_at_0_and_1_too(options):
    data = clustered(clusters=15, sigma=1.5).assign(b=lambda d: d.t | (d.z > 1))
    common = ("y | t | b ~ x + (1|g) | g", [0, 0.4, 1], data)
    ours, theirs = (r.interference(*common, randomization=0.8, **o) for o in ({}, options))
    assert "sigma" in ours.scores
    np.testing.assert_allclose(theirs.estimates[NUMBERS], ours.estimates[NUMBERS], 1e-5, 1e-7)
    np.testing.assert_allclose(theirs.weightd, ours.weightd, 1e-5, 1e-7)


def test_sigma_of_zero_goes_on_with_a_warning():
    data = clustered(clusters=100, sizes=(4, 5)).assign(t=np.tile([0, 1, 1, 0], 100))
    assert "estimated at 0" in warnings_of(lambda: r.interference(FORMULA, [0.3, 0.5], data))[0]
    plain = r.interference("y | t ~ x | g", [0.3, 0.5], data, "glm")
    pd.testing.assert_frame_equal(
        r.interference(FORMULA, [0.3, 0.5], data).estimates, plain.estimates
    )


def test_a_call_warns_once_for_each_kind_and_points_at_its_caller(tmp_path):
    data = clustered(clusters=100, sizes=(4, 5)).assign(t=np.tile([0, 1, 1, 0], 100))
    path = tmp_path / "study.csv"
    data.assign(copy=data.x, kind="café").to_csv(path, index=False, encoding="cp1252")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        r.interference("y | t ~ x + copy + (1|g) | g", 0.3, path)
    texts = {warning.category: str(warning.message) for warning in caught}
    assert len(texts) == len(caught) == 3
    assert "encoding" in texts[cfx.DataWarning] and "collinear" in texts[cfx.DataWarning]
    assert "two allocations" in texts[cfx.DesignWarning]
    assert "estimated at 0" in texts[cfx.AssumptionWarning]
    assert {warning.filename for warning in caught} == {__file__}


def test_very_large_clusters_keep_their_weight():
    data = clustered(clusters=8, sizes=(3000, 3001)).assign(x=lambda d: d.z)
    found = r.interference(FORMULA, data.groupby("g").t.mean(), data)
    assert (found.weights.max(axis=1) > 1).all()
    assert np.isfinite(found.estimates[NUMBERS]).all(axis=None)


def test_oracle_takes_a_formula_with_a_random_term():
    options = {
        "model_method": "oracle",
        "model_options": {"fixed_effects": [0, 0.5], "random_effects": 1},
    }
    one, other = (
        r.interference(f, [0.3, 0.5], clustered(), **options) for f in (FORMULA, "y|t ~ x|g")
    )
    pd.testing.assert_frame_equal(one.estimates, other.estimates)


def test_means_at_0_and_1_are_the_limits_and_match_the_main_estimator():
    data = clustered()
    ends, near = (
        r.interference(FORMULA, alphas, data, model_options={"nAGQ": 25}).estimates
        for alphas in ([0, 1], [1e-9, 1 - 1e-9])
    )
    np.testing.assert_allclose(ends[NUMBERS], near[NUMBERS], atol=1e-6)
    assert (ends["std.error"][:6] > 0).all()
    main = cfx.fit("y ~ t | g + x", data, "observational", estimator="ipw", alpha=[0, 1])
    np.testing.assert_allclose(ends.estimate[:6], main.means().estimate, 1e-5)


def test_formulas_pasted_from_r_work():
    data = clustered().assign(k=lambda d: d.g % 3, n=lambda d: d.index % 5)
    data["a.b"] = np.exp(data.z)
    pasted = """y | t ~ factor(k) + as.factor(kind) + I(n^2) +
        log(a.b) + scale(n) + poly(x, 2) + (1 | g) | g"""
    plain = data.assign(n2=data.n**2, x2=data.x**2, k=data.k.astype(str))
    expected = r.interference(
        "y | t ~ k + kind + n2 + z + n + x + x2 + (1|g) | g", [0.3, 0.5], plain
    )
    pd.testing.assert_frame_equal(
        r.interference(pasted, [0.3, 0.5], data).estimates, expected.estimates
    )


def test_accessors_signs_rescaling_and_printing():
    found = r.interference(FORMULA, [0.6, 0.1 + 0.2], clustered(), rescale_factor=100)
    mean = r.interference(FORMULA, [0.3, 0.6], clustered()).estimates.estimate.to_numpy() * 100
    assert r.direct_effect(found, 0.3).estimate[0] == pytest.approx(mean[0] - mean[2])
    assert r.direct_effect(found, **{"trt.lvl1": 1}).estimate[1] == pytest.approx(mean[3] - mean[1])
    assert r.ie(found, 0.3, 0.6, trt_lvl=1).estimate[0] == pytest.approx(mean[2] - mean[3])
    assert r.te(found, 0.3, 0.6).estimate[0] == pytest.approx(mean[0] - mean[3])
    assert r.oe(found, 0.3).estimate.tolist() == pytest.approx([0, mean[4] - mean[5]])
    assert all(
        f"{name} Effects" in str(found) for name in ("Direct", "Indirect", "Total", "Overall")
    )
    np.testing.assert_allclose(
        found.point_estimates["outcomes"]["overall"].T.ravel() * 100, mean[:4]
    )
    assert len(r.diagnose_weights(found, 0.3, breaks=5).axes[0].patches) == 5
    with refused("0.5 was not fitted"):
        r.direct_effect(found, 0.5)
    assert "two allocations" in warnings_of(lambda: r.interference(FORMULA, 0.3, clustered()))[0]


def test_building_blocks_agree_with_scipy_and_with_the_fit():
    data = clustered()
    found = r.interference(FORMULA, [0.3, 0.6], data)
    at = found.models["propensity_model"].params.to_numpy()
    X, own = np.column_stack([np.ones(len(data)), data.x]), (data.g == 4).to_numpy()
    group = {"X": X[own], "A": data.t[own]}
    area = integrate.quad(r.logit_integrand, -np.inf, np.inf, (X[own], data.t[own], at, 0.3))[0]
    assert r.wght_calc(at, r.logit_integrand, 0.3, **group) == pytest.approx(1 / area)
    policy = stats.bernoulli.logpmf(data.t[own], 0.3).sum()
    assert r.log_likelihood(at, "logit_integrand", **group) == pytest.approx(np.log(area) + policy)
    np.testing.assert_allclose(
        r.score_calc(at, r.logit_integrand, **group), found.scores.loc[4], 1e-6
    )
    slope = r.wght_deriv_calc(at, scalar_integrand, 0.3, **group)
    np.testing.assert_allclose(slope, found.weightd[4, :, 0], 1e-6)
    whole = {"integrand": r.logit_integrand, "X": X, "A": data.t, "G": data.g, "parameters": at}
    np.testing.assert_allclose(r.wght_matrix(allocations=[0.3, 0.6], **whole), found.weights)
    np.testing.assert_allclose(r.wght_deriv_array(allocations=[0.3, 0.6], **whole), found.weightd)
    np.testing.assert_allclose(r.score_matrix(**whole), found.scores)


@pytest.mark.parametrize(
    ("formula", "options", "match"),
    [
        ("y | t ~ x + (x|g) | g", {}, "Random slopes"),
        ("y | t ~ x + (1|g) + (1|kind) | g", {}, "crossed"),
        ("y ~ t | g", {}, "must have the shape"),
        ("y | t ~ x | g", {}, "change the formula or the method"),
        (FORMULA, {"model_method": "HLfit"}, '"glmer" fits the same'),
        (FORMULA, {"model_options": {"family": "probit"}}, "logit link"),
        (FORMULA, {"model_method": "oracle", "model_options": {"fixed.effects": [1]}}, "each of"),
        (FORMULA, {"conf.levl": 0.9}, "Did you mean 'conf_level'"),
        (FORMULA, {"propensity_integrand": lambda b: 0 * b}, "fails in group"),
        (FORMULA, {"propensity_integrand": lambda b: 1 + 0 * b}, "density of b"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(formula, options, match):
    with refused(match):
        r.interference(formula, [0.3, 0.5], clustered(), **options)
