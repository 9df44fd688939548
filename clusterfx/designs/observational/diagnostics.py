"""How many clusters an estimate really rests on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.designs.observational.sample import Sample
from clusterfx.designs.observational.weighting import exp_weights, relative_weights
from clusterfx.errors import Notes, listing
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.protocol import Columns

HANDFUL = 10
FEW = 75  # below about this many, 95% intervals covered under 93% in simulations
NEARBY = 0.1


def effective_clusters(logs: FloatArray) -> FloatArray:
    weights = relative_weights(logs)
    return divide(weights.sum(axis=1) ** 2, np.einsum("ij,ij->i", weights, weights))


def diagnose(sample: Sample, alphas: FloatArray, logs: FloatArray) -> Columns:
    weights = relative_weights(logs)
    coverage = sample.treated_count / sample.clusters.sizes
    total = weights.sum(axis=1)
    return {
        "alpha": alphas,
        "effective_clusters": effective_clusters(logs),
        "mean_weight": exp_weights(logs).mean(axis=1),
        "largest_share": divide(weights.max(axis=1), total, np.nan),
        "largest_cluster": _largest(sample, weights, total),
        "share_nearby": (np.abs(coverage - alphas[:, None]) <= NEARBY + 1e-12).mean(axis=1),
    }


def _largest(sample: Sample, weights: FloatArray, total: FloatArray) -> object:
    labels = sample.labels[weights.argmax(axis=1)]
    return labels if total.all() else np.where(total > 0, labels.astype(object), np.nan)


def note_few(count: int, support: FloatArray, subgroups: NDArray[Any], notes: Notes) -> None:
    """`support` is the least effective number of clusters, for everyone and each subgroup."""
    if support[0] < FEW:
        effective = f", which count as {support[0]:.0f} once weighted" if support[0] < count else ""
        notes.add(
            f"There are {count:,} clusters{effective}. With as few as that (under {FEW}), "
            "large-sample intervals tend to be too narrow, and p-values too small."
        )
    elif (few := support < FEW).any():
        notes.add(
            f"Subgroups in effectively under {FEW} clusters, whose intervals may be too narrow: "
            f"{listing(subgroups[few])}."
        )


def note_handful(sample: Sample, alphas: FloatArray, effective: FloatArray, notes: Notes) -> None:
    thin = effective < HANDFUL
    if not thin.any():
        return
    low, high = np.quantile(sample.treated_count / sample.clusters.sizes, [0.25, 0.75])
    notes.add(
        f"At alpha = {listing(np.round(np.sort(alphas[thin]), 3).tolist())} the weights rest on a "
        f"handful of clusters (effectively as few as {effective.min():.1f} of "
        f"{len(sample.clusters):,}), so neither estimates nor intervals can be trusted there. Look "
        f"at diagnostics(), and choose coverages near the observed ones (half lie between "
        f"{low:.2f} and {high:.2f}); if none will do, the clusters are too few or too large for "
        'weighting, and estimator="reg" is the fallback.',
        urgent=True,
    )
