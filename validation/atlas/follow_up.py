"""Rates, risks and restricted means, built on people's chances of an event.

The treated are followed for less time than the others. For a rate, an outcome's second column is
the person-time, where other outcomes have uptake.
"""

from typing import Any

import numpy as np
import pandas as pd

from validation.atlas.features import Shape

HORIZON = 10
_TRIES = 3  # a count is of successes in so many, and nobody's person-time is longer
_DROPOUT = (0.03, 0.08)  # a hazard, without the treatment and with it


def outcome_term(shape: Shape) -> str:
    if shape["measure"] is None:
        return "y"
    if shape["measure"] == "rate":
        return "rate(y, d)"
    within = ", within=kind" if shape["censoring"] == "by subgroup too" else ""
    return f"{shape['measure']}(time, event, at={HORIZON}{within})"


def _relative_time(shape: Shape, offer: Any, member: Any) -> Any:
    by_subgroup = shape["censoring"] == "by subgroup too"
    return np.where(offer > 0, 0.7, 1) * np.where(member & by_subgroup, 0.6, 1)


def expected(shape: Shape, chance: Any, uptake: Any, offer: Any, member: Any) -> tuple[Any, Any]:
    """The means of the outcome and of its second column."""
    if shape["measure"] == "rate":
        time = _relative_time(shape, offer, member) * np.ones(np.shape(chance))
        return chance * time, time
    return HORIZON * (1 - chance / 2) if shape["measure"] == "rmst" else chance, uptake


class Histories:
    """The luck that decides each person's events and follow-up, under any treatment."""

    def __init__(
        self, shape: Shape, cluster: np.ndarray, member: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.shape = shape
        self.member = member
        self._luck = rng.random((_TRIES, len(cluster)))
        self._when = HORIZON * rng.random(len(cluster))  # of the event, if it comes by the horizon
        self._patience = rng.exponential(size=len(cluster))
        of_cluster = rng.uniform(0.4, 1.6, cluster.max() + 1)[cluster]
        self._time = of_cluster * rng.uniform(0.2, 1.8, len(cluster))

    def person_time(self, offer: Any) -> np.ndarray:
        return self._time * _relative_time(self.shape, offer, self.member)

    def outcome(self, chance: np.ndarray, offer: Any) -> np.ndarray:
        """What would be seen with no censoring."""
        if self.shape["measure"] == "rate":
            return 1.0 * (self._luck < chance * self.person_time(offer) / _TRIES).sum(axis=0)
        has_event = self._luck[0] < chance
        if self.shape["measure"] == "risk":
            return 1.0 * has_event
        return np.where(has_event, self._when, HORIZON)

    def recorded(self, data: pd.DataFrame) -> pd.DataFrame:
        """With each person's `time` and `event`, which has the gaps of `y`."""
        if self.shape["measure"] == "rate":
            return data
        has_event = data["y"] == 1 if self.shape["measure"] == "risk" else data["y"] < HORIZON
        event_time = np.where(has_event, self._when, np.inf)
        hazard = np.where(data["t"] > 0, _DROPOUT[1], _DROPOUT[0])
        hazard = hazard / _relative_time(self.shape, 0, self.member)
        leaves = np.minimum(self._patience / hazard, 1.5 * HORIZON)
        event = np.where(data["y"].isna(), np.nan, event_time <= leaves)
        return data.assign(time=np.minimum(event_time, leaves), event=event)
