"""Trials that randomize people or clusters, within blocks or not."""

from clusterfx.designs.blocked.analysis import BlockedAnalysis
from clusterfx.designs.blocked.options import Blocked

__all__ = ["Blocked", "BlockedAnalysis"]
