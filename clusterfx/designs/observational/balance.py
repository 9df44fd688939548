"""The covariates of an observational study, and each person's weight in each mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.weights import relative_weights
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.protocol import Balance


def weighted_covariates(study: FittedStudy, policy: Policy) -> Balance:
    """`reg` has no weights, so its arms are only averaged as its estimand is."""
    sample, everyone, weights = study.sample, study.populations[0], study.weights
    target, cluster = 1 / everyone.divisor[sample.clusters.codes], sample.clusters.codes

    def arms() -> Iterator[tuple[int, Any, BoolArray, FloatArray]]:
        parts = [
            relative_weights(weights.logs(policy, arm, everyone)) if weights else None
            for arm in (0, 1)
        ]
        own = target if weights is None or weights.factor is None else target * weights.factor
        for i, alpha in enumerate(policy.alphas.tolist()):
            for arm, part in enumerate(parts):
                member = sample.treated == arm
                yield arm, alpha, member, own * member * (1 if part is None else part[i][cluster])

    return Balance(*_covariates(study), target, arms())


def _covariates(study: FittedStudy) -> tuple[list[str], FloatArray]:
    """A propensity model's columns aren't kept twice, but found again from their basis."""
    if study.inputs.covariates is not None:
        return study.inputs.covariates.names, study.inputs.covariates.values
    if study.weights is None or (transform := study.weights.propensity.transform) is None:
        return [], np.zeros((0, 0))
    assignment = study.weights.propensity.assignment
    kept = [i for i, name in enumerate(assignment.names) if name != "Intercept"]
    return [assignment.names[i] for i in kept], np.linalg.solve(transform.T, assignment.columns)[
        kept
    ]
