"""A mean of rare events, in which a few people have much of the weight."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import warned, warnings_of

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
