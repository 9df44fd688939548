"""What an estimator is given, what it gives, and what it declares about itself."""

from collections.abc import Callable
from dataclasses import dataclass

from clusterfx.numerics.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class ClusterMeans:
    """A value for each sampled cluster. What the user didn't give is None."""

    mean: FloatArray  # ȳ, of the people sampled
    answered: FloatArray  # s, how many of them have an outcome
    size: FloatArray | None  # n, the cluster's population
    expansion: FloatArray  # n / π, for the inclusion probability π
    mean_size: FloatArray | None  # n̄, over all the clusters of its stratum
    cell: IntArray  # 2 · stratum + arm
    proportional: bool  # whether the clusters were drawn in proportion to size
    theta: float | None

    @property
    def usable(self) -> FloatArray:
        """1 for a cluster that has an outcome, and else 0."""
        return (self.answered > 0).astype(float)


@dataclass(frozen=True)
class ClusterValues:
    """Each cluster's value, and its relative weight, which is 0 if it has no outcome."""

    values: FloatArray
    weights: FloatArray
    estimated_theta: float | None = None


@dataclass(frozen=True)
class SampledEstimator:
    """All but `for_pps` speak of a simple random sample of clusters."""

    values: Callable[[ClusterMeans], ClusterValues]
    description: str
    for_pps: bool = False  # whether it also takes a sample in proportion to size
    needs_sizes: bool = True
    uses_totals: bool = False  # then it needs n̄
    normalized: bool = True  # whether a constant added to the outcome is added to its means
    takes_theta: bool = False
    weights_by_sample: bool = False  # then it is biased when effects vary with size
    ignores_assignment: bool = False  # whether its values do, so that redraws can share them
