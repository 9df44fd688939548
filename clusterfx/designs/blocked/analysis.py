"""A blocked or clustered trial, fitted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from clusterfx.blocks.layout import Layout
from clusterfx.blocks.plan import Plan
from clusterfx.designs.blocked.options import Blocked
from clusterfx.designs.blocked.prepare import block_coverage, check_request, prepare_trial
from clusterfx.designs.blocked.trial import BlockedTrial
from clusterfx.inputs.study import Request, prepare
from clusterfx.numerics.arrays import FloatArray, IntArray
from clusterfx.protocol import Analysis, Balance, Columns, Estimates


class BlockedAnalysis(Analysis):
    title = "Randomized trial"
    effects = ("ate", "ate_poststratified")
    group_noun = "block"
    trial: BlockedTrial

    def __init__(self, request: Request, design: Blocked) -> None:
        check_request(request, design)
        columns, self.uptake = [design.cluster, design.weights], design.uptake
        study = prepare(request, columns=columns, uptake=design.uptake, several_arms=True)
        self.coverage, self.labels = block_coverage(study), study.group.levels
        trial = prepare_trial(study, design)
        super().__init__(study, trial.covariates.kinds, len(trial.outcome))
        del study  # the trial has its own copies, and the fit needs the memory
        self.estimates = self.run(trial)
        self.nobs, self.facts = self.estimates.people, self.estimates.facts

    def means(self, alphas: tuple[Any, ...]) -> Estimates:
        return self.estimates

    def observed_coverage(self) -> FloatArray:
        return self.coverage

    def group_sizes(self) -> tuple[str, IntArray]:
        rows = Layout(self.trial.rows, self.trial.method).rows
        sizes = np.bincount(rows.block if rows.cluster is None else rows.cluster)
        return "block" if rows.cluster is None else "cluster", sizes[sizes > 0]

    def subgroup_codes(self) -> IntArray:
        assert self.trial.subgroup is not None
        return self.trial.subgroup

    def balance(self, alphas: tuple[Any, ...]) -> Balance:
        layout = Layout(self.trial.rows, self.trial.method)
        rows, cells = layout.rows, layout.cells
        weights, pooling = (
            cells.weigh(np.ones(len(cells.codes))),
            Plan(layout, self.trial.method).pooling,
        )
        gain = pooling.reshape(-1, rows.arms).T / np.maximum(cells.total, 1e-300)
        arms = ((a, None, rows.arm == a, weights * gain[a][cells.codes]) for a in range(rows.arms))
        return Balance(self.trial.covariates.names, rows.covariates, weights, arms)

    def group_estimates(self) -> Iterator[Columns]:
        for first, strata in enumerate(self.estimates.strata):
            means, variance = strata.means.T, strata.variance.T
            labels = self.arm_labels if self.arm_labels and self.several_arms else [0, 1]
            quantities = [("mean", *own) for own in zip(labels, means, variance)]
            compared = labels[1:] if self.several_arms else [np.nan]
            gaps = zip(compared, means[1:] - means[0], variance[1:] + variance[0])
            for quantity, treatment, estimate, squared in quantities + [("ate", *g) for g in gaps]:
                yield {
                    "group": self.labels[strata.block],
                    "subgroup": self.subgroups[first + strata.subgroup],
                    "quantity": quantity,
                    "treatment": treatment,
                    "estimate": estimate,
                    "std_error": np.sqrt(squared),
                }
