"""The contract between a design and the results."""

from clusterfx.protocol.abilities import (
    ArmWeights,
    Balance,
    HasBalance,
    HasCoverages,
    HasCurves,
    HasPolicy,
    HasWeights,
    Resamplable,
    Resampler,
    lacks,
)
from clusterfx.protocol.analysis import SPILLOVER_EFFECTS, Analysis, Columns, Uptake
from clusterfx.protocol.estimates import (
    EVERYONE,
    POSTSTRATIFIED,
    TREATED,
    UNTREATED,
    WHOLE,
    Coverage,
    Coverages,
    Estimates,
    Events,
    LargeSample,
)
from clusterfx.protocol.joint import JointByInfluence, JointEffects, JointEstimates, JointMeans
from clusterfx.protocol.models import HeldOutLoss, ModelFit
from clusterfx.protocol.people import RowMap
from clusterfx.protocol.trial import EffectToTest, Randomization, Reanalysis, SharpNull, Trial
from clusterfx.protocol.trial_analysis import TrialAnalysis
from clusterfx.protocol.uncertainty import Contrasts, Influence, Uncertainty

__all__ = [
    "EVERYONE",
    "POSTSTRATIFIED",
    "SPILLOVER_EFFECTS",
    "TREATED",
    "UNTREATED",
    "WHOLE",
    "Analysis",
    "ArmWeights",
    "Balance",
    "Columns",
    "Contrasts",
    "Coverage",
    "Coverages",
    "EffectToTest",
    "Estimates",
    "Events",
    "HasBalance",
    "HasCoverages",
    "HasCurves",
    "HasPolicy",
    "HasWeights",
    "HeldOutLoss",
    "Influence",
    "JointByInfluence",
    "JointEffects",
    "JointEstimates",
    "JointMeans",
    "LargeSample",
    "ModelFit",
    "Randomization",
    "Reanalysis",
    "Resamplable",
    "Resampler",
    "RowMap",
    "SharpNull",
    "Trial",
    "TrialAnalysis",
    "Uncertainty",
    "Uptake",
    "lacks",
]
