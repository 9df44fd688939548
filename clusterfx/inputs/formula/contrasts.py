"""How a category's levels become columns: the `contrasts` of C(), in all their forms."""

from collections.abc import Hashable
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from clusterfx.errors import ClusterfxError, listing, show
from clusterfx.inputs.data.labels import Labels, label_text
from clusterfx.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Coding:
    """patsy's Treatment(reference) or Sum(omit). A `level` that is no level is a place."""

    sums: bool
    level: Hashable

    def matrix(self, levels: list[Hashable]) -> tuple[list[str], FloatArray]:
        left_out = self._place(levels)
        others = np.delete(np.arange(len(levels)), left_out)
        matrix = np.eye(len(levels))[:, others]
        if self.sums:
            matrix[left_out] = -1.0
        prefix = "S" if self.sums else "T"
        return [f"{prefix}.{levels[place]}" for place in others], matrix

    def _place(self, levels: list[Hashable]) -> int:
        level = self.level
        if level in levels:
            return levels.index(level)
        if isinstance(level, str) and level in (texts := list(map(label_text, levels))):
            return texts.index(level)  # such as a date
        count = len(levels)
        if isinstance(level, int) and not isinstance(level, bool) and -count <= level < count:
            return level
        raise ValueError(f"{show(level)} is not one of {listing(levels)}")


def coding_matrix(
    labels: Labels, contrasts: object, reduced: bool, text: str
) -> tuple[list[str], FloatArray]:
    """The suffixes of the columns' names, and the columns' values, of shape (levels, columns).

    A `reduced` coding has a column fewer than levels, and only it follows the `contrasts`.
    """
    try:
        if isinstance(contrasts, type | FunctionType):  # as in C(x, Sum)
            contrasts = contrasts()
        if contrasts is None or not reduced:
            return _indicators(labels, reduced)
        return _contrast_matrix(contrasts, labels.levels.tolist())
    except Exception as error:
        raise ClusterfxError(f"The coding of {show(text)} fails: {error}") from error


def _indicators(labels: Labels, reduced: bool) -> tuple[list[str], FloatArray]:
    texts = [label_text(level) for level in labels.levels]
    identity = np.eye(len(labels))
    if reduced:
        return [f"T.{text}" for text in texts[1:]], identity[:, 1:]
    return texts, identity


def _contrast_matrix(contrasts: Any, levels: list[Hashable]) -> tuple[list[str], FloatArray]:
    """`contrasts` may be ours, patsy's or formulaic's, or the numbers themselves."""
    if isinstance(contrasts, Coding):
        return contrasts.matrix(levels)
    if hasattr(contrasts, "code_without_intercept"):  # patsy's, which gives a ContrastMatrix
        contrasts = contrasts.code_without_intercept(levels)
    if hasattr(contrasts, "column_suffixes"):  # patsy's ContrastMatrix
        suffixes = [suffix.strip("[]") for suffix in contrasts.column_suffixes]
        return suffixes, contrasts.matrix
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    matrix = contrasts.get_coding_matrix(levels, reduced_rank=True)
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)  # such as "{name}[S.{field}]"
    suffixes = [pattern.format(name="", field=field)[1:-1] for field in matrix.columns]
    return suffixes, matrix.to_numpy(float)
