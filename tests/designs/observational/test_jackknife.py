import numpy as np
import pytest
from scipy import stats
from support import clustered, refused

import clusterfx as cfx


def fit(data, formula="ill ~ t | g + x", variance="small_sample", **options):
    return cfx.fit(formula, data, "observational", alpha=[0.4, 0.6], variance=variance, **options)


def against_refits(data, **options):
    """The one-step errors over those from really leaving each cluster out."""
    found = fit(data, **options)
    refits = [fit(data[data.g != g], variance="naive", **options).params for g in data.g.unique()]
    squares = ((np.array(refits) - found.params.to_numpy()) ** 2).sum(axis=0)
    return found.bse.to_numpy() / np.sqrt(squares * (1 - 1 / len(refits)))


@pytest.mark.parametrize("estimator", ["ipw", "hajek", "dr", "dr_wls"])
def test_one_step_is_near_true_refits_on_30_clusters(estimator):
    options = {"estimator": estimator, "weighting": "count"}
    ratios = [against_refits(clustered(seed, 30, (5, 21)), **options) for seed in range(3)]
    assert np.median(np.abs(np.subtract(ratios, 1))) < 0.1


def test_sigma_near_0_does_not_blow_the_error_up():
    studies = (clustered(seed, 30, (5, 21), sigma=0.2) for seed in range(200))
    near = (
        data
        for data in studies
        if 0 < fit(data, estimator="ipw").models["propensity"].params.get("sigma", 0) < 0.1
    )
    for _, data in zip(range(4), near, strict=False):
        np.testing.assert_allclose(
            against_refits(data, estimator="ipw", weighting="count"), 1, atol=0.2
        )
    assert _ == 3


@pytest.mark.parametrize("estimator", ["reg", "dr", "dr_wls"])
def test_a_level_that_one_cluster_has_does_not_either(estimator):
    data = clustered(1, 30, (5, 21)).assign(lone=lambda d: d.g == d.g.value_counts().idxmax())
    ratios = against_refits(data, formula="y ~ t | g + x + lone", estimator=estimator)
    np.testing.assert_allclose(ratios, 1, atol=0.2)


@pytest.mark.parametrize("average", ["clusters", "individuals"])
def test_with_no_model_to_fit_one_step_is_exact(average):
    options = {"estimator": "hajek", "probability": 0.5, "average": average, "by": "kind"}
    np.testing.assert_allclose(against_refits(clustered(0, 20), **options), 1, rtol=1e-9)


def test_degrees_of_freedom_are_the_effective_clusters_less_one():
    data = clustered()
    found = fit(data, weighting="count")
    df = found.means().df.to_numpy().reshape(3, 2)
    np.testing.assert_allclose(df[2], found.diagnostics().effective_clusters - 1)
    effects = found.effects().set_index(["effect", "alpha"]).df
    assert effects["total", 0.6] == min(df[1, 1], df[0, 0])
    assert (fit(data, estimator="reg").effects().df == 59).all()


def test_scales_bands_and_subgroup_tests_use_t():
    found = fit(clustered(), weighting="count", by="kind")
    ratio = found.effects(scale="ratio").iloc[0]
    width = np.log(ratio.conf_high / ratio.estimate) / ratio.std_error
    assert width == pytest.approx(stats.t.ppf(0.975, ratio.df))
    alphas = np.linspace(0.4, 0.6, 5)
    band, pointwise = (found.effects(alphas, simultaneous=flag) for flag in (True, False))
    assert (band.conf_high >= pointwise.conf_high).all()
    assert band.conf_high[0] > pointwise.conf_high[0]
    assert np.isfinite(found.test_subgroups()[["df_denom", "p_value"]]).all(axis=None)


def test_a_jackknife_too_large_is_refused_before_any_fit():
    data = clustered(clusters=2000, sizes=(2, 4)).assign(site=lambda d: d.g % 400)
    with refused('2,000 clusters, which is too large.*variance="sandwich"'):
        fit(data, "ill ~ t | g + C(site)")


@pytest.mark.parametrize("alpha", [0.5, 0.9, 0.99, 0.01])
def test_a_means_df_are_its_effective_clusters_less_one_but_at_least_one(alpha):
    data = clustered(clusters=20, sizes=(6, 12))
    options = {"estimator": "ipw", "probability": 0.5, "variance": "small_sample"}
    fit = cfx.fit("y ~ t | g", data, "observational", alpha=alpha, **options)
    weights = np.where(data["t"], alpha, 1 - alpha) / 0.5
    of_clusters = data.assign(weight=weights).groupby("g")["weight"].prod()
    effective = of_clusters.sum() ** 2 / (of_clusters**2).sum()
    assert fit.means()["df"].iloc[2] == pytest.approx(max(effective - 1, 1))
