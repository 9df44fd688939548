"""Treatment effects when people come in clusters and may affect one another."""

from clusterfx import datasets, inferference
from clusterfx.api import fit
from clusterfx.designs.blocked import Blocked
from clusterfx.designs.cre_pps import CrePPS
from clusterfx.designs.observational import Observational
from clusterfx.designs.two_stage import TwoStage
from clusterfx.errors import ClusterfxError, ClusterfxWarning
from clusterfx.inputs.files import read_data
from clusterfx.planning.assignment import assign
from clusterfx.planning.resampling import bootstrap
from clusterfx.planning.sampling import joint_inclusion, sample_pps
from clusterfx.planning.simulation import monte_carlo
from clusterfx.results.comparison import compare
from clusterfx.results.results import Results

__version__ = "0.1.0"

__all__ = [
    "Blocked",
    "ClusterfxError",
    "ClusterfxWarning",
    "CrePPS",
    "Observational",
    "Results",
    "TwoStage",
    "assign",
    "bootstrap",
    "compare",
    "datasets",
    "fit",
    "inferference",
    "joint_inclusion",
    "monte_carlo",
    "read_data",
    "sample_pps",
]
