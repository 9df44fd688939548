"""R's formula, R's dotted names and R's order of arguments."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from clusterfx.errors import ClusterfxError, check_shares, listing, show, suggest
from clusterfx.inputs.formula.grammar import Formula, group_atoms, split_random_terms
from clusterfx.inputs.formula.syntax import Token, spell, split, tokenize

_SHAPE = "'outcome | treatment [| participation] ~ covariates [+ (1|group)] | group'"

_R_ORDER = (
    "formula",
    "propensity_integrand",
    "loglihood_integrand",
    "allocations",
    "data",
    "model_method",
    "model_options",
    "causal_estimation_method",
    "causal_estimation_options",
    "conf_level",
    "rescale_factor",
    "integrate_allocation",
    "runSilent",
)

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class RFormula:
    parts: Formula
    participation: str | None
    random_intercept: bool


def parse_r_formula(text: str) -> RFormula:
    sides = split(tokenize(text), "~")
    if len(sides) != 2:
        raise ClusterfxError(f"The formula needs one ~, as in {_SHAPE}.")
    responses = split(sides[0], "|")
    fixed, random = split_random_terms(sides[1])
    predictors = split(fixed, "|")  # the covariates, and the group
    are_columns = all(len(part) == 1 and part[0].kind == "atom" for part in responses)
    has_shape = are_columns and len(responses) in (2, 3) and len(predictors) == 2
    if not has_shape or not group_atoms(predictors[1]):
        raise ClusterfxError(f"The formula must have the shape {_SHAPE}, not {show(text)}.")
    covariates, group = predictors
    _require_one_intercept(random, spell(group))
    outcome, treatment, *participation = [part[0].text for part in responses]
    formula = Formula(outcome, treatment, group_atoms(group), spell(covariates))
    return RFormula(formula, participation[0] if participation else None, bool(random))


def _require_one_intercept(random_terms: Sequence[list[Token]], group: str) -> None:
    for term in random_terms:
        effects, *_, grouping = split(term, "|")
        if spell(effects) != "1":
            raise ClusterfxError(
                f"Random slopes, as in ({spell(term)}), are not supported. Only a random intercept "
                f"is: (1|{group})."
            )
        if len(random_terms) > 1 or spell(grouping) != group:
            raise ClusterfxError(
                f"Nested or crossed random effects, as in ({spell(term)}), are not supported. The "
                f"one random intercept must be the group's: (1|{group})."
            )


def sorted_allocations(allocations: object) -> list[float]:
    return sorted(set(check_shares("allocations", allocations)))


def undotted(given: object, what: str, known: Sequence[str] | None = None) -> dict[str, Any]:
    """An R list as a dict whose keys have underscores for dots."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ClusterfxError(f"{what} must be a dict, not a {type(given).__name__}.")
    named = {str(name).replace(".", "_"): value for name, value in given.items()}
    for name in named:
        if known is not None and name not in known:
            raise ClusterfxError(
                f"{what} has no option {name!r}.{suggest(name, known)} It takes {listing(known)}."
            )
    return named


def in_either_order(function: Callable[P, T]) -> Callable[P, T]:
    """Take R's order of positional arguments too. There the second is an integrand."""

    @functools.wraps(function)
    def either(*given: Any, **named: Any) -> T:
        in_r_order = len(given) > 1 and (callable(given[1]) or isinstance(given[1], str))
        if not in_r_order:
            return function(*given, **named)
        placed = dict(zip(_R_ORDER, given))
        if len(given) > len(_R_ORDER):
            raise ClusterfxError(f"R's order has only {len(_R_ORDER)} arguments. Name the others.")
        twice = set(placed) & set(undotted(named, "The call"))
        if twice:
            raise ClusterfxError(f"{listing(sorted(twice))} is given by position and by name.")
        return function(**placed, **named)  # type: ignore[call-arg]

    return either


def get_args(
    FUN: Callable[..., object], args_list: Mapping[str, object] | None = None, **named: object
) -> dict[str, Any]:
    """Those of the given arguments that a function names, in its order, and that aren't None.

    Parameters
    ----------
    FUN : callable
    args_list : dict, optional
    **named
        More arguments. Those in `args_list` take precedence.

    Examples
    --------
    >>> from clusterfx.inferference import get_args, logit_integrand
    >>> get_args(logit_integrand, {"randomization": 0.5}, method="simple")
    {'randomization': 0.5}
    """
    if not callable(FUN):
        raise ClusterfxError(f"FUN must be a function, not {show(FUN)}.")
    given = undotted(named, "The call") | undotted(args_list, "args_list")
    names = inspect.signature(FUN).parameters
    return {name: given[name] for name in names if given.get(name) is not None}
