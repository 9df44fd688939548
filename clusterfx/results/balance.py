"""Each arm's covariates, against the whole sample's."""

import numpy as np

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import divide
from clusterfx.protocol import Analysis, Coverages, HasBalance, lacks
from clusterfx.results.display.frame import TidyTable
from clusterfx.results.keys import coverage_values


def balance_table(analysis: Analysis, alphas: Coverages) -> TidyTable:
    """A difference is (the arm's mean - the target) / the whole sample's standard deviation."""
    if not isinstance(analysis, HasBalance):
        raise lacks(analysis, "Tables of balance", "designs that weight their people")
    balance = analysis.balance(alphas)
    if not balance.names:
        raise ClusterfxError("balance() needs covariates. Add some to the formula, after a +.")
    shares = balance.target / balance.target.sum()
    target = balance.columns @ shares
    centred = balance.columns - target[:, None]
    spread = np.sqrt(centred**2 @ shares)
    spread[spread <= 1e-12 * np.abs(target)] = np.inf  # a constant is in balance

    labels = analysis.arm_labels if analysis.arm_labels and analysis.several_arms else [0.0, 1.0]
    treatments, coverages, raw_gaps, weighted_gaps = [], [], [], []
    for arm in balance.arms:
        treatments.append(labels[arm.treatment])
        coverages.append(arm.coverage)
        raw_gaps.append(divide(centred @ arm.member.astype(float), arm.member.sum(), np.nan))
        weighted_gaps.append(divide(centred @ arm.weights, arm.weights.sum(), np.nan))
    raw = np.column_stack(raw_gaps)  # (covariates, arms)
    weighted = np.column_stack(weighted_gaps)
    return TidyTable(
        {
            "covariate": np.repeat(balance.names, len(treatments)),
            "treatment": treatments * len(target),
            "alpha": np.tile(coverage_values(tuple(coverages)), len(target)),
            "mean": (weighted + target[:, None]).ravel(),
            "target": np.repeat(target, len(treatments)),
            "raw_difference": (raw / spread[:, None]).ravel(),
            "difference": (weighted / spread[:, None]).ravel(),
        }
    )
