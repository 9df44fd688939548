"""Seeded simulated studies, one for each design, with their true effects."""

from clusterfx.datasets.observational import vaccine_study
from clusterfx.datasets.simulated import Simulated

__all__ = ["Simulated", "vaccine_study"]
