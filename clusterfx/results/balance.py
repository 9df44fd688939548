"""Each arm's covariates, against the whole sample's."""

from typing import Any

import numpy as np

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import divide
from clusterfx.protocol import Analysis
from clusterfx.results.display.frame import Table
from clusterfx.results.rows import coverage_values


def balance_table(analysis: Analysis, alphas: tuple[Any, ...]) -> Table:
    """A difference is (the arm's mean - the target) / the whole sample's standard deviation."""
    found = analysis.balance(alphas)
    if not found.names:
        raise ClusterfxError("balance() needs covariates. Add some to the formula, after a +.")
    columns, whole = found.columns, found.target / found.target.sum()
    target = columns @ whole
    centred = columns - target[:, None]
    spread = np.sqrt(centred**2 @ whole)
    spread[spread <= 1e-12 * np.abs(target)] = np.inf
    arms, coverages, gaps = [], [], []
    for arm, alpha, member, weights in found.arms:
        arms.append(
            analysis.arm_labels[arm] if analysis.arm_labels and analysis.several_arms else 1.0 * arm
        )
        coverages.append(alpha)
        gaps.append([divide(centred @ w, w.sum(), np.nan) for w in (1.0 * member, weights)])
    raw, weighted = np.transpose(gaps, (1, 2, 0))
    return Table(
        {
            "covariate": np.repeat(found.names, len(arms)),
            "treatment": arms * len(target),
            "alpha": np.tile(coverage_values(tuple(coverages)), len(target)),
            "mean": (weighted + target[:, None]).ravel(),
            "target": np.repeat(target, len(arms)),
            "raw_difference": (raw / spread[:, None]).ravel(),
            "difference": (weighted / spread[:, None]).ravel(),
        }
    )
