"""The scales of an effect. Each is h(g(μ₁) - g(μ₂)), with an interval found for g's difference."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.protocol import Events

_LARGEST_LOG = 700.0  # beyond it, exp overflows


class Link(ABC):
    nonlinear = True

    @abstractmethod
    def admits(self, means: FloatArray, events: Events | None = None) -> BoolArray:
        """Whether g is defined at each mean. One that rests on no events is 0, whatever it says."""

    @abstractmethod
    def apply(self, means: FloatArray) -> tuple[FloatArray, FloatArray]:
        """g and its slope, for means that it admits."""

    @abstractmethod
    def to_effect(self, difference: FloatArray) -> FloatArray:
        """h."""

    def to_interval(self, low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.to_effect(low), self.to_effect(high)

    def linked(
        self, means: FloatArray, events: Events | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """g and its slope, NaN for a mean that it doesn't admit."""
        return self.apply(np.where(self.admits(means, events), means, np.nan))


@dataclass(frozen=True)
class Difference(Link):
    """per · (μ₁ - μ₂)."""

    per: float = 1
    nonlinear = False

    def admits(self, means: FloatArray, events: Events | None = None) -> BoolArray:
        return np.ones(means.shape, dtype=bool)

    def apply(self, means: FloatArray) -> tuple[FloatArray, FloatArray]:
        return means * self.per, np.full(means.shape, float(self.per))

    def to_effect(self, difference: FloatArray) -> FloatArray:
        return difference


class Ratio(Link):
    """μ₁ / μ₂, by way of the logs."""

    def admits(self, means: FloatArray, events: Events | None = None) -> BoolArray:
        positive = (means > 0) & (means < np.inf)
        return positive if events is None else positive & (events.nonzero > 0)

    def apply(self, means: FloatArray) -> tuple[FloatArray, FloatArray]:
        return np.log(means), 1 / means

    def to_effect(self, difference: FloatArray) -> FloatArray:
        return np.exp(np.minimum(difference, _LARGEST_LOG))


class Efficacy(Ratio):
    """1 - μ₁ / μ₂."""

    def to_effect(self, difference: FloatArray) -> FloatArray:
        return 1 - super().to_effect(difference)

    def to_interval(self, low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.to_effect(high), self.to_effect(low)


class OddsRatio(Ratio):
    """The ratio of μ / (1 - μ), by way of the log odds."""

    def admits(self, means: FloatArray, events: Events | None = None) -> BoolArray:
        inside = (means > 0) & (means < 1 - 1e-12)
        return inside if events is None else inside & (events.rarer > 0)

    def apply(self, means: FloatArray) -> tuple[FloatArray, FloatArray]:
        return special.logit(means), 1 / (means * (1 - means))
