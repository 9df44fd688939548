"""What a fit reports of its working models, against statsmodels and numerical derivatives."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.tools.numdiff import approx_hess3
from support import NUMBERS, clustered

import clusterfx as cfx

FAMILIES = {
    "y": ("gaussian", sm.families.Gaussian()),
    "ill": ("binomial", sm.families.Binomial()),
    "visits": ("poisson", sm.families.Poisson()),
}


def study():
    data = clustered(sizes=(1, 9)).assign(x=lambda d: 10 + 3 * d["x"])
    neighbours = data.groupby("g")["t"].transform("size") - 1
    treated = data.groupby("g")["t"].transform("sum") - data["t"]
    return data.assign(neighbours=neighbours, others=treated / neighbours.clip(1))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("outcome", FAMILIES)
def test_the_outcome_model_is_a_glm_with_cluster_robust_errors(outcome, gaps):
    data, (name, family) = study(), FAMILIES[outcome]
    data[outcome] = data[outcome].mask(gaps & (data.index % 7 == 0))
    options = {"estimator": "reg", "outcome": "t + share(t) + x", "family": name}
    found = cfx.fit(f"{outcome} ~ t | g + x", data, "observational", **options).models["outcome"]
    seen = data.dropna()
    robust = {"groups": seen["g"], "use_correction": False}
    model = smf.glm(f"{outcome} ~ t + others + x", seen, family=family)
    theirs = model.fit(cov_type="cluster", cov_kwds=robust, tol=1e-12)
    np.testing.assert_allclose([found.params, found.bse], [theirs.params, theirs.bse], 1e-6)
    assert found.llf == pytest.approx(theirs.llf)


@pytest.mark.parametrize("outcome", FAMILIES)
def test_the_regression_estimates_steps_are_those_of_the_glm(outcome):
    """Both variances, from each cluster's score and its information written out."""
    data, (name, family) = study(), FAMILIES[outcome]
    glm = smf.glm(f"{outcome} ~ t + others + x", data, family=family).fit(tol=1e-12)
    scores, informations, terms, gradients = [], [], [], []
    for rows in data.groupby("g").indices.values():
        x, fitted, n = glm.model.exog[rows], glm.mu[rows], len(rows)
        scores.append(x.T @ (glm.model.endog[rows] - fitted))
        informations.append(x.T * family.variance(fitted) @ x)
        at = np.repeat(x[None], n, axis=0)  # (treated neighbours, people, columns)
        at[..., 1], at[..., 2] = 1, np.arange(n)[:, None] / max(n - 1, 1)
        chance = stats.binom.pmf(range(n), n - 1, 0.4)[:, None] / n
        predicted = family.fitted(at @ glm.params.to_numpy())
        terms.append((chance * predicted).sum())
        slope = family.variance(predicted.ravel()).reshape(n, n)
        gradients.append(np.einsum("kj,kjc->c", chance * slope, at))
    scores, informations, terms, gradients = map(np.array, (scores, informations, terms, gradients))
    for variance, left_out in (("sandwich", 0), ("small_sample", 1)):
        steps = np.linalg.solve(informations.sum(0) - left_out * informations, scores[..., None])
        through_model = ((gradients.sum(0) - left_out * gradients) * steps[..., 0]).sum(axis=1)
        changes = (terms - terms.mean() + through_model) / (60 - left_out)
        error = np.linalg.norm(changes) * np.sqrt(1 - left_out / 60)
        options = {"outcome": "t + share(t) + x", "family": name, "variance": variance}
        fit = cfx.fit(f"{outcome} ~ t | g + x", data, "observational", estimator="reg", **options)
        np.testing.assert_allclose(fit.means(0.4)[NUMBERS].iloc[1], [terms.mean(), error], 1e-6)


def test_the_propensity_models_errors_are_those_of_its_likelihoods_curvature():
    data = study()
    found = cfx.fit("y ~ t | g + x", data, "observational").models["propensity"]
    x, sign = data[["x"]].to_numpy(), 2 * data[["t"]].to_numpy() - 1
    z = np.linspace(-8, 8, 161)
    member = np.equal.outer(np.arange(60), data["g"].to_numpy())

    def log_likelihood(theta):
        logs = special.log_expit(sign * (theta[0] + theta[1] * x + theta[2] * z))
        return np.log(np.exp(member @ logs) @ stats.norm.pdf(z) * 0.1).sum()

    at = found.params.to_numpy()
    assert found.llf == pytest.approx(log_likelihood(at))
    covariance = np.linalg.inv(-approx_hess3(at, log_likelihood))
    np.testing.assert_allclose(found.bse, np.sqrt(np.diag(covariance)), 1e-4)


def test_without_a_random_intercept_the_propensity_model_is_logistic_regression():
    data = study()
    fit = cfx.fit("y ~ t | g + x", data, "observational", random_intercept=False)
    found, theirs = fit.models["propensity"], smf.logit("t ~ x", data).fit(disp=False)
    np.testing.assert_allclose([found.params, found.bse], [theirs.params, theirs.bse], 1e-6)
    assert found.llf == pytest.approx(theirs.llf)
