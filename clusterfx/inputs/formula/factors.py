"""The value of one atom of a formula, as numeric columns or as categories."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from clusterfx import limits
from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.data.columns import plain
from clusterfx.inputs.data.labels import Labels, label_text, to_labels
from clusterfx.inputs.data.table import Table, check_finite, cite
from clusterfx.inputs.formula.expressions import Expression
from clusterfx.inputs.formula.functions import Categorical, Coding
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, how_many, totals


@dataclass(frozen=True)
class Factor:
    """`values` is an array (columns, rows) or labels. Rows not `present` get the columns' means."""

    text: str
    values: FloatArray | Labels
    contrasts: Any = None
    present: BoolArray | None = None
    levels: list[str] | None = None  # if the array holds the shares of a category's levels

    @property
    def categorical(self) -> bool:
        return isinstance(self.values, Labels) or self.levels is not None

    def width(self, reduced: bool = False) -> int:
        return len(self.values) - reduced

    def describe(self) -> str:
        return f"categorical, {self.width()} levels" if self.categorical else "numeric"

    def columns(self, reduced: bool) -> tuple[list[str], FloatArray]:
        if isinstance(self.values, Labels):
            suffixes, coding = self._coding(self.values, reduced)
            names, values = [f"{self.text}[{s}]" for s in suffixes], coding.T[:, self.values.codes]
        elif self.levels is not None:
            names = [f"{self.text}[{level}]" for level in self.levels[reduced:]]
            values = self.values[reduced:]
        else:
            values = self.values
            names = [f"{self.text}[{i}]" for i in range(len(values))]
            names = names if len(values) > 1 else [self.text]
        if self.present is None:
            return names, values
        filled = np.repeat(values.mean(axis=1, keepdims=True), len(self.present), axis=1)
        filled[:, self.present] = values
        return names, filled

    def _coding(self, labels: Labels, reduced: bool) -> tuple[list[str], FloatArray]:
        contrasts, levels = self.contrasts, labels.levels.tolist()
        try:
            contrasts = contrasts() if isinstance(contrasts, type | FunctionType) else contrasts
            if contrasts is None or not reduced:
                suffixes = [
                    ("T." if reduced else "") + label_text(level) for level in labels.levels
                ]
                return suffixes[reduced:], np.eye(len(labels))[:, reduced:]
            if isinstance(contrasts, Coding):
                return contrasts.matrix(levels)
            if hasattr(contrasts, "code_without_intercept"):  # patsy's own
                contrasts = contrasts.code_without_intercept(levels)
            if hasattr(contrasts, "column_suffixes"):
                return [
                    suffix.strip("[]") for suffix in contrasts.column_suffixes
                ], contrasts.matrix
            if not isinstance(contrasts, Contrasts):
                contrasts = CustomContrasts(contrasts)
            coding = contrasts.get_coding_matrix(labels.levels.tolist(), reduced_rank=True)
            pattern = contrasts.get_factor_format(labels.levels.tolist(), reduced_rank=True)
            suffixes = [pattern.format(name="", field=name)[1:-1] for name in coding.columns]
            return suffixes, coding.to_numpy(float)
        except Exception as error:
            raise ClusterfxError(f"The coding of {show(self.text)} fails: {error}") from error


def as_column(value: Any, text: str, length: int) -> pd.Series:
    """What an expression gave, checked to be one value for each row."""
    value = getattr(value, "__wrapped__", value)
    value = value.values if isinstance(value, Categorical) else value
    if isinstance(value, pd.DataFrame | np.ndarray) and value.shape == (length, 1):
        value = np.asarray(value)[:, 0]
    listlike = isinstance(value, pd.Series | pd.Index | pd.Categorical | np.ndarray | list)
    if not listlike or len(value) != length or getattr(value, "ndim", 1) != 1:
        raise ClusterfxError(f"{show(text)} must give one value for each row, and doesn't.")
    if isinstance(value, pd.Series):
        restored = value if value.index.is_monotonic_increasing else value.sort_index()
        return plain(restored.reset_index(drop=True))
    return plain(pd.Series(value, copy=False))


def variables(atom: Expression, table: Table, rows: BoolArray) -> dict[str, Any]:
    own = {name: table.values(column, rows) for name, column in atom.columns.items()}
    return own | {name: peer_means(inner, table, rows) for name, inner in atom.peers.items()}


def peer_means(atom: Expression, table: Table, rows: BoolArray) -> pd.Series | pd.DataFrame:
    """The mean over the others in the cluster who have a value, or if none has, over everyone.

    People count as neighbours whether or not they are among the `rows`, as without an outcome.
    """
    if table.clusters is None:
        raise ClusterfxError(
            f"{show(atom.text)} can't be used here: peers() makes a covariate from the others in "
            'a cluster. In a blocked trial, name the clusters with cluster="...".'
        )
    kept, codes = table.clusters
    factor = evaluate_factor(atom, table, kept)
    values, known = factor.columns(False)[1], factor.present
    known = np.ones(len(codes), dtype=bool) if known is None else known
    overall = values.mean(axis=1, keepdims=True)
    count = int(codes.max()) + 1
    others = totals(codes, known, count)[codes] - known
    own = (values - overall * (not factor.categorical)) * known  # centred, to keep digits
    means = divide(totals(codes, own, count)[:, codes] - own, others)
    means = np.where(others > 0, means + overall * (not factor.categorical), overall)[:, rows[kept]]
    if not factor.categorical and len(means) == 1:
        return pd.Series(means[0])
    levels = factor.values.levels if isinstance(factor.values, Labels) else factor.levels
    frame = pd.DataFrame(means.T, columns=None if levels is None else list(map(label_text, levels)))
    frame.attrs["category"] = factor.categorical
    return frame


def evaluate_column(atom: Expression, table: Table, rows: BoolArray) -> pd.Series:
    return as_column(atom.evaluate(variables(atom, table, rows)), atom.text, how_many(rows))


def evaluate_factor(atom: Expression, table: Table, rows: BoolArray) -> Factor:
    """Evaluate an atom where its columns have values, leaving the other rows to be filled."""
    known = rows & ~table.gaps(atom.columns.values())
    if not known.any():
        raise ClusterfxError(f"The covariate {show(atom.text)} is missing in every row. Remove it.")
    value = atom.evaluate(variables(atom, table, known))
    factor = to_factor(atom, value, known)
    if atom.column is not None and not factor.categorical:
        table.as_number(atom.column, value)
    if factor.categorical and factor.width() == 1:
        only = show(factor.values.levels[0]) if isinstance(factor.values, Labels) else "the same"
        table.notes.add(
            Kind.DATA,
            f"The covariate {show(atom.text)} is {only} for everyone, so it adjusts nothing.",
        )
    if atom.code in atom.peers and isinstance(value, pd.DataFrame) and value.attrs["category"]:
        factor = replace(factor, levels=value.columns.tolist())
    return replace(factor, present=known[rows]) if (known != rows).any() else factor


def to_factor(atom: Expression, value: Any, rows: BoolArray) -> Factor:
    text, length = atom.text, how_many(rows)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Categorical):
        return Factor(text, _labels(atom, value, rows), value.contrasts)
    if isinstance(value, Mapping):
        parts = [part for name, part in value.items() if not str(name).startswith("__")]
    elif getattr(value, "ndim", 1) == 2:
        parts = list(np.asarray(value).T)
    else:
        column = as_column(value, text, length)
        if column.dtype.kind not in "iuf":
            labels = _labels(atom, Categorical(column), rows)
            _refuse_accidental_categories(labels, column, rows)
            return Factor(text, labels)
        parts = [column]
    columns = [as_column(part, text, length) for part in parts]
    if not columns or any(column.dtype.kind not in "iufb" for column in columns):
        raise ClusterfxError(f"{show(text)} must give numeric columns, and doesn't.")
    arrays = [column.to_numpy(float) for column in columns]
    numbers = np.array(arrays) if len(arrays) > 1 else arrays[0][None]
    for row in numbers:
        check_finite(row, f"The covariate {show(text)}", rows)
    return Factor(text, numbers)


def _labels(atom: Expression, value: Categorical, rows: BoolArray) -> Labels:
    column = as_column(value, atom.text, how_many(rows))
    coded = column
    if value.levels is not None:
        try:
            levels = pd.Index(list(value.levels))
            coded = pd.Series(pd.Categorical.from_codes(levels.get_indexer(column), levels))
        except (TypeError, ValueError, pd.errors.InvalidIndexError):
            raise ClusterfxError(f"{show(atom.text)} needs a list of distinct levels.") from None
    labels = to_labels(atom.text, coded, limits.COLUMNS)
    if (labels.codes < 0).any():
        raise ClusterfxError(
            f"{show(atom.text)} puts a row in no category: {cite(column, labels.codes < 0, rows)}. "
            "Make its levels or bins cover every value."
        )
    return labels


def _refuse_accidental_categories(labels: Labels, column: pd.Series, rows: BoolArray) -> None:
    text = labels.name
    if column.dtype.kind in "mMc":
        raise ClusterfxError(
            f"The covariate {show(text)} holds {column.dtype} values. Convert it to real numbers, "
            f"or write C({text}) for categories."
        )
    if column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype):
        return

    def are_words(levels: Any) -> BoolArray:
        return pd.to_numeric(pd.Series(levels, dtype=str), errors="coerce").isna().to_numpy()

    if len(labels) > 10 and are_words(labels.levels[: limits.COLUMNS]).mean() < 0.2:
        words = are_words(labels.levels)
        found = f"but holds {cite(column, words[labels.codes], rows)}" if words.any() else "as text"
        raise ClusterfxError(
            f"The covariate {show(text)} looks numeric, {found}. Convert it to numbers, or write "
            f"C({text}) if its {len(labels):,} values really are categories."
        )
