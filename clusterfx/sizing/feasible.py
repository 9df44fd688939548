"""Refusing plans whose arguments can't all be true, or that can't be run."""

from dataclasses import replace

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.sizing.arguments import Question
from clusterfx.sizing.plans import PAIRS, OutcomeKind, Plans
from clusterfx.sizing.two_stage import TwoStagePlanner


def require_feasible(question: Question) -> None:
    plans = question.plans
    _require_a_target(question)
    _require_room(plans)
    _require_people(question)
    _require_pairs(plans)
    _require_enough_units(question)


def _first(values: FloatArray, wrong: BoolArray) -> str:
    return f"{np.broadcast_to(values, wrong.shape)[wrong][0]:g}"


def _require_a_target(question: Question) -> None:
    plans = question.plans
    if question.unknown in ("clusters", "size") and (plans.difference == 0).any():
        raise ClusterfxError(
            "No size can detect a difference of 0. Give the smallest that would matter."
        )
    if (wrong := plans.power <= 1 - plans.level + 1e-9).any():
        raise ClusterfxError(
            f"power={_first(plans.power, wrong)} is no more than the chance of a false finding, "
            f"which is {_first(1 - plans.level, wrong)}. A usual target is power=0.8."
        )


def _require_room(plans: Plans) -> None:
    """For the difference, within the range of a risk or a rate."""
    treated, _ = plans.means
    wrong = treated < -1e-12
    name = "rate"
    if plans.outcome is OutcomeKind.BINARY:
        wrong |= (treated > 1 + 1e-12) | (np.abs(plans.difference) > 1)
        name = "risk"
    if wrong.any():
        raise ClusterfxError(
            f"difference={_first(plans.difference, wrong)} can't be added to "
            f"{name}={_first(plans.control_mean, wrong)}. It is the treated's {name} less the "
            f"controls', not a ratio: to halve a {name} of 0.2, write difference=-0.1."
        )


def _require_people(question: Question) -> None:
    plans = question.plans
    if plans.outcome is OutcomeKind.RATE:
        return
    sizes = plans.size if plans.sizes is None else plans.sizes
    if (wrong := sizes < 1).any():
        raise ClusterfxError(f"size={_first(sizes, wrong)} is under one person.")
    if isinstance(question.planner, TwoStagePlanner) and (wrong := sizes < 2).any():
        raise ClusterfxError(
            f"A cluster of {_first(sizes, wrong)} can't hold both treated and untreated people. "
            "Two stages need sizes of 2 or more."
        )


def _require_pairs(plans: Plans) -> None:
    paired = (plans.blocks == PAIRS) | (2 * plans.blocks == plans.clusters)
    if (wrong := paired & (plans.treated != 0.5)).any():
        raise ClusterfxError(
            f"In a pair, one of the two is treated, so treated={_first(plans.treated, wrong)} "
            "can't be. Leave it out, or use larger blocks."
        )
    if (wrong := (plans.blocks == PAIRS) & (plans.clusters % 2 == 1)).any():
        raise ClusterfxError(
            f"{plans.units}={_first(plans.clusters, wrong)} can't be made into pairs. Give an even "
            "number."
        )


def _require_enough_units(question: Question) -> None:
    if question.unknown == "clusters":
        return
    plans = question.plans
    size = np.nan_to_num(plans.size, nan=limits.PLANNED_SIZE)
    tried = replace(plans, size=size, difference=np.nan_to_num(plans.difference))
    if (wrong := np.isnan(question.planner.test(tried).df)).any():
        raise ClusterfxError(
            f"{plans.units}={_first(plans.clusters, wrong)} is too few for a test. Every arm needs "
            f"two {plans.units} or more, every block needs both arms, and each covariate uses up "
            "one more."
        )
