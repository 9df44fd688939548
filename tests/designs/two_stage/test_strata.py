"""Two-stage trials whose clusters were randomized within strata."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import NUMBERS, assert_same, noted, refused, warned

import clusterfx as cfx
from clusterfx.designs.two_stage.trial import TwoStageTrial

# Each stratum's clusters in the two arms.
LAYOUTS = {
    "large": [(3, 3), (2, 6), (5, 2)],
    "pairs": [(1, 1)] * 9,
    "small and large": [(1, 1), (1, 2), (2, 1), (1, 1), (4, 3)],
    "one small": [(1, 3), (3, 3), (2, 5)],
    "two small": [(1, 1), (1, 4)],
}


def trial(layout, seed=0, sizes=(6, 14)):
    rng = np.random.default_rng(seed)
    cells = [(b, arm, n) for b, own in enumerate(layout) for arm, n in zip((0.3, 0.7, 0.5), own)]
    clusters = pd.DataFrame([cell[:2] for cell in cells for _ in range(cell[2])])
    clusters = clusters.set_axis(["b", "arm"], axis=1).assign(g=range(len(clusters)))
    clusters["n"] = rng.integers(*sizes, len(clusters))
    clusters["c"] = rng.normal(size=len(clusters))
    data = clusters.loc[clusters.index.repeat(clusters["n"])].reset_index(drop=True)
    data["t"] = 1 * (data.groupby("g").cumcount() < np.round(data["arm"] * data["n"]))
    data["x"] = rng.normal(size=len(data))
    data["kind"] = rng.choice(["a", "b"], len(data))
    noise = rng.normal(size=len(data))
    return data.assign(y=3 * data["b"] + data["t"] + data["arm"] + data["x"] + data["c"] + noise)


def fitted(data, terms="", **options):
    options = {"allocation": "arm", "strata": "b"} | options
    return cfx.fit(f"y ~ t | g{terms}", data, "two_stage", **options)


def cluster_terms(data):
    means = data.pivot_table("y", ["b", "g", "arm"], "t").set_axis(["y0", "y1"], axis=1)
    return means.assign(y=data.groupby(["b", "g", "arm"])["y"].mean()).reset_index()


@pytest.mark.parametrize("estimator", ["ht", "hajek", "natural"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_effects_across_arms_are_a_blocked_trials_on_the_clusters_means(layout, estimator):
    data = trial(LAYOUTS[layout])
    fit = fitted(data, estimator=estimator)
    terms = cluster_terms(data).eval("mixed = y1 * (arm > 0.5) + y0 * (arm < 0.5)")
    effects = {"indirect": "y0", "indirect_treated": "y1", "overall": "y", "total": "mixed"}
    for effect, column in effects.items():
        blocked = cfx.fit(f"{column} ~ I(arm > 0.5) | b", terms, "blocked")
        assert fit.params[f"{effect}(0.7, 0.3)"] == pytest.approx(blocked.params["ate"])
        assert fit.bse[f"{effect}(0.7, 0.3)"] == pytest.approx(blocked.bse["ate"])
    direct = cfx.fit("I(y1 - y0) ~ I(arm > 0.5) | b", terms, "blocked").means()
    np.testing.assert_allclose(fit.effects(effect="direct")[NUMBERS], direct[NUMBERS])


def test_pairs_give_the_paired_t_test():
    data = trial(LAYOUTS["pairs"])
    means = cluster_terms(data).pivot(index="b", columns="arm", values="y")
    expected = stats.ttest_rel(means[0.7], means[0.3]).pvalue
    assert fitted(data).pvalues["overall(0.7, 0.3)"] == pytest.approx(expected)


@pytest.mark.parametrize("terms", ["", " + x + c"])
@pytest.mark.parametrize("estimator", ["ht", "hajek", "natural"])
def test_one_stratum_is_no_stratum(estimator, terms):
    data = trial([(9, 12, 8)], sizes=(14, 20))
    data["y"] = data["y"].mask(data.index % 17 == 0)
    data.loc[data["g"] % 4 == 0, "kind"] = "a"
    options = {"estimator": estimator, "by": "kind", "variance": "conservative"}
    fits = [fitted(data, terms, strata=strata, **options) for strata in ("b", None)]
    assert_same(*fits)
    np.testing.assert_allclose(*(fit.effects()["df"] for fit in fits))


def test_over_every_first_stage_a_subgroups_estimate_is_unbiased_and_its_variance_enough():
    """Coverages are 0 and 1, so that the first stage is all that is random."""
    data = trial([(2, 2), (2, 3)], sizes=(3, 6))
    data.loc[data["g"] == 4, "kind"] = "b"
    gain = 1 + data["c"]
    rows = []
    for chosen in itertools.product(*map(itertools.combinations, (range(4), range(4, 9)), (2, 3))):
        arm = 1 * data["g"].isin(sum(chosen, ()))
        study = data.assign(arm=arm, t=arm, y=data["y"] + arm * gain)
        table = fitted(study, by="kind").effects(1, effect="overall")
        rows.append(table.query("subgroup == 'a'")[NUMBERS].iloc[0])
    estimates, errors = np.transpose(rows)
    truth = gain[data["kind"] == "a"].groupby(data["g"]).mean().mean()
    assert estimates.mean() == pytest.approx(truth)
    assert estimates.var() < (errors**2).mean() < 1.3 * estimates.var()


def test_a_subgroup_that_is_a_stratum_is_that_stratum_alone():
    data = trial(LAYOUTS["large"])
    table = fitted(data, estimator="natural", by="b").effects().query("subgroup == 1")
    alone = fitted(data.query("b == 1"), estimator="natural", strata=None).effects()
    np.testing.assert_allclose(table[[*NUMBERS, "df"]], alone[[*NUMBERS, "df"]], atol=1e-12)


@pytest.mark.parametrize("layout", ["large", "pairs"])
def test_with_covariates_the_strata_levels_and_the_rows_order_change_no_effect(layout):
    data = trial(LAYOUTS[layout])
    moved = data.assign(y=data["y"] + 50 * data["b"] ** 2, b="s" + (20 - data["b"]).astype(str))
    fits = [fitted(own, " + x + c") for own in (data, moved.sample(frac=1, random_state=1))]
    np.testing.assert_allclose(*(fit.effects()[NUMBERS] for fit in fits), atol=1e-8)
    assert fits[0].bse["overall(0.7, 0.3)"] < fitted(data).bse["overall(0.7, 0.3)"] / 2
    assert_same(fits[0], pickle.loads(pickle.dumps(fits[0])))


def test_balance_weights_the_strata_alike_in_every_arm():
    table = fitted(trial(LAYOUTS["large"]), " + I(b * 1.0)").balance()
    assert table["difference"].abs().max() < 1e-9 < 0.2 < table["raw_difference"].abs().max()


@pytest.mark.parametrize("terms", ["", " + x"])
@pytest.mark.parametrize("lacking", ["clusters", "outcomes"])
def test_a_stratum_that_lacks_an_arm_is_left_out_with_a_warning(lacking, terms):
    data = trial([(3, 3), (2, 3), (4, 2)])
    lost = (data["b"] == 1) & (data["arm"] == 0.3)
    broken = data[~lost] if lacking == "clusters" else data.assign(y=data["y"].mask(lost))
    options = {"by": "kind", "estimator": "hajek"}
    assert warned(lambda: fitted(broken), "Left out for an empty arm: 1 stratum")
    assert_same(fitted(broken, terms, **options), fitted(data.query("b != 1"), terms, **options))
    assert fitted(broken).nobs == len(data.query("b != 1"))


def test_bad_strata_are_refused_and_small_ones_noted():
    data = trial(LAYOUTS["pairs"])
    with refused("No stratum of 'g' has a cluster with an outcome in every arm"):
        fitted(data, strata="g")
    with refused("The stratum 'kind' varies within cluster"):
        fitted(data, strata="kind")
    assert noted(fitted(data), "9 small strata")
    assert "b (9 used)" in str(fitted(data).summary())


@pytest.mark.parametrize("layout", [[(1, 1)] * 6, [(2, 2), (2, 3)], [(1, 2), (3, 2)]])
def test_a_randomization_test_deals_the_arms_within_strata(layout):
    data = trial(layout)
    test = cfx.randomization_test(fitted(data), statistic="difference", reps=200, seed=1)
    terms = cluster_terms(data)
    by_stratum = [
        [
            (own["y"][list(chosen)].mean() - own["y"].drop(list(chosen)).mean()) * len(own)
            for chosen in itertools.combinations(own.index, (own["arm"] == 0.7).sum())
        ]
        for _, own in terms.groupby("b")
    ]
    effects = np.sum(list(itertools.product(*by_stratum)), axis=1) / len(terms)
    row = test.query("effect == 'overall'").iloc[0]
    assert row["exact"] and row["assignments"] == len(effects)
    assert row["p_value"] == pytest.approx(np.mean(np.abs(effects) >= abs(row["estimate"]) - 1e-9))
    studentized = cfx.randomization_test(fitted(data, " + x"), statistic="residual", reps=99)
    assert studentized["p_value"].notna().all()


@pytest.mark.parametrize("average", ["clusters", "individuals"])
@pytest.mark.parametrize("layout", ["small and large", "one small"])
def test_quick_redraws_of_a_direct_effect_agree_with_refits(layout, average, monkeypatch):
    fit = fitted(trial([*LAYOUTS[layout], (2, 0)]), average=average)
    quick = cfx.randomization_test(fit, reps=39, seed=1)
    monkeypatch.setattr(TwoStageTrial, "all_at_once", lambda *_: None)
    pd.testing.assert_frame_equal(quick, cfx.randomization_test(fit, reps=39, seed=1))
