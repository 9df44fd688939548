"""Linear hypotheses about a fit's effects, from text or from a matrix."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray
from clusterfx.results.equations import EXAMPLE, parse_equations, unknown_effect


@dataclass(frozen=True)
class Hypotheses:
    """Each says that its row of `weights @ params` equals its value."""

    texts: list[str]
    weights: FloatArray
    values: FloatArray


def read_hypotheses(given: object, names: list[str]) -> Hypotheses:
    """From text, a list of texts, a matrix over the names, or a pair (matrix, values)."""
    if isinstance(given, str):
        given = [given]
    texts = []
    if isinstance(given, list | tuple | pd.Index) and all(isinstance(one, str) for one in given):
        texts = [text.strip() for text in given]
        weights, values = parse_equations(texts, names)
    else:
        weights, values = _from_matrix(given, names)
    if not len(weights):
        raise ClusterfxError(f"There is no hypothesis to test. Give one, {EXAMPLE}.")
    if not np.isfinite(weights).all() or not np.isfinite(values).all():
        raise ClusterfxError("A hypothesis must have finite numbers.")
    empty = ~weights.any(axis=1)
    if empty.any():
        raise ClusterfxError(f"Hypothesis {empty.argmax() + 1} says nothing of any effect.")
    values = values + 0.0  # which turns -0 into 0
    if len(texts) != len(weights):
        texts = [_spell(row, value, names) for row, value in zip(weights, values)]
    return Hypotheses(texts, weights, values)


def _from_matrix(given: object, names: list[str]) -> tuple[FloatArray, FloatArray]:
    matrix, values = given, np.zeros(1)
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0:
        matrix, values = given
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        strangers = matrix.columns.difference(names)
        if len(strangers):
            raise unknown_effect(str(strangers[0]), names)
        matrix = matrix.reindex(columns=names, fill_value=0)
    try:
        weights = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.broadcast_to(np.ravel(values).astype(float), len(weights))
    except (TypeError, ValueError):
        raise _not_a_matrix(names) from None
    if weights.ndim != 2 or weights.shape[1] != len(names):
        raise _not_a_matrix(names)
    return weights, values


def _not_a_matrix(names: list[str]) -> ClusterfxError:
    return ClusterfxError(
        f"Give hypotheses as text, {EXAMPLE}; or as a matrix with a column for each of the "
        f"{len(names)} params, alone or as (matrix, a value for each row)."
    )


def _spell(weights: FloatArray, value: float, names: list[str]) -> str:
    terms = []
    for weight, name in zip(weights.tolist(), names):
        if weight:
            sign = "-" if weight < 0 else "+"
            factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            terms.append(f"{sign} {factor}{name}")
    return f"{' '.join(terms).removeprefix('+ ')} = {value:g}"
