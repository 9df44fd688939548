"""The normalized estimator where a few clusters have much of the weight."""

import numpy as np
import pandas as pd
import pytest
from support import warnings_of

import clusterfx as cfx


def trial(sizes):
    """Both arms have clusters of these sizes."""
    rng = np.random.default_rng(0)
    sizes = np.tile(sizes, 2)
    g = np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"g": g, "arm": np.where(g < len(sizes) / 2, 0.3, 0.7)})
    data["t"] = 1 * (data.groupby("g").cumcount() < data["arm"] * sizes[g] - 0.01)
    return data.assign(y=rng.normal(size=len(sizes))[g] + rng.normal(size=len(g)))


def fit(data, estimator="hajek"):
    options = {"estimator": estimator, "average": "individuals", "variance": "conservative"}
    return cfx.fit("y ~ t | g", data, "two_stage", allocation="arm", **options)


@pytest.mark.parametrize(
    ("sizes", "corrected"), [([10] * 16 + [80] * 4, True), ([10, 20, 30] * 7, False)]
)
def test_variance_and_df_are_bell_and_mccaffreys_where_the_plain_ones_fall_short(sizes, corrected):
    data = trial(sizes)
    y = data.query("arm == 0.3 and t == 0").groupby("g")["y"].mean().to_numpy()
    h = np.divide(sizes, sum(sizes))
    to_terms = np.diag(h) @ (np.eye(len(h)) - h)
    gram = to_terms @ to_terms.T
    factor, df = len(h) / (len(h) - 1), len(h) - 1
    if corrected:
        factor, df = h @ h / gram.trace(), gram.trace() ** 2 / (gram @ gram).trace()
    found = fit(data).means(0.3).iloc[0]
    assert found["std_error"] ** 2 == pytest.approx(factor * np.sum((to_terms @ y) ** 2))
    assert found["df"] == pytest.approx(df)


def test_a_direct_effect_keeps_the_plain_variance_and_a_spillover_does_not():
    sizes = [10] * 16 + [80] * 4
    data = trial(sizes)
    means = data.query("arm == 0.3").groupby(["g", "t"])["y"].mean().unstack()
    differences = means[1] - means[0]
    terms = (differences - np.average(differences, weights=sizes)) * sizes / sum(sizes)
    found = fit(data)
    assert found.bse["direct(0.3)"] ** 2 == pytest.approx(20 / 19 * np.sum(terms**2))
    effects = found.effects(0.7).set_index("effect")
    assert effects.loc["direct", "df"] == 19 and effects.loc["indirect", "df"] < 10
    untreated = found.means().query("treatment == 0")["std_error"]
    assert effects.loc["indirect", "std_error"] == pytest.approx(np.linalg.norm(untreated))


def test_only_the_estimator_that_lacks_the_correction_warns_of_a_few_large_clusters():
    data = trial([10] * 16 + [80] * 4)
    assert not warnings_of(lambda: fit(data))
    assert "too few of the larger ones" in " ".join(warnings_of(lambda: fit(data, "ht")))


@pytest.mark.parametrize(("untreated_in", "warns"), [(7, True), (12, False)])
def test_a_subgroup_that_most_clusters_have_at_one_treatment_only_warns(untreated_in, warns):
    data = trial([10] * 20)
    place = data.groupby(["g", "t"]).cumcount()
    data["member"] = (place == 0) & ((data["t"] == 1) | (data["g"] % 20 < untreated_in))
    options = {"allocation": "arm", "estimator": "hajek", "by": "member"}
    found = warnings_of(lambda: cfx.fit("y ~ t | g", data, "two_stage", **options))
    assert ("Subgroups in too few clusters" in " ".join(found)) == warns


def test_unequal_sizes_alone_are_no_reason_to_warn_of_a_subgroup():
    data = trial([20] * 13 + [120] * 2)
    data["member"] = data.index % 2
    options = {"allocation": "arm", "estimator": "hajek", "average": "individuals", "by": "member"}
    assert not warnings_of(lambda: cfx.fit("y ~ t | g", data, "two_stage", **options))


@pytest.mark.parametrize(
    ("sizes", "conservative"), [([10] * 16 + [80] * 4, True), ([10, 20, 30] * 7, False)]
)
def test_heavy_clusters_own_effects_get_the_conservative_variance(sizes, conservative):
    data = trial(sizes)
    data["y"] += 3 * data["t"] * (data["g"] % 2)
    options = {"allocation": "arm", "estimator": "hajek", "average": "individuals"}
    found = cfx.fit("y ~ t | g", data, "two_stage", **options).bse["direct(0.3)"]
    assert np.isclose(found, fit(data).bse["direct(0.3)"]) == conservative


@pytest.mark.parametrize(("heavy", "warns"), [(2, True), (8, False)])
def test_a_subgroup_that_lives_mostly_in_a_few_clusters_warns(heavy, warns):
    data = trial([40] * 15)
    place = data.groupby(["g", "t"]).cumcount()
    data["member"] = np.where(data["g"] % 15 < heavy, place > 0, place == 0)
    options = {"allocation": "arm", "estimator": "hajek", "average": "individuals", "by": "member"}
    found = warnings_of(lambda: cfx.fit("y ~ t | g", data, "two_stage", **options))
    assert ("intervals of their direct effects" in " ".join(found)) == warns
