import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import clustered, refused, warnings_of

import clusterfx as cfx

COLUMNS = ["estimate", "std_error", "df", "p_value", "conf_low", "conf_high"]
CASES = {
    "observational": ("vaccine_study", {}),
    "jackknife": ("vaccine_study", {"weighting": "count"}),
    "two_stage": ("two_stage_trial", {}),
    "blocked": ("blocked_trial", {"variance": "hc2"}),
    "cre_pps": ("pps_trial", {"variance": "syg"}),
}


def fitted(case):
    study = getattr(cfx.datasets, CASES[case][0])(seed=1)
    return study.fit(by=study.by, **CASES[case][1])


@pytest.mark.parametrize("case", CASES)
def test_a_hypothesis_about_one_effect_is_that_effects_row(case):
    fit = fitted(case)
    rows = fit.effects().query("alpha != reference")[COLUMNS].to_numpy()
    np.testing.assert_allclose(fit.t_test(fit.params.index)[COLUMNS], rows, rtol=1e-9)
    np.testing.assert_allclose(fit.t_test(-3 * np.eye(len(rows))).p_value, fit.pvalues, rtol=1e-9)
    joint = [fit.wald_test(f"{name} = 0").p_value[0] for name in fit.params.index]
    np.testing.assert_allclose(joint, fit.pvalues, rtol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_equal_subgroups_is_the_subgroup_test(case):
    fit = fitted(case)
    names = [name for name in fit.params.index if name.startswith(fit.params.index[0] + "[")]
    expected = fit.test_subgroups().iloc[:1, 3:]
    pd.testing.assert_frame_equal(fit.wald_test(" = ".join(names)), expected)
    assert fit.t_test(" = ".join(names)).p_value[0] == pytest.approx(expected.p_value[0])


def test_contrasts_agree_with_statsmodels():
    data = clustered().assign(kind=lambda d: d.kind.mask(d.z > 0.5, "c"))
    ours = cfx.fit("y ~ t + x", data, "blocked", by="kind", variance="hc1")
    theirs = smf.ols("y ~ 0 + kind + t:kind + x", data).fit(cov_type="HC1")
    found = ours.t_test("2 ate[a] - (ate[b] + ate[c]) / 2 = 0.5").iloc[0]
    expected = theirs.t_test("2 * t:kind[a] - (t:kind[b] + t:kind[c]) / 2 = 0.5")
    assert (found.estimate, found.std_error) == pytest.approx(
        (expected.effect[0], expected.sd[0, 0])
    )
    assert found.p_value == pytest.approx(2 * stats.t.sf(abs(expected.tvalue[0, 0]), found.df))
    joint = ours.wald_test("ate[a] = 1, ate[b] = ate[c]").iloc[0]
    wald = theirs.wald_test("t:kind[a] = 1, t:kind[b] = t:kind[c]", scalar=True).statistic
    assert joint.statistic == pytest.approx(wald * joint.df_denom / (2 * (joint.df_denom + 1)))


def test_two_subgroups_with_their_own_clusters_get_welchs_test():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"pair": np.arange(30) // 2, "t": np.arange(30) % 2})
    data = data.assign(kind=data.pair < 4, y=rng.normal(size=30) * np.where(data.pair < 4, 3, 1))
    gaps = data.y[1::2].to_numpy() - data.y[::2].to_numpy()
    found = cfx.fit("y ~ t | pair", data, "blocked", by="kind").t_test("ate[True] = ate[False]")
    assert found.p_value[0] == pytest.approx(
        stats.ttest_ind(gaps[:4], gaps[4:], equal_var=False)[1]
    )


@pytest.mark.parametrize("case", ["observational", "two_stage"])
def test_hypotheses_that_follow_from_others_are_not_counted(case):
    fit, low, high = fitted(case), "0.3", "0.6" if case == "observational" else "0.7"
    base = low if case == "observational" else "0"
    free = [f"direct({high})", f"indirect({high}, {base})"]
    more = fit.wald_test([f"total({high}, {base})", *free, f"2 * {free[0]}"])
    assert more.df_num[0] == 2
    wald = [test.statistic[0] * (1 + 1 / test.df_denom[0]) for test in (more, fit.wald_test(free))]
    assert wald[0] == pytest.approx(wald[1])
    with refused("contradict"):
        fit.wald_test([*free, f"total({high}, {base}) = 1"])
    with refused("cancel by their definitions"):
        fit.t_test(f"total({high}, {base}) = {free[0]} + {free[1]}")


def test_by_default_every_effect_of_the_whole_sample_is_tested():
    assert fitted("observational").wald_test().df_num[0] == 5  # six means
    blocked = fitted("blocked")
    assert blocked.wald_test().p_value[0] == pytest.approx(blocked.pvalues["ate"])


def test_more_hypotheses_than_clusters_can_carry_are_missing_with_a_warning():
    data = clustered(clusters=6, sizes=(80, 81)).assign(
        t=lambda d: d.g % 2, kind=lambda d: d.index % 8
    )
    fit = cfx.fit("y ~ t", data, "blocked", cluster="g", by="kind")
    names = [f"ate[{k}]" for k in range(8)]
    assert np.isnan(fit.wald_test(names).p_value[0])
    assert "too few" in warnings_of(lambda: fit.wald_test(names))[0]


def test_a_difference_that_the_model_forbids_has_no_test():
    fit = cfx.fit(
        "y ~ t | g", clustered(), "observational", estimator="reg", outcome="t", alpha=[0.4, 0.6]
    )
    assert np.isnan(fit.t_test("direct(0.4) = direct(0.6)").p_value[0])


def test_names_may_be_spaced_freely_and_labels_may_hold_anything():
    labels = ["a = b", "x[1]", "1-2 (low), +"]
    data = clustered().assign(kind=lambda d: np.array(labels)[d.index % 3])
    fit = cfx.fit("y ~ t | g", data, "observational", by="kind", alpha=[0.3, 0.6])
    for label in labels:
        found = fit.t_test(f"indirect( .60,0.3 ) [{label}] == 0").estimate[0]
        assert found == fit.params[f"indirect(0.6, 0.3)[{label}]"]
    named = fit.t_test(pd.Series({"direct(0.3)": 1, "direct(0.6)": -0.5}))
    assert named.hypothesis[0] == "direct(0.3) - 0.5 * direct(0.6) = 0"
    pd.testing.assert_frame_equal(named, fit.t_test(named.hypothesis[0]))


@pytest.mark.parametrize(
    ("hypothesis", "match"),
    [
        ("dirct(0.3)", r"Did you mean 'direct\(0.3\)'"),
        ("indirect(0.6, 0.3)[femal]", r"Did you mean 'indirect\(0.6, 0.3\)\[female\]'"),
        ("direct(0.5)", "no effect 'direct"),
        ("direct(0.3) * direct(0.6)", "linear in the effects"),
        ("direct(0.3) > 0", "linear in the effects"),
        ("direct(0.3) direct(0.6)", "linear in the effects"),
        ("direct(0.3) / 0", "finite"),
        ("1 = 1", "says nothing"),
        ([], "no hypothesis"),
        ([1, 0], "a column for each"),
        (None, "a column for each"),
    ],
)
def test_bad_hypotheses_are_refused(hypothesis, match):
    with refused(match):
        fitted("observational").t_test(hypothesis)
