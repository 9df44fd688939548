"""The options of an observational study, and which of them go together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from clusterfx import limits
from clusterfx.designs.observational.estimators import ESTIMATORS, OutcomeUse
from clusterfx.designs.observational.variance import VARIANCES
from clusterfx.designs.observational.weights import WEIGHTINGS
from clusterfx.errors import (
    ClusterfxError,
    check_choice,
    check_count,
    check_flag,
    check_share,
    check_shares,
    check_text,
    refuse_unused,
)
from clusterfx.numerics.glm import FAMILIES


class _Default(str):
    """A value that the user didn't give. It follows the other options, through `replace` too."""


@dataclass(frozen=True, kw_only=True)
class Observational:
    """A study in which people chose their treatment, and may affect others in their cluster.

    Parameters
    ----------
    estimator : {"dr", "ipw", "hajek", "reg", "dr_wls", "dr_picov", "dml"}, optional
        By default ``"dr"``, or ``"ipw"`` under the correlated policy, which has no other.
        ``"dml"`` learns its working models, and needs scikit-learn.
    policy : {"independent", "correlated"}
        Whether people are imagined to be treated by independent coin flips, or with the
        correlation within clusters that the study shows.
    alpha : float or sequence of float, optional
        The coverages that ``summary()`` shows. By default the quartiles of the clusters'
        coverage, to the nearest 0.05 inside (0, 1).
    reference : float, optional
        The coverage that the others are compared with; by default the lowest of `alpha`.
    propensity, outcome : str or estimator, optional
        Right-hand sides that replace the default models. `outcome` may use the treatment and
        ``share()``, ``count()`` and ``coverage()`` of it. Its default is
        ``treat * share(treat) + covariates``. With ``"dml"``, either may be a scikit-learn
        estimator or pipeline, which is cloned. It gets an array of the covariates' columns, which
        for the outcome are followed by own treatment and the share of others treated.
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
        only this number matters, not who is treated. They are the default with ``"dml"``.
    average : {"clusters", "individuals"}
        Whether each cluster or each person counts equally.
    folds, repeats, seed : int
        For ``"dml"``: how many folds the clusters are split into, how many splits the median is
        taken over, and the seed of the splits and of any learner that has none.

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
    propensity: object = None
    outcome: object = None
    family: str | None = None
    random_intercept: bool = True
    probability: float | str | None = None
    participation: str | None = None
    randomization: float | None = None
    variance: str = _Default("sandwich")
    weighting: str = _Default("vector")
    average: str = "clusters"
    folds: int = 5
    repeats: int = 1
    seed: int = 0

    def _learns(self) -> bool:
        return ESTIMATORS[self.estimator].tags.outcome_model is OutcomeUse.LEARNED

    def _learned_models(self) -> list[str]:
        """The working models that are cross-fitted, and not given by a formula or known."""
        if not self._learns():
            return []
        roles = ["propensity", "outcome"] if self.probability is None else ["outcome"]
        return [role for role in roles if not isinstance(getattr(self, role), str)]

    def _without_learners(self) -> "Observational":
        """With the default in place of any learner of the user's, which may not pickle."""
        learned = self._learned_models()
        if not learned:
            return self
        propensity = None if "propensity" in learned else self.propensity
        outcome = None if "outcome" in learned else self.outcome
        return replace(self, propensity=propensity, outcome=outcome)

    def __post_init__(self) -> None:
        check_choice("policy", self.policy, ("independent", "correlated"))
        check_choice("weighting", self.weighting, tuple(WEIGHTINGS))
        check_choice("average", self.average, ("clusters", "individuals"))
        self._default("estimator", "ipw" if self.policy == "correlated" else "dr")
        check_choice("estimator", self.estimator, tuple(ESTIMATORS))
        self._default("weighting", "count" if self._learns() else "vector")
        jackknife = self.weighting == "count" or self._learns()
        self._default("variance", "small_sample" if jackknife else "sandwich")
        check_choice("variance", self.variance, tuple(VARIANCES))
        check_flag("random_intercept", self.random_intercept)
        _check_learning(self)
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
        _check_policy(self)
        _check_estimator(self)
        _check_propensity(self)

    def _default(self, name: str, value: str) -> None:
        if isinstance(getattr(self, name), _Default | None):
            object.__setattr__(self, name, _Default(value))


def _check_learning(design: Observational) -> None:
    for name, example in (("propensity", "x1 + x2"), ("outcome", "treat + share(treat) + x")):
        if isinstance(model := getattr(design, name), type):
            raise ClusterfxError(f"{name} is a class. Give an instance: {model.__name__}().")
        if not hasattr(model, "fit"):
            check_text(name, model, f"a right-hand side such as {example!r}, or a learner")
        elif not design._learns():
            raise ClusterfxError(f'{name} is a learner, which needs estimator="dml".')
    for name, least in (("folds", 2), ("repeats", 1), ("seed", 0)):
        object.__setattr__(design, name, check_count(name, getattr(design, name), least))
    if not design._learns():
        refuse_unused(
            'except to estimator="dml"',
            folds=design.folds != Observational.folds,
            repeats=design.repeats != Observational.repeats,
            seed=design.seed != Observational.seed,
        )
        return
    limits.require_within(design.repeats, limits.REPEATS, "repeats", "Five or ten are enough.")
    refuse_unused(
        f'with estimator="{design.estimator}"',
        participation=design.participation is not None,
        variance=design.variance != "small_sample",
    )
    learned = "outcome" in design._learned_models()
    refuse_unused("to a learned outcome model", family=learned and design.family is not None)


def _check_policy(design: Observational) -> None:
    if design.policy != "correlated":
        return
    if not ESTIMATORS[design.estimator].tags.any_policy:
        able = [f'"{name}"' for name, estimator in ESTIMATORS.items() if estimator.tags.any_policy]
        raise ClusterfxError(
            f'policy="correlated" is defined only for estimator={" or ".join(able)}, not '
            f"estimator={design.estimator!r}: no outcome-model or normalized estimator has been "
            "derived for it."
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


def _check_estimator(design: Observational) -> None:
    """Refuse what its tags say that it can't take."""
    tags = ESTIMATORS[design.estimator].tags
    with_estimator = f"with estimator={design.estimator!r}"
    counts = design.weighting == "count"
    refuse_unused(
        "as 'count' with participation, which leaves no exact law for who is treated",
        weighting=counts and design.participation is not None,
    )
    given = {
        "weighting": counts,
        "family": design.family not in (None, "gaussian"),
        "participation": design.participation is not None,
    }
    for option, reason in tags.refuses.items():
        context = f"as 'count' {with_estimator}" if option == "weighting" else with_estimator
        refuse_unused(f"{context}, {reason}", **{option: given[option]})
    if tags.outcome_model is OutcomeUse.NONE:
        refuse_unused(
            f"{with_estimator}, which has no outcome model",
            outcome=design.outcome is not None,
            family=design.family is not None,
        )
    if not tags.weighted:
        refuse_unused(
            f"{with_estimator}, which uses no weights",
            **_propensity_options(design),
            probability=design.probability is not None,
            weighting=counts,
        )


def _check_propensity(design: Observational) -> None:
    if design.probability is not None:
        context = "with a known probability, as no propensity is fitted"
        refuse_unused(context, **_propensity_options(design))
    if (design.participation is None) != (design.randomization is None):
        raise ClusterfxError(
            "participation (a column) and randomization (the chance that a participant is "
            "treated) go together. Give both, or neither."
        )


def _propensity_options(design: Observational) -> dict[str, bool]:
    """Whether each option of the propensity model was given."""
    return {
        "propensity": design.propensity is not None,
        "random_intercept": not design.random_intercept,
        "participation": design.participation is not None,
        "randomization": design.randomization is not None,
    }
