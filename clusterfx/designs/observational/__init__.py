"""Observational studies: people chose their treatment, and clusters are independent."""

from clusterfx.designs.observational.analysis import ObservationalAnalysis
from clusterfx.designs.observational.options import Observational

__all__ = ["Observational", "ObservationalAnalysis"]
