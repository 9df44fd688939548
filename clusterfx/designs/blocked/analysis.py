"""A blocked or clustered trial, fitted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from clusterfx.designs.blocked.inputs import (
    block_coverage,
    check_request,
    choose_method,
    read_trial,
)
from clusterfx.designs.blocked.options import Blocked
from clusterfx.errors import ClusterfxError, counted, listing
from clusterfx.inputs.study import Request, prepare
from clusterfx.numerics.arrays import FloatArray
from clusterfx.numerics.basis import note_collinear
from clusterfx.numerics.blocks.estimate import BlockFit, fit_blocks
from clusterfx.numerics.blocks.layout import Layout, Method
from clusterfx.numerics.regression import count_between, few_dominate
from clusterfx.protocol import Analysis, Columns, Means
from clusterfx.protocol.pooled import fit_subgroups, note_missing_errors, pooled_means


class BlockedAnalysis(Analysis):
    title = "Randomized trial"
    effects = ("ate", "ate_poststratified")
    group_noun = "block"

    def __init__(self, request: Request, design: Blocked) -> None:
        check_request(request, design)
        study = prepare(request, columns=[design.cluster, design.weights])
        self.coverage = block_coverage(study)
        trial, subgroup, matrix = read_trial(study, design)
        super().__init__(study, matrix.kinds, len(trial.outcome))
        self.labels, blocks = study.group.levels, study.group.name
        del study  # the trial may hold sorted copies, and the fit needs the memory
        method = choose_method(trial, design)
        fits = [self._fit_whole(Layout(trial, method.equal_clusters), method, blocks, design)]
        note_collinear("the adjustment", matrix.names, fits[0].kept, self.notes)
        if subgroup is not None:
            split = trial.by(subgroup, len(self.subgroups) - 1)
            fits.append(fit_subgroups(split, method, self.subgroups[1:], self.labels, self.notes))
        self.strata = [fit.strata for fit in fits]
        self.pooled = pooled_means(*fits)

    def _fit_whole(self, layout: Layout, method: Method, blocks: str, design: Blocked) -> BlockFit:
        if not len(layout):
            raise ClusterfxError(
                "No block has outcomes in both arms, so there is nothing to compare."
            )
        if len(layout.lost_people):
            self.notes.add(
                f"Left out for an empty arm: {counted(len(layout.lost_people), 'block')} with "
                f"{counted(layout.lost_people.sum(), 'person', 'people')} "
                f"({blocks} {listing(self.labels[layout.lost_blocks])})."
            )
        self.nobs = layout.rows
        whole = fit_blocks(layout, method, self.notes)
        note_missing_errors(whole, ["everyone"], self.notes)
        self._describe(design, layout, whole)
        return whole

    def _describe(self, design: Blocked, layout: Layout, whole: BlockFit) -> None:
        trial, units = layout.trial, int(layout.units.sum())
        if trial.cluster is not None:
            self.facts["Cluster"] = f"{design.cluster} ({units:,} used)"
            between = count_between(trial.covariates[whole.kept], trial.cluster)
            if between and units < 30 and design.variance != "hc2":
                self.notes.add(
                    "With cluster-level covariates and under 30 clusters, this variance tends to "
                    'be too small. variance="hc2" is recommended.'
                )
            totals = layout.by_piece(np.ones(layout.rows))
            effective = few_dominate(totals, layout.piece_cell % 2 == 1)
            if effective and design.variance != "hc2":
                self.notes.add(
                    f"The clusters are so unequal in size or weight that an arm counts as only "
                    f'{effective:.0f}, and intervals tend to be too narrow. variance="hc2" helps.'
                )
        if design.weights is not None:
            self.facts["Weights"] = design.weights
        estimator = "difference in means"
        if whole.kept.any():
            estimator += f", with {design.adjust} covariate adjustment"
        if design.pooling == "fixed_effects":
            estimator += ", with block fixed effects"
            self.notes.add(
                "Fixed effects weight the blocks by precision, not by size. If effects and "
                "assignment rates both differ by block, this is not the average effect."
            )
        self.facts["Estimator"] = estimator
        self.facts["Average"] = f"over {design.average}"
        robust = design.variance if trial.cluster is None else design.variance.replace("hc", "CR")
        extras = ", expected sizes" * (design.sizes == "expected")
        self.facts["Variance"] = (
            robust + extras + ", subgroup correction" * design.subgroup_correction
        )

    def means(self, alphas: tuple[Any, ...]) -> Means:
        return self.pooled

    def observed_coverage(self) -> FloatArray:
        return self.coverage

    def group_estimates(self) -> Iterator[Columns]:
        for first, strata in enumerate(self.strata):
            means, variance = strata.means.T, strata.variance.T
            for quantity, treatment, estimate, squared in (
                ("mean", 0, means[0], variance[0]),
                ("mean", 1, means[1], variance[1]),
                ("ate", np.nan, means[1] - means[0], variance[0] + variance[1]),
            ):
                yield {
                    "group": self.labels[strata.block],
                    "subgroup": self.subgroups[first + strata.subgroup],
                    "quantity": quantity,
                    "treatment": treatment,
                    "estimate": estimate,
                    "std_error": np.sqrt(squared),
                }
