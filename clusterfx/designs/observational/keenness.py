"""Each cluster's unmeasured keenness, and the measured covariate to set it beside."""

import re

import numpy as np

from clusterfx.designs.observational.balance import every_covariate
from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.propensity import Propensity
from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray, divide, how_many
from clusterfx.numerics.quadrature import Likelihood
from clusterfx.numerics.regression import Cells, least_squares, root_mean_squares
from clusterfx.protocol import Benchmark

_LEVEL = re.compile(r"\[[^\[\]]*\](?=:|$)")  # as in town[T.b], or bs(age, 4)[0]
_CLUSTERS_PER_COLUMN = 2


def expected_keenness(study: FittedStudy) -> FloatArray:
    """û_i = E[u | the cluster's treatments and covariates], for the random intercept σu.

    The posterior's log density has the slope σ (s - Σ p) - u, whose mean is 0. So û is σ times the
    cluster's score for an intercept, which the model itself need not have.
    """
    propensity = _with_random_intercept(study)
    predictor = propensity.predictor()
    columns = np.array([np.ones(len(predictor)), predictor])
    likelihood = Likelihood(study.sample.clusters, columns, propensity.data.response)
    integrals, _ = likelihood.converged(np.array([0.0, 1.0, propensity.sigma]))
    return propensity.sigma * integrals.scores[:, 0]


def _with_random_intercept(study: FittedStudy) -> Propensity:
    design = study.design
    if study.weights is None:
        cause = (
            f'estimator="{design.estimator}" has no propensity model. Fit it with estimator="dr".'
        )
    elif design.probability is not None:
        cause = "The propensity is known, so nothing unmeasured decided who was treated."
    elif not design.random_intercept:
        cause = "This fit has random_intercept=False. Fit it without that."
    elif study.weights.propensity.sigma == 0:
        cause = (
            "Its sigma is estimated at 0: the clusters' coverages differ no more than chance and "
            "the covariates explain, so they say nothing of keenness."
        )
    else:
        return study.weights.propensity
    raise ClusterfxError(
        "Sensitivity to a hidden tie can't be found here. It reads each cluster's keenness from "
        f"the propensity model's random intercept. {cause}"
    )


def strongest_covariate(study: FittedStudy) -> Benchmark:
    """The one whose cluster mean moves the outcome most, for one standard deviation.

    The clusters' mean outcomes are regressed on their coverage and on their covariates' means. A
    covariate's strength is the standard deviation of its part in the fit, which for one column is
    |slope| times that column's. So a category counts as one, however it is coded.
    """
    covariates = every_covariate(study)
    names, columns = list(covariates), np.array(list(covariates.values()))
    if not names:
        return Benchmark(None, np.nan, "The fit has no covariate to compare with.")
    sample = study.sample
    answered = sample.clusters.sum(sample.observed)
    known = answered > 0
    if how_many(known) < _CLUSTERS_PER_COLUMN * (len(names) + 2):
        return Benchmark(None, np.nan, "The clusters are too few to compare with the covariates.")

    def cluster_means(values: FloatArray) -> FloatArray:
        return divide(sample.clusters.sum(values * sample.observed), answered)[..., known]

    regressors = np.vstack([sample.coverage[known], cluster_means(columns)])
    together = Cells.of(np.zeros(how_many(known), dtype=int), 1)
    centred = together.centre(regressors)
    _, outcome = together.split(cluster_means(study.inputs.outcome))
    slopes, _ = least_squares(centred, root_mean_squares(regressors), outcome, None)
    parts = (slopes[:, None] * centred)[1:]
    terms = np.array([_LEVEL.sub("", name) for name in names])
    strengths = {term: parts[terms == term].sum(axis=0).std(ddof=1) for term in terms.tolist()}
    strongest = max(strengths, key=strengths.__getitem__)
    if not strengths[strongest]:
        return Benchmark(None, np.nan, "No covariate's mean differs between the clusters.")
    return Benchmark(strongest, float(strengths[strongest]))
