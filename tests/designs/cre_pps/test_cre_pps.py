import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import assert_same, noted, refused

import clusterfx as cfx


def fit(data, formula="y ~ t | c", **options):
    return cfx.fit(formula, data, "cre_pps", **options)


def study(seed=0, strata=1, drawn=12, method="sampford"):
    rng = np.random.default_rng(seed)
    count = 60 * strata
    frame = pd.DataFrame(
        {"c": range(count), "n": rng.integers(50, 200, count), "s": np.arange(count) // 60}
    )
    sample = cfx.sample_pps(frame, "n", drawn, strata="s", seed=rng, method=method)
    sample = cfx.assign(sample, block="s", seed=rng).rename(columns={"treat": "t"})
    data = sample.loc[sample.index.repeat(rng.integers(6, 12, len(sample)))].reset_index(drop=True)
    data["x"], data["kind"] = rng.normal(size=len(data)), np.where(data.index % 2, "a", "b")
    data["y"] = (
        data.x + data.t * (data.n / 100 + data.s) + rng.normal(size=len(data)) + np.sin(data.c)
    )
    return data, frame


def clusters_of(data):
    return data.groupby("c").agg(
        y=("y", "mean"),
        t=("t", "first"),
        n=("n", "first"),
        s=("s", "first"),
        pi=("inclusion", "first"),
    )


def test_estimate_is_unbiased_and_syg_has_its_stated_mean_over_the_whole_design():
    rng, sizes = np.random.default_rng(3), np.array([3, 3, 2, 2, 2, 2])
    base = [rng.normal(size=n) + rng.normal() for n in sizes]
    gain = [rng.normal(size=n) + n for n in sizes]
    share, effects = sizes / sizes.sum(), np.array([g.mean() for g in gain])
    frame, pi, rows = pd.DataFrame({"c": range(6), "n": sizes}), 4 * share, []
    for drawn in map(list, itertools.combinations(range(6), 4)):
        chance = (1 - pi[drawn]).sum() * (pi / (1 - pi))[drawn].prod()
        people = list(
            itertools.product(*(itertools.combinations(range(sizes[c]), 2) for c in drawn))
        )
        for treated, chosen in itertools.product(itertools.combinations(drawn, 2), people):
            records = [
                (c, c in treated, base[c][i] + gain[c][i] * (c in treated))
                for c, own in zip(drawn, chosen)
                for i in own
            ]
            data = pd.DataFrame(records, columns=["c", "t", "y"])
            syg = fit(data, size="n", frame=frame, variance="syg", joint="sampford")
            assert not noted(syg, "came out negative")
            rows.append(
                (chance / len(people), syg.params["ate"], syg.bse["ate"], fit(data).bse["ate"])
            )
    chance, estimate, syg, neyman = np.array(rows).T
    truth = share @ effects
    assert np.average(estimate, weights=chance) == pytest.approx(truth, abs=1e-12)
    variance = np.average((estimate - truth) ** 2, weights=chance)
    assert np.average(syg**2, weights=chance) == pytest.approx(
        variance + share**2 @ effects**2, abs=1e-10
    )
    assert np.average(neyman**2, weights=chance) > variance


def test_neyman_is_welchs_test_on_cluster_means():
    data, _ = study()
    clusters = clusters_of(data)
    theirs = stats.ttest_ind(
        clusters.y[clusters.t == 1], clusters.y[clusters.t == 0], equal_var=False
    )
    found = fit(data).effects().iloc[0]
    np.testing.assert_allclose([found.p_value, found.df], [theirs.pvalue, theirs.df])
    assert fit(data).means().df.tolist() == pytest.approx([5, 5])


def test_syg_mean_and_hajeks_joint_probabilities_follow_the_formulas():
    data, frame = study()
    clusters = clusters_of(data).assign(
        v=data.groupby("c").y.sem() ** 2, m=data.groupby("c").size()
    )
    arm, rest, total = clusters[clusters.t == 1], (1 - clusters.pi).sum(), 0
    for one, two in itertools.combinations(arm.itertuples(), 2):
        ratio = 11 / 12 / (1 - (1 - one.pi) * (1 - two.pi) / rest)
        total += (ratio / 30 - 1 / 36) * (one.y - two.y) ** 2
    total += (arm.pi / 12 * (1 - arm.m / arm.n) * arm.v).sum() / 6
    found = fit(data, size="n", population=frame.n.sum(), variance="syg")
    assert found.means().std_error[1] ** 2 == pytest.approx(total)
    options = {"size": "n", "frame": frame, "variance": "syg"}
    table = cfx.joint_inclusion(frame.set_index("c").n, 12).iloc[::-1]
    assert_same(fit(data, joint=table, **options), fit(data, joint="sampford", **options))


OPTIONS = [
    {},
    {"variance": "syg"},
    {"inclusion": "inclusion", "by": "kind", "formula": "y ~ t | c + x"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_million_added_row_order_and_labels_change_nothing(options):
    data, frame = study(strata=3)
    options |= {"size": "n", "frame": frame, "strata": "s"}
    base, moved = fit(data, **options), fit(data.assign(y=data.y + 1e6), **options)
    np.testing.assert_allclose([moved.params, moved.bse], [base.params, base.bse], atol=1e-8)
    assert_same(
        base, fit(data.sample(frac=1, random_state=0).astype({"c": str, "s": str}), **options)
    )


def test_strata_are_weighted_by_their_population():
    data, frame = study(strata=3)
    totals = frame.groupby("s").n.sum()
    parts, share = [fit(rows) for _, rows in data.groupby("s")], totals / totals.sum()
    found = fit(data, strata="s", population=totals.to_dict())
    assert found.params["ate"] == pytest.approx(share @ [part.params["ate"] for part in parts])
    assert found.bse["ate"] ** 2 == pytest.approx(
        share**2 @ [part.bse["ate"] ** 2 for part in parts]
    )


def test_matched_pairs_get_the_small_block_variance():
    data, frame = study(strata=6, drawn=2)
    gaps, weight = (
        clusters_of(data).pivot_table("y", "s", "t").diff(axis=1)[1],
        frame.groupby("s").n.sum(),
    )
    gain = weight**2 / (weight.sum() - 2 * weight)
    expected = gain @ (gaps - gaps @ weight / weight.sum()) ** 2 / (weight.sum() + gain.sum())
    for variance in ("neyman", "syg"):
        found = fit(data, strata="s", size="n", frame=frame, variance=variance).effects().iloc[0]
        np.testing.assert_allclose([found.std_error**2, found.df], [expected, 5])


def test_actual_inclusion_probabilities_weight_the_clusters():
    data, _ = study(drawn=40, method="sunter")
    means, variance = [], 0
    for _, arm in clusters_of(data).groupby("t"):
        weight = arm.n / arm.pi / (arm.n / arm.pi).sum()
        means.append(weight @ arm.y)
        variance += 20 / 19 * weight**2 @ (arm.y - means[-1]) ** 2
    found = fit(data, size="n", inclusion="inclusion")
    np.testing.assert_allclose(found.means().estimate, means)
    assert found.bse["ate"] ** 2 == pytest.approx(variance)


def test_unit_strata_weight_the_people():
    data, _ = study()
    data["part"] = np.where(data.kind == "a", 20, data.n - 20)
    cells = data.groupby(["c", "kind"]).agg(y=("y", "mean"), part=("part", "first"))
    means = (cells.y * cells.part).groupby("c").sum() / cells.part.groupby("c").sum()
    found = fit(data, unit_strata="kind", unit_strata_size="part")
    assert_same(found, fit(clusters_of(data).assign(y=means).reset_index()))


@pytest.mark.parametrize("estimator", ["ht", "des_raj", "hajek", "dim"])
def test_estimators_for_simple_random_samples(estimator):
    data, frame = study()
    clusters, typical = clusters_of(data).assign(m=data.groupby("c").size()), frame.n.mean()
    theta = smf.ols("I(n * y) ~ t + n", clusters).fit().params["n"] * (estimator == "des_raj")
    totals = (clusters.n * clusters.y - theta * (clusters.n - typical)) / typical
    weight = {"hajek": clusters.n, "dim": clusters.m}.get(estimator)
    clusters = clusters.assign(y=totals, w=1.0) if weight is None else clusters.assign(w=weight)
    theirs = smf.wls("y ~ t", clusters, weights=clusters.w).fit(cov_type="HC1")
    found = fit(data, sampling="srs", estimator=estimator, size="n", frame=frame)
    np.testing.assert_allclose(
        [found.params["ate"], found.bse["ate"]], [theirs.params["t"], theirs.bse["t"]]
    )


def test_covariates_add_their_means_variance_to_the_arms_alone():
    data, _ = study()
    slope = (
        smf.wls("y ~ t + x", data, weights=1 / data.groupby("c").y.transform("size"))
        .fit()
        .params["x"]
    )
    typical = data.groupby("c").x.mean() * slope
    plain, found = (
        fit(data.assign(y=data.y - slope * data.x + typical.mean())),
        fit(data, "y ~ t | c + x"),
    )
    np.testing.assert_allclose([found.params, found.bse], [plain.params, plain.bse])
    np.testing.assert_allclose(found.means().estimate, plain.means().estimate)
    clusters = data.assign(e=data.y - slope * data.x).groupby("c")[["t", "e"]].mean()
    count = len(clusters)
    by_centre = (typical - typical.mean()) / np.sqrt(count * (count - 1))
    for t, arm in clusters.groupby("t")["e"]:
        by_residual = (arm - arm.mean()) / np.sqrt(len(arm) * (len(arm) - 1))
        expected = np.linalg.norm(by_centre.add(by_residual, fill_value=0))
        assert found.means().std_error[t] == pytest.approx(expected)


def test_subgroups_are_a_weighted_blocked_trial_with_estimated_shares():
    data, frame = study(strata=3)
    data["w"] = data.n / data.inclusion / data.groupby("c").y.transform("size")
    blocked = cfx.fit("y ~ t | s", data, "blocked", cluster="c", weights="w", by="kind")
    found = fit(data, size="n", frame=frame, strata="s", by="kind")
    assert found.params["ate[a]"] == pytest.approx(blocked.params["ate[a]"])
    effects = (
        blocked.group_estimates().query("subgroup == 'a' and quantity == 'ate'").estimate.to_numpy()
    )
    totals = data[data.kind == "a"].groupby(["s", "c"]).w.sum()
    extra = (
        (effects - found.params["ate[a]"]) ** 2
        @ (12 * totals.groupby("s").var())
        / totals.sum() ** 2
    )
    assert found.bse["ate[a]"] ** 2 == pytest.approx(blocked.bse["ate[a]"] ** 2 + extra)


def test_bad_input_is_refused():
    data, frame = study(strata=2)
    cases = {
        "needs the clusters' sizes": {"variance": "syg"},
        "syg' needs the population": {"variance": "syg", "size": "n"},
        "strata needs the population": {"strata": "s"},
        "number of clusters": {"sampling": "srs", "size": "n", "population": 1e5},
        "Add frame=": {"variance": "syg", "size": "n", "population": 1e5, "joint": "sampford"},
        "size 'x' varies within cluster": {"size": "x"},
        "below the .* people sampled": {"size": "s"},
        "absent from the frame": {"size": "n", "frame": frame[frame.c != data.c[0]]},
        "disagree": {"size": "n", "frame": frame.assign(n=frame.n + 1)},
        "empty arm": {"strata": "t"},
        "with certainty.*inclusion=": {"size": "n", "population": 3500},
        "simple random sample": {"estimator": "hajek"},
        "theta can't apply": {"theta": 1},
        "joint can't apply": {"joint": "sampford"},
        "treatment .* varies within": {"formula": "y ~ I(x > 0) | c"},
    }
    for match, options in cases.items():
        with refused(match):
            fit(data, **options)


def test_the_summary_warns_of_skewed_sizes_in_a_simple_random_sample():
    data, frame = study()
    options = {"sampling": "srs", "size": "n"}
    assert not noted(fit(data, estimator="hajek", **options), "too narrow")
    assert noted(fit(data.assign(n=data.n**4), estimator="hajek", **options), "too narrow")
    assert noted(fit(data, estimator="dim", frame=frame, **options), "biased")
