import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_agrees, assert_same, noted, reference, refused

import clusterfx as cfx


def fit(data, formula="y ~ t | g", allocation="arm", **options):
    return cfx.fit(formula, data, "two_stage", allocation=allocation, **options)


def trial(seed=0, **options):
    names = {"score": "y", "treat": "t", "village": "g", "allocation": "arm", "pretest": "x"}
    return cfx.datasets.two_stage_trial(seed=seed, **options).data.rename(columns=names)


def vectors(size, count):
    return [np.isin(range(size), c) * 1 for c in itertools.combinations(range(size), count)]


def enumerate_trial(sizes, treated, kinds, **options):
    """Every assignment's tables, and the true means. Outcomes depend on who else is treated."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(len(sizes)), sizes)
    base, gain, spill = rng.normal(2, 1, (3, len(g)))
    data = pd.DataFrame({"g": g, "kind": kinds})

    def outcome(t):
        return base + gain * t + spill * np.bincount(g, t)[g] ** 2 / 4

    tables = []
    for high in vectors(len(sizes), len(sizes) // 2):
        ways = [vectors(size, treated[arm](size)) for size, arm in zip(sizes, high)]
        for parts in itertools.product(*ways):
            t = np.concatenate(parts)
            found = fit(data.assign(t=t, y=outcome(t), arm=10 + high[g]), by="kind", **options)
            chance = 1 / np.prod([len(way) for way in ways])
            tables.append(pd.concat([found.means(), found.effects()]).assign(chance=chance))
    truth = {}
    for arm, kind in itertools.product((0, 1), ["all", *set(kinds)]):
        count = np.array([treated[arm](size) for size in sizes])[g]
        own = [base + gain * t + spill * count**2 / 4 for t in (0, 1)]
        own.append(own[0] + (own[1] - own[0]) * count / np.array(sizes)[g])
        member = (data.kind == kind) | (kind == "all")
        groups = g[member] if options.get("average") != "individuals" else g[member] * 0
        for slot, values in enumerate(own):
            truth[kind, slot, 10 + arm] = pd.Series(values[member]).groupby(groups).mean().mean()
    return pd.concat(tables).fillna({"subgroup": "all", "effect": "mean", "treatment": 2}), truth


def true_value(truth, effect, subgroup, treatment, alpha):
    if effect == "mean":
        return truth[subgroup, treatment, alpha]
    first, second = {"indirect": (0, 0), "indirect_treated": (1, 1), "overall": (2, 2)}.get(
        effect, (1, 0)
    )
    return (
        truth[subgroup, first, alpha] - truth[subgroup, second, alpha if effect == "direct" else 10]
    )


@pytest.mark.parametrize("average", ["clusters", "individuals"])
@pytest.mark.parametrize(
    ("sizes", "treated"),
    [([4, 4, 5, 4], [lambda n: 0, lambda n: 2]), ([3, 3, 3, 4], [lambda n: 1, lambda n: n - 1])],
    ids=["pure control", "households"],
)
def test_every_kind_of_subgroup_is_unbiased_over_all_assignments(sizes, treated, average):
    # A person's trait in every cluster, one in some clusters, and a single person.
    kinds = np.concatenate(
        [
            ["person", "both" if j % 2 else "person", *["rest"] * (n - 2)]
            for j, n in enumerate(sizes)
        ]
    )
    kinds[2] = "alone"
    for labels in (kinds, np.repeat(["whole", "other", "whole", "third"], sizes)):
        table, truth = enumerate_trial(sizes, treated, list(labels), average=average)
        for key, rows in table.groupby(["effect", "subgroup", "treatment", "alpha"]):
            mean = np.average(rows.estimate, weights=rows.chance)
            assert mean == pytest.approx(true_value(truth, *key), abs=1e-12)
            variance = np.average((rows.estimate - mean) ** 2, weights=rows.chance)
            estimated = np.average(rows.std_error**2, weights=rows.chance)
            if key[0] == "mean" and key[2] < 2 and sizes[0] == 4:
                assert estimated == pytest.approx(variance, abs=1e-11)
            else:
                assert estimated >= variance - 1e-12


def paper_tables(estimator, group):
    """One group's untreated mean over all its assignments, for the subgroup of table 2."""
    outcomes = {
        3: ([1, 2, 3, 10], [2, 1, 0, 1], [1, 0, 1, 0]),
        4: ([0, 2, 4, 5], [3, 1, 5, 7], [1, 0, 0, 0]),
    }
    treated, untreated, member = outcomes[group]
    rows = []
    for t in vectors(4, group - 2):
        own = pd.DataFrame({"g": group, "t": t, "y": np.where(t, treated, untreated), "w": member})
        data = pd.concat([own, own.assign(g=0)]).assign(arm=(group - 2) / 4)
        table = fit(data, by="w", estimator=estimator).group_estimates()
        rows.append(table.query("group == @group and subgroup == 1 and treatment == 0"))
    return pd.concat(rows).sort_values("estimate")


def test_the_papers_tables_3_and_4():
    fourth, third = paper_tables("ht", 4), paper_tables("ht", 3)
    np.testing.assert_allclose(fourth.estimate, [0, 0, 0, 6, 6, 6])
    np.testing.assert_allclose(fourth.std_error**2, [0, 0, 0, 18, 18, 18])
    np.testing.assert_allclose(third.estimate, [0, 4 / 3, 4 / 3, 4 / 3])
    np.testing.assert_allclose(third.std_error**2, [0, 4 / 9, 4 / 9, 4 / 9])
    for estimator in ("natural", "hajek"):
        np.testing.assert_allclose(paper_tables(estimator, 4).estimate, [3] * 3 + [np.nan] * 3)
        np.testing.assert_allclose(paper_tables(estimator, 3).estimate, [0, 1, 1, 2])


def test_cholera_trial_agrees_with_interferenceci():
    counts = reference("data/cholera_counts")
    data = counts.loc[counts.index.repeat(counts.people)]
    data = data.assign(ill=data.groupby(level=0).cumcount() < data.cases)
    found = fit(data, "ill ~ vaccinated | group", "coverage")
    expected = reference("expected/interferenceci_cholera")
    assert_agrees(found.effects(), expected, ["effect", "alpha", "reference"], 1e-8)


@pytest.mark.parametrize(
    ("name", "formula", "allocation"),
    [
        ("job_placement", "cdd6m ~ assigned | anonale", "pct0"),
        ("india_insurance", "Y ~ Z | id", "A"),
    ],
)
def test_real_trials_agree_with_rct2(name, formula, allocation):
    expected = reference("expected/rct2_two_stage").query("data == @name")
    expected = expected.rename(columns={"quantity": "effect"})
    found = fit(reference(f"data/{name}"), formula, allocation, variance="conservative")
    assert_agrees(found.means(), expected.query("effect == 'mean'"), ["treatment", "alpha"], 1e-8)
    table = pd.concat([found.effects(reference=arm) for arm in expected.alpha.unique()])
    keys = ["effect", "alpha", "reference"]
    assert_agrees(table.drop_duplicates(keys), expected.query("effect != 'mean'"), keys, 1e-8)
    assert noted(found, "far from the arm's label")


def test_hajek_follows_its_definition():
    data = trial(alpha=[0.3, 0.7]).assign(one=1.0)
    member = data.language == "minority"

    def row(formula, table=data, **options):
        means = fit(table, formula, by="language", **options).means(0.7)
        return means.query("subgroup == 'minority' and treatment == 1").iloc[0]

    found, divisor = row("y ~ t | g", estimator="hajek"), row("one ~ t | g").estimate
    assert found.estimate == pytest.approx(row("y ~ t | g").estimate / divisor)
    plain = row("y ~ t | g", data.assign(y=(data.y - found.estimate) / divisor))
    arm = data.arm == 0.7
    count, holding = data.g[arm].nunique(), data.g[arm & member].nunique()
    factor = holding * (count - 1) / (count * (holding - 1))
    assert found.std_error == pytest.approx(plain.std_error * np.sqrt(factor))
    assert found.df == holding - 1


def test_only_horvitz_thompson_subgroups_move_with_a_constant():
    data = trial()
    for estimator in ("ht", "hajek"):
        base, moved = (
            fit(data.assign(y=data.y + c), by="language", estimator=estimator) for c in (0, 1e6)
        )
        same = np.isclose(base.params, moved.params, atol=1e-7) & np.isclose(base.bse, moved.bse)
        assert same[~base.params.index.str.endswith("]")].all()
        assert same.all() == (estimator == "hajek")


def test_natural_estimator_is_missing_with_a_note_where_undefined():
    found = fit(trial(), by="language", estimator="natural")
    assert np.isnan(found.params["direct(0.3)[minority]"])
    assert noted(found, "natural estimator is undefined")
    assert found.params["direct(0.3)"] == pytest.approx(fit(trial()).params["direct(0.3)"])


def test_covariates_are_a_weighted_regression_and_cluster_level_ones_cost_df():
    data = trial().assign(w=lambda d: np.sin(d.g))
    size = data.groupby("g").y.transform("size")
    slopes = smf.wls("y ~ C(arm + t) + x + w", data, weights=1 / size).fit().params[["x", "w"]]
    centred = data[["x", "w"]] - data.groupby("g")[["x", "w"]].mean().mean()
    plain, found = fit(data.assign(y=data.y - centred @ slopes)), fit(data, "y ~ t | g + x + w")
    np.testing.assert_allclose(found.means().estimate, plain.means().estimate)
    ours, theirs = (f.effects().query("alpha != reference") for f in (found, plain))
    across = ours.effect != "direct"
    inflation = np.where(across, 87 * 86 / (86 * 85), 1)
    np.testing.assert_allclose(ours.std_error**2, theirs.std_error**2 * inflation)
    np.testing.assert_allclose(ours.df, theirs.df - across)
    assert noted(found, "not exactly unbiased")


def test_missing_outcomes_keep_the_true_coverage():
    data = trial(alpha=[0.3, 0.7])
    data.loc[(data.t == 0) & (data.index % 3 == 0), "y"] = np.nan
    by_arm = data.pivot_table("y", "g", "t")
    clusters = data.groupby("g").agg(coverage=("t", "mean"), arm=("arm", "first"))
    everyone = by_arm[1] * clusters.coverage + by_arm[0] * (1 - clusters.coverage)
    found = fit(data).means().loc[lambda table: table.treatment.isna()]
    np.testing.assert_allclose(found.estimate, everyone.groupby(clusters.arm).mean())
    data.loc[(data.g == 1) & (data.t == 1), "y"] = np.nan
    assert noted(fit(data), "left out of that mean: 1")
    assert np.isfinite(fit(data).bse).all()


@pytest.mark.parametrize("estimator", ["ht", "hajek"])
def test_order_labels_and_units_change_nothing(estimator):
    data, options = trial(), {"by": "language", "estimator": estimator, "formula": "y ~ t | g + x"}
    other = data.sample(frac=1, random_state=0).set_axis([0] * len(data))
    other = other.assign(g=other.g.astype(str), x=other.x * 1e9 + 1e11, arm=other.arm.astype(str))
    coverages = {"0.0": 0, "0.3": 0.3, "0.7": 0.7}
    assert_same(fit(data, **options), fit(other, coverages=coverages, **options))
    assert_same(fit(data, **options), fit(data, allocation=None, **options))


def test_labels_are_not_read_as_coverages():
    data = trial(alpha=[0.2, 0.8, 1])
    found = fit(data.assign(arm=data.arm.map({0.2: "b", 0.8: "a", 1: "all"})))
    assert found.params.index.tolist()[:3] == ["direct(b)", "direct(a)", "indirect(a, b)"]
    assert "indirect(all, b)" not in found.params
    assert found.effects("all", "a").effect.tolist() == ["indirect_treated", "total", "overall"]
    flipped = fit(data[data.arm < 1].assign(arm=lambda d: 1 * (d.arm < 0.5)))
    assert flipped.effects().reference.max() == 1


def test_an_arm_of_one_cluster_has_estimates_and_a_note():
    data = trial(clusters=9)
    found = fit(data[(data.arm < 0.7) | (data.g == data.g[data.arm == 0.7].min())])
    assert found.params.notna().all()
    assert found.bse.isna().tolist() == found.params.index.str.contains("0.7").tolist()
    assert noted(found, "no standard error")


def test_rare_subgroups_get_a_note():
    data = trial().assign(rare=lambda d: d.g < 12, common=lambda d: d.index % 2)
    assert noted(fit(data, by="rare"), "too few clusters")
    assert not noted(fit(data, by="common"), "too few clusters")


def test_bad_input_is_refused():
    data = trial()
    with refused("arm 'arm' varies within cluster 1"):
        fit(data.assign(arm=data.arm.mask(data.index == 0, 0.9)))
    with refused("alpha=0.5 is no arm.*0.3"):
        fit(data).effects(0.5)
    with refused("can't be inferred.*allocation="):
        fit(data.assign(t=np.random.default_rng(0).integers(2, size=len(data))), allocation=None)
    with refused("differ on '0.7'"):
        fit(data, coverages={0: 0, 0.3: 0.3})
    with refused("only one cluster"):
        fit(data.assign(g=1))
    with refused("only for weighted"):
        fit(data).diagnostics()
