"""Two-stage estimates with gaps, subgroups and covariates, against their formulas by cluster."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import NUMBERS

import clusterfx as cfx
from validation.sameness import studies

AVERAGES = ["clusters", "individuals"]


def fit(data, formula="y ~ t | g", **options):
    return cfx.fit(formula, data, "two_stage", allocation="arm", **options)


def with_gaps():
    """Each cluster and treatment has at least two outcomes, and one of them is a member's."""
    data = studies.two_stage(12, (14, 22)).sort_index()
    place = data.groupby(["g", "t"]).cumcount()
    return data.assign(
        y=data["gaps"].mask(place < 2, data["y"]), member=(data["kind"] == "a") | (place == 0)
    )


def treated_mean(data, estimator, average, t):
    """In the arm 0.7: the estimate, each cluster's linearised term, and its variances within."""
    members = data.groupby("g")["member"].transform("sum")
    size = data.groupby("g")["t"].transform("size")
    scale = size / members if average == "clusters" else 12 * size / data["member"].sum()
    rows = data.assign(scale=scale, size=size).query("arm == 0.7 and t == @t")
    clusters = [own for _, own in rows.groupby("g")]

    def term(column, rows):
        return rows["scale"].iloc[0] * (rows["member"] * column).mean()

    of_one = np.array([term(1, own) for own in clusters])
    of_responders = np.mean([term(1, own.dropna(subset="y")) for own in clusters])
    ratio = np.mean([term(own["y"], own) for own in clusters]) / of_responders
    factor, level = (of_one.mean(), ratio) if estimator == "ht" else (1, 0)
    terms, corrected, uncorrected = [], 0, 0
    for own in clusters:
        a = own["scale"] * own["member"] * (own["y"] - ratio) * factor / of_responders
        b = own["scale"] * own["member"] * level
        of_b = b.var() + 2 * a.cov(b)
        terms.append(a.mean() + b.mean())
        uncorrected += a.var() / a.count() + of_b / len(own)
        corrected += a.var() / a.count() + of_b / len(own) - (a.var() + of_b) / own["size"].iloc[0]
    return factor * ratio, np.array(terms), corrected, uncorrected


@pytest.mark.parametrize("average", AVERAGES)
@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_a_subgroups_means_and_direct_effect_with_gaps(estimator, average):
    data = with_gaps()
    found = fit(data, by="member", estimator=estimator, average=average)
    means = found.means(0.7).query("subgroup == True")[NUMBERS].to_numpy()
    parts = [treated_mean(data, estimator, average, t) for t in (0, 1)]
    for row, (estimate, terms, within, _) in zip(means, parts):
        variance = (1 - 6 / 12) * stats.sem(terms) ** 2 + within / (6 * 12)
        np.testing.assert_allclose(row, [estimate, np.sqrt(variance)])
    (_, untreated, _, within_untreated), (_, treated, _, within_treated) = parts
    variance = stats.sem(treated - untreated) ** 2 / 2 + (within_untreated + within_treated) / 72
    assert found.bse["direct(0.7)[True]"] == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize("average", AVERAGES)
def test_hajeks_mean_of_everyone_has_the_error_of_its_derivative_in_each_cluster(average):
    data = with_gaps()
    arm = data.query("arm == 0.7")
    members = arm.groupby("g")["member"].transform("sum")
    arm = arm.assign(weight=arm["member"] / (members if average == "clusters" else 1))
    assigned = arm.pivot_table("weight", "g", "t", "sum")
    responding = arm.dropna(subset="y").assign(total=lambda d: d["weight"] * d["y"])
    response = responding.groupby(["g", "t"]).size() / arm.groupby(["g", "t"]).size()
    of_one, of_y = (
        responding.pivot_table(column, "g", "t", "sum") / response.unstack()
        for column in ("weight", "total")
    )

    def estimate(copies):
        return np.average((copies @ of_y) / (copies @ of_one), weights=copies @ assigned)

    slopes = [(estimate(1 + step) - estimate(1 - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    found = fit(data, by="member", estimator="hajek", average=average).means(0.7)
    expected = [estimate(np.ones(6)), np.linalg.norm(slopes) * np.sqrt(6 / 5)]
    np.testing.assert_allclose(found.query("subgroup == True")[NUMBERS].iloc[2], expected, 1e-6)


@pytest.mark.parametrize("variance", ["design", "conservative"])
def test_hajek_on_a_subgroup_of_whole_clusters_rests_on_those_clusters_alone(variance):
    data = studies.two_stage(20).assign(member=lambda d: d["g"] < 8)
    found = fit(data, by="member", estimator="hajek", variance=variance)
    means = data.query("member").pivot_table("y", ["arm", "g"], "t")
    theirs = stats.ttest_ind(means[0][0.7], means[0][0.3], equal_var=False)
    assert found.pvalues["indirect(0.7, 0.3)[True]"] == pytest.approx(theirs.pvalue)
    squared = (means[1] - means[0])[0.7].sem() ** 2
    if variance == "design":
        cells = data.query("member and arm == 0.7").groupby(["g", "t"])["y"]
        inflation = 4 * (10 - 1) / (10 * (4 - 1))
        squared = squared / 2 + inflation * (10 / 4) ** 2 * (cells.sem() ** 2).sum() / (10 * 20)
    assert found.bse["direct(0.7)[True]"] ** 2 == pytest.approx(squared)


def test_natural_means_are_those_of_the_clusters_that_have_members():
    data = with_gaps().assign(member=lambda d: d["member"] & (d["g"] > 3))
    members = data.query("member and arm == 0.7")
    terms = members.pivot_table("y", "g", "t")
    coverage = members.groupby("g")["t"].mean()
    terms[2] = (1 - coverage) * terms[0] + coverage * terms[1]
    found = fit(data, by="member", estimator="natural").means(0.7).query("subgroup == True")
    np.testing.assert_allclose(found[NUMBERS], np.c_[terms.mean(), terms.sem()])
    assert (found["df"] == len(terms) - 1).all()


@pytest.mark.parametrize("clusters", [15, 400])
def test_spillover_is_welchs_test_on_the_clusters_means(clusters):
    data = studies.two_stage(clusters)
    means = data.query("t == 0").groupby(["arm", "g"])["y"].mean()
    theirs = stats.ttest_ind(means[0.7], means[0.3], equal_var=False)
    found = fit(data).effects(0.7, effect="indirect").iloc[0]
    np.testing.assert_allclose([found["p_value"], found["df"]], [theirs.pvalue, theirs.df])


@pytest.mark.parametrize("average", AVERAGES)
def test_each_subgroup_is_adjusted_to_its_own_mean_of_the_covariates(average):
    data = with_gaps().dropna(subset="y")
    size = data.groupby("g")["t"].transform("size")
    slope = smf.wls("y ~ C(arm + t) + x", data, weights=1 / size).fit().params["x"]
    members = data.query("member")
    centre = members["x"].mean()
    if average == "clusters":
        centre = members.groupby("g")["x"].mean().mean()
    options = {"by": "member", "average": average}
    plain = fit(data.assign(y=data["y"] - slope * (data["x"] - centre)), **options)
    found = fit(data, "y ~ t | g + x", **options)
    ours, theirs = (one.means().query("subgroup == True")[NUMBERS] for one in (found, plain))
    np.testing.assert_allclose(ours, theirs)


def test_joint_covariances_and_ratios_pay_for_cluster_level_covariates_too():
    data = studies.two_stage(20)
    size = data.groupby("g")["t"].transform("size")
    slope = smf.wls("y ~ C(arm + t) + c", data, weights=1 / size).fit().params["c"]
    centred = data["c"] - data.groupby("g")["c"].mean().mean()
    plain, found = fit(data.assign(y=data["y"] - slope * centred)), fit(data, "y ~ t | g + c")
    inflation = 18 * 17 / (17 * 16)
    np.testing.assert_allclose(found.cov_params(), inflation * plain.cov_params(), atol=1e-14)
    ours, theirs = (one.effects(0.7, scale="ratio") for one in (found, plain))
    factor = np.where(ours["effect"] == "direct", 1, inflation)
    np.testing.assert_allclose(ours["std_error"] ** 2, factor * theirs["std_error"] ** 2)


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_each_clusters_own_estimates(estimator):
    data = studies.two_stage(6, (30, 40)).assign(member=lambda d: d["kind"] == "a")
    table = fit(data, by="member", estimator=estimator).group_estimates()
    for g in (2, 3):
        own, rows = data[data["g"] == g], []
        for _, arm in own.groupby("t"):
            terms = arm["y"] * arm["member"] / own["member"].mean()
            estimate = terms.mean()
            if estimator == "hajek":
                estimate = arm["y"][arm["member"]].mean()
                terms = (arm["y"] - estimate) * arm["member"] / arm["member"].mean()
            rows.append([estimate, terms.sem(), terms.sem() * np.sqrt(1 - len(arm) / len(own))])
        estimates, uncorrected, errors = np.transpose(rows)
        direct = [estimates[1] - estimates[0], np.hypot(*uncorrected)]
        found = table.query("group == @g and subgroup == True")[NUMBERS]
        np.testing.assert_allclose(found, [*zip(estimates, errors), direct])


@pytest.mark.parametrize("average", AVERAGES)
def test_balance_weights_the_people_as_the_estimand_does(average):
    data = studies.two_stage(10)
    size = data.groupby("g")["x"].transform("size")
    weight = (size if average == "individuals" else 1) / size
    target = np.average(data["x"], weights=weight)
    spread = np.sqrt(np.average((data["x"] - target) ** 2, weights=weight))
    arm = data.query("arm == 0.7 and t == 1")
    mean = np.average(arm.groupby("g")["x"].mean(), weights=weight.groupby(data["g"]).sum()[1::2])
    expected = [mean, target, (arm["x"].mean() - target) / spread, (mean - target) / spread]
    found = fit(data, "y ~ t | g + x", average=average).balance(0.7).query("treatment == 1")
    np.testing.assert_allclose(
        found[["mean", "target", "raw_difference", "difference"]], [expected]
    )


def test_people_alone_leave_the_treatments_means_as_if_they_were_not_there():
    data = studies.two_stage(12)
    alone = pd.DataFrame({"g": [90, 91, 92], "arm": [0.3, 0.7, 0.7], "t": [0, 1, 1], "y": 9.0})
    everyone = pd.concat([data, alone])
    found, without = fit(everyone).means(), fit(data).means()
    treatments = found["treatment"].notna()
    np.testing.assert_allclose(found[NUMBERS][treatments], without[NUMBERS][treatments])
    means = everyone.groupby(["arm", "g"])["y"].mean().groupby("arm")
    np.testing.assert_allclose(found[NUMBERS][~treatments], np.c_[means.mean(), means.sem()])


@pytest.mark.parametrize("average", AVERAGES)
def test_the_overall_effect_is_tested_as_a_trial_of_the_clusters_means(average):
    data = studies.two_stage(9)
    found = cfx.randomization_test(fit(data, average=average), null=0.2, reps=126, seed=1)
    means = data.groupby("g").agg(y=("y", "mean"), arm=("arm", "first"), n=("t", "size"))
    weights = "n" if average == "individuals" else None
    as_units = cfx.fit("y ~ arm", means, "blocked", control=0.3, weights=weights)
    columns = ["statistic", "p_value", "conf_low", "conf_high", "assignments"]
    expected = cfx.randomization_test(as_units, null=0.2)[columns].iloc[0]
    np.testing.assert_allclose(found.query("effect == 'overall'")[columns].iloc[0], expected)


def test_the_natural_estimator_says_that_its_variance_is_the_conservative_one():
    data = with_gaps()
    default = fit(data, estimator="natural", by="member")
    conservative = fit(data, estimator="natural", by="member", variance="conservative")
    pd.testing.assert_frame_equal(default.effects(), conservative.effects())
    assert str(default.summary()) == str(conservative.summary())


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_a_cluster_whose_treated_have_no_outcomes_is_left_out_of_the_treated_mean(estimator):
    data = studies.two_stage(12)
    data["y"] = data["y"].mask((data["g"] == 1) & (data["t"] == 1))
    found = fit(data, estimator=estimator, variance="conservative").means(0.7)
    means = data.query("arm == 0.7").pivot_table("y", "g", "t")
    assert means.count().tolist() == [6, 5]
    expected = np.c_[means.mean(), means.sem(), means.count() - 1]
    np.testing.assert_allclose(found[[*NUMBERS, "df"]][:2], expected)


def test_a_clusters_own_total_is_unknown_if_its_members_all_lack_outcomes_but_0_if_it_has_none():
    data = with_gaps()
    treated = data["t"] == 1
    data["y"] = data["y"].mask(treated & (data["g"] == 1) & data["member"])
    data["member"] &= ~(treated & (data["g"] == 3))
    table = fit(data, by="member").group_estimates().query("subgroup == True and treatment == 1")
    estimates = table.set_index("group")["estimate"]
    assert estimates[3] == 0
    assert estimates.index[estimates.isna()].tolist() == [1]


def test_a_cluster_has_rows_of_its_own_even_with_one_treated_person_but_none_with_no_member():
    data = studies.two_stage(12, (14, 22))
    place = data.groupby("g").cumcount()
    data["t"] = data["t"].mask(data["g"] == 2, 1 * (place == 0))
    data["member"] = place < data["g"]  # none in cluster 0, and one in cluster 1
    table = fit(data, by="member").group_estimates()
    rows = table.query("subgroup == True").groupby("group").size()
    assert rows.to_dict() == dict.fromkeys(range(1, 12), 3)
    own = data.query("g == 2").groupby("t")["y"].mean()
    direct = table.query("group == 2 and subgroup.isna() and quantity == 'direct'")
    assert direct["estimate"].item() == pytest.approx(own[1] - own[0])


@pytest.mark.parametrize("average", AVERAGES)
def test_a_randomization_test_of_a_direct_effect_is_on_the_fits_own_scale(average):
    found = fit(studies.two_stage(12, (14, 22)), average=average)
    tested = cfx.randomization_test(found, statistic="difference", seed=1)
    direct = tested.query("effect == 'direct'")
    np.testing.assert_allclose(direct["statistic"], found.effects(effect="direct")["estimate"])
