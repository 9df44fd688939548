"""Means under fixed effects, and how the whole sample and its subgroups covary."""

import itertools

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import sparse

import clusterfx as cfx
from validation.sameness import studies


@pytest.mark.parametrize("arms", [2, 3])
def test_fixed_effects_means_are_the_effects_about_a_level_weighted_by_precision(arms):
    data = studies.blocked([12, 20, 9, 2], arms=arms)
    params = smf.wls("y ~ C(t) + C(b)", data, weights=data["w"]).fit().params
    effects = np.append(0, params.filter(like="C(t)"))
    weight = data.pivot_table("w", "b", "t", "sum")
    means = data.assign(total=data["w"] * data["y"]).pivot_table("total", "b", "t", "sum") / weight
    precision = weight.sum(axis=1) - (weight**2).sum(axis=1) / weight.sum(axis=1)
    level = np.average((means - effects).mean(axis=1), weights=precision)
    fit = cfx.fit("y ~ t | b", data, "blocked", control=0, weights="w", pooling="fixed_effects")
    np.testing.assert_allclose(fit.means()["estimate"], level + effects)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_whole_sample_and_a_subgroup_covary_as_their_units_say(cluster):
    data = studies.blocked([24], (4, 9)).assign(person=lambda d: d.index)
    unit = cluster or "person"

    def influence(rows):
        arms = rows.groupby("t")
        units = arms[unit].transform("nunique")
        parts = (rows["y"] - arms["y"].transform("mean")) / arms["y"].transform("size")
        return (parts * np.sqrt(units / (units - 1))).groupby(rows[unit]).sum()

    found = cfx.fit("y ~ t", data, "blocked", cluster=cluster, by="some").cov_params()
    expected = (influence(data) * influence(data.query("some == 'b'"))).sum()
    assert found.loc["ate", "ate[b]"] == pytest.approx(expected)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_joint_covariance_is_scaled_up_to_the_most_cautious_small_sample_variance(cluster):
    data = studies.blocked([13, 14], (2, 9), arms=3)
    options = {"control": 0, "cluster": cluster, "weights": "w", "by": "area"}
    found = cfx.fit("y ~ t | b + x", data, "blocked", variance="small_sample", **options)
    uncertainty = found._tables.default.uncertainty
    differences = [b - a for a, b in itertools.combinations(np.eye(3), 2)]
    for population in np.eye(4)[:3]:  # the whole sample and the two subgroups
        contrasts = sparse.csr_array(np.kron(population, differences))
        ratios = uncertainty.variance(contrasts) / np.diag(uncertainty.covariance(contrasts))
        assert ratios.min() < ratios.max() == pytest.approx(1)
