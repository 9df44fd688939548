"""How many clusters an estimate really rests on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.designs.observational.sample import Sample
from clusterfx.designs.observational.weighting import Weighting, exp_weights, relative_weights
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
    total = weights.sum(axis=1)
    return {
        "alpha": alphas,
        "effective_clusters": effective_clusters(logs),
        "mean_weight": exp_weights(logs).mean(axis=1),
        "largest_share": divide(weights.max(axis=1), total, np.nan),
        "largest_cluster": _largest(sample, weights, total),
        "share_nearby": (np.abs(sample.coverage - alphas[:, None]) <= NEARBY + 1e-12).mean(axis=1),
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


def note_weights(weighting: Weighting, alphas: FloatArray, logs: FloatArray, notes: Notes) -> None:
    """Warn of coverages at which the clusters' weights can't do their job."""
    sample, effective = weighting.sample, effective_clusters(logs)
    # At 0 and 1, one arm's mean rests on other clusters than everyone's does.
    for end in (0, 1):
        if (at := alphas == end).any():
            other = effective_clusters(weighting.log_weights(alphas[at], 1 - end))
            effective[at] = np.minimum(effective[at], other)
    mean, thin = exp_weights(logs).mean(axis=1), effective < HANDFUL
    if thin.any():
        low, high = np.quantile(sample.coverage, [0.25, 0.75])
        notes.add(
            f"At alpha = {spell(alphas[thin])} the weights rest on a handful of clusters "
            f"(effectively as few as {effective.min():.1f} of {len(sample.clusters):,}), so "
            "neither estimates nor intervals can be trusted there. Look at diagnostics(), and "
            f"choose coverages near the observed ones (half lie between {low:.2f} and {high:.2f}); "
            "if none will do, the clusters are too few or too large for weighting, and "
            'estimator="reg" is the fallback.',
            urgent=True,
        )
    if (off := ~thin & ((mean < 0.5) | (mean > 2))).any():
        notes.add(
            f"At alpha = {spell(alphas[off])} the mean weight is far from 1, so estimates are "
            "unreliable there: either clusters with such coverage are lacking, or the propensity "
            "model is wrong. Look at diagnostics().",
            urgent=True,
        )


def note_extrapolation(sample: Sample, alphas: FloatArray, notes: Notes) -> None:
    if (beyond := (alphas < sample.coverage.min()) | (alphas > sample.coverage.max())).any():
        notes.add(
            f"No cluster's coverage is as far out as alpha = {spell(alphas[beyond])}, so the "
            "outcome model extrapolates there."
        )


def spell(alphas: FloatArray) -> str:
    return listing(np.round(np.sort(alphas), 3).tolist())
