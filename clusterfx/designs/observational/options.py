"""The options of an observational study, and which of them go together."""

from collections.abc import Sequence
from dataclasses import dataclass

from clusterfx.errors import (
    ClusterfxError,
    check_choice,
    check_flag,
    check_share,
    check_shares,
    check_text,
    refuse_unused,
)
from clusterfx.numerics.glm import FAMILIES

ESTIMATORS = {
    "dr": "doubly robust (regression plus weighted residuals)",
    "ipw": "inverse probability weighting",
    "hajek": "normalized inverse probability weighting",
    "reg": "outcome regression",
    "dr_wls": "doubly robust (weighted regression)",
    "dr_picov": "doubly robust (the weight as a covariate)",
}


class _Default(str):
    """A value that the user didn't give. It follows the other options, through `replace` too."""


@dataclass(frozen=True, kw_only=True)
class Observational:
    """A study in which people chose their treatment, and may affect others in their cluster.

    Parameters
    ----------
    estimator : {"dr", "ipw", "hajek", "reg", "dr_wls", "dr_picov"}, optional
        By default ``"dr"``, or ``"ipw"`` under the correlated policy, which has no other.
    policy : {"independent", "correlated"}
        Whether people are imagined to be treated by independent coin flips, or with the
        correlation within clusters that the study shows.
    alpha : float or sequence of float, optional
        The coverages that ``summary()`` shows. By default the quartiles of the clusters'
        coverage, to the nearest 0.05 inside (0, 1).
    reference : float, optional
        The coverage that the others are compared with; by default the lowest of `alpha`.
    propensity, outcome : str, optional
        Right-hand sides that replace the default models. `outcome` may use the treatment and
        ``share()``, ``count()`` and ``coverage()`` of it. Its default is
        ``treat * share(treat) + covariates``.
    family : {"gaussian", "binomial", "poisson"}, optional
        Of the outcome model. By default binomial for a 0/1 outcome, else gaussian.
    random_intercept : bool
        Whether the propensity model has an intercept for each cluster.
    probability : float or str, optional
        Known, independent treatment probabilities: a number or a column.
    participation : str, optional
        A 0/1 column of who took part. The propensity model is fitted to it.
    randomization : float, optional
        The chance that a participant was treated; needed with `participation`.
    variance : {"sandwich", "small_sample", "naive"}
        ``"small_sample"`` is a one-step jackknife with t intervals, and the default with count
        weights. ``"naive"`` treats the working models as known.
    weighting : {"vector", "count"}
        Weight by the chance of the cluster's whole treatment vector, or by that of one's own
        treatment and the number of others treated. Count weights vary far less, and assume that
        only this number matters, not who is treated.
    average : {"clusters", "individuals"}
        Whether each cluster or each person counts equally.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> study = cfx.datasets.vaccine_study(seed=1)
    >>> design = cfx.Observational(estimator="hajek", alpha=[0.4, 0.6])
    >>> list(cfx.fit(study.formula, study.data, design).params.index[:3])
    ['direct(0.4)', 'direct(0.6)', 'indirect(0.6, 0.4)']
    """

    estimator: str = None  # type: ignore[assignment]  # set from the policy
    policy: str = "independent"
    alpha: float | Sequence[float] | None = None
    reference: float | None = None
    propensity: str | None = None
    outcome: str | None = None
    family: str | None = None
    random_intercept: bool = True
    probability: float | str | None = None
    participation: str | None = None
    randomization: float | None = None
    variance: str = _Default("sandwich")
    weighting: str = "vector"
    average: str = "clusters"

    def __post_init__(self) -> None:
        check_choice("policy", self.policy, ("independent", "correlated"))
        check_choice("weighting", self.weighting, ("vector", "count"))
        check_choice("average", self.average, ("clusters", "individuals"))
        for name, default in (
            ("estimator", "ipw" if self.policy == "correlated" else "dr"),
            ("variance", "small_sample" if self.weighting == "count" else "sandwich"),
        ):
            if isinstance(getattr(self, name), _Default | None):
                object.__setattr__(self, name, _Default(default))
        check_choice("estimator", self.estimator, tuple(ESTIMATORS))
        check_choice("variance", self.variance, ("sandwich", "small_sample", "naive"))
        check_flag("random_intercept", self.random_intercept)
        check_text("propensity", self.propensity, "a right-hand side such as 'x1 + x2'")
        check_text("outcome", self.outcome, "a right-hand side such as 'treat + share(treat) + x'")
        check_text("participation", self.participation)
        if self.alpha is not None:
            object.__setattr__(self, "alpha", check_shares("alpha", self.alpha))
        if self.reference is not None:
            check_share("reference", self.reference)
        if self.family is not None:
            check_choice("family", self.family, FAMILIES)
        if self.probability is not None and not isinstance(self.probability, str):
            check_share("probability", self.probability, zero=False, one=False)
        if self.randomization is not None:
            check_share("randomization", self.randomization, zero=False)
        _check_combination(self)


def _check_combination(design: Observational) -> None:
    estimator = f"estimator={design.estimator!r}"
    of_propensity = {
        "propensity": design.propensity is not None,
        "random_intercept": not design.random_intercept,
        "participation": design.participation is not None,
        "randomization": design.randomization is not None,
    }
    if design.policy == "correlated":
        if design.estimator != "ipw":
            raise ClusterfxError(
                f'policy="correlated" is defined only for estimator="ipw", not {estimator}: no '
                "outcome-model or normalized estimator has been derived for it."
            )
        refuse_unused(
            'with policy="correlated", which shifts a fitted model of the treatment itself',
            participation=design.participation is not None,
            probability=design.probability is not None,
        )
        refuse_unused(
            "as 'individuals' with policy=\"correlated\", whose coverage is a mean over clusters",
            average=design.average == "individuals",
        )
    if design.weighting == "count":
        refuse_unused(
            "as 'count' with participation, which leaves no exact law for who is treated",
            weighting=design.participation is not None,
        )
        refuse_unused(
            f"as 'count' with {estimator}, whose covariate is the vector weight",
            weighting=design.estimator == "dr_picov",
        )
    if design.estimator in ("ipw", "hajek"):
        refuse_unused(
            f"with {estimator}, which has no outcome model",
            outcome=design.outcome is not None,
            family=design.family is not None,
        )
    if design.estimator == "reg":
        known = design.probability is not None
        refuse_unused(
            f"with {estimator}, which uses no weights",
            **of_propensity,
            probability=known,
            weighting=design.weighting == "count",
        )
    if design.estimator == "dr_picov":
        refuse_unused(
            f"with {estimator}, which is linear whatever the outcome",
            family=design.family not in (None, "gaussian"),
        )
        refuse_unused(
            f"with {estimator}, whose exact sums need a logistic model of the treatment itself",
            participation=design.participation is not None,
        )
    if design.probability is not None:
        refuse_unused("with a known probability, as no propensity is fitted", **of_propensity)
    if (design.participation is None) != (design.randomization is None):
        raise ClusterfxError(
            "participation (a column) and randomization (the chance that a participant is "
            "treated) go together. Give both, or neither."
        )
