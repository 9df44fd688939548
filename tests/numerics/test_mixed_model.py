import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats
from support import clustered, noted, reference, refused

import clusterfx as cfx
from clusterfx.notes import Notes
from clusterfx.numerics import mixed
from clusterfx.numerics.clusters import sort_by_size
from clusterfx.numerics.propensity import fit_treatment_model
from clusterfx.numerics.quadrature import Likelihood


def arrays(data, group, response, covariates):
    clusters, order, _ = sort_by_size(data[group].factorize()[0], data[group].nunique())
    columns = np.vstack([np.ones(len(data)), data[covariates].to_numpy().T])[:, order]
    return clusters, columns, data[response].to_numpy(bool)[order]


def dense_log_probability(clusters, columns, response, parameters, thinning=1.0, points=1201):
    z = np.linspace(-8, 8, points)
    eta = parameters[:-1] @ columns + parameters[-1] * z[:, None]
    against = special.expit(-eta) + (1 - thinning) * special.expit(eta)
    logs = np.where(response, np.log(thinning) + special.log_expit(eta), np.log(against))
    logs = clusters.sum(logs) + stats.norm.logpdf(z)[:, None]
    return special.logsumexp(logs, axis=0) + np.log(z[1] - z[0])


def propensity(data, formula="y ~ t | g + x", **options):
    return cfx.fit(formula, data, "observational", estimator="ipw", **options)


@pytest.mark.parametrize(("nodes", "theirs"), [(1, 1), (25, 25), (None, 25)])
def test_estimates_agree_with_lme4(nodes, theirs):
    expected = reference("expected/lme4_vaccinesim").query("nAGQ == @theirs")
    clusters, columns, response = arrays(reference("data/vaccinesim"), "group", "B", ["X1", "X2"])
    model = fit_treatment_model(
        clusters, columns, "abc", response, Notes(), random_intercept=True, nodes=nodes
    )
    # lme4's Laplace fit stops a little short of the maximum, so its errors set the scale.
    estimate, covariance = model.on_original_scale()
    scale = np.maximum(expected["estimate"].abs(), np.sqrt(np.diag(covariance)))
    assert (np.abs(estimate - expected["estimate"]) <= 1e-4 * scale).all()
    assert model.integrals.log_probability.sum() == pytest.approx(expected["loglik"].iloc[0], 1e-6)


@pytest.mark.parametrize(
    ("nodes", "moving", "thinning"), [(41, False, 1), (41, False, 0.6), (1, True, 1), (3, True, 1)]
)
def test_scores_are_the_numerical_gradient(nodes, moving, thinning):
    likelihood = Likelihood(*arrays(clustered(), "g", "t", ["x", "z"]), thinning)
    at = np.array([0.2, 0.4, -0.3, 0.9])

    def value(parameters):
        return likelihood.integrate(parameters, nodes, moving=moving).log_probability

    numerical = np.array([value(at + h) - value(at - h) for h in 1e-5 * np.eye(4)]).T / 2e-5
    scores = likelihood.integrate(at, nodes, moving=moving).scores
    np.testing.assert_allclose(scores, numerical, atol=1e-6)


def test_hessian_is_the_numerical_one():
    likelihood = Likelihood(*arrays(clustered(), "g", "t", ["x", "z"]))
    at = np.array([0.2, 0.4, -0.3, 0.9])

    def score(parameters):
        return likelihood.integrate(parameters, 41).scores.sum(axis=0)

    numerical = np.array([score(at + h) - score(at - h) for h in 1e-5 * np.eye(4)]) / 2e-5
    np.testing.assert_allclose(likelihood.integrate(at, 41).hessian, numerical, atol=1e-5)


@pytest.mark.parametrize("thinning", [1.0, 0.6])
def test_integrals_match_a_dense_grid(thinning):
    parts, at = arrays(clustered(sizes=(1, 60)), "g", "t", ["x"]), np.array([0.3, 0.5, 2.0])
    found, _ = Likelihood(*parts, thinning).converged(at)
    np.testing.assert_allclose(
        found.log_probability, dense_log_probability(*parts, at, thinning), atol=2e-6
    )


@pytest.mark.parametrize(
    ("clusters", "sizes", "sigma"),
    [
        (400, (2, 3), 3),
        (150, (1, 4), 1),
        (40, (30, 60), 3),
        (4, (5000, 5001), 1),
        (80, (5, 9), 0.5),
    ],
)
def test_fit_is_within_1e_5_of_the_exact_maximum(clusters, sizes, sigma):
    data = clustered(1, clusters, sizes, sigma)
    found = propensity(data).models["propensity"]
    parts = arrays(data, "g", "t", ["x"])

    def total(parameters):
        return dense_log_probability(*parts, parameters).sum()

    at, steps = found.params.to_numpy(), 1e-4 * np.eye(3)
    gradient = np.array([total(at + h) - total(at - h) for h in steps]) / 2e-4
    assert np.abs(gradient * found.bse**2).max() < 1e-5
    assert found.llf == pytest.approx(total(at), abs=1e-3)


def test_sigma_of_zero_gives_plain_logistic_regression_and_a_note():
    data = clustered(clusters=100, sizes=(4, 5))
    data["t"] = np.tile([0, 1, 1, 0], 100)
    fit = propensity(data)
    plain = smf.logit("t ~ x", data).fit(disp=False)
    assert noted(fit, "sigma is estimated at 0")
    np.testing.assert_allclose(fit.models["propensity"].params, plain.params, atol=1e-8)
    np.testing.assert_allclose(fit.models["propensity"].bse, plain.bse, rtol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_no_sigma_beats_the_one_found_near_the_boundary(seed):
    data = clustered(seed, sigma=0)
    parts, model = arrays(data, "g", "t", ["x"]), propensity(data).models["propensity"]
    best = optimize.minimize(
        lambda at: -dense_log_probability(*parts, at, points=81).sum(), [0, 0.5, 0.5]
    )
    assert model.llf >= -best.fun - 1e-6


def test_separation_names_the_covariate():
    data = clustered()
    with refused("Separation.*'sure'"):
        propensity(data.assign(sure=data.t * 3.0 + data.z / 10), "y ~ t | g + x + sure")
    with refused(r"Separation.*'some\[T.True\]'"):
        propensity(data.assign(some=(data.t == 1) & (data.z > 1)), "y ~ t | g + x + some")
    with refused("same for everyone in each cluster"):
        propensity(data.assign(t=data.g % 2))


def test_non_convergence_is_an_error(monkeypatch):
    monkeypatch.setattr(mixed, "_MOST_STEPS", 1)
    with refused("did not converge"):
        propensity(clustered())


@pytest.mark.parametrize("sigma", [0, 1, 3])
def test_clusters_of_1_and_of_5000_converge_together(sigma):
    g = np.repeat(np.arange(152), [1] * 100 + [3] * 50 + [5000] * 2)
    for seed in range(15):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=(2, len(g)))
        t = rng.binomial(1, special.expit(0.5 * x + sigma * rng.normal(size=152)[g]))
        fit = propensity({"g": g, "t": t, "x": x, "y": y})
        assert abs(fit.models["propensity"].params.get("sigma", 0) - sigma) < 0.7 + sigma / 2
        assert not noted(fit, "converged only")
