"""Trials that randomize people or clusters, within blocks or not."""

from clusterfx.designs.blocked.options import Blocked
from clusterfx.inputs.request import Request
from clusterfx.protocol import Analysis

__all__ = ["Blocked", "analyse"]


def analyse(request: Request, options: Blocked) -> Analysis:
    """Fit this design, whose code is imported only now."""
    from clusterfx.designs.blocked.analysis import BlockedAnalysis

    return BlockedAnalysis(request, options)
