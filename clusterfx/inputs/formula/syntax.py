"""Cutting a formula into atoms (columns and Python expressions) and the operators between them."""

import re
from dataclasses import dataclass

from clusterfx import limits
from clusterfx.errors import ClusterfxError, show

STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
BACKTICKS = r"`[^`]*`"
NAME = r"(?:[^\W\d]|\.[^\W\d])[\w.]*"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"

_QUOTE_OR_BRACKET = re.compile(rf"{STRING}|{BACKTICKS}|[()\[\]{{}}\"'`]", re.DOTALL)
_TOKEN = re.compile(
    rf"\s*(?:(?P<atom>{BACKTICKS}|{NAME}|(?=\{{))|(?P<number>{NUMBER})"
    rf"|(?P<operator>\*\*|%in%|[-+*:/^|~()])|(?P<other>{STRING}|\S))"
)
_TRAILER = re.compile(r"\s*[(\[]|\.[^\W\d][\w.]*")  # a call, an index or an attribute
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SPACED_OPERATORS = ("+", "-", "|", "~", "%in%")


@dataclass(frozen=True)
class Token:
    """An atom, a number or an operator, and how many grouping brackets surround it."""

    kind: str
    text: str
    depth: int


@dataclass(frozen=True)
class Call:
    """An atom such as f(a, b=1), with each argument's text."""

    name: str
    arguments: list[str]


def tokenize(formula: object, what: str = "The formula") -> list[Token]:
    if not isinstance(formula, str):
        raise not_text(formula, what)
    if len(formula) > limits.FORMULA_LENGTH:
        raise ClusterfxError(
            f"{what} has {len(formula):,} characters; the limit is {limits.FORMULA_LENGTH:,}. "
            "Compute long expressions as columns of the data."
        )
    closing = _match_brackets(formula, what)
    tokens = []
    position = 0
    depth = 0
    while match := _TOKEN.match(formula, position):
        kind = str(match.lastgroup)
        start, position = match.span(kind)
        if kind == "atom":
            position = _end_of_atom(formula, start, position, closing)
        text = formula[start:position]
        if kind == "other":
            raise ClusterfxError(f"{what} has {show(text)} where a term should be. {_advice(text)}")
        if text == ")":
            depth -= 1
        tokens.append(Token(kind, text, depth))
        if text == "(":
            depth += 1
    return tokens


def not_text(formula: object, what: str = "The formula") -> ClusterfxError:
    return ClusterfxError(
        f"{what} must be a string such as 'y ~ treat | cluster + x', "
        f"not a {type(formula).__name__}."
    )


def _end_of_atom(formula: str, start: int, end_of_name: int, closing: dict[int, int]) -> int:
    """An atom is a name or a {...}, with the calls, indices and attributes that follow it."""
    end = closing[start] if formula[start] == "{" else end_of_name
    while trailer := _TRAILER.match(formula, end):
        last_character = trailer.end() - 1
        end = closing.get(last_character, trailer.end())
    return end


def _advice(text: str) -> str:
    if text == ".":
        return "'.' for all other columns is not supported: name the covariates."
    return (
        "Put arithmetic and conditions inside I(...), as in I(score > 50), "
        "and unusual column names in backticks, as in `cost (US$)`."
    )


def _match_brackets(formula: str, what: str) -> dict[int, int]:
    """For each opening bracket, the position just after its partner."""
    closing = {}
    opened = []  # the positions of the brackets that are still open
    for match in _QUOTE_OR_BRACKET.finditer(formula):
        text = match.group()
        start = match.start()
        if text in _CLOSERS:
            opened.append(start)
            if len(opened) > limits.FORMULA_DEPTH:
                raise ClusterfxError(
                    f"{what} nests brackets more than {limits.FORMULA_DEPTH} deep. "
                    "Compute such an expression as a column of the data."
                )
        elif opened and text == _CLOSERS[formula[opened[-1]]]:
            closing[opened.pop()] = match.end()
        elif len(text) == 1:  # and so not a whole quotation
            raise ClusterfxError(f"{what} has an unmatched {text} at character {start + 1}.")
    if opened:
        raise ClusterfxError(
            f"{what} has an unmatched {formula[opened[-1]]} at character {opened[-1] + 1}."
        )
    return closing


def as_call(atom: str) -> Call | None:
    """None unless the whole atom is one call of a name."""
    opening = re.match(rf"({NAME})\s*\(", atom)
    if not opening or _match_brackets(atom, "The formula")[opening.end() - 1] != len(atom):
        return None
    arguments = split_outside_brackets(atom[opening.end() : -1], ",")
    return Call(opening[1], arguments if arguments[-1] else arguments[:-1])


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """The parts between those separators that are in no bracket and no quotation."""
    parts = []
    start = 0
    depth = 0
    for match in re.finditer(
        f"{_QUOTE_OR_BRACKET.pattern}|{re.escape(separator)}", text, re.DOTALL
    ):
        found = match.group()
        depth += (found in _CLOSERS) - (found in _CLOSERS.values())
        if found == separator and not depth:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return [*parts, text[start:].strip()]


def split(tokens: list[Token], *operators: str, depth: int = 0) -> list[list[Token]]:
    """The runs of tokens between these operators, where they stand inside `depth` brackets."""
    runs: list[list[Token]] = [[]]
    for token in tokens:
        if token.text in operators and token.depth == depth:
            runs.append([])
        else:
            runs[-1].append(token)
    return runs


def first_term(tokens: list[Token]) -> tuple[list[Token], list[Token]]:
    """The tokens before the first + or - outside brackets, and the rest, which starts with it."""
    for position, token in enumerate(tokens):
        if token.text in ("+", "-") and token.depth == 0:
            return tokens[:position], tokens[position:]
    return tokens, []


def spell(tokens: list[Token]) -> str:
    """The tokens as text again, without a leading +."""
    text = ""
    after_operand = False
    for token in tokens:
        is_operand = token.kind != "operator"
        if token.text in _SPACED_OPERATORS:
            text += f" {token.text} "
        elif is_operand and after_operand:
            text += f" {token.text}"
        else:
            text += token.text
        after_operand = is_operand
    return text.strip().removeprefix("+").strip()
