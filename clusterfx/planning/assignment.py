"""Drawing a trial's treatment assignment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import (
    ClusterfxError,
    check_number,
    check_share,
    check_shares,
    check_text,
    listing,
    random_generator,
    refuse_unused,
)
from clusterfx.inputs.opening import open_table
from clusterfx.numerics.arrays import FloatArray, IntArray, round_half_up, spans, stable_order


def assign(
    data: Any,
    *,
    cluster: str | None = None,
    block: str | None = None,
    alpha: Any = None,
    probability: float | None = None,
    arms: Mapping[Any, float] | None = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Randomize people or clusters to treatment, in one stage or two.

    Parameters
    ----------
    data : DataFrame, dict or path
    cluster : str, optional
        The column of clusters; ``"a:b"`` combines columns. Without `alpha`, they are treated
        whole.
    block : str, optional
        The column of blocks, within which people or clusters are randomized.
    alpha : sequence of float, optional
        The coverages of a two-stage trial. The clusters are split evenly among them (repeat one
        to give it more), and each has the nearest whole number of people treated, with at least
        one on each side unless the coverage is 0 or 1.
    probability : float, optional
        In one stage, the share of each block that is treated; by default a half. A fraction of
        a unit is settled by lot, and a block of two or more gets both arms.
    arms : mapping, optional
        In one stage, the arms' labels and their shares, which sum to 1 or are whole numbers such
        as 2, 1, 1. A block with a unit for each arm gets them all.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        A copy with the column ``treat`` and, for two stages, ``allocation``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> people = {"village": [v for v in range(6) for _ in range(10)]}
    >>> trial = cfx.assign(people, cluster="village", alpha=[0.2, 0.7], seed=1)
    >>> trial.groupby("allocation")["treat"].sum().tolist()
    [6, 21]
    """
    check_text("cluster", cluster)
    check_text("block", block)
    table, rng = open_table(data), random_generator(seed)
    table.require_free(["treat"] if alpha is None else ["treat", "allocation"])
    blocks = (
        np.zeros(len(table), dtype=int) if block is None else table.complete_labels(block).codes
    )
    unit = np.arange(len(table))
    if cluster is not None:
        clusters = table.complete_labels(cluster)
        advice = f'If labels are reused from block to block, write cluster="{block}:{cluster}".'
        blocks, unit = clusters.constant(blocks, f"The block {block!r}", advice), clusters.codes
    ranks, sizes = _shuffled_ranks(blocks, rng), np.bincount(blocks)
    if arms is not None:
        given = {"alpha": alpha is not None, "probability": probability is not None}
        refuse_unused("with arms, which sets the shares", **given)
        labels, shares = _read_shares(arms)
        arm = (ranks[:, None] >= _arm_counts(shares, sizes, rng).cumsum(axis=1)[blocks]).sum(axis=1)
        return table.to_pandas().assign(treat=labels.take(arm[unit]).to_numpy())
    if alpha is None:
        share = 0.5 if probability is None else probability
        share = check_share("probability", share, zero=False, one=False)
        counts = _leave_both_arms(np.floor(share * sizes + rng.random(len(sizes))), sizes)
        return table.to_pandas().assign(treat=(ranks < counts[blocks])[unit] * 1)
    refuse_unused("with alpha, which sets the share treated", probability=probability is not None)
    alphas = np.array(check_shares("alpha", alpha))
    if cluster is None or len(blocks) < len(alphas):
        raise ClusterfxError(
            f'Two stages need cluster="...", and a cluster for each of {len(alphas)} coverages.'
        )
    # Each block deals its clusters out to the arms, in an order of its own.
    orders = rng.permuted(np.tile(alphas, (len(sizes), 1)), axis=1)
    allocation, people = orders[blocks, ranks % len(alphas)], np.bincount(unit)
    by_lot = np.floor(allocation * people + rng.random(len(people)))
    counts = np.where(people > 1, round_half_up(allocation * people), by_lot)
    counts = np.where(allocation % 1 > 0, _leave_both_arms(counts, people), counts)
    treated = _shuffled_ranks(unit, rng) < counts[unit]
    return table.to_pandas().assign(allocation=allocation[unit], treat=treated * 1)


def _read_shares(arms: Any) -> tuple[pd.Index, FloatArray]:
    """In the labels' sorted order."""
    if not isinstance(arms, Mapping) or len(arms) < 2:
        raise ClusterfxError(
            "arms must map two labels or more to shares, as in {'a': 0.5, 'b': 0.5}."
        )
    labels = sorted(arms, key=lambda label: (isinstance(label, str), label))
    shares = np.array([check_number(f"arms[{label!r}]", arms[label]) for label in labels])
    if (shares <= 0).any() or not (abs(shares.sum() - 1) < 0.011 or (shares % 1 == 0).all()):
        raise ClusterfxError(
            "The shares in arms must be positive, and sum to 1 or be whole numbers: "
            f"{listing(shares)}."
        )
    return pd.Index(labels), shares / shares.sum()


def _arm_counts(shares: FloatArray, sizes: IntArray, rng: np.random.Generator) -> FloatArray:
    """(blocks, arms). Systematic rounding keeps each near its share, and right on average."""
    edges = np.floor(np.outer(sizes, np.cumsum(shares)) + rng.random((len(sizes), 1)))
    edges[:, -1] = sizes
    counts = np.diff(edges, axis=1, prepend=0)
    for arm in range(len(shares)):
        empty = np.flatnonzero((counts[:, arm] == 0) & (sizes >= len(shares)))
        counts[empty, counts[empty].argmax(axis=1)] -= 1
        counts[empty, arm] = 1
    return counts


def _shuffled_ranks(groups: IntArray, rng: np.random.Generator) -> IntArray:
    """Each item's place in a random order of its group."""
    shuffled, sizes = rng.permutation(len(groups)), np.bincount(groups)
    order = shuffled[stable_order(groups[shuffled], len(sizes))]
    ranks = np.empty(len(groups), dtype=int)
    ranks[order] = spans(np.zeros_like(sizes), sizes)
    return ranks


def _leave_both_arms(counts: Any, sizes: IntArray) -> Any:
    return np.where(sizes > 1, np.clip(counts, 1, np.maximum(sizes - 1, 1)), counts)
