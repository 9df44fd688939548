"""A blocked or clustered trial, fitted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from clusterfx.designs.blocked.options import Blocked
from clusterfx.designs.blocked.prepare import block_coverage, check_request, prepare_trial
from clusterfx.inputs.study import Request, prepare
from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import Analysis, Columns, Estimates


class BlockedAnalysis(Analysis):
    title = "Randomized trial"
    effects = ("ate", "ate_poststratified")
    group_noun = "block"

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
