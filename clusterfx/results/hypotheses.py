"""Linear hypotheses about a fit's effects, from text or from a matrix."""

import ast
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clusterfx import limits
from clusterfx.errors import ClusterfxError, listing, show, suggest
from clusterfx.inputs.formula.syntax import NUMBER
from clusterfx.numerics.arrays import FloatArray

_NUMBER_OR_WORD = re.compile(rf"(?P<number>{NUMBER})|(?P<word>[^\W\d]\w*)")
_AS_TYPED = re.compile(r"\w+\s*(\([^()]*\)?)?\s*(\[[^\]]*\]?)?")
_EXAMPLE = 'as in "direct(0.3) = direct(0.6)" or "ate[a] - 2 * ate[b] = 0.5"'


@dataclass(frozen=True)
class Hypotheses:
    """Each says that `weights @ params` equals its `value`."""

    texts: list[str]
    weights: FloatArray
    values: FloatArray


def read_hypotheses(given: Any, names: list[str]) -> Hypotheses:
    """From text, a list of texts, a matrix over the names, or a pair (matrix, values)."""
    given, texts = [given] if isinstance(given, str) else given, []
    if isinstance(given, list | tuple | pd.Index) and all(isinstance(one, str) for one in given):
        finder, texts = _Names(names), [text.strip() for text in given]
        rows = np.reshape(
            [row for text in texts for row in _parse(text, finder)], (-1, len(names) + 1)
        )
        weights, values = rows[:, :-1], -rows[:, -1]
    else:
        weights, values = _from_matrix(given, names)
    if not len(weights):
        raise ClusterfxError(f"There is no hypothesis to test. Give one, {_EXAMPLE}.")
    if not np.isfinite(weights).all() or not np.isfinite(values).all():
        raise ClusterfxError("A hypothesis must have finite numbers.")
    if (empty := ~weights.any(axis=1)).any():
        raise ClusterfxError(f"Hypothesis {empty.argmax() + 1} says nothing of any effect.")
    if len(texts) != len(weights):
        texts = [_spell(row, value, names) for row, value in zip(weights, values)]
    return Hypotheses(texts, weights, values + 0.0)


def _from_matrix(given: Any, names: list[str]) -> tuple[FloatArray, FloatArray]:
    paired = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    matrix, values = given if paired else (given, np.zeros(1))
    matrix = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        for name in matrix.columns.difference(names):
            raise _unknown(str(name), names)
        matrix = matrix.reindex(columns=names, fill_value=0)
    try:
        weights = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.broadcast_to(np.ravel(values).astype(float), len(weights))
    except (TypeError, ValueError):
        weights = np.zeros((0, 0))
    if weights.ndim != 2 or weights.shape[1] != len(names):
        raise ClusterfxError(
            f"Give hypotheses as text, {_EXAMPLE}; or as a matrix with a column for each of the "
            f"{len(names)} params, alone or as (matrix, a value for each row)."
        )
    return weights, values


class _Names:
    """Finds effects' names in text, whatever their spacing, and whether 0.3 is written .30."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        counts = Counter(map(self._plain, names))
        self.places = {
            self._plain(n): i for i, n in enumerate(names) if counts[self._plain(n)] == 1
        }
        self.places |= {name: i for i, name in enumerate(names)}
        self.longest = 2 * max(map(len, names), default=0) + 20

    @staticmethod
    def _plain(text: str) -> str:
        return re.sub(NUMBER, lambda match: repr(float(match[0])), re.sub(r"\s", "", text))

    def at(self, text: str, word: re.Match[str]) -> tuple[int, int]:
        """The longest name that begins with this word, and its end. Labels may hold anything."""
        start, stop = word.start(), min(len(text), word.start() + self.longest)
        for end in [*(i for i in range(stop, word.end(), -1) if text[i - 1] in ")]"), word.end()]:
            place = self.places.get(text[start:end], self.places.get(self._plain(text[start:end])))
            if place is not None and text[end:].lstrip()[:1] not in ("(", "["):
                return place, end
        typed = _AS_TYPED.match(text, start)
        raise _unknown(typed[0].strip() if typed else word[0], self.names)


def _unknown(name: str, names: list[str]) -> ClusterfxError:
    return ClusterfxError(
        f"There is no effect {show(name)} in this fit.{suggest(name, names)} Its params are "
        f"{listing(names, 12)}."
    )


def _parse(text: str, names: _Names) -> list[FloatArray]:
    """Rows of weights and a constant that add up to 0. `a = b = c` and `a = 0, b = 0` give two."""
    if len(text) > limits.FORMULA_LENGTH:
        raise ClusterfxError(
            f"A hypothesis may have {limits.FORMULA_LENGTH:,} characters. Give a matrix."
        )
    code, position = "", 0
    while match := _NUMBER_OR_WORD.search(text, position):
        code, position = code + text[position : match.start()], match.end()
        if match["number"]:
            code += match[0]
            continue
        place, position = names.at(text, match)
        code = re.sub(r"(?<=[\d.])\s*$", "*", code) + f"(_{place})"  # 2 ate is 2 * ate
    code = re.sub("=+", "==", (code + text[position:]).replace("−", "-")).strip()
    try:
        tree, rows = ast.parse(code, mode="eval").body, []
        for node in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
            sides = [node, ast.Constant(0)]
            if isinstance(node, ast.Compare) and all(isinstance(op, ast.Eq) for op in node.ops):
                sides = [node.left, *node.comparators]
            rows += list(-np.diff([_linear(side, len(names.names)) for side in sides], axis=0))
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise ClusterfxError(
            f"{show(text)} is not an equation that is linear in the effects, {_EXAMPLE}."
        ) from None
    return rows


def _linear(node: ast.AST, count: int) -> FloatArray:
    """The weights, and last the constant."""
    form = np.zeros(count + 1)
    match node:
        case ast.Name(name):
            form[int(name[1:])] = 1.0
            return form
        case ast.Constant(int(value) | float(value)):
            form[-1] = value
            return form
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _linear(operand, count) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            a, b = _linear(left, count), _linear(right, count)
            with np.errstate(all="ignore"):  # what is not finite is refused later
                if isinstance(operator, ast.Add | ast.Sub):
                    return a + b if isinstance(operator, ast.Add) else a - b
                if isinstance(operator, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                    return a * b[-1] if a[:-1].any() else b * a[-1]
                if isinstance(operator, ast.Div) and not b[:-1].any():
                    return a / b[-1]
    raise ValueError


def _spell(weights: FloatArray, value: float, names: list[str]) -> str:
    terms = ""
    for weight, name in zip(weights.tolist(), names):
        if weight:
            terms += (
                f" {'-' if weight < 0 else '+'} {f'{abs(weight):g} * ' * (abs(weight) != 1)}{name}"
            )
    return f"{terms.strip().removeprefix('+ ')} = {value + 0.0:g}"
