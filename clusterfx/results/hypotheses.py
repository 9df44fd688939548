"""Linear hypotheses about a fit's effects, from text or from a matrix."""

from dataclasses import dataclass
from numbers import Number

import numpy as np
import pandas as pd
from scipy import sparse

from clusterfx.errors import ClusterfxError
from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol.uncertainty import entry_counts
from clusterfx.results.equations import EXAMPLE, parse_equations, unknown_effect


@dataclass(frozen=True)
class Hypotheses:
    """Each says that its row of `weights @ params` equals its value."""

    texts: list[str]
    weights: sparse.csr_array
    values: FloatArray


def fewest_hypotheses(given: object) -> int:
    """How many there are at least, without reading them."""
    if isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0]):
        given = given[0]
    if isinstance(given, list | tuple | pd.Index):
        return len(given) if len(given) and not isinstance(given[0], Number) else 1
    return len(given) if isinstance(given, np.ndarray | pd.DataFrame) and given.ndim == 2 else 1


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
    if not len(values):
        raise ClusterfxError(f"There is no hypothesis to test. Give one, {EXAMPLE}.")
    if not np.isfinite(weights.data).all() or not np.isfinite(values).all():
        raise ClusterfxError("A hypothesis must have finite numbers.")
    weights.eliminate_zeros()
    weights.sort_indices()
    empty = entry_counts(weights) == 0
    if empty.any():
        raise ClusterfxError(f"Hypothesis {empty.argmax() + 1} says nothing of any effect.")
    values = values + 0.0  # which turns -0 into 0
    if len(texts) != len(values):
        texts = [_spell(weights, row, value, names) for row, value in enumerate(values)]
    return Hypotheses(texts, weights, values)


def _from_matrix(given: object, names: list[str]) -> tuple[sparse.csr_array, FloatArray]:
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
    return sparse.csr_array(weights), values


def _not_a_matrix(names: list[str]) -> ClusterfxError:
    return ClusterfxError(
        f"Give hypotheses as text, {EXAMPLE}; or as a matrix with a column for each of the "
        f"{len(names)} params, alone or as (matrix, a value for each row)."
    )


def _spell(weights: sparse.csr_array, row: int, value: float, names: list[str]) -> str:
    entries = slice(*weights.indptr[row : row + 2])
    terms = []
    for weight, place in zip(weights.data[entries].tolist(), weights.indices[entries]):
        sign = "-" if weight < 0 else "+"
        factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
        terms.append(f"{sign} {factor}{names[place]}")
    return f"{' '.join(terms).removeprefix('+ ')} = {value:g}"
