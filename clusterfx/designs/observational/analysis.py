"""An observational study, fitted: the working models, and means at any coverage."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from clusterfx.designs.observational import independent, refitted
from clusterfx.designs.observational.correlated import Correlated, Policy
from clusterfx.designs.observational.description import describe, note_assumptions
from clusterfx.designs.observational.diagnostics import (
    diagnose,
    effective_clusters,
    note_extrapolation,
    note_few,
    note_weights,
    spell,
)
from clusterfx.designs.observational.inputs import Inputs, read_inputs
from clusterfx.designs.observational.options import Observational
from clusterfx.designs.observational.outcome_model import OutcomeModel
from clusterfx.designs.observational.sample import Estimate, Population
from clusterfx.designs.observational.weighting import Weighting, exp_weights
from clusterfx.errors import ClusterfxError, Notes, check_shares
from clusterfx.inputs.study import Request
from clusterfx.numerics.arrays import FloatArray, round_half_up
from clusterfx.protocol import SPILLOVER_EFFECTS, Analysis, Columns, Means


class ObservationalAnalysis(Analysis):
    title = "Observational study"
    effects: tuple[str, ...] = SPILLOVER_EFFECTS
    continuous = True

    def __init__(self, request: Request, design: Observational) -> None:
        study, inputs, kinds = read_inputs(request, design)
        super().__init__(study, kinds, len(study.treated))
        del study  # the sample has sorted copies, and the fit needs the memory
        self.design, self.inputs = design, inputs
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
                "Effects under the correlated policy compare two coverages, and this fit has one. "
                "Give more with alpha=, or look at means().",
                urgent=True,
            )
        self._fit(inputs)
        self.facts = describe(request, design, inputs, self.weighting)
        note_assumptions(design, inputs.sample, self.subgroups[1:], self.notes)

    def _fit(self, inputs: Inputs) -> None:
        design, sample = self.design, inputs.sample
        self.inputs, self.models = inputs, {}
        self.populations = sample.populations()
        self.weighting: Weighting | None = None
        if inputs.assignment is not None:
            self.weighting = Weighting(sample, inputs.assignment, design, self.notes)
            self.inputs = replace(inputs, assignment=self.weighting.assignment)
            if self.weighting.model is not None:
                self.models["propensity"] = self.weighting.model
        self.correlated: Correlated | None = None
        if self.weighting is not None and design.policy == "correlated":
            self.correlated = Correlated(self.weighting)
        model = None
        if inputs.matrix is not None and design.estimator in ("reg", "dr"):
            model = OutcomeModel(sample, inputs.matrix, inputs.family, self.notes)
            self.models["outcome"] = model.report
        # A bootstrap sample can lack a subgroup.
        self.estimators = [self._estimator(p, model) if len(p) else None for p in self.populations]

    def _estimator(
        self, population: Population, model: OutcomeModel | None
    ) -> independent.Estimator:
        name, weighting, matrix = self.design.estimator, self.weighting, self.inputs.matrix
        if matrix is not None and model is not None:
            naive = self.design.variance == "naive"
            regression = independent.Regression(population, matrix, model, naive)
            if weighting is None:
                return regression
            return independent.DoublyRobust(regression, model, weighting)
        assert weighting is not None
        if matrix is None:
            kind = independent.Hajek if name == "hajek" else independent.Ipw
            return kind(population, weighting, population.sample.outcome)
        if name == "dr_wls":
            return refitted.WeightedRegression(population, weighting, matrix, self.inputs.family)
        return refitted.WeightAsCovariate(population, weighting, matrix)

    def coverages(self, name: str, given: Any) -> tuple[float, ...]:
        alphas = check_shares(name, given)
        if self.design.policy == "correlated" and not 0 < min(alphas) <= max(alphas) < 1:
            raise ClusterfxError(
                f"Under the correlated policy {name} must lie strictly between 0 and 1: no finite "
                "intercept treats nobody, or everyone. The independent policy allows 0 and 1."
            )
        return alphas

    def _estimates(
        self, alphas: FloatArray, policy: Policy | None, notes: Notes
    ) -> Iterator[tuple[int, Population, Sequence[Estimate | None]]]:
        for i, (population, estimator) in enumerate(zip(self.populations, self.estimators)):
            if estimator and self.correlated and policy:
                yield i, population, self.correlated.means(population, policy, notes)
            elif estimator:
                yield i, population, estimator.means(alphas, notes)

    def group_estimates(self) -> Iterator[Columns]:
        grid = np.array(self.alphas)
        policy = self.correlated.policy(grid) if self.correlated else None
        for i, population, (untreated, treated, everyone) in self._estimates(grid, policy, Notes()):
            arms = ((0, untreated), (1, treated), (np.nan, everyone))
            pieces = [("mean", arm, mean.terms) for arm, mean in arms if mean]
            if untreated and treated and not policy:
                pieces.append(("direct", np.nan, treated.terms - untreated.terms))
            for quantity, treatment, terms in pieces:
                yield {
                    "group": np.tile(self.inputs.sample.labels[population.held], len(grid)),
                    "subgroup": self.subgroups[i],
                    "alpha": np.repeat(grid, len(population)),
                    "quantity": quantity,
                    "treatment": treatment,
                    "estimate": terms.ravel(),
                }

    def means(self, alphas: tuple[Any, ...]) -> Means:
        grid, notes = np.array(alphas), Notes()
        count = len(self.inputs.sample.clusters)
        estimate = np.full((len(self.populations), 3, len(grid)), np.nan)
        defined, loadings = np.ones(estimate.shape, dtype=bool), np.zeros((*estimate.shape, count))
        policy = self.correlated.policy(grid) if self.correlated else None
        for i, population, means in self._estimates(grid, policy, notes):
            for slot, mean in enumerate(means):
                defined[i, slot] = mean is not None
                if mean is not None:
                    estimate[i, slot] = mean.value
                    np.divide(mean.influence, count, out=loadings[i, slot])
            if len(population) == 1:
                loadings[i] = np.nan
                notes.add("A subgroup that lies in one cluster has no standard error.", urgent=True)
        if (failed := (np.isnan(estimate) & defined).any(axis=(0, 1))).any():
            notes.add(
                f"Some means are missing at alpha = {spell(grid[failed])}: "
                "nobody with that treatment, or too few to fit a model, has any weight there.",
                urgent=True,
            )
        support = [float(len(population)) for population in self.populations]
        if self.weighting is None:
            note_extrapolation(self.inputs.sample, grid, notes)
        else:
            logs = self._logs(grid, policy)
            note_weights(self.weighting, grid, logs, notes)
            support = [effective_clusters(logs[:, p.held]).min() for p in self.populations]
        note_few(count, np.array(support), self.subgroups, notes)
        return Means(estimate, defined, loadings.reshape(-1, count), notes)

    def check_lone_alpha(self, alphas: tuple[Any, ...]) -> Notes:
        notes, coverage = Notes(), self.observed_coverage()
        if (
            alphas in ((0.01,), (0.05,), (0.1,))
            and not coverage.min() <= alphas[0] <= coverage.max()
        ):
            notes.add(
                f"alpha={alphas[0]:g} is read as a coverage, and no cluster's is that far out. If "
                f"you meant a significance level, write level={1 - alphas[0]:g}.",
                urgent=True,
            )
        return notes

    def _weighting(self) -> Weighting:
        if self.weighting is None:
            raise self.lacks("Weights and their diagnostics", "weighted estimators")
        return self.weighting

    def _logs(self, alphas: FloatArray, policy: Policy | None = None) -> FloatArray:
        if self.correlated:
            return self.correlated.log_weights(policy or self.correlated.policy(alphas))
        return self._weighting().log_weights(alphas)

    def weights(self, alphas: tuple[Any, ...]) -> FloatArray:
        return exp_weights(self._logs(np.array(alphas)))

    def diagnostics(self, alphas: tuple[Any, ...], notes: Notes) -> Columns:
        grid = np.array(alphas)
        note_weights(self._weighting(), grid, logs := self._logs(grid), notes)
        return diagnose(self.inputs.sample, grid, logs)

    def policy_probabilities(self, alpha: Any) -> Columns:
        if self.correlated is None:
            return super().policy_probabilities(alpha)
        policy = self.correlated.policy(np.array(self.coverages("alpha", alpha)))
        return self.correlated.probabilities(policy)

    def observed_coverage(self) -> FloatArray:
        return self.inputs.sample.coverage

    def resampler(self) -> Callable[[np.random.Generator], Analysis]:
        return self._resample

    def _resample(self, rng: np.random.Generator) -> Analysis:
        count = len(self.inputs.sample.clusters)
        twin = copy.copy(self)
        twin.notes = Notes()
        twin._fit(self.inputs.take(np.sort(rng.integers(count, size=count))))
        return twin
