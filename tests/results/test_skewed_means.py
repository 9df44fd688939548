"""Means of events in which a few people have much of the weight, or a few clusters the events."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DESIGNS, followed_study, warned, warnings_of

import clusterfx as cfx


def study():
    """Half the clusters have 2 people, and half have 60. One in 25 has the event."""
    rng = np.random.default_rng(0)
    sizes = np.tile([2, 2, 60, 60], 10)
    g = np.repeat(np.arange(40), sizes)
    data = pd.DataFrame({"g": g, "whole": g % 2, "x": rng.normal(size=len(g))})
    data["t"] = data.groupby("g").cumcount() % 2
    return data.assign(y=rng.binomial(1, 0.04, len(g)), arm=np.where(g % 2, "a", "b"))


CALLS = {
    "blocked": ("y ~ whole", {"cluster": "g", "variance": "small_sample"}),
    "two_stage": ("y ~ t | g", {"allocation": "arm", "estimator": "hajek"}),
    "observational": ("y ~ t | g + x", {"weighting": "count", "alpha": 0.5}),
    "cre_pps": ("y ~ whole | g", {}),
}


@pytest.mark.parametrize("design", CALLS)
def test_means_warn_where_small_clusters_count_as_much_as_large_ones(design):
    formula, options = CALLS[design]

    def fit(data, average):
        chosen = {} if design == "cre_pps" else {"average": average}
        return cfx.fit(formula, data, design, **options, **chosen)

    data = study()
    assert warned(fit(data, "clusters").means, "For the whole sample, the intervals of some means")
    assert not warnings_of(fit(data.assign(y=1 * (data.index % 3 == 0)), "clusters").means)
    if design != "cre_pps":
        assert not warnings_of(fit(data, "individuals").means)


@pytest.mark.parametrize("design", CALLS)
def test_the_skewness_is_that_of_a_weighted_sum_of_coins(design):
    formula, options = CALLS[design]
    data = study()
    average = {} if design == "cre_pps" else {"average": "clusters"}
    means = cfx.fit(formula, data, design, **options, **average)._tables.default
    own = data.query("whole == 0" if "whole" in formula else "t == 0")
    if design == "two_stage":
        own = own.query("arm == 'a'")
    weight = 1 / own.groupby("g")["y"].transform("size")
    expected = stats.bernoulli.stats(own["y"].mean(), moments="s") * (weight**3).sum()
    found = means.event_counts(np.array([0])).skewness
    assert found.item() == pytest.approx(expected / (weight**2).sum() ** 1.5)


def pairs_with_some_people_alone():
    """In every third pair, one cluster is a single person, who stands for the pair's 41."""
    rng = np.random.default_rng(1)
    sizes = np.tile([1, 40, 40, 40, 40, 40], 10)
    g = np.repeat(np.arange(60), sizes)
    return pd.DataFrame({"g": g, "pair": g // 2, "t": g % 2, "y": rng.binomial(1, 0.03, len(g))})


def test_standing_for_a_whole_block_is_a_weight_too():
    data = pairs_with_some_people_alone()
    fit = cfx.fit("y ~ t | pair", data, "blocked", cluster="g", variance="small_sample")
    assert warned(fit.means, "some people weigh far more than others")

    in_pair = data.groupby("pair")["y"].transform("size")
    weight = (in_pair / data.groupby("g")["y"].transform("size"))[data["t"] == 0]
    of_one = stats.bernoulli.stats(data["y"][data["t"] == 0].mean(), moments="s")
    found = fit._tables.default.event_counts(np.array([0])).skewness
    assert found.item() == pytest.approx(of_one * (weight**3).sum() / (weight**2).sum() ** 1.5)

    unblocked = cfx.fit("y ~ t", data, "blocked", cluster="g", variance="small_sample")
    assert not warnings_of(unblocked.means)


OUTCOMES = [
    "ill",
    "I(1 - ill)",
    "rate(ill, years)",
    "risk(time, ill, at=5)",
    "rmst(time, ill, at=5)",
]
STEADY = {
    "two_stage": {"estimator": "hajek", "variance": "conservative"},
    "observational": {"weighting": "count"},
}


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("design", DESIGNS)
def test_means_warn_of_events_that_gather_in_a_few_clusters(design, outcome):
    data, terms, options = followed_study(design)
    in_outbreak = data["g"] % 7 == 0
    scattered = np.random.default_rng(0).permutation(in_outbreak)

    def means(ill):
        own = data.assign(ill=1 * ill, time=np.where(ill, 1, 6))
        formula = f"{outcome} ~ {terms} + x"
        return cfx.fit(formula, own, **options | STEADY.get(design, {})).means

    assert warned(means(in_outbreak), "comes from a few clusters")
    assert not warned(means(scattered), "comes from a few clusters")


def test_three_equal_outbreaks_count_as_about_three_events_whatever_the_unit():
    g = np.repeat(np.arange(200), 20)
    data = {"g": g, "t": g % 2, "cases": 1 * (g < 6), "years": np.ones(len(g))}
    fit = cfx.fit("rate(cases, years) ~ t", data, "blocked", cluster="g")
    for per in (1, 1000):
        assert warned(lambda per=per: fit.means(per=per), "one of 3.1 independent events")


def test_an_outcome_that_can_be_negative_may_have_a_mean_near_zero():
    data = study().assign(y=lambda d: d["x"].round())
    assert not warnings_of(cfx.fit("y ~ whole", data, "blocked", cluster="g").means)
