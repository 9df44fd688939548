"""An outcome as the formula gives it: a column, or a rate, risk or restricted mean of two."""

import ast
import enum
import math
import numbers
import re
from dataclasses import dataclass, replace

from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.formula.expressions import Expression, Scope
from clusterfx.inputs.formula.grammar import Formula
from clusterfx.inputs.formula.syntax import STRING, Call, as_call, split_outside_brackets
from clusterfx.inputs.formula.terms import summands

_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_LOG = ("log", "np.log")


class Measure(enum.Enum):
    """What is built from people's follow-up. Each value is the formula's function."""

    RATE = "rate"
    RISK = "risk"
    RMST = "rmst"

    @property
    def noun(self) -> str:
        return "restricted mean" if self is Measure.RMST else self.value

    @property
    def usage(self) -> str:
        arguments = "events, time" if self is Measure.RATE else "time, event, at=HORIZON"
        return f"{self.value}({arguments})"


@dataclass(frozen=True)
class OutcomeTerm:
    """`value` is the outcome itself, or with a `measure` the events."""

    text: str
    value: Expression
    measure: Measure | None = None
    time: Expression | None = None
    horizon: float = math.inf
    within: tuple[Expression, ...] = ()

    @property
    def observed(self) -> list[Expression]:
        """The parts that are known only after treatment."""
        return [self.value] if self.time is None else [self.value, self.time]

    @property
    def reads(self) -> list[str]:
        parts = (*self.observed, *self.within)
        return list(dict.fromkeys(name for part in parts for name in part.reads))

    @property
    def key(self) -> tuple[object, ...]:
        """The same for two spellings of one outcome."""
        parts = tuple(part.key for part in self.observed)
        return self.measure, parts, self.horizon, frozenset(part.key for part in self.within)

    @property
    def name(self) -> str:
        """As it was typed, but a lone column has no backticks."""
        return self.text if self.measure or self.value.column is None else self.value.column


def compile_outcome(formula: Formula, scope: Scope) -> OutcomeTerm:
    _refuse_other_packages_ways(formula, scope)
    text = formula.outcome
    call = as_call(text)
    measures = {measure.value: measure for measure in Measure}
    if call is None or call.name not in measures or scope.is_callers(call.name):
        return OutcomeTerm(text, scope.compile(text))
    measure = measures[call.name]
    given = _bind(call, measure)
    time = scope.compile(given["time"])
    events = scope.compile(given["events" if measure is Measure.RATE else "event"])
    if time.key == events.key:
        raise ClusterfxError(
            f"{show(text)} has {time.text!r} as both the events and the time. Write "
            f"{measure.usage}."
        )
    term = OutcomeTerm(text, events, measure, time)
    if measure is Measure.RATE:
        return term
    within = _within(given["within"], scope) if "within" in given else ()
    return replace(term, horizon=_horizon(given["at"], scope), within=within)


def _bind(call: Call, measure: Measure) -> dict[str, str]:
    """Each argument's text, by its name."""
    needed = ["events", "time"] if measure is Measure.RATE else ["time", "event", "at"]
    names = needed if measure is Measure.RATE else [*needed, "within"]
    given: dict[str, str] = {}
    for place, argument in enumerate(call.arguments):
        keyword = _KEYWORD.fullmatch(argument)
        name, text = keyword.groups() if keyword else ("".join(names[place : place + 1]), argument)
        if name not in names or name in given or not text:
            more = " per= is an option of effects() and summary()." if name == "per" else ""
            raise ClusterfxError(
                f"{call.name}() can't take {show(argument)}. Write {measure.usage}.{more}"
            )
        given[name] = text
    if lacking := [name for name in needed if name not in given]:
        why = " That is the time up to which events count." if lacking == ["at"] else ""
        raise ClusterfxError(
            f"{call.name}() lacks its {' and '.join(f'{name}=' for name in lacking)}.{why} "
            f"Write {measure.usage}."
        )
    return given


def _horizon(text: str, scope: Scope) -> float:
    value = scope.constant(text)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not 0 < float(value) < math.inf:  # type: ignore[arg-type]
        raise ClusterfxError(
            f"at={text} must be one positive number, in the unit of the time, such as at=365. "
            "Everyone has the same horizon, so it can't be a column, a date or a list. For "
            "several horizons, write an outcome for each, joined by +."
        )
    return float(value)  # type: ignore[arg-type]


def _within(text: str, scope: Scope) -> tuple[Expression, ...]:
    """A column or an expression, quoted or not; or several, in a list or joined by : or +."""
    if text.startswith("[") and text.endswith("]"):
        parts = split_outside_brackets(text[1:-1], ",")
        return tuple(atom for part in parts if part for atom in _within(part, scope))
    if re.fullmatch(STRING, text):
        return tuple(scope.compile(name) for name in scope.table.split(ast.literal_eval(text)))
    terms = split_outside_brackets(text, "+")
    return tuple(
        scope.compile(part) for term in terms for part in split_outside_brackets(term, ":")
    )


def _refuse_other_packages_ways(formula: Formula, scope: Scope) -> None:
    """Surv(), cbind() and offset(), each with the formula to write instead."""
    call = as_call(formula.outcome)
    if call and call.name == "Surv" and not scope.is_callers(call.name):
        raise _surv_error(formula, call)
    if call and call.name == "cbind" and not scope.is_callers(call.name):
        several = replace(formula, outcome=" + ".join(call.arguments))
        raise ClusterfxError(
            f"cbind() is not supported. For several outcomes, write {_fit(several)}. For "
            "successes out of so many tries, write rate(successes, tries)."
        )
    if "offset" not in formula.covariates or scope.is_callers("offset"):
        return
    terms = summands(formula.covariates)
    for term in terms:
        if (call := as_call(term)) and call.name == "offset" and len(call.arguments) == 1:
            others = " + ".join(other for other in terms if other != term)
            rate = f"rate({formula.outcome}, {_without_log(call.arguments[0])})"
            raise ClusterfxError(
                "offset() is not supported. For events over person-time, write "
                f"{_fit(replace(formula, outcome=rate, covariates=others))}, and get the rate "
                'ratio with effects(scale="ratio").'
            )


def _surv_error(formula: Formula, call: Call) -> ClusterfxError:
    arguments = [_without_keyword(argument) for argument in call.arguments]
    if len(arguments) == 3:
        start, stop, event = arguments
        rate = replace(formula, outcome=f"rate({event}, {stop} - {start})")
        return ClusterfxError(
            "Surv() is not supported, and risk() and rmst() follow everyone from time 0. With a "
            f"row for each person, their events over person-time are {_fit(rate)}."
        )
    time, event = arguments if len(arguments) == 2 else ("time", "event")
    risk = replace(formula, outcome=f"risk({time}, {event}, at=HORIZON)")
    return ClusterfxError(
        "Surv() is not supported, as there are no hazard ratios here. For the chance of the event "
        f"by some time, write {_fit(risk)}. For the mean time free of it, put rmst for risk. For "
        f"events over person-time, write rate({event}, {time})."
    )


def _without_keyword(argument: str) -> str:
    keyword = _KEYWORD.fullmatch(argument)
    return keyword[2] if keyword else argument


def _without_log(offset: str) -> str:
    """The person-time whose log is this offset."""
    call = as_call(offset)
    if call and call.name in _LOG and len(call.arguments) == 1:
        return call.arguments[0]
    return f"exp({offset})"


def _fit(formula: Formula) -> str:
    text = str(formula)
    quoted = repr(text) if '"' in text else f'"{text}"'
    return f"cfx.fit({quoted}, data, ...)"
