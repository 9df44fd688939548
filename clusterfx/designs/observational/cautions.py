"""When an observational estimate or its interval can't be trusted, and what to use instead."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.designs.observational.diagnostics import Support, effective_number
from clusterfx.designs.observational.estimators import Ipw
from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.variance import Estimate
from clusterfx.designs.observational.weights import relative_weights
from clusterfx.errors import listing
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray

HANDFUL = 10
FEW = 75  # below about this many, the sandwich's 95% intervals covered under 93% in simulations
_MANY_ERRORS = 4


def spell(alphas: FloatArray) -> str:
    return listing(np.round(np.sort(alphas), 3).tolist())


def note_weights(study: FittedStudy, policy: Policy, support: Support, notes: Notes) -> None:
    """Warn of coverages at which the whole sample's weights can't do their job."""
    sample, alphas, effective = study.sample, policy.alphas, support.effective.min(axis=0)
    if study.weights is None:
        if (beyond := (alphas < sample.coverage.min()) | (alphas > sample.coverage.max())).any():
            notes.add(
                Kind.SUPPORT,
                f"No cluster's coverage is as far out as alpha = {spell(alphas[beyond])}, so the "
                "outcome model extrapolates there.",
            )
        return
    if (thin := effective < HANDFUL).any():
        low, high = np.quantile(sample.coverage, [0.25, 0.75])
        fallback = (
            "" if study.design.policy == "correlated" else ' estimator="reg" is the fallback.'
        )
        notes.add(
            Kind.SUPPORT,
            f"At alpha = {spell(alphas[thin])} the weights rest on a handful of clusters "
            f"(effectively as few as {effective.min():.1f} of {len(sample.clusters):,}), so "
            "neither estimates nor intervals can be trusted there."
            f"{_counted(study, policy)} Look at diagnostics(), and choose coverages near "
            f"the observed ones (half lie between {low:.2f} and {high:.2f}); if none will do, the "
            f"clusters are too few for weighting.{fallback}",
            urgent=True,
        )
    if (off := ~thin & ((support.mean[2] < 0.5) | (support.mean[2] > 2))).any():
        notes.add(
            Kind.SUPPORT,
            f"At alpha = {spell(alphas[off])} the mean weight is far from 1, so estimates are "
            "unreliable there: either clusters with such coverage are lacking, or the propensity "
            "model is wrong. Look at diagnostics().",
            urgent=True,
        )
    for arm in policy.whole_means:
        gap = np.abs(support.mean[arm] - 1)
        if (far := ~thin & ~off & _errors_from_one(support, arm)).any():
            whose = ("the untreated's", "the treated's", "the")[arm]
            notes.add(
                Kind.SUPPORT,
                f"At alpha = {spell(alphas[far])} {whose} mean weight is many errors from 1 (as "
                f"far as {support.mean[arm, (gap * far).argmax()]:.2f}), so estimates can't be "
                "trusted there. The study may lack overlap: some mixes of own and neighbours' "
                "treatment (almost) never occur, and positivity fails. Or the propensity model "
                "is wrong.",
                urgent=True,
            )


def _errors_from_one(support: Support, arm: int) -> BoolArray:
    return np.abs(support.mean[arm] - 1) > np.maximum(_MANY_ERRORS * support.error[arm], 0.05)


def thin_support(study: FittedStudy, policy: Policy) -> BoolArray:
    """Where `note_weights` warns; or with no weights, where few clusters' coverage is nearby."""
    if study.weights is None:
        return (np.abs(study.sample.coverage - policy.alphas[:, None]) <= 0.1).sum(axis=1) < HANDFUL
    support = study.support(0, policy)
    off = [_errors_from_one(support, arm) for arm in policy.whole_means]
    off += [support.mean[2] < 0.5, support.mean[2] > 2, support.effective.min(axis=0) < HANDFUL]
    return np.any(off, axis=0)


def _counted(study: FittedStudy, policy: Policy, least: float = 0) -> str:
    """A sentence on count weights, if they are open to this fit and would leave over `least`."""
    if study.if_counted is None:
        return ""
    effective = effective_number(relative_weights(study.if_counted.logs(policy)))
    if effective.min() < least:
        return ""
    ends = dict.fromkeys(f"{n:,.{int(n < HANDFUL)}f}" for n in (effective.min(), effective.max()))
    option = 'weighting="count"' + ', estimator="dr"' * (study.design.estimator == "dr_picov")
    return (
        f" Count weights would leave {' to '.join(ends)} effective clusters: if only the number "
        f"of treated neighbours matters, and not who they are, use {option}."
    )


def note_few(
    study: FittedStudy, policy: Policy, supports: list[Support], labels: NDArray[Any], notes: Notes
) -> None:
    count, least = len(study.sample.clusters), np.array([s.effective[2].min() for s in supports])
    thin = np.array([support.effective.min() < HANDFUL for support in supports])
    if thin[0] and study.weights is None:
        notes.add(
            Kind.SUPPORT,
            f"A handful of clusters ({count}) is too few for reliable intervals.",
            urgent=True,
        )
    if (handful := thin & ~thin[0]).any():
        notes.add(
            Kind.SUPPORT,
            f"Subgroups in effectively under {HANDFUL} clusters, which are too few for their "
            f"estimates or intervals to be trusted: {listing(labels[handful])}.",
            urgent=True,
        )
    if study.variance.leave_out:
        return
    remedy = 'Use variance="small_sample".'
    if least[0] < FEW:
        effective = f", which count as {least[0]:.0f} once weighted" if least[0] < count else ""
        counted = ""
        if not thin[0] and least[0] < count / 2:
            counted = _counted(study, policy, 1.5 * least[0])
        notes.add(
            Kind.SUPPORT,
            f"There are {count:,} clusters{effective}. With as few as that (under {FEW}), "
            f"large-sample intervals tend to be too narrow, and p-values too small. {remedy}"
            + counted,
            urgent=True,
        )
    elif (few := least < FEW).any():
        notes.add(
            Kind.SUPPORT,
            f"Subgroups in effectively under {FEW} clusters, whose intervals may be too narrow: "
            f"{listing(labels[few])}. {remedy}",
            urgent=True,
        )


def rests_on_one(means: Sequence[Estimate | None], scale: float) -> BoolArray:
    """The coverages at which one cluster can move some mean by its error.

    The error counts that cluster too, so an outlier's move only approaches it.
    """
    return np.any(
        [
            mean.one_cluster
            > 0.95 * scale * np.sqrt(_squares(mean.steps)) + 1e-12 * abs(mean.value)
            for mean in means
            if mean
        ],
        axis=0,
    )


def note_one_cluster(
    alphas: FloatArray, swayed: BoolArray, labels: NDArray[Any], notes: Notes
) -> None:
    """`swayed` is (populations, coverages)."""
    if swayed.any():
        whom = "" if swayed[0].any() else f" in subgroups {listing(labels[swayed.any(axis=1)])}"
        notes.add(
            Kind.SUPPORT,
            f"At alpha = {spell(alphas[swayed.any(axis=0)])} one cluster has such leverage that "
            f"its removal moves an estimate{whom} by its error or more, so the interval can't "
            "be trusted. The study may lack overlap there, or hold an outlier: look at "
            "group_estimates(), and at who has each mix of own and neighbours' treatment.",
            urgent=True,
        )


def note_level(
    study: FittedStudy,
    population: int,
    policy: Policy,
    means: Sequence[Estimate | None],
    outcome: str,
    notes: Notes,
) -> None:
    """Warn if centring the outcome would remove over half of some estimate's error."""
    estimator, sample = study.estimators[population], study.sample
    if type(estimator) is not Ipw:
        return
    ones = policy.means(estimator.population, lambda arm: estimator.mean_of_one(policy, arm))
    level = sample.outcome[sample.observed].mean()
    pairs = [
        (mean.steps, mean.steps - level * one.steps)
        for mean, one in zip(means, ones)
        if mean and one
    ]
    raw, centred = (_contrast_variances(steps) for steps in zip(*pairs))
    if (raw > 4 * centred).any():
        remedy = 'estimator="hajek" or "dr", which a constant does not move'
        if study.design.policy == "correlated":
            remedy = f"I({outcome} {'-+'[int(level < 0)]} {abs(level):.6g}) as the outcome"
        notes.add(
            Kind.SUPPORT,
            "Most of an estimate's error comes from the outcome's distance from 0: this estimator "
            f"moves if a constant is added to the outcome. Use {remedy}.",
            urgent=True,
        )


def _contrast_variances(steps: Sequence[FloatArray]) -> FloatArray:
    """Of the means, of each against itself at the first coverage, and of any direct effect."""
    across = [own[1:] - own[:1] for own in steps]
    direct = [steps[1] - steps[0]] if len(steps) > 1 else []
    return _squares(np.vstack([*steps, *across, *direct]))


def _squares(rows: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->i", rows, rows)
