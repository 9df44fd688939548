"""The arguments of `power` that describe a two-stage trial's arms and effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from clusterfx import limits
from clusterfx.errors import (
    ClusterfxError,
    as_list,
    check_choice,
    check_number,
    check_shares,
    listing,
)
from clusterfx.numerics.arrays import FloatArray
from clusterfx.planning.assignment import checked_shares
from clusterfx.sizing.plans import PlannedEffect
from clusterfx.sizing.two_stage import NAMES, TwoStagePlanner, possible_effects


def two_stage_planner(arguments: Mapping[str, Any]) -> TwoStagePlanner:
    alphas = _alphas(arguments["alpha"])
    possible = possible_effects(alphas, _reference(arguments["reference"], alphas))
    names = arguments["effect"]
    if names is None and isinstance(arguments["difference"], Mapping):
        names = list(arguments["difference"])
    effects = possible if names is None else _chosen(as_list("effect", names), possible)
    return TwoStagePlanner(alphas, effects, _shares(arguments["shares"], len(alphas)))


def differences_by_effect(given: Mapping[Any, object], effects: list[PlannedEffect]) -> FloatArray:
    names = list(dict.fromkeys(planned.effect for planned in effects))
    if set(given) != set(names):
        raise ClusterfxError(
            f"difference names {listing(given)}, but effect names {listing(names)}. Leave effect "
            "out, and it is those of difference."
        )
    values = {name: check_number(f"difference[{name!r}]", given[name]) for name in names}
    return np.array([values[planned.effect] for planned in effects])


def _alphas(given: object) -> tuple[float, ...]:
    alphas = () if given is None else check_shares("alpha", given)
    if len(alphas) < 2:
        raise ClusterfxError(
            "Two stages need alpha: the share of a cluster that each arm treats, for two arms or "
            "more, such as alpha=[0, 0.5]. For a test at 5%, write level=0.95."
        )
    if len(set(alphas)) < len(alphas):
        raise ClusterfxError(
            f"alpha repeats a coverage: {listing(alphas)}. For unequal arms, use shares=."
        )
    limits.require_within(len(alphas), limits.ARMS, "The number of coverages", "Give fewer.")
    return alphas


def _reference(given: object, alphas: Sequence[float]) -> float:
    if given is None:
        return min(alphas)
    references = check_shares("reference", given)
    if len(references) > 1 or references[0] not in alphas:
        raise ClusterfxError(
            f"reference must be one of the coverages {listing(alphas)}, not {listing(references)}."
        )
    return references[0]


def _chosen(names: list[Any], possible: list[PlannedEffect]) -> list[PlannedEffect]:
    available = list(dict.fromkeys(planned.effect for planned in possible))
    for name in names:
        if name == "spillover":
            raise ClusterfxError('Spillover onto the untreated is effect="indirect".')
        check_choice("effect", name, NAMES)
        if name not in available:
            raise ClusterfxError(
                f"These coverages give no {name} effect, as an arm would lack the treated or the "
                f"untreated people whom it compares. They give {listing(available)}."
            )
    return [planned for planned in possible if planned.effect in names]


def _shares(given: object, arms: int) -> FloatArray | None:
    """None for the best ones."""
    if given is None or isinstance(given, str):
        check_choice("shares", "equal" if given is None else given, ("equal", "best"))
        return None if given == "best" else np.full(arms, 1 / arms)
    shares = np.array([check_number("Each of shares", one) for one in as_list("shares", given)])
    if len(shares) != arms or isinstance(given, Mapping):
        raise ClusterfxError(
            f'shares must be "equal", "best", or a list with one for each of {arms} coverages.'
        )
    return checked_shares(shares, "The shares")
