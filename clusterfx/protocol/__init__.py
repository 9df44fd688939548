"""The contract between a design and the results."""

from clusterfx.protocol.analysis import (
    SPILLOVER_EFFECTS,
    Analysis,
    Balance,
    Columns,
    HeldOutLoss,
    ModelFit,
)
from clusterfx.protocol.estimates import (
    EVERYONE,
    POSTSTRATIFIED,
    TREATED,
    UNTREATED,
    WHOLE,
    Estimates,
    Events,
)
from clusterfx.protocol.paired import Pair, Paired
from clusterfx.protocol.trial import Compared, Randomization, Reanalysis, SharpNull, Trial
from clusterfx.protocol.uncertainty import Contrasts, Loadings, Uncertainty

__all__ = [
    "EVERYONE",
    "POSTSTRATIFIED",
    "SPILLOVER_EFFECTS",
    "TREATED",
    "UNTREATED",
    "WHOLE",
    "Analysis",
    "Balance",
    "Columns",
    "Compared",
    "Contrasts",
    "Estimates",
    "Events",
    "HeldOutLoss",
    "Loadings",
    "ModelFit",
    "Pair",
    "Paired",
    "Randomization",
    "Reanalysis",
    "SharpNull",
    "Trial",
    "Uncertainty",
]
