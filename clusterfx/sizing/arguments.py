"""From the arguments of `power` to a checked grid of plans."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from clusterfx import limits
from clusterfx.errors import (
    ClusterfxError,
    as_list,
    check_choice,
    check_count,
    check_level,
    check_number,
    check_share,
    in_prose,
    refuse_unused,
    show,
)
from clusterfx.numerics.arrays import FloatArray
from clusterfx.sizing.one_stage import ClusterPlanner, PeoplePlanner, SamplePlanner
from clusterfx.sizing.plans import PAIRS, OutcomeKind, Planner, Plans
from clusterfx.sizing.two_stage_arguments import differences_by_effect, two_stage_planner

DESIGNS = ("blocked", "cre_pps", "two_stage")
_OF_TWO_STAGES = ("alpha", "reference", "effect", "shares", "effect_sd")
_LARGEST = 1e100  # so that a square is still a number


def _at_least(least: float, name: str, value: object) -> float:
    if not least <= (number := check_number(name, value)) < _LARGEST:
        raise ClusterfxError(f"{name} must be {least:g} or more, and of a sane size: {number:g}.")
    return number


def _positive(name: str, value: object) -> float:
    if not 1 / _LARGEST < (number := check_number(name, value)) < _LARGEST:
        raise ClusterfxError(f"{name} must be positive, and of a sane size: {number:g}.")
    return number


def _units(name: str, value: object) -> float:
    count = check_count(name, value)
    limits.require_within(count, limits.PLANNED_SIZE, f"The number of {name}", "Give fewer.")
    return count


def _icc(name: str, value: object) -> float:
    if check_number(name, value) < 0:
        raise ClusterfxError(
            f"icc={show(value)} is negative. A pilot can give that by chance, but a plan shouldn't "
            "count on it. Use the upper limit of its interval, or a value from a larger study."
        )
    return check_share(name, value, one=False)


def _blocks(name: str, value: object) -> float:
    if isinstance(value, str):
        check_choice(name, value, ("pairs",))
        return PAIRS
    return _units(name, value)


def _sides(name: str, value: object) -> float:
    if check_number(name, value) not in (1, 2):
        raise ClusterfxError(f"sides must be 1 or 2, not {show(value)}.")
    return check_count(name, value)


_inside = partial(check_share, zero=False, one=False)

# The arguments that may be lists, in the order of the grid, and how each value is checked.
NUMBERS: dict[str, Callable[[str, Any], float]] = {
    "difference": check_number,
    "clusters": _units,
    "people": _units,
    "size": _positive,
    "power": _inside,
    "icc": _icc,
    "sd": _positive,
    "cv": partial(_at_least, 0),
    "treated": _inside,
    "blocks": _blocks,
    "r2_people": partial(check_share, one=False),
    "r2_clusters": check_share,
    "covariates": partial(check_count, least=0),
    "risk": _inside,
    "rate": _positive,
    "rate_cv": partial(_at_least, 0),
    "attrition": partial(check_share, one=False),
    "compliance": partial(check_share, zero=False),
    "level": lambda _, value: check_level(value),
    "sides": _sides,
    "effect_sd": partial(_at_least, 0),
}


@dataclass(frozen=True)
class Question:
    """What `power` was asked. The `unknown` is a field of `Plans`; the `varied` are arguments."""

    planner: Planner
    plans: Plans
    unknown: str
    varied: tuple[str, ...]


def read_question(
    design: object, arguments: Mapping[str, Any], defaults: Mapping[str, object]
) -> Question:
    _check_design(design)
    given = {name for name, value in arguments.items() if not _is_default(value, defaults[name])}
    if nones := [name for name in given if arguments[name] is None]:
        raise ClusterfxError(f"{min(nones)} can't be None. Leave it out, or give a number.")
    one_by_one = design == "blocked" and not given & {"clusters", "size", "sizes", "icc"}
    _refuse_what_cannot_apply(design, given, one_by_one)
    unknown = _unknown(given, one_by_one)
    _require_clustering(given, one_by_one)

    planner: Planner
    numbers = {name: arguments[name] for name in NUMBERS}
    if design == "two_stage":
        planner = two_stage_planner(arguments)
    elif design == "cre_pps":
        planner = SamplePlanner()
    else:
        planner = PeoplePlanner() if one_by_one else ClusterPlanner()
    by_effect = design == "two_stage" and isinstance(arguments["difference"], Mapping)
    columns, varied = _grid(numbers | {"difference": None} if by_effect else numbers)
    if by_effect:
        columns["difference"] = differences_by_effect(arguments["difference"], planner.effects)
    shape = (len(columns["level"]), len(planner.effects))
    columns["difference"] = np.broadcast_to(columns["difference"], shape)
    plans = _plans(columns, given, one_by_one, arguments["sizes"])
    return Question(planner, plans, unknown, varied)


def _check_design(design: Any) -> None:
    if isinstance(design, str) and design == "observational":
        raise ClusterfxError(
            "An observational study's power depends on its confounding and its weights, for which "
            "there is no formula. Simulate it: cfx.monte_carlo(generate, analyse, reps=1000), "
            "where generate(rng) makes a study like yours and analyse(data) fits it. The table's "
            "column power is the answer."
        )
    check_choice("design", design, DESIGNS)


def _is_default(value: object, default: object) -> bool:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return value is default or (is_number and bool(value == default))


def _refuse_what_cannot_apply(design: object, given: set[str], one_by_one: bool) -> None:
    def refuse(context: str, *names: str) -> None:
        refuse_unused(context, **{name: name in given for name in names})

    if design == "two_stage":
        refuse("to two stages, where alpha sets the shares treated", "treated")
        refuse("to two stages. Count what strata explain in r2_clusters and covariates", "blocks")
    elif "alpha" in given:
        raise ClusterfxError(
            'alpha is the coverages of design="two_stage". For a test at 5%, write level=0.95, '
            "and for the share that is treated, treated=."
        )
    else:
        refuse('except to design="two_stage"', *_OF_TWO_STAGES)
    if one_by_one:
        refuse("to people who are randomized one by one", "cv", "r2_clusters")
    else:
        refuse("to a trial of clusters, whose people are clusters times size", "people")
    if "sizes" in given:
        refuse("with sizes, which sets it", "size", "cv")
    if "rate" in given:
        refuse("with rate, which is another kind of outcome", "risk")
        refuse("to a rate, whose spread comes from rate and rate_cv", "sd", "icc", "r2_people")
    else:
        refuse("without rate", "rate_cv")
    if "risk" in given:
        refuse("to a 0/1 outcome, whose spread comes from risk", "sd")


def _unknown(given: set[str], one_by_one: bool) -> str:
    names = ["difference", "people", "power"]
    if not one_by_one:
        names = ["difference", "clusters", "sizes" if "sizes" in given else "size", "power"]
    missing = [name for name in names if name not in given]
    if len(missing) == 1:
        return "clusters" if missing == ["people"] else missing[0]
    problem = f"{in_prose(missing)} are missing" if missing else "All were given"
    if one_by_one and missing:
        problem += ". For a trial of clusters, give icc, and clusters or size"
    raise ClusterfxError(
        f"Give all but one of {in_prose(names)}, and that one is found. {problem}."
    )


def _require_clustering(given: set[str], one_by_one: bool) -> None:
    if one_by_one:
        return
    if "rate" in given and "rate_cv" not in given:
        raise ClusterfxError(
            "Give rate_cv: the standard deviation of the clusters' true rates, over their mean. "
            "It can matter more than anything else, so 0 is never assumed."
        )
    if not given & {"rate", "icc"}:
        raise ClusterfxError(
            "Give icc: the share of the outcome's variance that is between clusters. Even a small "
            "one matters, so 0 is never assumed. cfx.icc estimates it from a pilot."
        )


def _grid(numbers: Mapping[str, object]) -> tuple[dict[str, FloatArray], tuple[str, ...]]:
    """A column for each argument, with every combination; and the arguments that vary."""
    lists = {}
    for name, given in numbers.items():
        if isinstance(given, Mapping | set):
            raise ClusterfxError(f"{name} must be a number or a list, not {show(given)}.")
        values = [] if given is None else as_list(name, given)
        lists[name] = [NUMBERS[name](name, value) for value in values] or [np.nan]
    count = math.prod(map(len, lists.values()))
    limits.require_within(count, limits.PLANS, "The number of plans", "Give shorter lists.")
    crossed = np.meshgrid(*(np.array(own, dtype=float) for own in lists.values()), indexing="ij")
    columns = {name: values.reshape(-1, 1) for name, values in zip(lists, crossed)}
    return columns, tuple(name for name, own in lists.items() if len(own) > 1)


def _plans(
    columns: dict[str, FloatArray], given: set[str], one_by_one: bool, sizes: object
) -> Plans:
    outcome = OutcomeKind.CONTINUOUS
    if given & {"risk", "rate"}:
        outcome = OutcomeKind.BINARY if "risk" in given else OutcomeKind.RATE
    fields: dict[str, Any] = {name: column for name, column in columns.items() if name != "people"}
    plans = Plans(outcome=outcome, one_by_one=one_by_one, sizes=None, **fields)
    ones = np.ones((len(plans), 1))
    if one_by_one:
        rate_cv = np.nan_to_num(plans.rate_cv)
        return replace(plans, clusters=columns["people"], size=ones, icc=0 * ones, rate_cv=rate_cv)
    if sizes is None:
        return plans
    check = _positive if outcome is OutcomeKind.RATE else check_count
    known = np.array([check("Each of sizes", size) for size in as_list("sizes", sizes)], float)
    if len(known) == 1:
        raise ClusterfxError("sizes is a list of several clusters' sizes. For one, write size=.")
    cv = known.std() / known.mean()
    return replace(plans, sizes=known, size=known.mean() * ones, cv=cv * ones)
