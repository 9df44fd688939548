"""Drawing clusters with probability proportional to size."""

from typing import Any

import numpy as np
import pandas as pd

from clusterfx import limits
from clusterfx.errors import (
    ClusterfxError,
    check_choice,
    check_count,
    check_text,
    listing,
    random_generator,
    show,
)
from clusterfx.inputs.data.labels import values_by_label
from clusterfx.inputs.data.table import Table, cite
from clusterfx.inputs.opening import open_table
from clusterfx.numerics.arrays import FloatArray, chunks, rows_by_code
from clusterfx.numerics.sampling import Sampford, Sampler, Sunter, Systematic

_METHODS: dict[str, Any] = {"sampford": Sampford, "sunter": Sunter, "systematic": Systematic}


def sample_pps(
    frame: Any,
    size: str,
    n: Any,
    *,
    method: str = "sampford",
    strata: str | None = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Draw clusters without replacement, with probability proportional to size.

    A cluster too large for that is taken with certainty.

    Parameters
    ----------
    frame : DataFrame, dict or path
        One row for each cluster of the population.
    size : str
        The column of sizes.
    n : int or mapping
        How many to draw. With `strata`, that many from each, or a number for each stratum.
    method : {"sampford", "sunter", "systematic"}
        Sunter's method gives the smallest clusters one probability. Systematic sampling
        follows the frame's order, and never draws some pairs together.
    strata : str, optional
        A column of strata, which are sampled separately.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        The drawn rows, with their true probabilities in a column ``inclusion``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> frame = {"village": list("abcde"), "people": [900, 100, 200, 300, 200]}
    >>> cfx.sample_pps(frame, "people", 2, seed=1).iloc[0].tolist()
    ['a', np.int64(900), np.float64(1.0)]
    """
    check_choice("method", method, tuple(_METHODS))
    check_text("size", 0 if size is None else size)
    check_text("strata", strata)
    table, rng = open_table(frame, "the frame"), random_generator(seed)
    table.require_free(["inclusion"])
    sizes = _sizes(table, size)
    parts = [(np.arange(len(table)), n, "the frame")]
    if strata is not None:
        labels = table.complete_labels(strata)
        counts = (
            values_by_label(n, labels.levels, "n") if hasattr(n, "items") else [n] * len(labels)
        )
        names = (f"stratum {show(label)}" for label in labels.levels)
        parts = list(zip(rows_by_code(labels.codes, len(labels)), counts, names))
    inclusion = np.zeros(len(table))
    for rows, count, name in parts:
        sampler = _sampler(method, sizes[rows], count, name)
        inclusion[rows] = sampler.inclusion * sampler.draw(rng, 1)[0]
    return table.to_pandas().loc[inclusion > 0].assign(inclusion=inclusion[inclusion > 0])


def joint_inclusion(
    sizes: Any, n: int, *, method: str = "sampford", draws: int | None = None, seed: Any = None
) -> pd.DataFrame:
    """The chance that `sample_pps` draws each pair of clusters.

    Parameters
    ----------
    sizes : Series
        Every cluster's size, indexed by its label.
    n : int
        How many are drawn.
    method : {"sampford", "sunter", "systematic"}
    draws : int, optional
        Estimate the chances from this many samples. By default they are exact.
    seed : int or numpy.random.Generator, optional
        For those samples.

    Returns
    -------
    DataFrame
        Labelled by cluster both ways, with the inclusion probabilities on its diagonal.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> import pandas as pd
    >>> cfx.joint_inclusion(pd.Series({"a": 1, "b": 2, "c": 2}), 2).round(2)
         a    b    c
    a  0.4  0.2  0.2
    b  0.2  0.8  0.6
    c  0.2  0.6  0.8
    """
    check_choice("method", method, tuple(_METHODS))
    if not isinstance(sizes, dict) and np.ndim(sizes) != 1:
        raise ClusterfxError("sizes must be a Series of sizes, indexed by the clusters' labels.")
    sizes = pd.Series(sizes)
    if sizes.index.has_duplicates:
        twice = sizes.index[sizes.index.duplicated()]
        raise ClusterfxError(
            f"The index of sizes repeats {listing(twice)}. Label each cluster once."
        )
    if len(sizes) > limits.JOINT_INCLUSION:
        raise ClusterfxError(
            f"A table for {len(sizes):,} clusters is too large; the limit is "
            f'{limits.JOINT_INCLUSION:,}. For a fit, joint="sampford" or "hajek" needs no table.'
        )
    sampler = _sampler(method, _sizes(open_table({"sizes": sizes}, "sizes"), "sizes"), n, "sizes")
    if draws is None:
        joint = sampler.joint(np.arange(len(sizes)))
    else:
        limits.require_within(
            check_count("draws", draws),
            10 * limits.REPLICATES,
            "draws",
            "Leave it out for exact chances.",
        )
        rng, joint = random_generator(seed), np.zeros((len(sizes), len(sizes)))
        for part in chunks(int(draws), len(sizes), 1 << 21):
            included = sampler.draw(rng, part.stop - part.start).astype(float)
            joint += included.T @ included
        joint /= draws
    return pd.DataFrame(joint, sizes.index, sizes.index)


def _sizes(table: Table, name: str) -> FloatArray:
    rows = table.complete([name])
    sizes = table.numbers(name, rows, "The size")
    if (sizes <= 0).any():
        raise ClusterfxError(
            f"The size {name!r} must be positive, but holds {cite(sizes, sizes <= 0, rows)}. "
            "Remove empty clusters from the frame."
        )
    return sizes


def _sampler(method: str, sizes: FloatArray, n: Any, where: str) -> Sampler:
    if check_count("n", n) > len(sizes):
        raise ClusterfxError(f"n={n} is more than the {len(sizes):,} clusters in {where}.")
    return _METHODS[method](sizes, int(n))
