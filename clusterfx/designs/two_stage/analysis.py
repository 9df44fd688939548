"""A two-stage trial, fitted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from clusterfx.designs.two_stage import estimators
from clusterfx.designs.two_stage.arms import find_arms
from clusterfx.designs.two_stage.cells import Summaries, cell_codes, summarize
from clusterfx.designs.two_stage.means import TwoStageMeans
from clusterfx.designs.two_stage.options import ESTIMATORS, TwoStage
from clusterfx.errors import ClusterfxError, as_list, counted, listing
from clusterfx.inputs.study import Request, Study, prepare
from clusterfx.numerics.arrays import FloatArray, IntArray, divide, totals
from clusterfx.numerics.basis import note_collinear
from clusterfx.numerics.regression import Cells, adjust, between_inflation
from clusterfx.protocol import SPILLOVER_EFFECTS, Analysis, Columns, Means

FEW_CLUSTERS = 10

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
        self.assigned = totals(codes, None, int(np.prod(shape))).reshape(shape)
        self.assigned[0] = self.assigned.sum(axis=0)
        self.arms = find_arms(study, design, self.observed_coverage())
        self.alphas = self.arms.names
        self.reference = self.alphas[int(self.arms.coverage.argmin())]
        if design.reference is not None:
            self.reference = self.arms.find("reference", design.reference)
        self.between = 0
        self.cells = self._summarize(study, codes, shape)
        self.kept = self.cells.members[0] > 0
        self.fits = {name: self._fit_arm(i) for i, name in enumerate(self.alphas)}
        self.inflation = between_inflation(int(self.kept.sum()) - len(self.alphas), self.between)
        self.facts = {
            "Arms": self.arms.describe(),
            "Estimator": f"{design.estimator}: {ESTIMATORS[design.estimator]}",
            "Average": f"over {design.average}",
            "Variance": "conservative" if design.estimator == "natural" else design.variance,
        }
        self._note_clusters()
        self._note_subgroups()

    def _summarize(self, study: Study, codes: IntArray, shape: tuple[int, int, int]) -> Summaries:
        observed = ~np.isnan(study.outcome)
        rows = slice(None) if observed.all() else observed
        outcome, codes = study.outcome[rows], codes[rows]
        if not study.request.covariates.atoms:
            return summarize(codes, shape, outcome)
        matrix, clusters = study.covariates(observed), study.group.codes[rows]
        self.covariates = matrix.kinds
        weights = 1 / np.bincount(clusters)[clusters]
        intercepts = 2 * self.arms.of_cluster[clusters] + study.treated[rows]
        cells = Cells.of(intercepts, 2 * len(self.alphas), weights)
        predicted, kept, self.between = adjust(cells, matrix.values, outcome, clusters)
        note_collinear("the adjustment", matrix.names, kept, self.notes)
        self.notes.add(
            "Adjusted for covariates, the estimates are consistent, not exactly unbiased."
        )
        fitted = summarize(codes, shape, predicted)
        weight = fitted.count
        if self.design.average == "clusters":
            weight = divide(weight, fitted.members[:, None])
        typical = divide((weight * fitted.mean).sum(axis=(1, 2)), weight.sum(axis=(1, 2)))
        return summarize(codes, shape, outcome - predicted).shifted(typical[:, None, None])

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

    def _note_clusters(self) -> None:
        notes, people = self.notes, self.cells.people
        if self.kept.sum() < 2:
            raise ClusterfxError("Only one cluster has any outcome. A trial needs several.")
        if not self.kept.all():
            notes.add(f"Clusters with no outcome are left out: {listing(self.labels[~self.kept])}.")
        if np.isnan(self.inflation):
            notes.add(
                "There are too many cluster-level covariates for this few clusters, so effects "
                "across arms have no standard error. Remove some.",
                urgent=True,
            )
        for name, (own, _) in self.fits.items():
            present = np.array(self._present(name)[:2])
            lacking = own[(people[present][:, own] == 0).any(axis=0)]
            if len(lacking) and self.design.estimator != "natural":
                notes.add(
                    f"Arm {name} has {counted(len(lacking), 'cluster')} with nobody, or no "
                    "outcome, at one treatment, left out of that mean: "
                    f"{listing(self.labels[lacking])}."
                )
            if (people[present][:, own] > 0).sum(axis=1).min() < 2:
                notes.add(
                    f"Arm {name} has no more than one cluster to go on, so its means, and the "
                    "effects that use them, have no standard error.",
                    urgent=True,
                )
            elif (people[:, own] == 1).any() and self.facts["Variance"] == "design":
                notes.add(
                    f"In arm {name} some cluster has just one person at a treatment, so that arm "
                    "has the conservative variance."
                )

    def _note_subgroups(self) -> None:
        rare, failed = np.zeros((2, len(self.subgroups)), dtype=bool)
        for name, (own, fit) in self.fits.items():
            present = self._present(name)
            holding = (self.cells.count[:, present[:2]][..., own] > 0).sum(axis=2).min(axis=1)
            rare |= (holding < FEW_CLUSTERS) & (holding < holding[0])
            failed |= np.isnan(fit.estimate[:, present]).any(axis=1)
        if rare.any():
            self.notes.add(
                f"Subgroups in too few clusters (under {FEW_CLUSTERS} in some arm and treatment) "
                f"for their intervals, if any, to be trusted: {listing(self.subgroups[rare])}.",
                urgent=True,
            )
        if failed.any():
            cause = "an arm has no member with an outcome at one treatment"
            if self.design.estimator == "natural":
                cause = (
                    "the natural estimator is undefined when a cluster's members all have one "
                    'treatment; estimator="ht" is not'
                )
            whom = listing(["everyone", *self.subgroups[1:]][i] for i in np.flatnonzero(failed))
            self.notes.add(f"Estimates are missing for {whom}: {cause}.", urgent=True)
        if self.by and self.design.estimator == "ht" and (self.cells.share() % 1).any():
            self.notes.add(
                "Horvitz-Thompson subgroup estimates move if a constant is added to the outcome. "
                'If its mean is far from 0, estimator="hajek" is much more precise.'
            )
