import numpy as np
import pandas as pd
import pytest
from support import clustered, noted, warnings_of

import clusterfx as cfx


def said(data, formula="y ~ t | g + x", alpha=(0.4, 0.6), **options):
    return " ".join(
        warnings_of(lambda: cfx.fit(formula, data, "observational", alpha=alpha, **options))
    )


def households(both=1):
    """Pairs of whom only `both` have two treated."""
    rng = np.random.default_rng(0)
    who = rng.integers(0, 3, 600)
    t = np.column_stack([who == 1, who == 2]).ravel() * 1
    t[: 2 * both] = 1
    return pd.DataFrame({"g": np.arange(1200) // 2, "t": t, "y": t + rng.normal(size=1200)})


@pytest.mark.parametrize("variance", ["sandwich", "small_sample"])
@pytest.mark.parametrize("estimator", ["ipw", "hajek", "reg", "dr", "dr_wls", "dr_picov"])
def test_a_study_without_overlap_warns(estimator, variance):
    message = said(households(), "y ~ t | g", estimator=estimator, variance=variance)
    assert (
        "one cluster has such leverage" if estimator == "reg" else "many errors from 1"
    ) in message


def test_an_outlier_that_is_most_of_the_estimate_warns():
    data = clustered(clusters=300)
    data.loc[0, "y"] = 1e4
    assert "removal moves an estimate" in said(data, estimator="hajek")


@pytest.mark.parametrize("options", [{}, {"estimator": "ipw"}, {"weighting": "count"}], ids=str)
def test_an_ordinary_study_does_not_warn(options):
    for seed in range(5):
        study = cfx.datasets.vaccine_study(500, seed=seed)
        assert not said(study.data, study.formula, **options)


def test_the_sandwich_with_few_clusters_names_the_remedy_which_is_quiet():
    data = clustered(clusters=60)
    assert 'variance="small_sample"' in said(data)
    assert not said(data, variance="small_sample")
    assert "handful" in said(clustered(clusters=8), variance="small_sample")
    assert "handful" in said(clustered(clusters=8), variance="small_sample", estimator="reg")
    rare = clustered(clusters=300).assign(rare=lambda d: d.g < 8)
    assert "too few for their estimates" in said(rare, by="rare", weighting="count")


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"estimator": "ipw"}, 'estimator="hajek"'), ({"policy": "correlated"}, "I(y - 503.")],
)
@pytest.mark.parametrize("weighting", ["vector", "count"])
def test_an_outcome_far_from_0_warns_and_the_advice_works(options, remedy, weighting):
    data = clustered(clusters=300).assign(y=lambda d: d.y + 500)
    message = said(data, weighting=weighting, **options)
    assert "distance from 0" in message
    assert remedy in message
    assert "distance from 0" not in said(data, "I(y - 503.2) ~ t | g + x", **options)
    assert "distance from 0" not in said(data, estimator="hajek")


@pytest.mark.parametrize("options", [{"estimator": "ipw"}, {"policy": "correlated"}, {}], ids=str)
@pytest.mark.parametrize("weighting", ["vector", "count"])
def test_response_that_differs_by_subgroup_invents_no_difference(options, weighting):
    study = cfx.datasets.vaccine_study(1500, alpha=[0.45, 0.5], seed=1)
    lost = (study.data.sex == "male") & (np.random.default_rng(0).random(len(study.data)) < 0.5)
    whole = study.fit(by="sex", weighting=weighting, **options).means().dropna(subset="subgroup")
    study.data["infected"] = study.data.infected.mask(lost)
    found = study.fit(by="sex", weighting=weighting, **options)
    means = found.means().dropna(subset="subgroup")
    assert (abs(means.estimate - whole.estimate) < 3 * means.std_error).all()
    assert noted(found, "depend on the subgroup too")
