"""Cluster-randomized trials on clusters that were sampled from a larger population."""

from clusterfx.designs.cre_pps.analysis import CrePPSAnalysis
from clusterfx.designs.cre_pps.options import CrePPS

__all__ = ["CrePPS", "CrePPSAnalysis"]
