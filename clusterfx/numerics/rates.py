"""Rates, as ratios of two estimated means."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clusterfx.numerics.arrays import FloatArray, IntArray, divide


@dataclass(frozen=True)
class Rates:
    """r = μ(events) / μ(time), for each of some means. It is NaN unless μ(time) is positive."""

    value: FloatArray
    mean_time: FloatArray

    @classmethod
    def of(cls, mean_events: FloatArray, mean_time: FloatArray) -> "Rates":
        return cls(divide(mean_events, mean_time, np.nan), mean_time)

    def __getitem__(self, index: Any) -> "Rates":
        return Rates(self.value[index], self.mean_time[index])

    def linearised(
        self, events: FloatArray, time: FloatArray, mean: IntArray | None = None
    ) -> FloatArray:
        """(events - r · time) / μ(time), whose mean has r's error to first order.

        It takes people's values, or anything linear in them. They line up with the rates, unless
        `mean` gives each one's flat index among those. Where there is no rate it is 0.
        """
        rate = np.nan_to_num(self.value)
        per_time = divide(~np.isnan(self.value), self.mean_time)
        if mean is not None:
            rate, per_time = rate.take(mean), per_time.take(mean)
        return (events - rate * time) * per_time
