"""The contract between a design and the results."""

from clusterfx.protocol.base import (
    EVERYONE,
    SPILLOVER_EFFECTS,
    TREATED,
    TREATED_POSTSTRATIFIED,
    UNTREATED,
    UNTREATED_POSTSTRATIFIED,
    Analysis,
    Columns,
    Contrasts,
    Means,
    ModelFit,
)

__all__ = [
    "EVERYONE",
    "SPILLOVER_EFFECTS",
    "TREATED",
    "TREATED_POSTSTRATIFIED",
    "UNTREATED",
    "UNTREATED_POSTSTRATIFIED",
    "Analysis",
    "Columns",
    "Contrasts",
    "Means",
    "ModelFit",
]
