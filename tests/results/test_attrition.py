"""Lee's bounds, against the reference and against the fit itself on constructed outcomes."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import clustered, noted, reference, refused, warned

import clusterfx as cfx
from clusterfx.inference.bounds import lee_bounds
from validation.sameness import studies

LIMITS = ["lower", "upper", "conf_low", "conf_high"]
SAMPLED, FRAME = studies.sampled([10, 14, 8])
UNEVEN = studies.blocked([10, 7, 13, 9], (4, 12))
STAGES = studies.two_stage(48, (1, 18), (0.3, 0.5, 0.7)).assign(b=lambda d: d["g"] // 7)
PPS = {"design": "cre_pps", "size": "size", "strata": "b", "frame": FRAME}
CLUSTERS = {"design": "blocked", "cluster": "g"}
TWO_STAGE = {"design": "two_stage", "allocation": "arm", "estimator": "hajek"}
CASES = {
    "people": (studies.blocked([90, 131]), "b", {"design": "blocked", "weights": "w"}),
    "clusters": (UNEVEN, "b", CLUSTERS | {"weights": "w", "variance": "small_sample"}),
    "alike": (UNEVEN, "b", CLUSTERS | {"average": "clusters", "variance": "hc2"}),
    "fixed": (UNEVEN, "b", CLUSTERS | {"pooling": "fixed_effects"}),
    "pairs": (studies.blocked([2] * 25, (5, 12)), "b", CLUSTERS),
    "arms": (studies.blocked([15, 22], (4, 9), 3), "b", CLUSTERS | {"control": 1}),
    "stages": (STAGES, "g", TWO_STAGE),
    "strata": (STAGES, "g", TWO_STAGE | {"strata": "b", "average": "individuals"}),
    "pps": (SAMPLED, "g", PPS | {"inclusion": "pi"}),
    "parts": (SAMPLED, "g", PPS | {"unit_strata": "part", "unit_strata_size": "part_size"}),
    "srs": (SAMPLED, "g", PPS | {"sampling": "srs", "estimator": "hajek"}),
    "lacking": (SAMPLED.assign(some=lambda d: d["some"].mask(d["b"] + d["t"] == 0, "c")), "g", PPS),
}


def bounds_of(fit):
    tables = fit._tables
    rows = tables.shown[tables.shown.effect != "overall"]
    return rows.names(), lee_bounds(tables.analysis.enrolment(), tables.default, rows.pairs)


@pytest.mark.parametrize("case", ["all", "zeros_missing"])
def test_job_corps_has_the_fractional_bounds_and_their_errors(case):
    data = reference("data/job_corps")
    if case == "zeros_missing":
        data["log_wage"] = data["log_wage"].mask(data["log_wage"] == 0)
    expected = reference("expected/lee_bounds").query("case == @case and ties == 'fractional'")
    expected = expected.query("errors == 'analytic'").iloc[0]
    fit = cfx.fit("log_wage ~ treated", data, "blocked")
    table = fit.attrition().iloc[0]
    for ours, theirs in (("trimmed", "trim_share"), ("lower", "lower"), ("upper", "upper")):
        assert table[ours] == pytest.approx(expected[theirs], rel=1e-8)
    # The bounds are many errors apart, so each end of the interval is one-sided.
    reach = np.array([table["lower"] - table["conf_low"], table["conf_high"] - table["upper"]])
    errors = expected[["lower_std_error", "upper_std_error"]].astype(float)
    np.testing.assert_allclose(reach / stats.norm.ppf(0.95), errors, rtol=0.01)


@pytest.mark.parametrize("case", CASES)
def test_each_bound_is_the_designs_own_analysis_of_a_trimmed_outcome(case):
    """The cut is found by bisection on the design's own mean, without any weights."""
    data, group, options = CASES[case]
    responded = data["gaps"].notna()
    y = data["gaps"].fillna(0)

    def fit(column):
        return cfx.fit(f"v ~ t | {group}", data.assign(v=column), by="some", **options)

    adjusted = cfx.fit(f"gaps ~ t | {group} + x", data, by="some", **options)
    names, bounds = bounds_of(adjusted)
    of_response = fit(1.0 * responded)
    np.testing.assert_allclose(bounds.response_p_value, of_response.pvalues[names], atol=1e-9)
    rates = bounds.response - bounds.response_reference
    np.testing.assert_allclose(rates, of_response.params[names], atol=1e-9)

    keys = adjusted.attrition()
    for row in (0, 1, len(names) - 3) if len(names) > 5 else (0, 1, 2):
        key = keys.iloc[row]
        first = data["t"] == key.get("arm", 1)
        if key["effect"] == "indirect":
            first = data["arm"] == key["alpha"]
        elif key["effect"] == "indirect_treated":
            first = data["arm"] != key["reference"]
        sign = 1 if rates[row] >= 0 else -1
        more = first if sign == 1 else ~first
        p0 = min(bounds.response[row], bounds.response_reference[row])
        cuts = np.sort(y[responded & more])
        low, high = 0, len(cuts) - 1
        while low < high:
            middle = (low + high) // 2
            mass = sign * fit(1.0 * (responded & more & (y <= cuts[middle]))).params[names[row]]
            low, high = (low, middle) if mass >= p0 - 1e-11 else (middle + 1, high)
        q = cuts[low]
        trimmed = responded * np.where(more, np.minimum(y - q, 0), y - q)
        theta = sign * fit(trimmed).params[names[row]] / p0
        error = fit(trimmed + theta * (responded & ~more)).bse[names[row]] / p0
        side = 0 if sign == 1 else 1
        assert bounds.limits[side, row] == pytest.approx(sign * theta)
        assert bounds.errors[side, row] == pytest.approx(error)


@pytest.mark.parametrize("case", CASES)
def test_bounds_follow_the_outcomes_sign_unit_and_level_but_not_the_rows_order(case):
    data, group, options = CASES[case]
    fit = cfx.fit(f"gaps ~ t | {group}", data, by="kind", **options)
    moved = data.assign(gaps=1e6 - 10 * data["gaps"]).sample(frac=1, random_state=2)
    other = pickle.loads(pickle.dumps(cfx.fit(f"gaps ~ t | {group}", moved, by="kind", **options)))
    mirrored = -other.attrition()[["upper", "lower", "conf_high", "conf_low"]] / 10
    assert mirrored.notna().any(axis=None)
    np.testing.assert_allclose(fit.attrition()[LIMITS], mirrored, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_with_no_gaps_the_bounds_meet_and_have_the_fits_interval(case):
    data, group, options = CASES[case]
    fit = cfx.fit(f"y ~ t | {group}", data.eval("a = kind == 'a'"), by="a", **options)
    table = fit.attrition(level=0.9)
    effects = fit.effects(level=0.9).query("effect != 'overall' and alpha != reference")
    expected = effects[["estimate", "estimate", "conf_low", "conf_high"]]
    np.testing.assert_allclose(table[LIMITS], expected, rtol=1e-6)
    assert (table[["response", "response_p_value", "trimmed"]] == [1, 1, 0]).all(axis=None)
    assert "attrition" not in str(fit.summary())


def test_the_interval_lies_between_one_and_two_sided_as_imbens_and_manski_say():
    fit = cfx.fit("gaps ~ t", studies.blocked([60]), "blocked")
    _, bounds = bounds_of(fit)
    row = fit.attrition().iloc[0]
    c = (row["lower"] - row["conf_low"]) / bounds.errors[0, 0]
    distance = (row["upper"] - row["lower"]) / bounds.errors.max()
    assert stats.t.cdf(c + distance, 58) - stats.t.cdf(-c, 58) == pytest.approx(0.95)
    assert row["conf_high"] == pytest.approx(row["upper"] + c * bounds.errors[1, 0])


def test_a_binary_outcome_has_the_bounds_of_its_counts():
    y = [1] * 50 + [0] * 40 + [None] * 10 + [1] * 20 + [0] * 40 + [None] * 40
    row = cfx.fit("y ~ t", {"y": y, "t": np.repeat([1, 0], 100)}, "blocked").attrition().iloc[0]
    assert row[["lower", "upper"]].tolist() == pytest.approx([0, 30 / 60])


@pytest.mark.parametrize(("options", "same"), [(TWO_STAGE, "ht"), (CASES["srs"][2], "des_raj")])
def test_an_estimator_whose_weights_dont_add_up_to_one_has_hajeks_bounds(options, same):
    data = STAGES if same == "ht" else SAMPLED
    fits = (
        cfx.fit("gaps ~ t | g", data, by="kind", **options | {"estimator": estimator})
        for estimator in ("hajek", same)
    )
    pd.testing.assert_frame_equal(*(fit.attrition() for fit in fits))


def test_the_table_has_no_overall_or_complier_rows_and_takes_a_reference():
    fit = cfx.fit("gaps ~ t | g", STAGES, uptake="took", **TWO_STAGE)
    table = fit.attrition(0.3, reference=0.7)
    assert table["effect"].tolist() == ["direct", "indirect", "indirect_treated", "total"]
    assert list(table)[4:8] == ["response", "response_reference", "response_p_value", "trimmed"]
    assert (fit.first_stage.attrition()[["lower", "upper"]].abs() <= 1).all(axis=None)


@pytest.mark.parametrize("design", ["blocked", "cre_pps", "two_stage"])
def test_a_fit_points_to_the_bounds_only_if_response_differs_by_arm(design):
    data = clustered(clusters=150, sizes=(8, 14))
    alpha = [0.3, 0.7] if design == "two_stage" else None
    data = cfx.assign(data, cluster="g", alpha=alpha, seed=1)
    options = {"blocked": {"cluster": "g"}, "two_stage": {"allocation": "allocation"}}
    formula = "y ~ treat" if design == "blocked" else "y ~ treat | g"

    def fit(gaps):
        return cfx.fit(
            formula, data.assign(y=data["y"].mask(gaps)), design, **options.get(design, {})
        )

    assert not noted(fit(data["z"] < -1), "attrition()")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        unequal = fit(data["z"] < -1 - data["treat"])
    (warning,) = caught
    assert warning.category is cfx.DataWarning and "attrition()" in str(warning.message)
    assert "commoner in one arm" in " ".join(str(unequal.summary()).split())


def test_clusters_that_vanish_count_as_lost():
    data = UNEVEN.assign(y=UNEVEN["y"].mask(UNEVEN["g"].isin([0, 2, 4])))
    row = cfx.fit("y ~ t", data, **CLUSTERS).attrition().iloc[0]
    assert row["response_reference"] == pytest.approx(data.query("t == 0")["y"].notna().mean())


@pytest.mark.parametrize("gap", [0, np.nan])
def test_those_who_left_and_have_no_weight_are_not_passed_over_in_silence(gap):
    data = UNEVEN.assign(w=UNEVEN["w"].mask(UNEVEN["gaps"].isna(), gap))
    fit = cfx.fit("gaps ~ t", data, weights="w", **CLUSTERS)
    assert warned(fit.attrition, f"leave out {data['gaps'].isna().sum()} rows with no outcome")


def test_those_who_left_and_have_no_subgroup_are_not_passed_over_in_silence():
    data = UNEVEN.assign(asked=UNEVEN["kind"].where(UNEVEN["gaps"].notna()))
    for by, warns in (("asked", True), ("some", False)):
        fit = cfx.fit("gaps ~ t", data, by=by, **CLUSTERS)
        assert warned(fit.attrition, "their bounds too narrow") == warns
        assert "no subgroup can count" in " ".join(fit.attrition().attrs["remarks"])


def test_what_has_no_bounds_says_why():
    with refused("is for trials"):
        cfx.fit("y ~ t | g", clustered(), "observational").attrition()
    data = UNEVEN.assign(y=UNEVEN["y"].mask((UNEVEN["kind"] == "c") & (UNEVEN["t"] == 0)))
    fit = cfx.fit("y ~ t", data, by="kind", **CLUSTERS)
    assert warned(fit.attrition, r"missing for 'ate[c]'")
    data, _, options = CASES["arms"]
    fixed = cfx.fit("gaps ~ t | b", data, pooling="fixed_effects", **options)
    assert warned(fixed.attrition, 'for pooling="size"')
