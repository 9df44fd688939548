"""The clusters, for a splitter such as GroupKFold, however deep in a learner it lies.

scikit-learn hands `groups` to few of its nested parts, and a nested splitter sees only the rows
that an outer one kept. So each outer splitter records what it keeps, and the inner one recognises
those rows by their outcomes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from clusterfx.numerics.arrays import FloatArray, IntArray


def is_splitter(value: object) -> bool:
    return hasattr(value, "split") and hasattr(value, "get_n_splits")


def splits_by_group(value: object) -> bool:
    """By its name, or a public parent's. A private parent of KFold has "Group" in its name too."""
    own, *parents = (kind.__name__ for kind in type(value).__mro__)
    return "Group" in own or any("Group" in name and name[0] != "_" for name in parents)


class TrainingRows:
    """The outcomes and clusters of a learner's people, and each subset that a splitter has kept."""

    def __init__(self, y: FloatArray, clusters: IntArray) -> None:
        self.y = y
        self.clusters = clusters
        self._subsets: dict[int, dict[bytes, IntArray]] = {}  # by their length
        self.record(np.arange(len(y)))

    def __deepcopy__(self, memo: object) -> "TrainingRows":
        """Every clone of a learner's parts shares the one record."""
        return self

    def record(self, rows: IntArray) -> None:
        self._subsets.setdefault(len(rows), {})[rows.tobytes()] = rows

    def recognise(self, y: ArrayLike) -> IntArray:
        """The subset with these outcomes, which may have been transformed without a reordering."""
        given = np.asarray(y, dtype=float).ravel()
        for rows in list(self._subsets.get(len(given), {}).values()):
            steps = np.diff(given[np.argsort(self.y[rows], kind="stable")])
            if (steps >= 0).all() or (steps <= 0).all():
                return rows
        raise ValueError(
            "a splitter by groups lies inside a step that resamples the rows, so their clusters "
            "are unknown. Put the splitter outside that step"
        )


@dataclass(frozen=True)
class ClusterSplitter:
    """It splits as `cv` does, with the clusters as the groups.

    If it `has_inner` splitters that need them too, `cv` may be anything that scikit-learn takes.
    """

    cv: Any
    training: TrainingRows
    has_inner: bool
    classifies: bool

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        if groups is None and y is not None:
            groups = self.training.clusters[self.training.recognise(y)]
        return int(self._splitter(y).get_n_splits(X, y, groups))

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[IntArray, IntArray]]:
        rows = self.training.recognise(y)
        clusters = self.training.clusters[rows] if splits_by_group(self.cv) else None
        for train, test in self._splitter(y).split(X, y, clusters):
            if self.has_inner:
                self.training.record(rows[train])
            yield train, test

    def _splitter(self, y: Any) -> Any:
        from sklearn.model_selection import check_cv

        return check_cv(self.cv, y, classifier=self.classifies)
