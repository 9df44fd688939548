"""Seeded simulated studies of each design, with their true effects."""

from clusterfx.datasets.arms_and_uptake import three_arm_trial, uptake_trial
from clusterfx.datasets.observational import vaccine_study
from clusterfx.datasets.outcomes import outcomes_trial, rate_trial, survival_trial
from clusterfx.datasets.simulated import Simulated
from clusterfx.datasets.trials import blocked_trial, pps_trial, two_stage_trial

__all__ = [
    "Simulated",
    "blocked_trial",
    "outcomes_trial",
    "pps_trial",
    "rate_trial",
    "survival_trial",
    "three_arm_trial",
    "two_stage_trial",
    "uptake_trial",
    "vaccine_study",
]
