"""The imagined ways of giving treatment, whose mean outcomes are the estimands."""

from clusterfx.designs.observational.policies.base import MEANS, NEVER, Policy
from clusterfx.designs.observational.policies.correlated import Correlated, CorrelatedFamily
from clusterfx.designs.observational.policies.independent import Independent

__all__ = ["MEANS", "NEVER", "Correlated", "CorrelatedFamily", "Independent", "Policy"]
