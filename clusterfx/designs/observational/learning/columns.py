"""The forms in which a user's learner can be given its columns: by position, or by name."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.inputs.study import Study
from clusterfx.numerics.arrays import FloatArray, IntArray

Form = Callable[[FloatArray], FloatArray | pd.DataFrame]


@dataclass(frozen=True)
class _Category:
    """A column of the data, and the matrix's columns that code it."""

    name: str
    levels: pd.Index
    columns: list[int]
    coding: FloatArray  # (levels, columns)

    def decode(self, x: FloatArray) -> pd.Categorical:
        """A gap was filled in with the columns' means, which are no level's. It is a gap again."""
        patterns = np.vstack([self.coding, x[:, self.columns]])
        pattern = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
        level = np.full(pattern.max() + 1, -1)
        level[pattern[: len(self.levels)]] = np.arange(len(self.levels))
        return pd.Categorical.from_codes(level[pattern[len(self.levels) :]], self.levels)


@dataclass(frozen=True)
class NamedColumns:
    """`names` are those of the covariates' matrix, and `exposures` follow them for an outcome."""

    names: list[str]
    exposures: list[str]
    categories: list[_Category]

    @classmethod
    def of(cls, study: Study, matrix: Matrix, order: IntArray) -> "NamedColumns":
        """`order` gives the study's row of each of the matrix's people."""
        treatment = study.request.formula.treatment.strip("`")
        return cls(
            names=[name.replace("`", "") for name in matrix.names],
            exposures=[treatment, f"share({treatment})"],
            categories=list(_categories(study, matrix, order)),
        )

    def with_exposures(self) -> "NamedColumns":
        return replace(self, names=self.names + self.exposures, exposures=[])

    def forms(self, mentioned: Container[str]) -> list[Form]:
        """In the order to try them. A learner that can take the array has no use for names.

        The last ones decode the categories that the learner's settings mention, and then all.
        """
        forms: list[Form] = [np.asarray, self._numbers]
        asked_for = [category for category in self.categories if category.name in mentioned]
        if 0 < len(asked_for) < len(self.categories):
            forms.append(replace(self, categories=asked_for)._with_categories)
        return [*forms, self._with_categories] if self.categories else forms

    def offered(self) -> list[str]:
        """Every name that a learner can ask for."""
        return [category.name for category in self.categories] + self.names

    def _numbers(self, x: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(x, columns=self.names)

    def _with_categories(self, x: FloatArray) -> pd.DataFrame:
        """Each category is one column again, for a pipeline that codes it in its own way."""
        columns: dict[int, pd.Series] = {
            place: pd.Series(x[:, place], name=name) for place, name in enumerate(self.names)
        }
        for category in self.categories:
            first, *others = category.columns
            columns[first] = pd.Series(category.decode(x), name=category.name)
            for place in others:
                del columns[place]
        return pd.concat(columns.values(), axis=1)


def _categories(study: Study, matrix: Matrix, order: IntArray) -> Iterator[_Category]:
    """The data's columns that are categories, each with a term of its own."""
    names = matrix.names[: len(matrix.names) - matrix.indicators]
    for atom in study.request.covariates.atoms:
        is_category = matrix.kinds[atom.text].startswith("categorical")
        if not is_category or atom.peers or len(atom.columns) != 1:
            continue
        columns = [
            place
            for place, name in enumerate(names)
            if name.startswith(f"{atom.text}[") and "]:" not in name
        ]
        (name,) = atom.columns.values()
        values = pd.Categorical(study.request.table.values(name, study.rows))[order]
        used, example = np.unique(values.codes, return_index=True)
        coding = matrix.values[:, example[used >= 0]][columns].T
        if columns and len(np.unique(coding, axis=0)) == len(coding):  # not so for C(age > 40)
            yield _Category(name, values.categories[used[used >= 0]], columns, coding)
