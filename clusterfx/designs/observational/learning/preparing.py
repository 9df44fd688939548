"""A copy of a user's learner in which every part, at any depth, has the seed and the clusters."""

import copy
from collections.abc import Iterator
from typing import Any

from clusterfx.designs.observational.learning.splitters import (
    ClusterSplitter,
    TrainingRows,
    is_splitter,
    splits_by_group,
)


def prepared(learner: Any, seed: int, training: TrainingRows) -> Any:
    from sklearn.base import clone

    model = copy.deepcopy(clone(learner))  # clone() alone would share a frozen part
    for part in list(parts(model)):
        if is_splitter(part) and getattr(part, "random_state", 0) is None:
            part.random_state = seed
        if is_estimator(part):
            _give_seed(part, seed)
            if part is not model or not takes_groups(model):
                _give_clusters(part, training)
    return model


def takes_groups(model: Any) -> bool:
    """Whether it is another library's search by groups, whose `fit` expects to be told them."""
    is_foreign = not getattr(model.fit, "__module__", "").startswith("sklearn.")
    return is_foreign and splits_by_group(getattr(model, "cv", None))


def classifies(estimator: Any) -> bool:
    from sklearn.base import is_classifier

    try:
        return bool(is_classifier(estimator))
    except AttributeError:  # it has no tags
        return hasattr(estimator, "predict_proba")


def is_estimator(value: object) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def parts(value: Any) -> Iterator[Any]:
    """It and everything in its settings, such as a pipeline's steps and a search's candidates."""
    yield value
    if is_estimator(value):
        value = value.get_params(deep=False)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for inner in value:
            yield from parts(inner)


def _give_seed(estimator: Any, seed: int) -> None:
    for name, value in estimator.get_params(deep=False).items():
        if name.endswith("random_state") and value is None:
            estimator.set_params(**{name: seed})


def _give_clusters(estimator: Any, training: TrainingRows) -> None:
    settings = estimator.get_params(deep=False)
    for name, cv in settings.items():
        others = [value for other, value in settings.items() if other != name]
        has_inner = any(is_splitter(part) and splits_by_group(part) for part in parts(others))
        is_outer = name == "cv" and has_inner and not isinstance(cv, str | ClusterSplitter)
        if is_outer or (is_splitter(cv) and splits_by_group(cv)):
            splitter = ClusterSplitter(cv, training, has_inner, classifies(estimator))
            estimator.set_params(**{name: splitter})
        elif name in ("param_grid", "param_distributions"):
            estimator.set_params(**{name: _candidates(cv, training)})


def _candidates(grid: Any, training: TrainingRows) -> Any:
    """A search's grid, which may itself offer splitters."""
    if isinstance(grid, dict):
        return {name: _candidates(values, training) for name, values in grid.items()}
    if isinstance(grid, list):
        return [_candidates(value, training) for value in grid]
    if is_splitter(grid) and splits_by_group(grid):
        return ClusterSplitter(grid, training, has_inner=True, classifies=False)
    return grid
