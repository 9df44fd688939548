import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import linalg
from support import assert_same, noted, reference, refused

import clusterfx as cfx


def fit(data, formula="y ~ t | b", **options):
    return cfx.fit(formula, data, "blocked", **options)


def trial(seed=0, blocks=4, clusters=8, size=6):
    rng = np.random.default_rng(seed)
    c = np.repeat(np.arange(blocks * clusters), rng.integers(size - 2, size + 3, blocks * clusters))
    x, noise = rng.normal(size=(2, len(c)))
    data = pd.DataFrame(
        {"c": c, "b": c // clusters, "t": c % 2, "x": x, "w": rng.uniform(1, 3, len(c))}
    )
    data["v"], data["kind"] = rng.normal(size=c[-1] + 1)[c], rng.choice(["a", "b"], len(c))
    return data.assign(y=5 + data.t + x + data.v + noise + rng.normal(size=c[-1] + 1)[c])


STAR = {
    "unblocked": ("math ~ small", {}),
    "blocked": ("math ~ small | school", {}),
    "unblocked_interacted": (
        "math ~ small + teacher_experience",
        {"adjust": "interacted", "variance": "hc2"},
    ),
    "unblocked_by_gender": ("math ~ small", {"by": "gender"}),
    "blocked_by_area": ("math ~ small | school", {"by": "area"}),
}


@pytest.mark.parametrize("case", STAR)
def test_star_agrees_with_estimatr(case):
    expected = reference("expected/estimatr_star").query("case == @case")
    found = fit(reference("data/star_kindergarten"), STAR[case][0], **STAR[case][1])
    names = ["ate" if pd.isna(s) else f"ate[{s}]" for s in expected.subgroup]
    np.testing.assert_allclose(found.params[names], expected.estimate, 1e-8)
    np.testing.assert_allclose(found.bse[names], expected.std_error, 1e-8)
    assert noted(found, "empty arm") == case.startswith("blocked")


def test_small_blocks_agree_with_blkvar_and_have_an_error_where_it_has_none():
    expected = reference("expected/blkvar_star_free_lunch")
    found = fit(reference("data/star_kindergarten"), "math ~ small | school", by="free_lunch")
    np.testing.assert_allclose(
        found.params[["ate[free]", "ate[non-free]"]], expected.estimate, 1e-8
    )
    assert found.bse["ate[free]"] == pytest.approx(expected.std_error[0], 1e-8)
    assert 1.5 < found.bse["ate[non-free]"] < 2.5
    assert noted(found, "mean variance of their arm")


def test_school_trial_agrees_with_clusterrct():
    data = reference("data/school_trial")
    for row in reference("expected/clusterrct_school_trial").fillna("").itertuples():
        formula = "y ~ treat" + " | district" * row.blocked + " + x_school" * bool(row.covariate)
        options = {"cluster": "school", "average": row.average, "pooling": row.pooling or "size"}
        found = fit(data, formula, **options).effects().iloc[0]
        expected = [row.estimate, row.std_error, row.df]
        np.testing.assert_allclose(
            found[["estimate", "std_error", "df"]].astype(float), expected, 1e-8
        )


def dense_regression(data, pooling, adjust):
    """The regression with a column for every cell, and each subgroup's effect as a contrast."""
    strata = data.groupby(["b", "kind"])
    centre = (data.x * data.w).groupby([data.b, data.kind]).transform("sum") / strata.w.transform(
        "sum"
    )
    slopes = "z" if adjust == "pooled" else "z:kind:C(t)"
    cells = "C(b):kind:C(t)" if pooling == "size" else "C(b):kind + t:kind"
    design = patsy.dmatrix(f"0 + {cells} + {slopes}", data.assign(z=data.x - centre))
    contrasts = []
    for _, members in data.groupby("kind"):
        at = [patsy.dmatrix(design.design_info, members.assign(t=t, z=0.0)) for t in (0, 1)]
        contrasts.append(np.average(at[1] - at[0], axis=0, weights=members.w))
    return np.asarray(design), np.array(contrasts)


@pytest.mark.parametrize("cluster", [None, "c"])
@pytest.mark.parametrize("adjust", ["pooled", "interacted"])
@pytest.mark.parametrize("pooling", ["size", "fixed_effects"])
def test_robust_variances_agree_with_statsmodels_and_dense_algebra(pooling, adjust, cluster):
    data = trial()
    columns, contrasts = dense_regression(data, pooling, adjust)
    model, names = sm.WLS(data.y, columns, data.w), ["ate[a]", "ate[b]"]
    options = {
        "pooling": pooling,
        "adjust": adjust,
        "cluster": cluster,
        "by": "kind",
        "weights": "w",
    }
    first, second = (fit(data, "y ~ t | b + x", variance=v, **options) for v in ("hc1", "hc2"))
    kind = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data.c}} if cluster else {"cov_type": "HC1"}
    )
    theirs = model.fit(**kind)
    np.testing.assert_allclose(first.params[names], contrasts @ theirs.params)
    expected = contrasts @ theirs.cov_params().to_numpy() @ contrasts.T
    np.testing.assert_allclose(first.cov_params().loc[names, names], expected, atol=1e-12)
    if not cluster:
        np.testing.assert_allclose(
            second.bse[names], model.fit(cov_type="HC2").t_test(contrasts).sd
        )
    inverse = np.linalg.pinv(model.wexog)
    rest = np.eye(len(data)) - model.wexog @ inverse
    units = data.groupby(data.c if cluster else data.index).indices.values()
    for name, sensitivity in zip(names, contrasts @ inverse):
        parts = np.array(
            [sensitivity[u] @ linalg.inv(linalg.sqrtm(rest[np.ix_(u, u)])) @ rest[u] for u in units]
        )
        values = np.linalg.eigvalsh(parts @ parts.T)
        assert second.bse[name] == pytest.approx(np.linalg.norm(parts @ model.wendog))
        df = second.effects().df[second.params.index.get_loc(name)]
        assert df == pytest.approx(values.sum() ** 2 / (values**2).sum())


@pytest.mark.parametrize("adjust", ["pooled", "interacted"])
@pytest.mark.parametrize("extra", [{}, {"sizes": "expected"}, {"subgroup_correction": True}])
def test_everything_combines_as_the_formulas_say(adjust, extra):
    data = trial(size=4)
    columns, contrasts = dense_regression(data, "size", adjust)
    regression = sm.WLS(data.y, columns, data.w).fit()
    found = fit(data, "y ~ t | b + x", cluster="c", weights="w", by="kind", adjust=adjust, **extra)
    data["we"], loadings = data.w * regression.resid, {}
    for kind, members in data.groupby("kind"):
        for (b, t), cell in members.groupby(["b", "t"]):
            stratum, count = members[members.b == b], cell.c.nunique()
            cost = stratum.w.sum() / data.w.sum() * count / stratum.c.nunique()
            cost = cost if adjust == "pooled" else count / members.c[members.t == t].nunique()
            gain = count / (count - (count / 4 if "subgroup_correction" in extra else 1) - cost)
            gain *= count / (stratum.c.nunique() / 2) if "sizes" in extra else 1
            scale = np.sqrt(gain) / cell.w.sum() * stratum.w.sum() / members.w.sum()
            loadings |= {
                (kind, c): value * scale for c, value in cell.groupby("c").we.sum().items()
            }
    loadings = pd.Series(loadings).unstack().fillna(0).to_numpy()
    share = data.groupby("kind").w.sum().to_numpy() / data.w.sum()
    mix, names = np.vstack([np.eye(2), share]), ["ate[a]", "ate[b]", "ate_poststratified"]
    np.testing.assert_allclose(found.params[names], mix @ contrasts @ regression.params)
    np.testing.assert_allclose(
        found.cov_params().loc[names, names], mix @ loadings @ loadings.T @ mix.T
    )
    gap = (contrasts[0] - contrasts[1]) @ regression.params
    test = found.test_subgroups().iloc[0]
    assert test.statistic == pytest.approx(gap**2 / ((loadings[0] - loadings[1]) ** 2).sum())
    assert test.df_denom == found.effects().df[0]


@pytest.mark.parametrize(
    "blocks",
    [
        [(7, 3)],
        [(4, 2), (5, 2)],
        [(2, 1)] * 5,
        [(2, 1), (2, 1), (3, 1), (3, 2), (4, 2)],
        [(2, 1)] * 2,
    ],
    ids=["unblocked", "blocked", "pairs", "mixed", "two pairs"],
)
@pytest.mark.parametrize("people", [1, 2])
def test_estimate_is_unbiased_and_variance_conservative_over_all_assignments(blocks, people):
    unit = np.repeat(np.arange(sum(size for size, _ in blocks)), people)
    b = np.repeat(np.arange(len(blocks)), [size * people for size, _ in blocks])
    base, gain = np.random.default_rng(2).normal(size=(2, len(b)))
    ways = [[np.isin(range(n), c) for c in itertools.combinations(range(n), k)] for n, k in blocks]
    found = []
    for parts in itertools.product(*ways):
        t = np.concatenate(parts)[unit]
        data = pd.DataFrame({"b": b, "c": unit, "t": t, "y": base + b + gain * t})
        found.append(fit(data, cluster="c" if people > 1 else None).effects().iloc[0])
    found = pd.DataFrame(found)
    assert found.estimate.mean() == pytest.approx(gain.mean(), abs=1e-12)
    assert (found.std_error**2).mean() >= found.estimate.var(ddof=0)


def test_pairs_give_the_paired_t_test():
    data = trial(blocks=9, clusters=2).groupby("c").first()
    gaps = data.pivot_table("y", "b", "t").diff(axis=1)[1]
    for variance in ("design", "hc1", "hc2"):
        found = fit(data, variance=variance).effects().iloc[0]
        np.testing.assert_allclose(
            [found.estimate, found.std_error, found.df], [gaps.mean(), gaps.sem(), 8]
        )
    slopes = data.pivot_table("x", "b", "t").diff(axis=1)[1]
    adjusted = sm.OLS(gaps, sm.add_constant(slopes)).fit().params["const"]
    assert fit(data, "y ~ t | b + x").params["ate"] == pytest.approx(adjusted)


@pytest.mark.parametrize(("blocks", "clusters"), [(4, 10), (20, 2)], ids=["blocks", "pairs"])
def test_f_test_holds_its_level_when_subgroups_share_clusters(blocks, clusters):
    def p_value(seed):
        data = trial(seed, blocks, clusters, size=15).assign(kind=lambda d: d.index % 3)
        return fit(data, cluster="c", by="kind").test_subgroups().p_value[0]

    assert 0.025 < np.mean([p_value(seed) < 0.05 for seed in range(500)]) < 0.075


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variance": "hc2"},
        {"pooling": "fixed_effects"},
        {"adjust": "interacted", "average": "clusters"},
    ],
    ids=str,
)
def test_order_labels_units_and_zero_weights_change_nothing(options):
    data = trial()
    options |= {"formula": "y ~ t | b + x + v", "weights": "w", "by": "kind"}
    other = pd.concat([data, data.iloc[::3].assign(w=0, y=99.0)]).sample(frac=1, random_state=0)
    other = other.assign(
        b="b" + other.b.astype(str), c=other.c % 8, x=other.x * 1e6 + 1e9, w=other.w * 1e9
    )
    base = fit(data, cluster="c", **options)
    assert_same(base, fit(other, cluster="b:c", **options))
    moved = fit(data.assign(y=data.y + 1e6), cluster="c", **options)
    np.testing.assert_allclose([moved.params, moved.bse], [base.params, base.bse], atol=1e-8)
    alone = fit(data, cluster="c", **(options | {"by": None})).effects()
    pd.testing.assert_frame_equal(base.effects().iloc[:1], alone, check_exact=True)


def test_missing_covariates_are_filled_and_flagged():
    data = trial()
    data.loc[::5, "x"] = np.nan
    by_hand = data.assign(gap=data.x.isna(), x=data.x.fillna(data.x.mean()))
    assert_same(fit(data, "y ~ t | b + x"), fit(by_hand, "y ~ t | b + x + gap"))
    assert_same(fit(data, "y ~ t | b + x", missing="drop"), fit(data.dropna(), "y ~ t | b + x"))


@pytest.mark.parametrize("variance", ["design", "hc1", "hc2", "small_sample"])
@pytest.mark.parametrize("pooling", ["size", "fixed_effects"])
@pytest.mark.parametrize("adjust", ["pooled", "interacted"])
def test_thin_cells_never_leave_a_gap_unexplained(variance, pooling, adjust):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        data = trial(seed, rng.integers(1, 4), rng.integers(2, 5), 3)
        data["kind"] = rng.choice(list("abcd"), len(data), p=[0.7, 0.2, 0.05, 0.05])
        options = {"variance": variance, "pooling": pooling, "adjust": adjust}
        options["adjust"] = adjust if len(data) > 3 else "pooled"
        formula = "y ~ t | b + x" if len(data) > 3 else "y ~ t | b"  # or x absorbs the treatment
        found = fit(data, formula, by="kind", cluster="c" if seed % 2 else None, **options)
        table = found.effects()
        assert table.estimate.notna().all() or noted(found, "no estimate")
        known = table.dropna(subset="estimate")
        assert known.conf_low.notna().all() or noted(found, "a standard error")
        assert not (known.std_error < 1e-9).any()


def test_notes_advise_on_few_clusters_and_fixed_effects():
    data = trial(blocks=2)
    assert noted(fit(data, "y ~ t | b + v", cluster="c"), 'variance="small_sample"')
    assert noted(fit(data.assign(w=np.exp(3 * data.v)), cluster="c", weights="w"), "too narrow")
    assert noted(fit(data, pooling="fixed_effects"), "by precision")
    assert noted(fit(trial(blocks=8, clusters=2), cluster="c"), "biased however many")
    assert noted(fit(data, "y ~ t | b + x + I(b * 0.1)"), "collinear: 'I(b * 0.1)'")


def test_bad_input_is_refused():
    data = trial()
    with refused(r'cfx.fit\("y ~ t \+ x", data, design="blocked", cluster="c"\)'):
        fit(data, "y ~ t | c + x")
    with refused("treatment 't' varies within cluster"):
        fit(data.assign(c=data.c // 2), cluster="c")
    with refused('two blocks.*cluster="b:c"'):
        fit(data.assign(c=data.c % 8), cluster="c")
    with refused("negative.*row 1"):
        fit(data.assign(w=-data.w), weights="w")
    with refused("alpha is a coverage"):
        fit(data).effects(alpha=0.05)
    for options in (
        {"probability": 0.5},
        {"adjust": "interacted"},
        {"average": "clusters"},
        {"subgroup_correction": True},
    ):
        with refused(f"option {next(iter(options))} can't apply"):
            fit(data, **options)


@pytest.mark.parametrize("options", [{}, {"pooling": "fixed_effects"}, {"weights": "w"}], ids=str)
def test_people_as_units_are_clusters_of_one(options):
    data = trial(blocks=9, clusters=3).assign(person=lambda d: d.index)
    data.loc[::7, "kind"] = np.nan
    people, clusters = (
        fit(data, "y ~ t | b + x", by="kind", cluster=c, **options) for c in (None, "person")
    )
    assert_same(people, clusters)
    pd.testing.assert_frame_equal(people.cov_params(), clusters.cov_params(), rtol=1e-9)


@pytest.mark.parametrize("variance", ["design", "hc1", "hc2"])
def test_subgroups_that_each_have_one_arm_have_no_estimate(variance):
    found = fit(trial().assign(kind=lambda d: d.t), cluster="c", by="kind", variance=variance)
    assert found.params.notna().tolist() == [True, False, False, False]
    assert noted(found, "no estimate")
