"""Treatment effects when people come in clusters and may affect one another."""

from clusterfx import datasets
from clusterfx.api import fit
from clusterfx.designs.observational import Observational
from clusterfx.errors import ClusterfxError, ClusterfxWarning
from clusterfx.results.results import Results

__version__ = "0.1.0"
