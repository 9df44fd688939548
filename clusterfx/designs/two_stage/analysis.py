"""A two-stage trial, fitted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from clusterfx.designs.two_stage import estimators
from clusterfx.designs.two_stage.arms import find_arms
from clusterfx.designs.two_stage.cells import Summaries, cell_codes, summarize
from clusterfx.designs.two_stage.means import TwoStageMeans
from clusterfx.designs.two_stage.notes import FittedArm, note_clusters, note_subgroups
from clusterfx.designs.two_stage.options import ESTIMATORS, TwoStage
from clusterfx.errors import as_list
from clusterfx.inputs.study import Request, Study, prepare
from clusterfx.numerics.arrays import FloatArray, IntArray, divide
from clusterfx.numerics.regression import TOO_MANY_BETWEEN, Cells, adjust, between_inflation
from clusterfx.protocol import SPILLOVER_EFFECTS, Analysis, Columns, Means

_ESTIMATE = {
    "ht": estimators.horvitz_thompson,
    "hajek": estimators.hajek,
    "natural": estimators.natural,
}


class TwoStageAnalysis(Analysis):
    title = "Two-stage randomized trial"
    effects = SPILLOVER_EFFECTS

    def __init__(self, request: Request, design: TwoStage) -> None:
        request.require_clusters("two_stage")
        study = prepare(request, columns=[design.allocation])
        study.require_several_clusters()
        super().__init__(study, {}, len(study.treated))
        self.design, self.labels = design, study.group.levels
        subgroup = study.subgroup.codes if study.subgroup else None
        codes = cell_codes(study.group.codes, len(self.labels), study.treated, subgroup)
        shape = (len(self.subgroups), 2, len(self.labels))
        cells = Cells.of(codes, int(np.prod(shape)))
        self.assigned = cells.total.reshape(shape).copy()
        self.assigned[0] = self.assigned.sum(axis=0)
        self.arms = find_arms(study, design, self.observed_coverage())
        self.alphas = self.arms.names
        self.reference = self.alphas[int(self.arms.coverage.argmin())]
        if design.reference is not None:
            self.reference = self.arms.find("reference", design.reference)
        self.between = 0
        self.cells = self._summarize(study, cells, shape)
        self.kept = self.cells.members[0] > 0
        self.fits = {name: self._fit_arm(i) for i, name in enumerate(self.alphas)}
        self.inflation = between_inflation(int(self.kept.sum()) - len(self.alphas), self.between)
        self.facts = {
            "Arms": self.arms.describe(),
            "Estimator": f"{design.estimator}: {ESTIMATORS[design.estimator]}",
            "Average": f"over {design.average}",
            "Variance": "conservative" if design.estimator == "natural" else design.variance,
        }
        arms = [FittedArm(name, *self.fits[name], self._present(name)[:2]) for name in self.alphas]
        note_clusters(arms, self.cells, self.labels, design, self.notes)
        note_subgroups(arms, self.cells, self.subgroups, design, self.notes)
        if np.isnan(self.inflation):
            self.notes.add(TOO_MANY_BETWEEN, urgent=True)

    def _summarize(self, study: Study, cells: Cells, shape: tuple[int, int, int]) -> Summaries:
        observed = ~np.isnan(study.outcome)
        rows = slice(None) if observed.all() else observed
        outcome = study.outcome[rows]
        if rows is observed:
            cells = Cells.of(cells.codes[rows], len(cells.total))
        if not study.request.covariates.atoms:
            return summarize(cells, shape, outcome)
        matrix, clusters = study.covariates(observed), study.group.codes[rows]
        self.covariates = matrix.kinds
        weights = 1 / np.bincount(clusters)[clusters]
        intercepts = 2 * self.arms.of_cluster[clusters] + study.treated[rows]
        by_arm = Cells.of(intercepts, 2 * len(self.alphas), weights)
        predicted, self.between = adjust(
            by_arm, matrix.values, matrix.names, outcome, clusters, self.notes
        )
        fitted = summarize(cells, shape, predicted)
        weight = fitted.count
        if self.design.average == "clusters":
            weight = divide(weight, fitted.members[:, None])
        typical = divide((weight * fitted.mean).sum(axis=(1, 2)), weight.sum(axis=(1, 2)))
        return summarize(cells, shape, outcome - predicted).shifted(typical[:, None, None])

    def _fit_arm(self, index: int) -> tuple[IntArray, estimators.ArmMeans]:
        members, count = self.cells.members, int(self.kept.sum())
        if self.design.average == "clusters":
            scale = divide(members[0] * count, members * (members > 0).sum(axis=1, keepdims=True))
        else:
            scale = divide(members[0] * count, members.sum(axis=1, keepdims=True))
        scale[~members.any(axis=1)] = np.nan
        own = np.flatnonzero((self.arms.of_cluster == index) & self.kept)
        cells = Summaries(*(part[..., own] for part in vars(self.cells).values()))
        arm = estimators.Arm(cells, self.assigned[..., own], scale[:, own], count)
        return own, _ESTIMATE[self.design.estimator](arm)

    def _present(self, name: Any) -> list[bool]:
        """Whether an arm has untreated people, treated people, and anyone."""
        own = self.arms.of_cluster == self.alphas.index(name)
        return [*self.assigned[0][:, own].any(axis=1), True]

    def coverages(self, name: str, given: Any) -> tuple[Any, ...]:
        return tuple(self.arms.find(name, value) for value in as_list(name, given))

    def means(self, alphas: tuple[Any, ...]) -> Means:
        fits = [self.fits[name][1] for name in alphas]
        estimate, df, design = (
            np.stack([getattr(fit, part) for fit in fits], axis=2)
            for part in ("estimate", "df", "design")
        )
        loadings = np.zeros((*estimate.shape, len(self.labels)))
        for i, name in enumerate(alphas):
            loadings[:, :, i, self.fits[name][0]] = self.fits[name][1].loadings
        loadings[np.isnan(estimate)] = np.nan
        return TwoStageMeans(
            estimate,
            np.broadcast_to(np.array([self._present(name) for name in alphas]).T, estimate.shape),
            loadings.reshape(estimate.size, -1),
            df=df,
            design=design if self.design.variance == "design" else design * np.nan,
            between=self.between,
            inflation=self.inflation,
        )

    def observed_coverage(self) -> FloatArray:
        return self.assigned[0, 1] / self.assigned[0].sum(axis=0)

    def group_estimates(self) -> Iterator[Columns]:
        cells = self.cells
        if self.design.estimator == "ht":
            scale = divide(cells.members[0], cells.members)[:, None]
            estimate = np.where(cells.people > 0, scale * cells.share() * cells.mean, np.nan)
            variance = scale**2 * cells.sample_variance()
        else:
            estimate = np.where(cells.count > 0, cells.mean, np.nan)
            residual = np.where(
                cells.count > 1, cells.shifted(-cells.mean).sample_variance(), np.nan
            )
            variance = divide(residual, cells.share() ** 2, np.nan)
        error = divide(variance, cells.people, np.nan)
        unsampled = 1 - cells.people / self.assigned[0].sum(axis=0)
        own = np.where(unsampled > 0, unsampled * error, 0 * estimate)
        exists = self.assigned[0] > 0
        quantities = (
            ("mean", 0, exists[0], estimate[:, 0], own[:, 0]),
            ("mean", 1, exists[1], estimate[:, 1], own[:, 1]),
            ("direct", np.nan, exists.all(axis=0), estimate[:, 1] - estimate[:, 0], error.sum(1)),
        )
        names = np.array(self.alphas, dtype=object)[self.arms.of_cluster]
        for quantity, treatment, wanted, values, variances in quantities:
            population, cluster = np.nonzero((cells.members > 0) & wanted)
            yield {
                "group": self.labels[cluster],
                "subgroup": self.subgroups[population],
                "alpha": names[cluster],
                "quantity": quantity,
                "treatment": treatment,
                "estimate": values[population, cluster],
                "std_error": np.sqrt(variances[population, cluster]),
            }
