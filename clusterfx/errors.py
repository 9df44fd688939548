"""The package's error and warnings, and the checks and phrases that its messages share."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_LONGEST_SHOWN = 80  # characters of a value in a message
_LONGEST_MATCHED = 200  # characters of a name, since matching takes quadratic time
_MUCH = 0.1  # of the people
_SHARE_DECIMALS = 12


class ClusterfxError(ValueError):
    """Input that can't be analysed. The message names the cause and what to do.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> try:
    ...     cfx.Observational(estimator="IPW")
    ... except cfx.ClusterfxError as error:
    ...     print(error)
    estimator='IPW' is not one of 'dr', 'ipw', ... Did you mean 'ipw'?
    """


class ClusterfxWarning(UserWarning):
    """A result was computed, but something about it should be read before it is used.

    Every warning is of one of its five subclasses, and a call warns at most once for each.

    Examples
    --------
    >>> import warnings
    >>> import clusterfx as cfx
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cfx.ClusterfxWarning)
    """


class IntervalWarning(ClusterfxWarning):
    """An interval may be too narrow, or a p-value too small, by the way that its error was found.

    Examples
    --------
    >>> import warnings
    >>> import clusterfx as cfx
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cfx.IntervalWarning)
    """


class SupportWarning(ClusterfxWarning):
    """Too few clusters, people or events bear an estimate, or it is missing for want of them.

    Its interval may then be too narrow, whichever way its error is found.

    Examples
    --------
    >>> import warnings
    >>> import clusterfx as cfx
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cfx.SupportWarning)
    """


class AssumptionWarning(ClusterfxWarning):
    """The data contradict an assumption, or the estimate rests on a doubtful one.

    Examples
    --------
    >>> import warnings
    >>> import clusterfx as cfx
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cfx.AssumptionWarning)
    """


class DesignWarning(ClusterfxWarning):
    """The study may not be what the call says, or the call may not ask what was meant.

    Examples
    --------
    >>> import warnings
    >>> import clusterfx as cfx
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cfx.DesignWarning)
    """


class DataWarning(ClusterfxWarning):
    """Something about the values or the rows: gaps, an outcome far from 0, or how a file was read.

    Examples
    --------
    >>> import warnings
    >>> import clusterfx as cfx
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cfx.DataWarning)
    """


def show(value: object) -> str:
    """A value as the user would type it, cut short if it is long."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    text = repr(value)
    if len(text) <= _LONGEST_SHOWN:
        return text
    return text[: _LONGEST_SHOWN - len("...")] + "..."


def listing(values: Iterable[object], limit: int = 6) -> str:
    """The first few values, and how many more there are."""
    values = list(values)
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return ", ".join(show(value) for value in values[:limit]) + more


def in_prose(names: Sequence[str]) -> str:
    """'a', 'a and b', 'a, b and c'."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(number: float, noun: str, plural: str | None = None) -> str:
    """'1 row', '2 rows'."""
    if number != 1:
        noun = plural or noun + "s"
    return f"{int(number):,} {noun}"


def is_much(left_out: float, everyone: float) -> bool:
    """Whether so many people are left out that it could change a conclusion."""
    return bool(left_out > _MUCH * everyone)


def suggest(name: object, known: Iterable[object]) -> str:
    """' Did you mean ...?' for the nearest of the known names, or nothing."""
    folded = {str(option).casefold(): option for option in known}
    typed = str(name).casefold()[:_LONGEST_MATCHED]
    close = difflib.get_close_matches(typed, folded, n=1, cutoff=0.5)
    return f" Did you mean {show(folded[close[0]])}?" if close else ""


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ClusterfxError(
            f"{name}={show(value)} is not one of {listing(choices, 12)}.{suggest(value, choices)}"
        )


def check_flag(name: str, value: object) -> None:
    if type(value).__name__ != "bool":  # NumPy's Boolean has this name too
        raise ClusterfxError(f"{name} must be True or False, not {show(value)}.")


def check_text(name: str, value: object, meaning: str = "the name of a column") -> None:
    """Refuse an optional argument that is given but is not a string."""
    if value is not None and not isinstance(value, str):
        raise ClusterfxError(f"{name} must be {meaning}, not a {type(value).__name__}.")


def check_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ClusterfxError(f"{name} must be a finite number, not {show(value)}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    is_whole = check_number(name, value) == int(value)
    if not is_whole or value < least:
        raise ClusterfxError(f"{name} must be a whole number from {least} up, not {show(value)}.")
    return int(value)


def check_share(name: str, value: object, *, zero: bool = True, one: bool = True) -> float:
    """A number between 0 and 1; `zero` and `one` say whether the ends are allowed."""
    share = check_number(name, value)
    above_0 = share >= 0 if zero else share > 0
    below_1 = share <= 1 if one else share < 1
    if above_0 and below_1:
        return share
    opening = "[" if zero else "("
    closing = "]" if one else ")"
    hint = f" For {share:g}%, write {share / 100:g}." if 1 < share <= 100 else ""
    raise ClusterfxError(f"{name}={share:g} is outside {opening}0, 1{closing}.{hint}")


def check_level(level: float) -> float:
    if 0 < check_number("level", level) < 0.5:
        raise ClusterfxError(
            f"level={level:g} is a confidence level, not a significance level. "
            f"Did you mean level={1 - level:g}?"
        )
    return check_share("level", level, zero=False, one=False)


def check_shares(name: str, values: object) -> tuple[float, ...]:
    """One share or several, rounded so that 0.1 + 0.2 is 0.3."""
    shares = []
    for value in as_list(name, values):
        typed = as_typed_number(value)
        if isinstance(typed, float):  # so that 1 + 1e-15 passes for 1
            typed = round(typed, _SHARE_DECIMALS)
        shares.append(round(check_share(name, typed), _SHARE_DECIMALS))
    return tuple(shares)


def as_typed_number(value: object) -> object:
    """0.7 for the single-precision 0.7, even once it has been widened. Anything else as it is."""
    if isinstance(value, np.floating | float) and 1e-30 < abs(float(value)) < 1e6:
        typed = float(f"{value:.6g}")  # single precision keeps any six digits
        if float(np.float32(typed)) == float(value):
            return typed
    return float(str(value)) if isinstance(value, np.float32) else value


def as_list(name: str, values: Any) -> list[Any]:
    """An argument that takes one value or several, as a list that is not empty."""
    if getattr(values, "ndim", None) == 0:
        return [values[()]]
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    values = list(values)
    if not values:
        raise ClusterfxError(f"{name} is empty. Give at least one value.")
    return values


def refuse_unused(context: str, **given: bool) -> None:
    """Refuse the first option that was given but has no meaning in this context."""
    for name, is_given in given.items():
        if is_given:
            raise ClusterfxError(f"The option {name} can't apply {context}. Leave it out.")


Seed = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None


def random_generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ClusterfxError(
            f"seed must be a whole number from 0 up, or a NumPy generator, not {show(seed)}."
        ) from None
