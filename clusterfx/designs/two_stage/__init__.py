"""Two-stage trials: clusters are randomized to a coverage, then people to treatment."""

from clusterfx.designs.two_stage.options import TwoStage
from clusterfx.inputs.request import Request
from clusterfx.protocol import Analysis

__all__ = ["TwoStage", "analyse"]


def analyse(request: Request, options: TwoStage) -> Analysis:
    """Fit this design, whose code is imported only now."""
    from clusterfx.designs.two_stage.analysis import TwoStageAnalysis

    return TwoStageAnalysis(request, options)
