"""The correlated policy, the refitted estimators and the diagnostics."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import assert_agrees, clustered, noted, reference, refused, warnings_of

import clusterfx as cfx

Z = np.linspace(-9, 9, 361)
DENSITY = stats.norm.pdf(Z) * (Z[1] - Z[0])


def fit(data, **options):
    return cfx.fit("y ~ t | g + x", data, "observational", **options)


def all_vectors(eta, sigma):
    """Every treatment vector of a cluster, and its probability."""
    vectors = np.array(list(itertools.product([0, 1], repeat=len(eta))))
    shifted = eta[:, None] + sigma * Z
    logs = vectors @ special.log_expit(shifted) + (1 - vectors) @ special.log_expit(-shifted)
    return vectors, np.exp(logs) @ DENSITY


def test_correlated_policy_agrees_with_clusteredinterference():
    expected = reference("expected/clusteredinterference_toy").rename(
        columns={"se": "std_error", "alpha1": "alpha", "alpha2": "reference", "trt": "treatment"}
    )
    found = cfx.fit(
        "Outcome ~ Treatment | Cluster_ID + Age + Distance",
        reference("data/toy_data"),
        cfx.Observational(policy="correlated", alpha=[0.3, 0.5]),
    )
    names = {"OE": "overall", "SE0": "indirect", "SE1": "indirect_treated"}
    expected["effect"] = expected.estimand_type.map(names)
    means, effects = expected[expected.effect.isna()], expected.dropna(subset="effect")
    assert_agrees(found.means(), means, ["treatment", "alpha"], 1e-5, 2e-2)
    table = pd.concat([found.effects(reference=r) for r in (0.3, 0.5)])
    both = effects.merge(table, on=["effect", "alpha", "reference"])
    assert len(both) == len(effects)
    # R's means are up to 1.2e-6 off the exact ones, and a difference of two inherits that.
    np.testing.assert_allclose(both.estimate_y, both.estimate_x, atol=1e-5 * means.estimate.min())
    np.testing.assert_allclose(both.std_error_y, both.std_error_x, rtol=2e-2)
    assert noted(found, "invents spillover")


@pytest.mark.parametrize("random", [True, False])
def test_policy_probabilities_are_the_sum_over_all_vectors(random):
    data = clustered(2, 40, (1, 11), sigma=1.2)
    found = fit(data, policy="correlated", random_intercept=random)
    params = found.models["propensity"].params
    eta, sigma = (params["Intercept"] + params["x"] * data.x).to_numpy(), params.get("sigma", 0)

    def coverage(shift):
        chance = special.expit(eta[:, None] + shift + sigma * Z) @ DENSITY
        return pd.Series(chance).groupby(data.g).mean().mean()

    for alpha in (0.07, 0.65):
        shift, records = optimize.brentq(lambda s, a=alpha: coverage(s) - a, -9, 9, xtol=1e-13), []
        for rows in data.groupby("g").indices.values():
            vectors, chance = all_vectors(eta[rows] + shift, sigma)
            records += [
                (len(rows), *pair) for pair in enumerate(np.bincount(vectors.sum(1), chance))
            ]
        expected = pd.DataFrame(records).groupby([0, 1])[2].mean()
        np.testing.assert_allclose(found.policy_probabilities(alpha).probability, expected, 1e-7)


@pytest.mark.parametrize("subgroup", [None, "b"])
def test_picov_is_its_definition_summed_over_all_vectors(subgroup):
    data, alpha = clustered(4, 50, (1, 11), sigma=1.0), 0.45
    found = fit(data, estimator="dr_picov", outcome="t + x", alpha=alpha, by="kind")
    b0, b1, sigma = found.models["propensity"].params
    member = np.ones(len(data), bool) if subgroup is None else (data.kind == subgroup).to_numpy()
    means = found.means().fillna({"subgroup": "all"}).set_index(["subgroup", "treatment"]).estimate
    for arm in (0, 1):
        weight, share, expected = np.zeros(len(data)), np.zeros(len(data)), []
        for rows in data.groupby("g").indices.values():
            if not member[rows].any():
                continue
            vectors, chance = all_vectors(b0 + b1 * data.x.to_numpy()[rows], sigma)
            others = np.where(vectors, alpha, 1 - alpha).prod(1) / (alpha if arm else 1 - alpha)
            expected.append((others**2 / chance) @ (vectors == arm)[:, member[rows]].mean(1))
            weight[rows] = (others / chance)[(vectors == data.t.to_numpy()[rows]).all(1)]
            share[rows] = member[rows] / member[rows].sum()
        columns = np.column_stack([np.ones(len(data)), data.x, weight])
        root = np.sqrt(share * (data.t == arm)).to_numpy()
        slopes = np.linalg.lstsq(columns * root[:, None], data.y * root)[0]
        at = [1, share @ data.x / share.sum(), np.mean(expected)]
        assert means[subgroup or "all", arm] == pytest.approx(slopes @ at, rel=1e-6)


def test_clusters_of_2000_neither_overflow_nor_lose_probability():
    data = clustered(0, 6, (2000, 2001), sigma=0.5)
    found = fit(data, policy="correlated", alpha=[0.02, 0.5, 0.9])
    table = found.policy_probabilities([0.02, 0.5, 0.9]).assign(
        coverage=lambda t: t.probability * t.treated / 2000
    )
    np.testing.assert_allclose(table.groupby("alpha").probability.sum(), 1, atol=1e-9)
    np.testing.assert_allclose(table.groupby("alpha").coverage.sum(), [0.02, 0.5, 0.9], atol=1e-8)
    assert np.isfinite(found.bse).all()
    assert np.isfinite(fit(data, estimator="dr_wls", alpha=0.5).bse).all()


def test_correlated_subgroups_have_only_the_overall_effect():
    table = fit(clustered(), policy="correlated", by="kind").effects()
    assert set(table.effect) == {"overall", "indirect", "indirect_treated"}
    assert set(table.dropna(subset="subgroup").effect) == {"overall"}


@pytest.mark.parametrize("estimator", ["dr", "dr_wls", "dr_picov"])
@pytest.mark.parametrize("wrong", ["propensity", "outcome"])
def test_doubly_robust_estimators_are_unbiased_with_one_wrong_model(estimator, wrong):
    rng, errors, naive = np.random.default_rng(0), [], []
    models = {"propensity": "x", "outcome": "t + share(t) + x + n"}
    models[wrong] = {"propensity": "1", "outcome": "t + share(t)"}[wrong]
    for _ in range(60):
        size = rng.choice([2, 8], 600)
        g = np.repeat(np.arange(600), size)
        x = rng.uniform(-1, 1, len(g))
        t = rng.binomial(1, special.expit(0.7 * x + rng.normal(0, 0.4, 600)[g]))
        share = (np.bincount(g, t)[g] - t) / (size[g] - 1)
        y = t + share + 2 * x + 0.5 * size[g] + rng.normal(size=len(g))
        data = pd.DataFrame({"g": g, "t": t, "x": x, "y": y, "n": size[g]})
        errors.append(fit(data, estimator=estimator, alpha=0.5, **models).means().estimate[1] - 4)
        naive.append(y[t == 1].mean() - 4)
    margin = 3 * np.std(errors) / np.sqrt(len(errors))
    assert abs(np.mean(errors)) < margin < np.mean(naive) / 10


def test_picov_warns_where_it_extrapolates():
    data = reference("data/vaccinesim")

    def notes(alpha):
        design = cfx.Observational(estimator="dr_picov", alpha=alpha)
        return " ".join(cfx.fit("Y ~ A | group + X1 + X2", data, design).notes)

    assert "extrapolates" in notes(0.3)
    assert "extrapolates" not in notes(0.6)


def test_diagnostics_are_their_definitions():
    data = clustered()
    row = fit(data, estimator="ipw", probability=0.5).diagnostics(0.7).iloc[0]
    weight = pd.Series(np.where(data.t, 1.4, 0.6)).groupby(data.g).prod()
    assert row.effective_clusters == pytest.approx(weight.sum() ** 2 / (weight**2).sum())
    assert row.mean_weight == pytest.approx(weight.mean())
    assert row.largest_share == pytest.approx(weight.max() / weight.sum())
    assert row.largest_cluster == weight.idxmax()
    assert row.share_nearby == data.groupby("g").t.mean().round(9).between(0.6, 0.8).mean()


def test_a_handful_of_clusters_gives_one_warning_a_call():
    found = fit(
        clustered(clusters=200, sizes=(20, 30), sigma=0.2), alpha=0.5, variance="small_sample"
    )
    for call in (found.effects, found.means, found.diagnostics):
        (message,) = warnings_of(lambda call=call: call([0.02, 0.03, 0.5, 0.97]))
        assert "0.02, 0.03, 0.97" in message
        assert not warnings_of(lambda call=call: call(0.5))


def test_members_that_an_estimator_lacks_say_so():
    with refused("weighted estimators"):
        fit(clustered(), estimator="reg").diagnostics()
    with refused('policy="correlated"'):
        fit(clustered()).policy_probabilities(0.5)


def test_equal_but_vanishing_weights_warn():
    data = clustered(clusters=100, sizes=(40, 41)).assign(t=np.tile([0, 1], 2000))
    found = fit(data, estimator="ipw", probability=0.5, alpha=0.5)
    assert found.diagnostics(0.2).effective_clusters[0] == pytest.approx(100)
    assert "mean weight is far from 1" in warnings_of(lambda: found.effects(0.2))[0]
    assert noted(fit(data, estimator="reg", alpha=0.2), "extrapolates")


def test_a_subgroup_with_one_treatment_is_noted():
    data = clustered().assign(kind=lambda d: d.kind.mask((d.t == 1) & (d.z > 1), "c"))
    assert noted(fit(data, estimator="ipw", by="kind"), "In 'c' no member")
