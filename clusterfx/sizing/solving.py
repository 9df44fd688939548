"""Finding the size, or the difference, that gives every plan its target power."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from clusterfx import limits
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.sizing.plans import OutcomeKind, Planner, Plans

_HALVINGS = 48  # of a difference's logarithm, which leaves it good to 12 digits
_FAR = 1e6  # times a standard error, or a rate: a rise that stands for an endless one


@dataclass(frozen=True)
class Solution:
    """Where a target is not `reached`, the plans are those with the most power."""

    plans: Plans
    reached: BoolArray  # broadcasts to (plans, effects)


def solve(planner: Planner, plans: Plans, unknown: str) -> Solution:
    if unknown == "power":
        return Solution(planner.settled(plans), np.ones((len(plans), 1), dtype=bool))
    if unknown == "difference":
        no_effect = replace(plans, difference=np.zeros(plans.difference.shape))
        return _rise_or_fall(planner, planner.settled(no_effect))
    return least_multiple(planner, plans, unknown, step_of(planner, plans, unknown))


def step_of(planner: Planner, plans: Plans, unknown: str) -> FloatArray:
    return planner.size_step(plans) if unknown == "size" else planner.clusters_step(plans)


def least_multiple(planner: Planner, plans: Plans, unknown: str, step: FloatArray) -> Solution:
    """Of the `step`, as the clusters or as their size."""

    def with_steps(steps: FloatArray) -> Plans:
        if unknown == "size":
            return replace(plans, size=steps * step)
        return replace(plans, clusters=steps * step)

    def reaches(steps: FloatArray, asked: BoolArray | bool = True) -> BoolArray:
        """False, at no cost, for the plans that aren't `asked` about."""
        target = np.where(asked, plans.power, np.inf)
        test = planner.test(with_steps(steps))
        return test.all_reach(plans.offered_difference, plans.level, plans.sides, target)

    steps = _least_whole(reaches, most=limits.PLANNED_SIZE // step)
    return Solution(planner.settled(with_steps(steps)), reaches(steps))


def _least_whole(
    reaches: Callable[[FloatArray, BoolArray], BoolArray], most: FloatArray
) -> FloatArray:
    """For each plan, the least number that `reaches` the target, or else `most`."""
    short = np.zeros_like(most)
    enough = np.ones_like(most)
    growing = enough < most
    while (growing := growing & ~reaches(enough, growing)).any():
        short = np.where(growing, enough, short)
        enough = np.where(growing, np.minimum(4 * enough, most), enough)
        growing &= enough < most
    while (undecided := enough - short > 1).any():
        middle = np.ceil((short + enough) / 2)
        passes = reaches(middle, undecided)
        short = np.where(undecided & ~passes, middle, short)
        enough = np.where(passes, middle, enough)
    return enough


def _rise_or_fall(planner: Planner, plans: Plans) -> Solution:
    """A rise, unless a risk or a rate has room only for a fall of the size that is needed."""
    rise = smallest_difference(planner, plans, rise=True)
    if rise.reached.all() or plans.outcome is OutcomeKind.CONTINUOUS:
        return rise
    fall = smallest_difference(planner, plans, rise=False)
    powers = [found.plans.power_of(planner.test(found.plans)) for found in (rise, fall)]
    falls = ~rise.reached & (powers[1] > powers[0])
    difference = np.where(falls, fall.plans.difference, rise.plans.difference)
    return Solution(replace(plans, difference=difference), rise.reached | fall.reached)


def smallest_difference(planner: Planner, plans: Plans, *, rise: bool) -> Solution:
    """For each effect, in one direction."""
    plans = replace(plans, difference=np.zeros(plans.difference.shape))
    error = np.sqrt(planner.test(plans).variance)

    def at(distance: FloatArray) -> Plans:
        return replace(plans, difference=(distance if rise else -distance) / plans.compliance)

    def reaches(distance: FloatArray) -> BoolArray:
        tried = at(distance)
        return tried.power_of(planner.test(tried)) >= plans.power

    if plans.outcome is OutcomeKind.CONTINUOUS:
        room = _FAR * error
    elif plans.outcome is OutcomeKind.BINARY:
        room = np.minimum(1 - plans.risk if rise else plans.risk, plans.compliance)
    else:
        room = _FAR * plans.rate if rise else plans.rate
    enough = np.broadcast_to(room * (1 - 1e-12), plans.difference.shape)
    short = np.minimum(error, enough) / _FAR
    reached = reaches(enough)
    for _ in range(_HALVINGS):
        middle = np.sqrt(short * enough)
        passes = reaches(middle)
        short = np.where(passes, short, middle)
        enough = np.where(passes, middle, enough)
    return Solution(at(enough), reached)
