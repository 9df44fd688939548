"""Two-stage trials: clusters are randomized to a coverage, then people to treatment."""

from clusterfx.designs.two_stage.analysis import TwoStageAnalysis
from clusterfx.designs.two_stage.options import TwoStage

__all__ = ["TwoStage", "TwoStageAnalysis"]
