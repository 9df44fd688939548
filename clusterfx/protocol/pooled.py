"""Means that were pooled over blocks, in the form that results take."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from clusterfx.errors import Notes, counted, listing
from clusterfx.inputs.labels import label_text
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.numerics.blocks.estimate import BlockFit, fit_blocks
from clusterfx.numerics.blocks.layout import Layout, Method, Trial
from clusterfx.protocol.base import (
    TREATED_POSTSTRATIFIED,
    UNTREATED_POSTSTRATIFIED,
    Contrasts,
    Means,
)

SLOTS = TREATED_POSTSTRATIFIED + 1


@dataclass(kw_only=True)
class PooledMeans(Means):
    """`df` is shaped like `estimate`. The means' loadings are `recipe @ loadings`.

    People as units have no loadings, but add `recipe @ among_people @ recipe.T` to the covariance.
    """

    df: FloatArray
    recipe: sparse.csr_array
    among_people: FloatArray

    def loadings_of(self, contrasts: Contrasts) -> Any:
        return self._weights(contrasts) @ self.loadings

    def _weights(self, contrasts: Contrasts) -> sparse.csr_array:
        return contrasts.matrix(self.estimate.size) @ self.recipe

    def variance(self, contrasts: Contrasts) -> FloatArray:
        weights = self._weights(contrasts)
        added = np.einsum("ij,ij->i", weights @ self.among_people, weights.toarray())
        return super().variance(contrasts) + np.maximum(added, 0)

    def covariance(self, contrasts: Contrasts) -> FloatArray:
        weights = self._weights(contrasts)
        return super().covariance(contrasts) + weights @ (weights @ self.among_people).T

    def spread(self, contrasts: Contrasts) -> tuple[FloatArray, FloatArray]:
        df = self.df.ravel()[contrasts.first]
        return np.where(np.isnan(df), np.nan, self.variance(contrasts)), df


def pooled_means(whole: BlockFit, parts: BlockFit | None = None) -> PooledMeans:
    """The whole sample, each subgroup, and the subgroups put together by their weights."""
    count = 1 if parts is None else 1 + len(parts.means)
    estimate, df = np.full((2, count, SLOTS, 1), np.nan)
    defined = np.zeros(estimate.shape, dtype=bool)
    defined[:, :2] = True
    estimate[0, :2, 0], df[0] = whole.means[0], whole.df[0]
    # Which fitted means each of the results' means is made of.
    rows = (SLOTS * np.arange(count)[:, None] + [0, 1]).ravel()
    recipe = sparse.lil_array((estimate.size, 2 * count))
    recipe[rows, np.arange(2 * count)] = 1.0
    loadings, among_people = whole.loadings, whole.among_people
    if parts is not None:
        estimate[1:, :2, 0], df[1:] = parts.means, parts.df[:, None, None]
        share, found = divide(parts.weight, parts.weight.sum()), np.flatnonzero(parts.weight)
        for arm, slot in enumerate((UNTREATED_POSTSTRATIFIED, TREATED_POSTSTRATIFIED)):
            defined[0, slot] = True
            recipe[slot, 2 + 2 * found + arm] = share[found]
            estimate[0, slot] = share[found] @ parts.means[found, arm] if len(found) else np.nan
            df[0, slot] = np.minimum(parts.df[found].sum(), whole.df[0]) if len(found) else np.nan
        among_people = np.pad(parts.among_people, (2, 0))
        among_people[:2, :2] = whole.among_people
        if whole.people and parts.people:
            among_people[2:, :2] = np.nan_to_num(parts.people.covariance(whole.people))
            among_people[:2, 2:] = among_people[2:, :2].T
        width = max(whole.loadings.shape[1], parts.loadings.shape[1])
        for fit in (whole, parts):
            fit.loadings.resize(fit.loadings.shape[0], width)
        loadings = sparse.vstack([whole.loadings, parts.loadings], format="csr")
    return PooledMeans(
        estimate, defined, loadings, df=df, recipe=recipe.tocsr(), among_people=among_people
    )


def fit_subgroups(
    trial: Trial, method: Method, labels: NDArray[Any], blocks: NDArray[Any], notes: Notes
) -> BlockFit:
    """Fit a trial that is split by subgroup, and say what became of thin cells."""
    layout = Layout(trial, method.equal_clusters)
    if len(layout.lost_people) and trial.blocks > 1:
        cells = zip(layout.lost_blocks[:6], layout.lost_subgroups)
        named = [f"{label_text(labels[k])} in {label_text(blocks[b])}" for b, k in cells]
        more = ", ..." if len(layout.lost_people) > 6 else ""
        notes.add(
            f"A block with an empty arm in a subgroup is left out of that subgroup: "
            f"{counted(len(layout.lost_people), 'case')} with "
            f"{counted(layout.lost_people.sum(), 'person', 'people')} ({', '.join(named)}{more})."
        )
    fit = fit_blocks(layout, method, notes)
    if (empty := fit.weight == 0).any():
        notes.add(
            f"No block has both arms in these subgroups, which have no estimate and are left out "
            f"of ate_poststratified: {listing(labels[empty])}.",
            urgent=True,
        )
    note_missing_errors(fit, labels, notes)
    return fit


def note_missing_errors(fit: BlockFit, labels: Sequence[Any] | NDArray[Any], notes: Notes) -> None:
    unknown = np.isnan(fit.loadings.sum(axis=1).reshape(-1, 2).sum(axis=1) + fit.df)
    if lacking := [label for label, bad in zip(labels, unknown & (fit.weight > 0)) if bad]:
        notes.add(
            f"There are too few units, for the blocks and covariates, to give {listing(lacking)} "
            "a standard error.",
            urgent=True,
        )
