"""What a variance gives, and what it declares about itself."""

from collections.abc import Callable
from dataclasses import dataclass

from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.influence import ThroughSlopes
from clusterfx.blocks.plan import Plan
from clusterfx.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Sandwich:
    """The covariance is Σ_units φ φᵀ, where φ sums the influences of the unit's subclusters.

    A subcluster's influence on its subgroup's means is `bread[its cell] * its score`, plus what it
    has through the `slopes`. The bread is NaN where the data can't give that mean a variance.
    """

    bread: FloatArray  # shaped like a pooling, and 0 for small strata
    scores: FloatArray  # by subcluster
    df: FloatArray  # (subgroups,), or (subgroups, arms, arms) if it depends on the arms compared
    slopes: ThroughSlopes | None = None
    saturated: bool = False  # whether some units are fitted exactly, and so add nothing


@dataclass(frozen=True)
class BlockVariance:
    sandwich: Callable[[Plan, Adjusted], Sandwich]
    name_with_clusters: str | None = None  # in the summary, if it has another there
    design_based: bool = False  # Schochet's, which takes `sizes` and is what `Redraws` computes
    small_sample: bool = False  # whether each contrast takes the small-sample variance instead
    counts_slope_error: bool = False  # whether it allows for the slopes being estimates
    corrects_leverage: bool = False  # whether it does, for which it needs the rows in batches
