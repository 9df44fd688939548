"""Joint tests, against statsmodels and the moments that define their degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, stats
from support import warnings_of

import clusterfx as cfx
from validation.sameness import studies


@pytest.mark.parametrize("arms", [3, 5])
def test_several_arms_have_the_usual_f_against_a_law_with_hotellings_mean(arms):
    data = studies.blocked([30], arms=arms)
    found = cfx.fit("y ~ t", data, "blocked", control=0, variance="hc1").wald_test().iloc[0]
    ols = smf.ols("y ~ C(t)", data).fit(cov_type="HC1", use_t=True)
    q, df = arms - 1, ols.df_resid
    assert found["df_num"] == q
    assert found["statistic"] == pytest.approx(ols.fvalue)
    law = stats.f(q, found["df_denom"])
    mean_of_hotellings = q * df / (df - q + 1) * stats.f(q, df - q + 1).mean()
    assert q * law.mean() == pytest.approx(mean_of_hotellings)
    assert found["p_value"] == pytest.approx(law.sf(ols.fvalue))


@pytest.mark.parametrize("clusters", [(6, 9, 30), (5, 20, 8, 12)])
def test_separate_subgroups_have_the_df_of_the_wishart_that_varies_as_much(clusters):
    """Whitened, a Wishart matrix over its ν df has entries whose variances sum to (q + q²)/ν."""
    data = studies.blocked(list(clusters), (3, 8))
    found = cfx.fit("y ~ t", data, "blocked", cluster="g", by="b").test_subgroups().iloc[0]
    alone = [cfx.fit("y ~ t", own, "blocked", cluster="g") for _, own in data.groupby("b")]
    estimate, error, df = np.array(
        [fit.effects()[["estimate", "std_error", "df"]].iloc[0] for fit in alone]
    ).T
    q = len(clusters) - 1
    differences = np.diff(np.eye(q + 1), axis=0)
    whitened = linalg.sqrtm(np.linalg.inv(differences * error**2 @ differences.T)) @ differences
    # Each subgroup's variance is error² χ²_df / df, which has the variance 2 error⁴ / df.
    variances = np.einsum("ik,jk,k->ij", whitened**2, whitened**2, 2 * error**4 / df)
    nu = (q + q**2) / variances.sum()
    statistic = np.sum((whitened @ estimate) ** 2) * (nu - q + 1) / (q * nu)
    assert nu < sum(clusters) - 2
    assert found["df_denom"] == pytest.approx(nu - q + 1)
    assert found["statistic"] == pytest.approx(statistic)
    assert found["p_value"] == pytest.approx(stats.f(q, nu - q + 1).sf(statistic))


def test_two_means_on_the_same_clusters_get_hotellings_test():
    data = studies.observational(12, (4, 9))
    options = {"estimator": "ipw", "probability": 0.5, "variance": "small_sample"}
    fit = cfx.fit("y ~ t | g", data, "observational", alpha=[0.45, 0.5], **options)
    names = ["direct(0.45)", "direct(0.5)"]
    found = fit.wald_test(names).iloc[0]
    gaps, covariance = fit.params[names], fit.cov_params().loc[names, names]
    df = fit.effects(effect="direct")["df"].min()
    assert found["df_denom"] == pytest.approx(df - 1)
    squared = gaps @ np.linalg.solve(covariance, gaps)
    assert found["statistic"] == pytest.approx(squared * (df - 1) / (2 * df))


@pytest.mark.parametrize("sign", ["", "-"])
def test_a_repeated_hypothesis_counts_once_whatever_its_sign_and_the_outcomes_level(sign):
    data = studies.blocked([30], arms=3).assign(y=lambda d: d["y"] + 50 * d["t"])
    fit = cfx.fit(f"I({sign}y) ~ t", data, "blocked", control=0)
    two = ["ate(1, 0) = 40", "ate(2, 0) = -3"]
    implied = ["-ate(1, 0) = -40", "ate(2, 0) - 3 * ate(1, 0) = -123"]
    columns = ["statistic", "df_num", "df_denom"]
    np.testing.assert_allclose(fit.wald_test(implied + two)[columns], fit.wald_test(two)[columns])


def test_a_joint_test_is_missing_if_one_of_its_effects_has_no_error():
    data = studies.blocked([2, 12, 12])
    fit = cfx.fit("y ~ t", data, "blocked", by="b")
    assert np.isfinite(fit.params).all()
    assert np.isnan(fit.bse["ate[0]"])
    found = fit.wald_test("ate[0] = 0, ate[1] = 0, ate[2] = 0").iloc[0]
    assert found["df_num"] == 3
    assert found[["statistic", "p_value"]].isna().all()


def test_effects_with_no_spread_have_the_sum_of_their_arms_df():
    data = studies.two_stage(12).assign(y=0.0)
    table = cfx.fit("y ~ t | g", data, "two_stage", allocation="arm").effects()
    assert table.query("effect == 'indirect' and alpha != reference")["df"].item() == 12 - 2


@pytest.mark.parametrize(("difference", "p_value"), [(0, 1), (2, 0)])
def test_an_effect_with_no_error_is_significant_unless_it_is_0(difference, p_value):
    data = studies.blocked([20]).assign(y=lambda d: difference * d["t"])
    fit = cfx.fit("y ~ t", data, "blocked")
    assert fit.bse["ate"] == 0
    assert fit.pvalues["ate"] == p_value


def complete_blocks(arms, blocks, rng, spread=1):
    y = rng.normal(size=(blocks, arms)) * spread + rng.normal(size=(blocks, 1))
    arm, block = np.tile(np.arange(arms), blocks), np.repeat(np.arange(blocks), arms)
    return y, pd.DataFrame({"y": y.ravel(), "arm": arm, "block": block})


@pytest.mark.parametrize("variance", ["design", "small_sample"])
@pytest.mark.parametrize(("arms", "blocks"), [(8, 4), (6, 6), (4, 12), (5, 2)])
def test_few_complete_blocks_have_the_f_of_a_two_way_analysis_of_variance(arms, blocks, variance):
    y, data = complete_blocks(arms, blocks, np.random.default_rng(arms), np.arange(1, arms + 1))
    table = cfx.fit("y ~ arm | block", data, "blocked", control=1, variance=variance).wald_test()
    anova = smf.ols("y ~ C(arm) + C(block)", data).fit()
    statistic = anova.compare_f_test(smf.ols("y ~ C(block)", data).fit())[0]
    values = np.linalg.eigvalsh(np.cov(y - y.mean(axis=1, keepdims=True), rowvar=False))
    q, box = arms - 1, values.sum() ** 2 / (values**2).sum()
    df = q if blocks == 2 else min(q, (blocks * box - 2) / (blocks - 1 - box))
    expected = [statistic, df, df * (blocks - 1), stats.f.sf(statistic, df, df * (blocks - 1))]
    np.testing.assert_allclose(table, [expected])
    assert "two-way analysis of variance" in " ".join(repr(table).split())


def test_the_pooled_test_takes_values_and_hypotheses_that_repeat_or_contradict():
    _, data = complete_blocks(4, 5, np.random.default_rng(0))
    fit = cfx.fit("y ~ arm | block", data, "blocked", control=0)
    moved = cfx.fit("I(y + 3 * (arm == 2)) ~ arm | block", data, "blocked", control=0)
    given = ["ate(1, 0) = 0", "2 * ate(2, 0) = 6", "ate(3, 0) = 0", "ate(2, 0) - ate(1, 0) = 3"]
    np.testing.assert_allclose(moved.wald_test(given), fit.wald_test())
    with pytest.raises(cfx.ClusterfxError, match="contradict"):
        moved.wald_test([*given, "ate(3, 0) = ate(2, 0)"])


@pytest.mark.parametrize(("clusters", "warns"), [(100, True), (1500, False)])
def test_a_large_sample_joint_test_warns_where_the_clusters_are_few(clusters, warns):
    data = studies.observational(clusters, (4, 8))
    options = {"alpha": [0.4, 0.5, 0.6], "by": "area"}
    fit = cfx.fit("y ~ t | g + x", data, "observational", **options)
    assert bool(warnings_of(fit.wald_test)) == bool(warnings_of(fit.test_subgroups)) == warns
    cured = cfx.fit("y ~ t | g + x", data, "observational", variance="small_sample", **options)
    assert not warnings_of(cured.wald_test)
