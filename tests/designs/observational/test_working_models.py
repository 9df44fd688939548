"""What a fit reports of its working models, against statsmodels and numerical derivatives."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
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
@pytest.mark.parametrize("model", ["t + {} + x", "t * {} * x", "t + I(np.sin(x * {}))"])
def test_the_regression_estimates_steps_are_those_of_the_glm(outcome, model):
    """Both variances of a subgroup's mean, from each cluster's score and information."""
    data, (name, family) = study(), FAMILIES[outcome]
    glm = smf.glm(f"{outcome} ~ {model.format('others')}", data, family=family).fit(tol=1e-12)
    member = np.equal.outer(np.arange(60), data["g"].to_numpy())
    x = glm.model.exog
    scores = member * glm.resid_response.to_numpy() @ x
    informations = np.einsum("ij,j,jc,jd->icd", member, family.variance(glm.mu), x, x)

    # Each member of the subgroup, treated, at every count of treated neighbours.
    moved = data.query("kind == 'a'").assign(members=lambda d: d.groupby("g")["t"].transform(len))
    moved = moved.loc[moved.index.repeat(moved["neighbours"] + 1)]
    count = moved.groupby(level=0).cumcount()
    moved = moved.assign(t=1, others=count / moved["neighbours"].clip(1))
    x = np.asarray(patsy.dmatrix(model.format("others"), moved))
    predicted = family.fitted(x @ glm.params.to_numpy())
    chance = stats.binom.pmf(count, moved["neighbours"], 0.4) / moved["members"].to_numpy()
    weights = np.equal.outer(np.arange(60), moved["g"].to_numpy()) * chance
    terms, gradients = weights @ predicted, weights * family.variance(predicted) @ x
    present = weights.any(axis=1)
    mean = terms[present].mean()

    for variance, left_out in (("sandwich", 0), ("small_sample", 1)):
        steps = np.linalg.solve(informations.sum(0) - left_out * informations, scores[..., None])
        through_model = ((gradients.sum(0) - left_out * gradients) * steps[..., 0]).sum(axis=1)
        changes = (terms - mean * present + through_model) / (present.sum() - left_out * present)
        error = np.linalg.norm(changes) * np.sqrt(1 - left_out / 60)
        options = {"outcome": model.format("share(t)"), "family": name, "variance": variance}
        formula = f"{outcome} ~ t | g + x"
        fit = cfx.fit(formula, data, "observational", estimator="reg", by="kind", **options)
        found = fit.means(0.4).query("subgroup == 'a' and treatment == 1")[NUMBERS].iloc[0]
        np.testing.assert_allclose(found, [mean, error], 1e-6)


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


@pytest.mark.parametrize("variance", ["sandwich", "small_sample"])
def test_the_steps_of_a_plain_model_of_taking_part_reach_the_weights(variance):
    data = study().assign(joined=lambda d: np.maximum(d["t"], d["z"] > 0.5))
    logit = smf.logit("joined ~ x", data).fit(disp=False)
    member = np.equal.outer(np.arange(60), data["g"].to_numpy())
    x, t, chance = logit.model.exog, data["t"].to_numpy(), logit.predict()
    scores = member * (data["joined"].to_numpy() - chance) @ x
    informations = np.einsum("ij,j,jc,jd->icd", member, chance * (1 - chance), x, x)

    def terms(theta):
        treated = 0.7 * special.expit(x @ theta)
        ratios = stats.bernoulli.logpmf(t, 0.4) - stats.bernoulli.logpmf(t, treated)
        return np.exp(member @ ratios) * (member @ (t * data["y"].to_numpy() / 0.4)) / member.sum(1)

    theta, left_out = logit.params.to_numpy(), variance == "small_sample"
    own, gradients = terms(theta), approx_fprime(theta, terms, centered=True)
    steps = np.linalg.solve(informations.sum(0) - left_out * informations, scores[..., None])
    through_model = ((gradients.sum(0) - left_out * gradients) * steps[..., 0]).sum(axis=1)
    changes = (own - own.mean() + through_model) / (60 - left_out)
    expected = [own.mean(), np.linalg.norm(changes) * np.sqrt(1 - left_out / 60)]
    options = {"participation": "joined", "randomization": 0.7, "random_intercept": False}
    fit = cfx.fit(
        "y ~ t | g + x", data, "observational", estimator="ipw", variance=variance, **options
    )
    np.testing.assert_allclose(fit.means(0.4)[NUMBERS].iloc[1], expected, 1e-6)
