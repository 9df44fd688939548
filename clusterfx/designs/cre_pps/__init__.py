"""Cluster-randomized trials on clusters that were sampled from a larger population."""

from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.inputs.request import Request
from clusterfx.protocol import Analysis

__all__ = ["CrePPS", "analyse"]


def analyse(request: Request, options: CrePPS) -> Analysis:
    """Fit this design, whose code is imported only now."""
    from clusterfx.designs.cre_pps.analysis import CrePPSAnalysis

    return CrePPSAnalysis(request, options)
