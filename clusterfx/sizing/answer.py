"""The plans once they are solved, and their table's columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.sizing.arguments import Question
from clusterfx.sizing.plans import PAIRS, Plans
from clusterfx.sizing.solving import solve
from clusterfx.sizing.t_test import NoncentralTest
from clusterfx.sizing.two_stage import TwoStagePlanner
from clusterfx.sizing.wording import number

_COUNTS = ("clusters", "size", "people", "covariates", "sides", "blocks")


@dataclass(frozen=True)
class Answer:
    """`reached` and `power` are (plans, effects). `plans.power` is still the target."""

    question: Question
    plans: Plans
    reached: BoolArray

    @classmethod
    def of(cls, question: Question) -> Self:
        solution = solve(question.planner, question.plans, question.unknown)
        reached = np.broadcast_to(solution.reached, solution.plans.difference.shape)
        return cls(question, solution.plans, reached)

    @cached_property
    def test(self) -> NoncentralTest:
        return self.question.planner.test(self.plans)

    @cached_property
    def power(self) -> FloatArray:
        return self.plans.power_of(self.test)

    def argument(self, name: str) -> FloatArray:
        """By its name in `power`, with a value for each plan."""
        return getattr(self.plans, "clusters" if name == "people" else name)[:, 0]

    def shown(self, name: str, plan: int) -> str:
        value = self.argument(name)[plan]
        return "pairs" if value == PAIRS else number(value)

    def columns(self) -> dict[str, ArrayLike]:
        """A row for each plan and effect. What is out of reach is NaN."""
        question, plans = self.question, self.plans
        found = {name: getattr(plans, name) for name in ("difference", "clusters", "size")}
        if question.unknown in found:
            found[question.unknown] = np.where(self.reached, found[question.unknown], np.nan)
        found["people"] = found["clusters"] * found["size"]
        if plans.one_by_one:
            found |= {"clusters": np.nan, "size": np.nan}
        found |= {"power": self.power, "std_error": np.sqrt(self.test.variance), "df": self.test.df}
        for name in question.varied:
            if name == "power" and question.unknown != "difference":
                found["target_power"] = plans.power
            elif name not in found:
                found[name] = getattr(plans, name)

        effects = question.planner.effects
        columns: dict[str, ArrayLike] = {
            name: [getattr(planned, name) for planned in effects] * len(plans)
            for name in ("effect", "alpha", "reference")
        }
        for name, values in found.items():
            columns[name] = _column(name, np.broadcast_to(values, self.reached.shape).ravel())
        return columns | self._arms()

    def _arms(self) -> dict[str, ArrayLike]:
        """Where they aren't equal, the clusters at each coverage, in the order of `alpha`."""
        planner = self.question.planner
        if not isinstance(planner, TwoStagePlanner) or planner.has_equal_shares:
            return {}
        counts = map(tuple, planner.arm_clusters(self.plans).astype(int).tolist())
        by_plan = np.fromiter(counts, dtype=object, count=len(self.plans))
        by_row = np.repeat(by_plan, len(planner.effects))
        by_row[~self.reached.ravel()] = None
        return {"arm_clusters": by_row}


def _column(name: str, values: FloatArray) -> ArrayLike:
    if name == "blocks" and (values == PAIRS).any():
        return np.array(["pairs" if one == PAIRS else int(one) for one in values], dtype=object)
    is_whole = name in _COUNTS and (values == np.round(values)).all() and values.max() < 2**53
    return values.astype(int) if is_whole else values.copy()
