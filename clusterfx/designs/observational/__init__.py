"""Observational studies: people chose their treatment, and clusters are independent."""

from clusterfx.designs.observational.options import Observational
from clusterfx.inputs.request import Request
from clusterfx.protocol import Analysis

__all__ = ["Observational", "analyse"]


def analyse(request: Request, options: Observational) -> Analysis:
    """Fit this design, whose code is imported only now."""
    from clusterfx.designs.observational.analysis import ObservationalAnalysis

    return ObservationalAnalysis(request, options)
