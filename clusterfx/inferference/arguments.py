"""R's formula and R's dotted names."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from clusterfx.errors import ClusterfxError, listing, show, suggest
from clusterfx.inputs.formula.grammar import Formula, group_atoms, split_random_terms
from clusterfx.inputs.formula.syntax import spell, split, tokenize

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
    parts = split(fixed, "|")
    single = all(len(part) == 1 and part[0].kind == "atom" for part in responses)
    if len(responses) not in (2, 3) or not single or len(parts) != 2 or not group_atoms(parts[1]):
        raise ClusterfxError(f"The formula must have the shape {_SHAPE}, not {show(text)}.")
    group = group_atoms(parts[1])
    for term in random:
        effects, *_, grouping = split(term, "|")
        if spell(effects) != "1":
            raise ClusterfxError(
                f"Random slopes, as in ({spell(term)}), are not supported. Only a random intercept "
                f"is: (1|{spell(parts[1])})."
            )
        if len(random) > 1 or spell(grouping) != spell(parts[1]):
            raise ClusterfxError(
                f"Nested or crossed random effects, as in ({spell(term)}), are not supported. The "
                f"one random intercept must be the group's: (1|{spell(parts[1])})."
            )
    outcome, treatment, *participation = (part[0].text for part in responses)
    formula = Formula(outcome, treatment, group, spell(parts[0]))
    return RFormula(formula, participation[0] if participation else None, bool(random))


def undotted(given: Any, what: str, known: Sequence[str] | None = None) -> dict[str, Any]:
    """An R list as a dict whose keys have underscores for dots."""
    if given is not None and not isinstance(given, Mapping):
        raise ClusterfxError(f"{what} must be a dict, not a {type(given).__name__}.")
    named = {str(name).replace(".", "_"): value for name, value in (given or {}).items()}
    for name in named:
        if known is not None and name not in known:
            takes = f"It takes {listing(known)}." if known else "It takes none."
            raise ClusterfxError(f"{what} has no option {name!r}.{suggest(name, known)} {takes}")
    return named


def in_either_order(function: Callable[P, T]) -> Callable[P, T]:
    """Take R's order of positional arguments too. There the second is an integrand."""

    @functools.wraps(function)
    def either(*given: Any, **named: Any) -> T:
        if len(given) < 2 or not (callable(given[1]) or isinstance(given[1], str)):
            return function(*given, **named)
        placed = dict(zip(_R_ORDER, given))
        if len(given) > len(_R_ORDER):
            raise ClusterfxError(f"R's order has only {len(_R_ORDER)} arguments. Name the others.")
        if twice := set(placed) & set(undotted(named, "The call")):
            raise ClusterfxError(f"{listing(sorted(twice))} is given by position and by name.")
        return function(**placed, **named)  # type: ignore[call-arg]

    return either


def get_args(FUN: Callable[..., Any], args_list: Any = None, **named: Any) -> dict[str, Any]:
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
    return {k: given[k] for k in inspect.signature(FUN).parameters if given.get(k) is not None}
