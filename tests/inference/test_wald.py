"""Joint tests, against statsmodels and the moments that define their degrees of freedom."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, stats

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
