"""Linear equations in the names of effects, such as "direct(0.3) = 2 direct(0.6)".

Each name becomes a variable, and Python parses the rest. formulaic's linear constraints can't
stand in: they refuse `= -1` and `1e-3`, and read `a = b = c` as the one equation a - b + c = 0.
"""

import ast
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from clusterfx import limits
from clusterfx.errors import ClusterfxError, listing, show, suggest
from clusterfx.inputs.formula.syntax import NUMBER
from clusterfx.numerics.arrays import FloatArray

EXAMPLE = 'as in "direct(0.3) = direct(0.6)" or "ate[a] - 2 * ate[b] = 0.5"'

_NUMBER_OR_WORD = re.compile(rf"(?P<number>{NUMBER})|(?P<word>[^\W\d]\w*)")
_LIKE_A_NAME = re.compile(r"\w+\s*(\([^()]*\)?)?\s*(\[[^\]]*\]?)?")
_AFTER_A_NUMBER = re.compile(r"(?<=[\d.])\s*$")


_SparseForm = dict[int, float]
"""A linear form: the weight of each name's place, and of `_CONSTANT`."""

_CONSTANT = -1


def parse_equations(texts: list[str], names: list[str]) -> tuple[sparse.csr_array, FloatArray]:
    """The weights (equations, names) and the values. `a = b = c` and `a = 0, b = 0` give two."""
    finder = _NameFinder(names)
    forms = [form for text in texts for form in _parse(text, finder)]
    values = np.array([-form.pop(_CONSTANT, 0.0) for form in forms])
    rows = [row for row, form in enumerate(forms) for _ in form]
    places = [place for form in forms for place in form]
    weights = np.array([weight for form in forms for weight in form.values()])
    return sparse.csr_array((weights, (rows, places)), (len(forms), len(names))), values


def unknown_effect(name: str, names: list[str]) -> ClusterfxError:
    return ClusterfxError(
        f"There is no effect {show(name)} in this fit.{suggest(name, names)} Its params are "
        f"{listing(names, 12)}."
    )


class _NameFinder:
    """Finds effects' names in text, whatever their spacing, and whether 0.3 is written .30."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        plain = [_normalized(name) for name in names]
        counts = Counter(plain)
        self.places = {name: place for place, name in enumerate(plain) if counts[name] == 1}
        self.places |= {name: place for place, name in enumerate(names)}
        self.longest = 2 * max(map(len, names), default=0) + 20

    def at(self, text: str, word: re.Match[str]) -> tuple[int, int]:
        """The place of the longest name that begins with this word, and where it ends.

        A label may hold anything, brackets too, so every closing bracket is tried as the end.
        """
        start = word.start()
        stop = min(len(text), start + self.longest)
        ends = [end for end in range(stop, word.end(), -1) if text[end - 1] in ")]"]
        for end in [*ends, word.end()]:
            name = text[start:end]
            place = self.places.get(name, self.places.get(_normalized(name)))
            goes_on = text[end:].lstrip().startswith(("(", "["))
            if place is not None and not goes_on:
                return place, end
        typed = _LIKE_A_NAME.match(text, start)
        raise unknown_effect(typed[0].strip() if typed else word[0], self.names)


def _normalized(name: str) -> str:
    return re.sub(NUMBER, lambda match: repr(float(match[0])), re.sub(r"\s", "", name))


def _parse(text: str, finder: _NameFinder) -> Iterator[_SparseForm]:
    """Linear forms that the text says are 0."""
    if len(text) > limits.FORMULA_LENGTH:
        raise ClusterfxError(
            f"A hypothesis may have {limits.FORMULA_LENGTH:,} characters. Give a matrix."
        )
    code = _as_python(text, finder)
    try:
        tree = ast.parse(code, mode="eval").body
        for equation in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
            for left, right in pairwise(map(_linear_form, _sides(equation))):
                yield _combine(left, ast.Sub(), right)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise ClusterfxError(
            f"{show(text)} is not an equation that is linear in the effects, {EXAMPLE}."
        ) from None


def _as_python(text: str, finder: _NameFinder) -> str:
    """The name in place k becomes the variable _k, and = becomes ==."""
    code = ""
    position = 0
    while match := _NUMBER_OR_WORD.search(text, position):
        code += text[position : match.start()]
        if match["number"]:
            code += match[0]
            position = match.end()
        else:
            place, position = finder.at(text, match)
            code = _AFTER_A_NUMBER.sub("*", code) + f"(_{place})"  # 2 ate is 2 * ate
    code += text[position:]
    return re.sub("=+", "==", code.replace("−", "-")).strip()


def _sides(equation: ast.expr) -> list[ast.expr]:
    """With no equals sign, the other side is 0."""
    if isinstance(equation, ast.Compare) and all(isinstance(op, ast.Eq) for op in equation.ops):
        return [equation.left, *equation.comparators]
    return [equation, ast.Constant(0)]


def _linear_form(node: ast.AST) -> _SparseForm:
    """A ValueError if it is not linear."""
    match node:
        case ast.Name(name):
            return {int(name[1:]): 1.0}
        case ast.Constant(int(value) | float(value)):
            return {_CONSTANT: float(value)}
        case ast.UnaryOp(ast.UAdd(), operand):
            return _linear_form(operand)
        case ast.UnaryOp(ast.USub(), operand):
            return _times(_linear_form(operand), -1.0)
        case ast.BinOp(left, operator, right):
            return _combine(_linear_form(left), operator, _linear_form(right))
    raise ValueError


def _combine(left: _SparseForm, operator: ast.operator, right: _SparseForm) -> _SparseForm:
    match operator:
        case ast.Add():
            return left | {place: left.get(place, 0.0) + right[place] for place in right}
        case ast.Sub():
            return _combine(left, ast.Add(), _times(right, -1.0))
        case ast.Mult() if _is_constant(left):
            return _times(right, left.get(_CONSTANT, 0.0))
        case ast.Mult() if _is_constant(right):
            return _times(left, right.get(_CONSTANT, 0.0))
        case ast.Div() if _is_constant(right):
            divisor = right.get(_CONSTANT) or np.nan  # what is not finite is refused later
            return {place: weight / divisor for place, weight in left.items()}
    raise ValueError


def _times(form: _SparseForm, factor: float) -> _SparseForm:
    return {place: weight * factor for place, weight in form.items()}


def _is_constant(form: _SparseForm) -> bool:
    return not any(weight for place, weight in form.items() if place != _CONSTANT)
