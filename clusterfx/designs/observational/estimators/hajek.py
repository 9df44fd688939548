"""`hajek`: inverse probability weighting, normalized."""

import numpy as np

from clusterfx.designs.observational.estimators.ipw import Ipw
from clusterfx.designs.observational.policies import Policy
from clusterfx.designs.observational.variance import Estimate, Terms
from clusterfx.designs.observational.weights import relative_weights
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import divide


class Hajek(Ipw):
    """μ(a, α) solves Σ_i mean_j w_ij(a, α) (y_ij - μ) = 0, so a constant in y cancels."""

    def mean(self, policy: Policy, arm: int | None, notes: Notes) -> Estimate:
        assert arm is not None
        shares = self.ones.sums[arm]
        weights = relative_weights(self.weights.logs(policy, arm, self.population), shares > 0)
        weights = divide(weights, weights @ shares[:, None] / len(shares), np.nan)
        outcomes, ones = (sums.terms(policy, arm, weights) for sums in (self.outcomes, self.ones))
        value = outcomes.values.mean(axis=1, keepdims=True)
        terms = Terms(outcomes.values, outcomes.carried - value * ones.carried)
        return self.variance.solve(self.population, terms, ones.values)
