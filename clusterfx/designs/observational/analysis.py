"""An observational study, fitted: the working models, and means at any coverage."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from clusterfx import limits
from clusterfx.designs.observational import cautions
from clusterfx.designs.observational.balance import weighted_covariates
from clusterfx.designs.observational.description import describe, note_assumptions
from clusterfx.designs.observational.diagnostics import ClusterWeights, diagnose
from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.inputs import Inputs, read_inputs
from clusterfx.designs.observational.learning.cross_fitting import cross_fit
from clusterfx.designs.observational.learning.repeats import median_of
from clusterfx.designs.observational.options import Observational
from clusterfx.designs.observational.policies import Correlated, Policy
from clusterfx.designs.observational.weights import exp_weights
from clusterfx.errors import ClusterfxError, check_shares
from clusterfx.inputs.study import Request
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, round_half_up
from clusterfx.protocol import (
    EVERYONE,
    SPILLOVER_EFFECTS,
    TREATED,
    UNTREATED,
    Analysis,
    Balance,
    Columns,
    Estimates,
    Loadings,
)


def _fit(inputs: Inputs, design: Observational, notes: Notes) -> list[FittedStudy]:
    """Once, or for learners once for each split into folds. The user's learners are not kept."""
    if not design._learned_models() or inputs.covariates is None:
        return [FittedStudy(inputs, design, notes)]
    plain = replace(design, **dict.fromkeys(design._learned_models()))  # type: ignore[arg-type]
    repeats = []
    for learned in cross_fit(inputs.sample, inputs.covariates.values.T, design, notes):
        # A fit overwrites its propensity model's columns.
        own = replace(inputs, assignment=copy.deepcopy(inputs.assignment))
        repeats.append(FittedStudy(own, plain, notes, learned))
    return repeats


class ObservationalAnalysis(Analysis):
    title = "Observational study"
    effects: tuple[str, ...] = SPILLOVER_EFFECTS
    continuous = True

    def __init__(self, request: Request, design: Observational) -> None:
        study, inputs, kinds = read_inputs(request, design)
        super().__init__(study, kinds, len(study.treated))
        del study  # the sample has sorted copies, and the fit needs the memory
        self.design, self.sample = design, inputs.sample
        if design.policy == "correlated":
            self.effects = ("indirect", "indirect_treated", "overall")
        quartiles = np.quantile(self.observed_coverage(), [0.25, 0.5, 0.75])
        default = np.unique(np.clip(round_half_up(quartiles * 20), 1, 19)) / 20
        self.alphas = tuple(default.tolist())
        if design.alpha is not None:
            self.alphas = tuple(dict.fromkeys(self.coverages("alpha", design.alpha)))
        self.reference = min(self.alphas)
        if design.reference is not None:
            (self.reference,) = self.coverages("reference", design.reference)
        if design.policy == "correlated" and self.alphas == (self.reference,):
            self.notes.add(
                Kind.SUPPORT,
                "Effects under the correlated policy compare two coverages, and this fit has one. "
                "Give more with alpha=, or look at means().",
                urgent=True,
            )
        self.repeats = _fit(inputs, design, self.notes)
        self.fitted = self.repeats[0]
        self.design, self.models = self.fitted.design, self.fitted.models
        self.facts = describe(request, self.fitted)
        note_assumptions(self.fitted, self.subgroups[1:], self.notes)

    def coverages(self, name: str, given: Any) -> tuple[float, ...]:
        alphas = check_shares(name, given)
        if self.design.policy == "correlated" and not 0 < min(alphas) <= max(alphas) < 1:
            raise ClusterfxError(
                f"Under the correlated policy {name} must lie strictly between 0 and 1: no finite "
                "intercept treats nobody, or everyone. The independent policy allows 0 and 1."
            )
        return alphas

    def _policy(self, alphas: tuple[Any, ...]) -> Policy:
        """Each coverage takes numbers for each mean and cluster, and for each possible count."""
        sizes, means = self.sample.clusters.sizes, 3 * len(self.subgroups)
        counts = sizes.sum() if self.design.policy == "correlated" else np.unique(sizes).sum()
        what = "The number of alphas times means times clusters"
        each = max(means * len(sizes), counts)
        limits.require_within(
            len(alphas) * each, limits.VALUES, what, "Ask for fewer alphas at a time."
        )
        return self.fitted.policy(np.array(alphas))

    def group_estimates(self) -> Iterator[Columns]:
        policy = self.fitted.policy(grid := np.array(self.alphas))
        for i, population in enumerate(self.fitted.populations):
            untreated, treated, everyone = self.fitted.means(i, policy, Notes())
            arms = ((0, untreated), (1, treated), (np.nan, everyone))
            pieces = [("mean", arm, mean.terms) for arm, mean in arms if mean]
            if untreated and treated and "direct" in self.effects:
                pieces.append(("direct", np.nan, treated.terms - untreated.terms))
            for quantity, treatment, terms in pieces:
                yield {
                    "group": np.tile(self.sample.labels[population.held], len(grid)),
                    "subgroup": self.subgroups[i],
                    "alpha": np.repeat(grid, len(population)),
                    "quantity": quantity,
                    "treatment": treatment,
                    "estimate": terms.ravel(),
                }

    def means(self, alphas: tuple[Any, ...]) -> Estimates:
        return median_of([self._means(study, alphas) for study in self.repeats])

    def _means(self, study: FittedStudy, alphas: tuple[Any, ...]) -> Estimates:
        grid, notes = np.array(alphas), Notes()
        count, policy = len(self.sample.clusters), self._policy(alphas)
        estimate = np.full((len(study.populations), 3, len(grid)), np.nan)
        defined, loadings = np.ones(estimate.shape, dtype=bool), np.zeros((*estimate.shape, count))
        scale, swayed = study.variance.scale(count), np.zeros(estimate.shape[::2], dtype=bool)
        policy.note(notes)
        for i, population in enumerate(study.populations):
            means = study.means(i, policy, notes)
            for arm, mean in enumerate(means):
                defined[i, arm] = mean is not None
                if mean is not None:
                    estimate[i, arm] = mean.value
                    np.multiply(mean.steps, scale, out=loadings[i, arm])
            swayed[i] = cautions.rests_on_one(means, scale)
            if set(alphas) == {*self.alphas, self.reference}:  # once, as it doubles the work
                cautions.note_level(study, i, policy, means, self.formula.outcome, notes)
            if len(population) == 1:
                loadings[i] = np.nan
                notes.add(
                    Kind.SUPPORT,
                    "A subgroup that lies in one cluster has no standard error.",
                    urgent=True,
                )
            elif np.isnan(loadings[i] @ np.ones(count))[~np.isnan(estimate[i])].any():
                notes.add(
                    Kind.SUPPORT,
                    "A mean that rests on one cluster has no standard error.",
                    urgent=True,
                )
        if (failed := (np.isnan(estimate) & defined).any(axis=(0, 1))).any():
            notes.add(
                Kind.SUPPORT,
                f"Some means are missing at alpha = {cautions.spell(grid[failed])}: "
                "nobody with that treatment, or too few to fit a model, has any weight there.",
                urgent=True,
            )
        supports = [study.support(i, policy) for i in range(len(study.populations))]
        effective = np.array([support.effective for support in supports])
        cautions.note_weights(study, policy, supports[0], notes)
        cautions.note_few(study, policy, supports, self.subgroups, notes)
        # Where clusters are a handful, that has been said.
        swayed &= effective.min(axis=1) >= cautions.HANDFUL
        cautions.note_one_cluster(grid, swayed, self.subgroups, notes)
        df = (
            np.maximum(effective - 1, 1)
            if study.variance.leave_out
            else np.full(estimate.shape, np.inf)
        )
        labels = range(len(estimate)), (UNTREATED, TREATED, EVERYONE), alphas
        return Estimates(
            estimate[None], *labels, Loadings(loadings, df), notes, defined, study.events
        )

    def check_lone_alpha(self, alphas: tuple[Any, ...]) -> Notes:
        notes, coverage = Notes(), self.observed_coverage()
        if (
            alphas in ((0.01,), (0.05,), (0.1,))
            and not coverage.min() <= alphas[0] <= coverage.max()
        ):
            notes.add(
                Kind.SUPPORT,
                f"alpha={alphas[0]:g} is read as a coverage, and no cluster's is that far out. If "
                f"you meant a significance level, write level={1 - alphas[0]:g}.",
                urgent=True,
            )
        return notes

    def _cluster_weights(self) -> ClusterWeights:
        if self.fitted.weights is None:
            raise self.lacks("Weights and their diagnostics", "weighted estimators")
        return self.fitted.cluster_weights[0]

    def weights(self, alphas: tuple[Any, ...]) -> FloatArray:
        return exp_weights(self._cluster_weights().logs(self._policy(alphas)))

    def diagnostics(self, alphas: tuple[Any, ...], notes: Notes) -> Columns:
        weights, policy = self._cluster_weights(), self._policy(alphas)
        cautions.note_weights(self.fitted, policy, weights.support(policy), notes)
        return diagnose(self.sample, policy.alphas, weights.logs(policy))

    def policy_probabilities(self, alpha: Any) -> Columns:
        policy = self._policy(self.coverages("alpha", alpha))
        if not isinstance(policy, Correlated):
            return super().policy_probabilities(alpha)
        return policy.probabilities()

    def observed_coverage(self) -> FloatArray:
        return self.sample.coverage

    def group_sizes(self) -> tuple[str, IntArray]:
        return "cluster", self.sample.clusters.sizes

    def subgroup_codes(self) -> IntArray:
        assert self.sample.subgroup is not None
        return self.sample.subgroup

    def balance(self, alphas: tuple[Any, ...]) -> Balance:
        return weighted_covariates(self.fitted, self._policy(alphas))

    def thin_support(self, alphas: tuple[Any, ...]) -> BoolArray:
        return cautions.thin_support(self.fitted, self._policy(alphas))

    def resampler(self) -> Callable[[tuple[Any, ...], np.random.Generator], FloatArray]:
        if self.design._learned_models():
            raise ClusterfxError(
                'A bootstrap can\'t apply to estimator="dml": a cluster that is drawn twice would '
                "be learned and then predicted. To allow for the folds' noise, use repeats=."
            )
        return self._resample

    def _resample(self, alphas: tuple[Any, ...], rng: np.random.Generator) -> FloatArray:
        count, notes = len(self.sample.clusters), Notes()
        inputs = self.fitted.inputs.take(np.sort(rng.integers(count, size=count)))
        # A replicate has no use for a variance, and this one costs least.
        cheap = (
            self.design
            if self.design.estimator == "dml"
            else replace(self.design, variance="naive")
        )
        study = FittedStudy(inputs, cheap, notes)
        policy = study.policy(np.array(alphas))
        estimate = np.full((len(study.populations), 3, len(alphas)), np.nan)
        for i in study.estimators:
            for arm, mean in enumerate(study.means(i, policy, notes)):
                estimate[i, arm] = mean.value if mean else np.nan
        return estimate
