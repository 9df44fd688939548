"""Seeded simulated studies, one for each design, with their true effects."""

from clusterfx.datasets.observational import vaccine_study
from clusterfx.datasets.simulated import Simulated
from clusterfx.datasets.trials import blocked_trial, pps_trial, two_stage_trial

__all__ = ["Simulated", "blocked_trial", "pps_trial", "two_stage_trial", "vaccine_study"]
