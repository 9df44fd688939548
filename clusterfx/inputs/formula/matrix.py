"""Model matrices: the products of factors that a list of terms asks for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.formula.factors import Factor, evaluate_factor
from clusterfx.inputs.formula.functions import require_moderate_matrix
from clusterfx.inputs.formula.terms import Product, Terms, too_wide
from clusterfx.numerics.arrays import BoolArray, FloatArray, how_many


@dataclass(frozen=True)
class Matrix:
    """`values` has shape (columns, people). `kinds` says how each covariate was read."""

    names: list[str]
    values: FloatArray
    kinds: dict[str, str]
    indicators: int  # how many of the last columns flag missing values
    filled: dict[int, BoolArray]  # for each column that had gaps, the rows that were filled in


def build_matrix(terms: Terms, table: Table, rows: BoolArray, *, intercept: bool = True) -> Matrix:
    """With `intercept=False`, categories are coded as if there were one, which is left out."""
    terms = terms if intercept else terms.with_intercept()
    factors = [evaluate_factor(atom, table, rows) for atom in terms.atoms]
    names: list[str] = []
    blocks, filled = [], dict[int, BoolArray]()
    for product in coded_products(terms, factors, how_many(rows)):
        if product or intercept:
            parts = [factors[atom].columns(reduced) for atom, reduced in product]
            labels, values = multiply(parts, how_many(rows))
            present = [own for atom, _ in product if (own := factors[atom].present) is not None]
            if present and (known := np.logical_and.reduce(present)).any():
                filled |= dict.fromkeys(range(len(names), len(names) + len(labels)), ~known)
            names += labels
            blocks.append(values)
    if intercept and not names:
        raise ClusterfxError("A working model has no terms. Give it at least an intercept.")
    labels, indicators = missing_indicators(terms, table, rows)
    kinds = {factor.text: factor.describe() for factor in factors}
    return Matrix(names + labels, np.concatenate([*blocks, indicators]), kinds, len(labels), filled)


def coded_products(terms: Terms, factors: Sequence[Factor], rows: int) -> tuple[Product, ...]:
    """The products to build, once it is known that they fit the limit on columns."""

    def refuse(atoms: Sequence[int], width: int) -> ClusterfxError:
        name = ":".join(factors[atom].text for atom in atoms)
        return too_wide(f"{show(name)} alone has {width:,}")

    def span(atoms: Sequence[int]) -> int:
        return math.prod(max(factors[i].width(), 1 + factors[i].categorical) for i in atoms)

    widest = max(terms.products, key=span, default=())
    if span(widest) > limits.COLUMNS:
        raise refuse(widest, span(widest))
    products = terms.coded(tuple(factor.categorical for factor in factors))
    width = sum(math.prod(factors[i].width(reduced) for i, reduced in p) for p in products)
    if width > limits.COLUMNS:
        raise refuse(widest, span(widest))
    require_moderate_matrix(rows, width)
    return products


def multiply(
    parts: Sequence[tuple[list[str], FloatArray]], length: int
) -> tuple[list[str], FloatArray]:
    """Every product of one column from each part. The first part's column varies fastest."""
    if not parts:
        return ["Intercept"], np.broadcast_to(1.0, (1, length))
    names, values = parts[0]
    for labels, columns in parts[1:]:
        names = [f"{name}:{label}" for label in labels for name in names]
        with np.errstate(over="ignore"):
            values = (columns[:, None] * values).reshape(len(names), length)
        if not np.isfinite(values).all():
            raise ClusterfxError(f"The product {show(names[0])} overflows. Rescale its parts.")
    return names, values


def missing_indicators(terms: Terms, table: Table, rows: BoolArray) -> tuple[list[str], FloatArray]:
    """A 0/1 column for each pattern of gaps among the covariates."""
    found: dict[bytes, tuple[str, BoolArray]] = {}
    for name in terms.columns:
        lacking = table.gaps([name])
        if lacking.any() and lacking[rows].any():
            found.setdefault(lacking[rows].tobytes(), (f"{name}[missing]", lacking[rows]))
    columns = np.array([column for _, column in found.values()], dtype=float)
    return [name for name, _ in found.values()], columns.reshape(len(found), how_many(rows))
