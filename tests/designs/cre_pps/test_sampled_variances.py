"""A sampled trial's variances where strata, pairs, unit strata and covariates meet."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import NUMBERS, assert_same, noted

import clusterfx as cfx
from validation.sameness import studies


def fit(data, frame, formula="y ~ t | g", **options):
    frame = frame[frame["b"].isin(data["b"])]
    return cfx.fit(formula, data, "cre_pps", size="size", strata="b", frame=frame, **options)


def rows_of(found):
    """The untreated's mean, the treated's and the effect: their estimates, variances and df."""
    columns = [*NUMBERS, "df"]
    estimate, error, df = np.vstack([found.means()[columns], found.effects()[columns]]).T
    return estimate, error**2, df


@pytest.mark.parametrize("variance", ["neyman", "syg"])
def test_larger_strata_and_the_pool_of_pairs_add_up_with_welchs_df(variance):
    data, frame = studies.sampled([2, 2, 2, 2, 7, 10])
    parts = [data[data["b"] < 4], data[data["b"] == 4], data[data["b"] == 5]]
    people = np.array([frame["size"][frame["b"].isin(part["b"])].sum() for part in parts])
    shares = people / people.sum()
    own = np.array([rows_of(fit(part, frame, variance=variance)) for part in parts])
    estimate, found, df = rows_of(fit(data, frame, variance=variance))
    np.testing.assert_allclose(estimate, shares @ own[:, 0])
    np.testing.assert_allclose(found, shares**2 @ own[:, 1])
    neyman = np.array([rows_of(fit(part, frame)) for part in parts])
    terms = shares[:, None] ** 2 * neyman[:, 1]
    np.testing.assert_allclose(df, terms.sum(axis=0) ** 2 / (terms**2 / neyman[:, 2]).sum(axis=0))


@pytest.mark.parametrize("variance", ["neyman", "syg"])
def test_a_ratio_takes_the_covariance_that_the_means_and_their_difference_imply(variance):
    found = fit(*studies.sampled([8, 11]), "y ~ t | g + x", variance=variance)
    (untreated, treated, _), (of_untreated, of_treated, of_effect), _ = rows_of(found)
    covariance = (of_untreated + of_treated - of_effect) / 2
    expected = of_untreated / untreated**2 + of_treated / treated**2
    expected -= 2 * covariance / (untreated * treated)
    assert found.effects(scale="ratio")["std_error"][0] ** 2 == pytest.approx(expected)
    assert found.cov_params().loc["ate", "ate"] == pytest.approx(of_effect)


def test_covariates_are_centred_in_each_stratum_and_cluster_level_ones_cost_df():
    data, frame = studies.sampled([8, 11])
    answered = data.groupby("g")["y"].transform("size")
    slopes = smf.wls("y ~ C(b) * t + x + c", data, weights=1 / answered).fit().params[["x", "c"]]
    data["predicted"] = data[["x", "c"]] @ slopes
    strata = data.groupby(["b", "g"])["predicted"].mean().groupby("b")
    adjusted = data["y"] - data["predicted"] + data["b"].map(strata.mean())
    shares = frame.groupby("b")["size"].sum() / frame["size"].sum()
    of_centre = shares**2 @ strata.sem() ** 2
    estimate, variance, df = rows_of(fit(data.assign(y=adjusted), frame))
    inflation = 15 * 14 / (14 * 13)
    clusters = data.assign(e=adjusted).groupby("g")[["b", "t", "e", "predicted"]].mean()

    def influence(column, cells):
        own = clusters.groupby(cells)[column]
        count = own.transform("size")
        deviation = clusters[column] - own.transform("mean")
        return clusters["b"].map(shares) * deviation / np.sqrt(count * (count - 1))

    products = influence("e", ["b", "t"]) * influence("predicted", "b") * np.sqrt(inflation)
    added = of_centre + 2 * products.groupby(clusters["t"]).sum()
    expected = [estimate, variance * inflation + [*added, 0], df - [0.5, 0.5, 1]]
    np.testing.assert_allclose(rows_of(fit(data, frame, "y ~ t | g + x + c")), expected)


def test_a_clusters_error_is_that_of_a_stratified_sample_of_its_people():
    data, frame = studies.sampled([8])
    found = fit(data, frame, unit_strata="part", unit_strata_size="part_size").group_estimates()
    parts = data.groupby(["g", "part"])
    size, share = parts["part_size"].first(), parts["part_size"].first() / parts["size"].first()
    mean = (share * parts["y"].mean()).groupby("g").sum()
    variance = (share**2 * (1 - parts.size() / size) * parts["y"].sem() ** 2).groupby("g").sum()
    np.testing.assert_allclose(found[NUMBERS], np.c_[mean, np.sqrt(variance)])


@pytest.mark.parametrize("sampling", ["pps", "srs"])
def test_subgroups_weights_are_the_same_from_a_frame_from_totals_or_from_probabilities(sampling):
    data, frame = studies.sampled([8, 11])
    options = {"by": "kind", "sampling": sampling, "size": "size", "strata": "b"}
    if sampling == "srs":
        data["pi"], options["estimator"] = 1 / 6, "hajek"
    totals = frame.groupby("b")["size"].sum().to_dict()
    given = cfx.fit("y ~ t | g", data, "cre_pps", inclusion="pi", population=totals, **options)
    assert_same(cfx.fit("y ~ t | g", data, "cre_pps", frame=frame, **options), given)
    if sampling == "srs":  # then totals that the sample's own sizes estimate change nothing
        totals = (6 * data.groupby(["b", "g"])["size"].first().groupby("b").sum()).to_dict()
    from_totals = cfx.fit("y ~ t | g", data, "cre_pps", population=totals, **options)
    assert_same(from_totals, cfx.fit("y ~ t | g", data, "cre_pps", inclusion="pi", **options))


def test_a_subgroups_cluster_means_weight_the_unit_strata():
    data, frame = studies.sampled([8])
    options = {"unit_strata": "part", "unit_strata_size": "part_size", "by": "kind"}
    found = fit(data, frame, **options).group_estimates().query("subgroup == 'a'")
    data["w"] = data["part_size"] / data.groupby(["g", "part"])["y"].transform("size")
    members = data.query("kind == 'a'").assign(total=lambda d: d["w"] * d["y"]).groupby("g")
    np.testing.assert_allclose(found["estimate"], members["total"].sum() / members["w"].sum())


def test_a_negative_syg_variance_gives_way_to_neymans():
    """Clusters that are hardly ever drawn together make the pairs across the arms count against."""
    data, frame = studies.sampled([8])
    arm = data.groupby("g")["t"].first().to_numpy()
    joint = pd.DataFrame(np.where(arm[:, None] == arm, 0.02, 1e-6))
    found = fit(data, frame, variance="syg", joint=joint)
    assert noted(found, "came out negative")
    assert_same(found, fit(data, frame))


@pytest.mark.parametrize("variance", ["neyman", "syg"])
def test_a_randomization_tests_statistic_is_the_adjusted_fits_own(variance):
    data, frame = studies.sampled([8, 11])
    found = fit(data, frame, "y ~ t | g + x", variance=variance)
    moved = fit(data, frame, "I(y - 0.4 * t) ~ t | g + x", variance=variance)
    statistic = cfx.randomization_test(found, null=0.4, reps=19, seed=1)["statistic"][0]
    assert statistic == pytest.approx(moved.tvalues["ate"])


def test_the_syg_variance_leaves_the_whole_samples_correlations_with_subgroups_as_they_are():
    data, frame = studies.sampled([8])
    neyman = fit(data, frame, by="kind")
    syg = fit(data, frame, by="kind", variance="syg", joint=pd.DataFrame(np.full((8, 8), 0.03)))
    scale = np.where(syg.params.index == "ate", syg.bse / neyman.bse, 1)
    assert abs(scale[0] - 1) > 0.01
    np.testing.assert_allclose(syg.cov_params(), neyman.cov_params() * np.outer(scale, scale))
    contrast = 1.0 * (syg.params.index == "ate") - (syg.params.index == "ate[a]")
    error = syg.t_test("ate - ate[a] = 0")["std_error"][0]
    assert error**2 == pytest.approx(contrast @ syg.cov_params() @ contrast)
