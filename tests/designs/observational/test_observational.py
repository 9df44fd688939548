import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from support import assert_agrees, assert_same, clustered, noted, reference, refused, warnings_of

import clusterfx as cfx

ESTIMATORS = ["ipw", "hajek", "reg", "dr", "dr_wls", "dr_picov"]
KINDS = [{"estimator": name} for name in ESTIMATORS] + [{"policy": "correlated"}]


def fit(data, formula="y ~ t | g + x", alpha=(0.4, 0.6), **options):
    return cfx.fit(formula, data, "observational", alpha=alpha, **options)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_estimates_and_errors_agree_with_brute_force_on_vaccinesim(kind):
    design = cfx.Observational(alpha=[0.3, 0.6], **kind)
    expected = reference("expected/direct_vaccinesim").rename(columns={"quantity": "effect"})
    expected = expected[
        (expected.policy == design.policy) & (expected.estimator == design.estimator)
    ]
    found = cfx.fit("Y ~ A | group + X1 + X2", reference("data/vaccinesim"), design)
    is_mean = expected.effect == "mean"
    assert_agrees(found.means(), expected[is_mean], ["treatment", "alpha"], 1e-4)
    assert_agrees(found.effects(), expected[~is_mean], ["effect", "alpha", "reference"], 1e-4)


def test_real_study_gives_a_whole_curve():
    data = reference("data/india_insurance")
    found = cfx.fit("Y ~ D | id + Z + C(DistrictId)", data, design="observational")
    curve = found.effects(alpha=np.linspace(0.3, 0.7, 41))
    assert len(curve) == 5 * 41
    assert np.isfinite(curve[["estimate", "std_error", "conf_low"]]).all(axis=None)


SANDWICHES = [
    *KINDS,
    {"estimator": "dr", "family": "poisson", "formula": "visits ~ t | g + x"},
    {"estimator": "dr_wls", "formula": "ill ~ t | g + x", "outcome": "t + x"},
    {"formula": "ill ~ t | g + x", "outcome": "t + I(x * share(t)) + x:count(t)"},
    {"estimator": "ipw", "participation": "offered", "randomization": 0.7},
    {"participation": "offered", "randomization": 0.7, "random_intercept": False},
    {"policy": "correlated", "random_intercept": False},
    {"estimator": "dr_picov", "random_intercept": False},
    {"estimator": "dr_picov", "probability": 0.45},
]


@pytest.mark.parametrize("options", SANDWICHES, ids=str)
def test_sandwich_is_the_numerical_infinitesimal_jackknife(options):
    """With subgroups and missing outcomes. Among many copies, one more cluster is a derivative."""
    count, copies = 16, 60
    data = clustered(5, count, (5, 9), sigma=1.0)
    data.loc[::7, ["y", "ill", "visits"]] = np.nan
    data.loc[data.g < 3, "kind"] = "a"
    data["offered"] = data.t | (data.z > 0.8)
    many = pd.concat([data.assign(g=data.g + count * k) for k in range(copies)])

    def means(table):
        return fit(table, by="kind", **options).means()

    changes = [
        means(pd.concat([many, data[data.g == i].assign(g=-1)])).estimate
        - means(many[many.g != i]).estimate
        for i in range(count)
    ]
    numerical = np.sqrt(np.sum(np.square(changes), axis=0)) * copies / 2
    np.testing.assert_allclose(means(data).std_error, numerical, rtol=3e-3)


@pytest.mark.parametrize(
    ("outcome", "family", "model"),
    [
        ("y", "Gaussian", "t * share(t) + x"),
        ("ill", "Binomial", "t + np.sqrt(count(t)) + x * C(kind)"),
        ("visits", "Poisson", "C(t) + I(coverage(t)**2) + kind:share(t)"),
        ("ill", "Binomial", "t + I(x * share(t)) + I(share(t) > 0.5) + np.exp(t * z / 4):kind"),
        ("y", "Gaussian", "I(z > count(t) - 2) * t + x"),
    ],
)
def test_regression_is_statsmodels_prediction_summed_over_counts(outcome, family, model):
    data = clustered(sizes=(1, 7))
    data["n"] = data.groupby("g").t.transform("size")

    def exposed(table, t, k):
        return table.assign(t=t, k=k, s=k / np.maximum(table.n - 1, 1), c=(k + t) / table.n)

    plain = model.replace("share(t)", "s").replace("count(t)", "k").replace("coverage(t)", "c")
    seen = exposed(data, data.t, data.groupby("g").t.transform("sum") - data.t)
    theirs = smf.glm(f"{outcome} ~ {plain}", seen, family=getattr(sm.families, family)()).fit()
    options = {"estimator": "reg", "outcome": model, "family": family.lower()}
    ours = fit(data, f"{outcome} ~ t | g", [0, 0.3, 1], **options)
    assert ours.models["outcome"].llf == pytest.approx(theirs.llf)
    for row in ours.means().dropna(subset="treatment").itertuples():
        terms = sum(
            stats.binom.pmf(k, data.n - 1, row.alpha)
            * theirs.predict(exposed(data, int(row.treatment), np.minimum(k, data.n - 1)))
            for k in range(6)
        )
        assert row.estimate == pytest.approx(terms.groupby(data.g).mean().mean(), rel=1e-7)


def test_stateful_transforms_keep_their_meaning_under_a_policy():
    data = clustered()
    plain = fit(data, outcome="t + share(t) + I(share(t)**2) + x")
    assert_same(plain, fit(data, outcome="t + poly(share(t), 2) + x"))
    assert_same(plain, fit(data, outcome="t + scale(share(t)) + I(center(share(t))**2) + x"))
    assert_same(plain, fit(data, outcome="t + bs(share(t), degree=2) + x"))
    with refused("depends on other people's rows"):
        fit(data, outcome="t + I(share(t) - share(t).mean())")
    with refused("finite value"):
        fit(data, outcome="t + np.log(share(t))")


def test_known_probability_is_unbiased_over_all_assignments_at_0_and_1_too():
    size, chance, alphas = np.array([2, 2, 1]), np.array([0.3, 0.6, 0.5, 0.4, 0.7]), [0, 0.3, 1]
    g = np.repeat(np.arange(3), size)
    # Two fixed clusters keep both treatments present, and their outcomes of 0 add nothing.
    anchor = pd.DataFrame({"g": [8, 9], "t": [0, 1], "y": 0.0, "p": 0.5})
    expected, mean = np.zeros((2, 3)), np.zeros((2, 3))

    def outcome(t, k):
        return 1 + np.arange(5) * t + 2 * k + t * k

    for t in map(np.array, itertools.product([0, 1], repeat=5)):
        data = pd.DataFrame(
            {"g": g, "t": t, "y": outcome(t, np.bincount(g, t)[g] - t), "p": chance}
        )
        data = pd.concat([data, anchor])
        found = fit(data, "y ~ t | g", alphas, estimator="ipw", probability="p")
        weight = np.where(t, chance, 1 - chance).prod()
        mean += weight * found.means().estimate.to_numpy().reshape(3, 3)[:2]
    for t, (i, alpha) in itertools.product([0, 1], enumerate(alphas)):
        expected[t, i] = (outcome(t, alpha * (size[g] - 1)) / size[g]).sum() / 5
    np.testing.assert_allclose(mean, expected, atol=1e-12)


def test_participation_weights_use_the_thinned_probability():
    data = reference("data/vaccinesim")
    found = fit(
        data,
        "Y ~ A | group + X1 + X2",
        0.4,
        estimator="ipw",
        participation="B",
        randomization=2 / 3,
    )
    b0, b1, b2, sigma = found.models["propensity"].params
    z = np.linspace(-8, 8, 801)
    p = 2 / 3 * special.expit((b0 + b1 * data.X1 + b2 * data.X2).to_numpy()[:, None] + sigma * z)
    own = pd.DataFrame(np.where(data[["A"]], p, 1 - p)).groupby(data.group).prod()
    policy = pd.Series(np.where(data.A, 0.4, 0.6)).groupby(data.group).prod()
    weight = policy / (own @ stats.norm.pdf(z) * (z[1] - z[0]))
    expected = (weight * data.groupby("group").Y.mean()).mean()
    assert found.means().estimate.iloc[-1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_order_index_labels_units_and_pickling_change_nothing(kind):
    data = clustered()
    original = data.copy()
    base = fit(data, by="kind", **kind)
    pd.testing.assert_frame_equal(data, original)
    other = data.sample(frac=1, random_state=1).set_axis(np.zeros(len(data), int))
    other = other.assign(
        g="v" + other.g.astype(str),
        x=2000 + 1e-3 * other.x,
        kind=pd.Categorical(other.kind, ["a", "unused", "b"]),
    )
    assert_same(base, fit(other, by="kind", **kind), rtol=1e-6)
    assert_same(base, fit(data.assign(x=data.x * 1e12), by="kind", **kind))
    copy = pickle.loads(pickle.dumps(base))
    pd.testing.assert_frame_equal(copy.effects(0.55), base.effects(0.55))
    whole = base.effects().loc[lambda table: table.subgroup.isna()]
    pd.testing.assert_frame_equal(whole, fit(data, **kind).effects())


@pytest.mark.parametrize("estimator", ESTIMATORS[1:])
def test_adding_a_constant_moves_no_effect(estimator):
    data = clustered()
    data.loc[::9, "y"] = np.nan
    base, moved = (fit(data.assign(y=data.y + c), estimator=estimator) for c in (0, 1000))
    np.testing.assert_allclose(moved.params, base.params, atol=1e-7)
    np.testing.assert_allclose(moved.bse, base.bse, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_group_estimates_average_to_the_means(kind):
    found = fit(clustered(), **kind)
    groups = found.group_estimates().query("quantity == 'mean'")
    averages = groups.groupby(["treatment", "alpha"], dropna=False).estimate.mean()
    np.testing.assert_allclose(averages, found.means().estimate)


def test_naive_variance_is_that_of_the_cluster_terms():
    found = fit(clustered(), alpha=0.5, estimator="ipw", variance="naive")
    terms = found.group_estimates().query("quantity == 'direct'").estimate
    assert found.bse.iloc[0] == pytest.approx(terms.std(ddof=0) / np.sqrt(len(terms)))


@pytest.mark.parametrize("estimator", ["ipw", "hajek", "dr"])
def test_intervals_cover_for_a_sparse_subgroup_with_unequal_response(estimator):
    hits = []
    for seed in range(500):
        rng = np.random.default_rng(seed)
        study = cfx.datasets.vaccine_study(400, alpha=[0.45, 0.55], seed=rng)
        data = study.data
        data["rare"] = (data.village % 3 == 0) & (rng.random(len(data)) < 0.4)
        lost = rng.random(len(data)) < np.where(data.vaccinated, 0.1, 0.4)
        data["infected"] = data.infected.mask(lost)
        found = fit(data, study.formula, [0.45, 0.55], estimator=estimator, by="rare")
        truth = study.truth[study.truth.subgroup.isna()].drop(columns="subgroup")
        rows = found.effects().query("alpha != reference").merge(truth)
        hits.append(rows.truth.between(rows.conf_low, rows.conf_high))
    assert noted(found, "response rates")
    assert np.mean(hits, axis=0).min() > 0.89
    assert 0.93 < np.mean(hits) < 0.97


def test_default_alphas_are_rounded_quartiles():
    data = clustered()
    quartiles = data.groupby("g").t.mean().quantile([0.25, 0.5, 0.75])
    table = fit(data, alpha=None).effects()
    np.testing.assert_allclose(table.alpha.unique(), np.unique(np.round(quartiles * 20) / 20))
    assert table.reference.dropna().unique() == [table.alpha.min()]


def test_collinear_columns_go_with_a_note():
    data = clustered().assign(twice=lambda d: 2 * d.x + 1, one=5.0)
    found = fit(data, "y ~ t | g + x + twice + one")
    assert noted(found, "collinear: 'twice', 'one'")
    assert not noted(found, "don't determine")
    assert_same(found, fit(data))


def test_calendar_year_and_its_square_are_both_kept():
    data = clustered().assign(year=lambda d: 2010 + d.z.round(1) * 3)
    raw = fit(data, "y ~ t | g + year + I(year**2) + I(year**3)")
    assert_same(raw, fit(data, "y ~ t | g + poly(year, 3)"), rtol=1e-5)


def test_a_prediction_that_the_data_cannot_determine_warns():
    data = clustered(sizes=(2, 3), clusters=100).assign(t=np.tile([0, 1], 100))
    assert noted(fit(data, estimator="reg"), "don't determine")


def test_weights_that_are_all_zero_are_explained():
    data = clustered(sizes=(30, 40), sigma=0.2)
    for estimator in ("hajek", "dr_wls", "dr_picov"):
        found = fit(data, estimator=estimator)
        message = " ".join(warnings_of(lambda found=found: found.means(1)))
        assert "means are missing at alpha = 1.0" in message


def test_a_significance_level_as_alpha_warns():
    found = fit(clustered(sizes=(30, 40), sigma=0.2), estimator="reg", variance="small_sample")
    assert "level=0.95" in warnings_of(lambda: found.effects(alpha=0.05))[0]
    assert not warnings_of(lambda: found.effects(alpha=[0.05, 0.5]))


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"estimator": "ipx"}, "Did you mean 'ipw'"),
        ({"estimater": "ipw"}, "Did you mean 'estimator'"),
        ({"allocation": "x"}, "belongs to 'two_stage'"),
        ({"alpha": 30}, "write 0.3"),
        ({"alpha": -0.1}, "outside"),
        ({"level": 0.05}, "level=0.95"),
        ({"estimator": "ipw", "outcome": "t"}, "no outcome model"),
        ({"estimator": "reg", "propensity": "x"}, "no weights"),
        ({"probability": 0.5, "propensity": "x"}, "known probability"),
        ({"probability": "x"}, "strictly between"),
        ({"participation": "ill"}, "go together"),
        ({"participation": "ill", "randomization": 0.5}, "Only participants"),
        ({"family": "binomial"}, "between 0 and 1"),
        ({"policy": "correlated", "estimator": "dr"}, "only for"),
        ({"policy": "correlated", "probability": 0.5}, "shifts a fitted model"),
        ({"policy": "correlated", "participation": "t", "randomization": 1}, "participation"),
        ({"policy": "correlated", "alpha": [0, 0.5]}, "strictly between"),
        ({"estimator": "dr_picov", "family": "poisson"}, "linear whatever"),
        ({"estimator": "dr_picov", "participation": "t", "randomization": 1}, "participation"),
        ({"outcome": "t + share(x)"}, r"share\(t\)"),
        ({"propensity": "share(t)"}, "outcome model"),
        ({"formula": "y ~ t"}, "needs the cluster"),
        ({"formula": "y ~ t | I(g * 0)"}, "only one cluster"),
        ({"formula": "I(x > 0) ~ t | g", "outcome": "t + I(z * 0) + x"}, "uses the outcome"),
        ({"formula": "I(ill * 0) ~ t | g"}, "Separation.*one value"),
    ],
)
def test_bad_options_are_refused(options, match):
    with refused(match):
        fit(clustered(), **options)


@pytest.mark.parametrize(
    "options",
    [{"outcome": "t + x * share(t)"}, {"policy": "correlated"}, {"estimator": "dr_picov"}],
)
def test_quadratic_methods_refuse_huge_clusters(options):
    data = clustered(clusters=3, sizes=(20_001, 20_002))
    with refused('20,001 people.*estimator="ipw"'):
        fit(data, "ill ~ t | g + x", **options)


@pytest.mark.parametrize("estimator", ["ipw", "reg"])
def test_the_summary_warns_when_clusters_are_few(estimator):
    few, many = (cfx.datasets.vaccine_study(count, seed=1) for count in (30, 400))
    assert "too narrow" in " ".join(str(few.fit(estimator=estimator).summary()).split())
    assert not noted(many.fit(estimator=estimator), "too narrow")
    many.data["first"] = many.data.village < 30
    assert noted(many.fit(estimator=estimator, by="first"), "likely too narrow: True")
