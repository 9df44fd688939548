"""What a variance consists of."""

from dataclasses import dataclass

from clusterfx.blocks.loadings import ThroughSlopes
from clusterfx.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Parts:
    """A piece loads `scores[piece] * gain[its cell]` on its subgroup's means, and by the `slopes`.

    A gain is NaN where the data can't give that mean a variance. `df` is by subgroup, with two more
    axes if it depends on which two arms are compared.
    """

    gain: FloatArray  # (strata, arms, arms), like a pooling
    scores: FloatArray
    df: FloatArray
    slopes: ThroughSlopes | None = None
