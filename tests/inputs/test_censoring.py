"""The checks that those who share a curve are censored alike."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import refused, warned, warnings_of

import clusterfx as cfx
from clusterfx.numerics.log_rank import log_rank_p_value

RISK = "risk(time, event, at=12)"


def followed(hazard, mean_stay, rng, **columns):
    falls_ill = rng.exponential(1 / hazard)
    leaves = np.minimum(rng.exponential(mean_stay), 13)
    time = np.minimum(falls_ill, leaves)
    return pd.DataFrame(columns | {"time": time, "event": falls_ill < leaves})


@pytest.mark.parametrize(("blocks", "clusters"), [(4, 4), (10, 2)])
def test_a_few_large_clusters_can_show_that_blocks_differ(blocks, clusters):
    g = np.repeat(np.arange(blocks * clusters), 200)
    poor = g // clusters % 2
    columns = {"g": g, "b": g // clusters, "t": g % 2}
    rng = np.random.default_rng(0)
    data = followed(np.where(poor, 0.15, 0.02), np.where(poor, 6, 200), rng, **columns)
    assert warned(lambda: cfx.fit(f"{RISK} ~ t | b", data, "blocked", cluster="g"), "blocks of b")


@pytest.mark.parametrize("nested", [True, False])
def test_the_test_of_groups_keeps_its_level_in_few_unequal_clusters(nested):
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(1000):
        cluster = np.repeat(np.arange(12), rng.integers(10, 80, 12))
        group = cluster % 3 if nested else rng.integers(3, size=len(cluster))
        excess = rng.normal(size=len(cluster)) + rng.normal(0, 0.5, (12, 3))[cluster, group]
        p_values.append(log_rank_p_value(excess - excess.mean(), group, cluster))
    assert 0.01 < np.mean(np.array(p_values) < 0.05) < 0.08


def test_weights_that_go_with_censoring_hear_a_call_that_removes_the_bias():
    rng = np.random.default_rng(0)
    heavy = rng.integers(2, size=60_000)
    columns = {"t": np.arange(60_000) % 2, "w": 1 + 3 * heavy}
    data = followed(np.where(heavy, 0.15, 0.02), np.where(heavy, 8, 100), rng, **columns)
    fit = cfx.fit(f"{RISK} ~ t", data, "blocked", weights="w")
    (note,) = fit.notes
    advised = eval(note[note.index("cfx.fit") : -1], {"cfx": cfx, "data": data})
    truth = 1 - 0.8 * np.exp(-1.8) - 0.2 * np.exp(-0.24)
    assert abs(fit.means()["estimate"].mean() - truth) > 0.02
    assert advised.means()["estimate"].mean() == pytest.approx(truth, abs=0.008)
    assert advised.notes == ()


def test_censoring_that_goes_with_coverage_is_told_and_bands_mend_it():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(6_000), 6)
    t = rng.integers(2, size=len(g))
    treated = np.bincount(g, t)[g]
    share = (treated - t) / 5
    columns = {"g": g, "t": t, "band": np.digitize(treated, [2, 3, 4, 5])}
    data = followed(0.15 * np.exp(-2 * share), 40 * np.exp(-2.5 * share), rng, **columns)

    def fit(within=""):
        formula = f"risk(time, event, at=12{within}) ~ t | g"
        return cfx.fit(formula, data, "observational", alpha=[0.35, 0.65], weighting="count")

    assert warned(fit, "at some coverages")
    assert not warned(lambda: fit(", within=band"), "censored")
    risks = 1 - np.exp(-1.8 * np.exp(-2 * np.arange(6) / 5))
    truth = (stats.binom.pmf(range(6), 5, 0.65) - stats.binom.pmf(range(6), 5, 0.35)) @ risks
    name = "overall(0.65, 0.35)"
    plain, banded = fit(), fit(", within=band")
    assert abs(banded.params[name] - truth) < 3 * banded.bse[name]
    assert plain.params[name] - truth > 4 * plain.bse[name]


def test_curves_by_uptake_are_doubted_if_the_kind_of_person_makes_them_leave():
    rng = np.random.default_rng(0)
    offer, complies = np.arange(4_000) % 2, rng.random(4_000) < 0.6
    took = offer * complies

    def fit(stays):
        data = followed(np.where(complies, 0.04, 0.12), stays, rng, t=offer, took=took)
        return cfx.fit("risk(time, event, at=12, within=took) ~ t", data, "blocked", uptake="took")

    assert warned(lambda: fit(np.where(complies, 100, 7)), "no call removes the bias")
    assert not warnings_of(lambda: fit(np.where(took, 7, 100)))
    with refused("its curves go by uptake"):
        cfx.randomization_test(fit(np.where(took, 7, 100)))
