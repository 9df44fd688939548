"""When an observational estimate or its interval can't be trusted, and what to use instead."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clusterfx.designs.observational.diagnostics import NEARBY, Support
from clusterfx.designs.observational.estimators import ESTIMATORS
from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.sample import Population
from clusterfx.designs.observational.variance import MeanEstimate
from clusterfx.designs.observational.weights import relative_weights
from clusterfx.errors import listing
from clusterfx.notes import About, Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.regression import effective_number
from clusterfx.protocol import EVERYONE, TREATED, UNTREATED, LargeSample
from clusterfx.protocol.uncertainty import row_squares

HANDFUL = 10
FEWEST = 5  # where the jackknife and count weights make up for a small study
FEW = 75  # below about this many, the sandwich's 95% intervals covered under 93% in simulations
_MANY_ERRORS = 4
_WHOSE = {UNTREATED: "the untreated's", TREATED: "the treated's", EVERYONE: "the"}


@dataclass(frozen=True)
class MeanChecks:
    """Of the means under one policy. `effective` clusters are (populations, means, coverages)."""

    study: FittedStudy
    policy: Policy
    notes: Notes

    def note_no_error(
        self, population: Population, values: FloatArray, influence: FloatArray
    ) -> None:
        if len(population) == 1:
            text = "A subgroup that lies in one cluster has no standard error."
            self.notes.add(Kind.SUPPORT, text, urgent=True, about=population.about())
            return
        sums = influence @ np.ones(influence.shape[-1])
        lacking = (np.isnan(sums) & ~np.isnan(values)).any(axis=0)
        if lacking.any():
            text = "A mean that rests on one cluster has no standard error."
            about = population.about(self.policy.alphas[lacking])
            self.notes.add(Kind.SUPPORT, text, urgent=True, about=about)

    def note_missing_means(self, missing: BoolArray) -> None:
        """`missing` is (populations, means, coverages)."""
        missing = missing.any(axis=1)
        if missing.any():
            self.notes.add(
                Kind.SUPPORT,
                f"Some means are missing at alpha = {self._spell(missing.any(axis=0))}: "
                "nobody with that treatment, or too few to fit a model, has any weight there.",
                urgent=True,
                about=self._about_each(missing),
            )

    def note_weights(self, support: Support) -> None:
        """Warn of coverages at which the whole sample's weights can't do their job."""
        if self.study.weights is None:
            self._note_extrapolation()
            return
        handful = _on_a_handful(self.study, support.effective)
        far = _far_from_one(support) & ~handful
        if handful.any():
            self._note_handful(handful, support.effective.min())
        if far.any():
            self.notes.add(
                Kind.ASSUMPTION,
                f"At alpha = {self._spell(far)} the mean weight is far from 1, so estimates are "
                "unreliable there: either clusters with such coverage are lacking, or the "
                "propensity model is wrong. Look at diagnostics().",
                urgent=True,
                about=self._at(far),
            )
        for arm in self.policy.means_of_unit_weight:
            off = _errors_from_one(support, arm) & ~handful & ~far
            if off.any():
                self._note_no_overlap(off, _WHOSE[arm], support.mean[arm, off])

    def _note_extrapolation(self) -> None:
        coverage = self.study.sample.coverage
        beyond = (self.policy.alphas < coverage.min()) | (self.policy.alphas > coverage.max())
        if beyond.any():
            self.notes.add(
                Kind.SUPPORT,
                f"No cluster's coverage is as far out as alpha = {self._spell(beyond)}, so the "
                "outcome model extrapolates there.",
                about=self._at(beyond),
            )

    def _note_handful(self, coverages: BoolArray, fewest: float) -> None:
        sample = self.study.sample
        low, high = np.quantile(sample.coverage, [0.25, 0.75])
        advice, remedy = self._count_weights_advice(least=0)
        fallback = ' estimator="reg" is the fallback.'
        if self.study.design.policy == "correlated":
            fallback = ""
        self.notes.add(
            Kind.SUPPORT,
            f"At alpha = {self._spell(coverages)} the weights rest on a handful of clusters "
            f"(effectively as few as {fewest:.1f} of {len(sample.clusters):,}), so neither "
            f"estimates nor intervals can be trusted there.{advice} Look at diagnostics(), and "
            f"choose coverages near the observed ones (half lie between {low:.2f} and {high:.2f}); "
            f"if none will do, the clusters are too few for weighting.{fallback}",
            urgent=True,
            about=self._at(coverages),
            remedy=remedy,
        )

    def _note_no_overlap(self, coverages: BoolArray, whose: str, means: FloatArray) -> None:
        self.notes.add(
            Kind.ASSUMPTION,
            f"At alpha = {self._spell(coverages)} {whose} mean weight is many errors from 1 (as "
            f"far as {means[np.abs(means - 1).argmax()]:.2f}), so estimates can't be trusted "
            "there. The study may lack overlap: some mixes of own and neighbours' treatment "
            "(almost) never occur, and positivity fails. Or the propensity model is wrong.",
            urgent=True,
            about=self._at(coverages),
        )

    def note_handful_of_clusters(self, effective: FloatArray) -> None:
        """What `note_weights` doesn't say: of a study with no weights, and of subgroups."""
        least = _least_effective(self.study)
        handful = effective.min(axis=(1, 2)) < least
        if handful[0] and self.study.weights is None:
            count = len(self.study.sample.clusters)
            text = f"A handful of clusters ({count}) is too few for reliable intervals."
            self.notes.add(Kind.SUPPORT, text, urgent=True)
        if not handful[0] and handful.any():
            self.notes.add(
                Kind.SUPPORT,
                f"Subgroups in effectively under {least:.0f} clusters, which are too few for their "
                f"estimates or intervals to be trusted: {self._about(handful).whom()}.",
                urgent=True,
                about=self._about(handful),
            )

    def note_large_sample_intervals(self, effective: FloatArray) -> LargeSample | None:
        """Warn where the sandwich is too small. What is returned lets tests do the same."""
        if self.study.variance.leave_out:
            return None
        effective = effective[:, EVERYONE]
        shortfall = _shortfall(self.study, effective)
        few = shortfall > 1
        advice = 'Use variance="small_sample".'
        remedy: dict[str, object] = {"variance": "small_sample"}
        large_sample = LargeSample(np.repeat(shortfall[:, None], 3, axis=1), advice, remedy)
        if not few.any():
            return large_sample
        if few[0].any():
            count = len(self.study.sample.clusters)
            fewest = effective[0].min()
            if HANDFUL <= fewest < min(count / 2, FEW):
                more_advice, more_remedy = self._count_weights_advice(least=1.5 * fewest)
                advice += more_advice
                remedy = remedy | more_remedy
            where = "" if few[0].all() else f" at alpha = {self._spell(few[0])}"
            text = f"{self._too_few(count, fewest)} Intervals{where} are likely too narrow, and "
            text += "p-values too small."
        else:
            text = (
                "These subgroups lie in too few clusters for large-sample intervals, so theirs are "
                f"likely too narrow: {self._about(few.any(axis=1)).whom()}."
            )
        about = self._about_each(few)
        self.notes.add(Kind.INTERVAL, f"{text} {advice}", urgent=True, about=about, remedy=remedy)
        return large_sample

    def _too_few(self, count: int, effective: float) -> str:
        text = f"There are {count:,} clusters"
        if effective < count - 0.5:
            text += f", which count as {effective:.0f} once weighted"
        if (columns := round(self.study.cluster_level_columns)) > 1:
            text += f", and about {columns} of the models' columns describe whole clusters"
        return f"{text}. That is too few for large-sample methods."

    def note_one_cluster(self, swayed: BoolArray, effective: FloatArray) -> None:
        """`swayed` is (populations, coverages). A handful of clusters has its own note."""
        swayed = swayed & (effective.min(axis=1) >= _least_effective(self.study))
        if not swayed.any():
            return
        where = self._spell(swayed.any(axis=0))
        whom = "" if swayed[0].any() else f" in subgroups {self._about(swayed.any(axis=1)).whom()}"
        self.notes.add(
            Kind.SUPPORT,
            f"At alpha = {where} one cluster has such leverage that "
            f"its removal moves an estimate{whom} by its error or more, so the interval can't "
            "be trusted. The study may lack overlap there, or hold an outlier: look at "
            "group_estimates(), and at who has each mix of own and neighbours' treatment.",
            urgent=True,
            about=self._about_each(swayed),
        )

    def _count_weights_advice(self, least: float) -> tuple[str, dict[str, object]]:
        """A sentence and its options, if count weights are open and would leave over `least`."""
        if self.study.if_counted is None:
            return "", {}
        effective = effective_number(relative_weights(self.study.if_counted.logs(self.policy)))
        if effective.min() < least:
            return "", {}
        remedy: dict[str, object] = {"weighting": "count"}
        if "weighting" in ESTIMATORS[self.study.design.estimator].tags.refuses:
            remedy["estimator"] = "dr"
        options = ", ".join(f'{name}="{value}"' for name, value in remedy.items())
        ends = [
            f"{n:,.1f}" if n < HANDFUL else f"{n:,.0f}" for n in (effective.min(), effective.max())
        ]
        return (
            f" Count weights would leave {' to '.join(dict.fromkeys(ends))} effective clusters: if "
            f"only the number of treated neighbours matters, and not who they are, use {options}."
        ), remedy

    def _spell(self, coverages: BoolArray) -> str:
        return listing(np.round(np.sort(self.policy.alphas[coverages]), 3).tolist())

    def _at(self, coverages: BoolArray) -> About:
        return About(coverages=tuple(self.policy.alphas[coverages].tolist()))

    def _about(self, populations: BoolArray) -> About:
        return About.populations([own.label for own in self.study.populations], populations)

    def _about_each(self, marked: BoolArray) -> list[About]:
        """`marked` is (populations, coverages)."""
        return [
            population.about(self.policy.alphas[coverages])
            for population, coverages in zip(self.study.populations, marked)
            if coverages.any()
        ]


def _shortfall(study: FittedStudy, effective: FloatArray) -> FloatArray:
    """The share of the variance that the sandwich misses, over the share that can be borne.

    It misses about 8/m′ with m′ `effective` clusters, and 2V/m more with V columns that describe
    the m clusters. What can be borne is 8/`FEW`.
    """
    clusters = len(study.sample.clusters)
    missed = divide(8, effective, np.inf) + 2 * study.cluster_level_columns / clusters
    return missed * FEW / 8


def thin_support(study: FittedStudy, policy: Policy) -> BoolArray:
    """Where `note_weights` warns; or with no weights, where few clusters' coverage is nearby."""
    if study.weights is None:
        nearby = np.abs(study.sample.coverage - policy.alphas[:, None]) <= NEARBY
        return nearby.sum(axis=1) < HANDFUL
    support = study.support(0, policy)
    thin = _on_a_handful(study, support.effective) | _far_from_one(support)
    for arm in policy.means_of_unit_weight:
        thin |= _errors_from_one(support, arm)
    return thin


def _on_a_handful(study: FittedStudy, effective: FloatArray) -> BoolArray:
    """By coverage, for one population's `effective` clusters, (means, coverages)."""
    return effective.min(axis=0) < _least_effective(study)


def _least_effective(study: FittedStudy) -> float:
    """A small study needs fewer, so long as they are a fair share of its clusters."""
    by_count = study.weights is not None and study.weights.factor is not None
    if not by_count or not study.variance.leave_out:
        return HANDFUL
    return float(np.clip(len(study.sample.clusters) / 10, FEWEST, HANDFUL))


def _far_from_one(support: Support) -> BoolArray:
    return (support.mean[EVERYONE] < 0.5) | (support.mean[EVERYONE] > 2)


def _errors_from_one(support: Support, arm: int) -> BoolArray:
    return np.abs(support.mean[arm] - 1) > np.maximum(_MANY_ERRORS * support.error[arm], 0.05)


def rests_on_one(means: Sequence[MeanEstimate | None], scale: float) -> BoolArray:
    """The coverages at which one cluster can move some mean by its error.

    The error counts that cluster too, so an outlier's move only approaches it.
    """
    swayed = []
    for mean in filter(None, means):
        error = scale * np.sqrt(row_squares(mean.steps))
        swayed.append(mean.one_cluster > 0.95 * error + 1e-12 * np.abs(mean.value))
    return np.any(swayed, axis=0)


class LevelCheck:
    """For an estimator that moves if a constant is added to the outcome."""

    def __init__(self, study: FittedStudy, outcome_name: str) -> None:
        observed = study.sample.observed
        self._level = study.inputs.outcome[observed].mean()
        self._of_one = study.for_outcome(observed.astype(float), None, Notes())
        self._advice = 'estimator="hajek" or "dr", which a constant does not move'
        self._remedy = {"estimator": "hajek"}
        if study.design.policy == "correlated":
            sign = "+" if self._level < 0 else "-"
            self._advice = f"I({outcome_name} {sign} {abs(self._level):.6g}) as the outcome"
            self._remedy = {}
            if study.inputs.events is not None:  # a formula can't shift pseudo-values
                self._advice = 'policy="independent", if that answers your question'

    def note_noise_from_level(
        self, population: int, policy: Policy, means: Sequence[MeanEstimate | None], notes: Notes
    ) -> None:
        """Warn if centring the outcome would remove over half of some estimate's error."""
        ones = self._of_one.means(population, policy, Notes())
        raw = [mean.steps for mean in filter(None, means)]
        centred = [steps - self._level * one.steps for steps, one in zip(raw, filter(None, ones))]
        if (_contrast_variances(raw) > 4 * _contrast_variances(centred)).any():
            notes.add(
                Kind.DATA,
                "Most of an estimate's error comes from the outcome's distance from 0: this "
                f"estimator moves if a constant is added to the outcome. Use {self._advice}.",
                urgent=True,
                about=self._of_one.populations[population].about(),
                remedy=self._remedy,
            )


def _contrast_variances(steps: Sequence[FloatArray]) -> FloatArray:
    """Of the means, of each against itself at the first coverage, and of any direct effect."""
    across = [of_mean[1:] - of_mean[:1] for of_mean in steps]
    direct = [steps[TREATED] - steps[UNTREATED]] if len(steps) > 1 else []
    return row_squares(np.vstack([*steps, *across, *direct]))
