"""Drawing a trial's treatment assignment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.errors import (
    ClusterfxError,
    Seed,
    check_number,
    check_share,
    check_shares,
    check_text,
    listing,
    random_generator,
    refuse_unused,
)
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.opening import open_table
from clusterfx.notes import Reporting
from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    round_half_up,
    spans,
    stable_order,
)

_SUM_TOLERANCE = 0.011  # so that 0.33, 0.33 and 0.33 pass for thirds


def assign(
    data: object,
    *,
    cluster: str | None = None,
    block: str | None = None,
    alpha: ArrayLike | None = None,
    probability: float | None = None,
    arms: Mapping[Any, float] | None = None,
    seed: Seed = None,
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
    with Reporting() as notes:
        table = open_table(data)
        rng = random_generator(seed)
        table.require_free(["treat"] if alpha is None else ["treat", "allocation"])
        units, blocks = _read_units(table, cluster, block)
        notes.extend(table.notes)
        ranks = _shuffled_ranks(blocks, rng)

        if arms is not None:
            refuse_unused(
                "with arms, which sets the shares",
                alpha=alpha is not None,
                probability=probability is not None,
            )
            labels, shares = _read_shares(arms)
            arm = _draw_arms(shares, blocks, ranks, rng)
            return table.to_pandas().assign(treat=labels.take(arm[units]).to_numpy())

        if alpha is None:
            share = 0.5 if probability is None else probability
            share = check_share("probability", share, zero=False, one=False)
            treated = _draw_treated(share, blocks, ranks, rng)
            return table.to_pandas().assign(treat=treated[units].astype(int))

        refuse_unused(
            "with alpha, which sets the share treated", probability=probability is not None
        )
        alphas = np.array(check_shares("alpha", alpha))
        if cluster is None or len(blocks) < len(alphas):
            raise ClusterfxError(
                f'Two stages need cluster="...", and a cluster for each of {len(alphas)} coverages.'
            )
        allocation = _draw_allocations(alphas, blocks, ranks, rng)
        treated = _draw_within_clusters(allocation, units, rng)
        return table.to_pandas().assign(allocation=allocation[units], treat=treated.astype(int))


def _read_units(table: Table, cluster: str | None, block: str | None) -> tuple[IntArray, IntArray]:
    """Each row's unit of randomization, a cluster or the row itself; and each unit's block."""
    if block is None:
        blocks = np.zeros(len(table), dtype=int)
    else:
        blocks = table.complete_labels(block).codes
    if cluster is None:
        return np.arange(len(table)), blocks
    clusters = table.complete_labels(cluster)
    advice = f'If labels are reused from block to block, write cluster="{block}:{cluster}".'
    return clusters.codes, clusters.constant(blocks, f"The block {block!r}", advice)


def _read_shares(arms: object) -> tuple[pd.Index, FloatArray]:
    """In the labels' sorted order."""
    if not isinstance(arms, Mapping) or len(arms) < 2:
        raise ClusterfxError(
            "arms must map two labels or more to shares, as in {'a': 0.5, 'b': 0.5}."
        )
    labels = sorted(arms, key=lambda label: (isinstance(label, str), label))
    shares = np.array([check_number(f"arms[{label!r}]", arms[label]) for label in labels])
    return pd.Index(labels), checked_shares(shares, "The shares in arms")


def checked_shares(shares: FloatArray, what: str) -> FloatArray:
    """Scaled so that they sum to 1 exactly."""
    sum_to_one = abs(shares.sum() - 1) < _SUM_TOLERANCE
    are_whole = (shares % 1 == 0).all()
    if (shares <= 0).any() or not (sum_to_one or are_whole):
        raise ClusterfxError(
            f"{what} must be positive, and sum to 1 or be whole numbers: {listing(shares)}."
        )
    return shares / shares.sum()


def _draw_treated(
    share: float, blocks: IntArray, ranks: IntArray, rng: np.random.Generator
) -> BoolArray:
    """Whether each unit is treated: the first of its block are, by `ranks`."""
    sizes = np.bincount(blocks)
    counts = _leave_both_arms(_round_by_lot(share * sizes, rng), sizes)
    return ranks < counts[blocks]


def _draw_arms(
    shares: FloatArray, blocks: IntArray, ranks: IntArray, rng: np.random.Generator
) -> IntArray:
    """Each unit's arm: a block's units fill the arms in turn, by `ranks`."""
    ends = _arm_counts(shares, np.bincount(blocks), rng).cumsum(axis=1)
    return (ranks[:, None] >= ends[blocks]).sum(axis=1)


def _draw_allocations(
    alphas: FloatArray, blocks: IntArray, ranks: IntArray, rng: np.random.Generator
) -> FloatArray:
    """Each cluster's coverage. A block deals its clusters to the arms, in an order of its own."""
    orders = rng.permuted(np.tile(alphas, (int(blocks.max()) + 1, 1)), axis=1)
    return orders[blocks, ranks % len(alphas)]


def _draw_within_clusters(
    allocation: FloatArray, clusters: IntArray, rng: np.random.Generator
) -> BoolArray:
    """Whether each person is treated. Someone alone is, with the coverage as their chance."""
    sizes = np.bincount(clusters)
    expected = allocation * sizes
    counts = np.where(sizes > 1, round_half_up(expected), _round_by_lot(expected, rng))
    is_mixed = (allocation > 0) & (allocation < 1)
    counts = np.where(is_mixed, _leave_both_arms(counts, sizes), counts)
    return _shuffled_ranks(clusters, rng) < counts[clusters]


def _arm_counts(shares: FloatArray, sizes: IntArray, rng: np.random.Generator) -> FloatArray:
    """(blocks, arms). Systematic rounding keeps each near its share, and right on average."""
    edges = np.floor(np.outer(sizes, np.cumsum(shares)) + rng.random((len(sizes), 1)))
    edges[:, -1] = sizes
    counts = np.diff(edges, axis=1, prepend=0)
    for arm in range(len(shares)):  # an empty arm takes a unit from its block's largest
        empty = np.flatnonzero((counts[:, arm] == 0) & (sizes >= len(shares)))
        counts[empty, counts[empty].argmax(axis=1)] -= 1
        counts[empty, arm] = 1
    return counts


def _shuffled_ranks(groups: IntArray, rng: np.random.Generator) -> IntArray:
    """Each item's place in a random order of its group."""
    shuffled = rng.permutation(len(groups))
    sizes = np.bincount(groups)
    order = shuffled[stable_order(groups[shuffled], len(sizes))]
    ranks = np.empty(len(groups), dtype=int)
    ranks[order] = spans(np.zeros_like(sizes), sizes)
    return ranks


def _round_by_lot(values: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Up with the fraction as its chance, and else down."""
    return np.floor(values + rng.random(len(values)))


def _leave_both_arms(counts: FloatArray, sizes: IntArray) -> FloatArray:
    """The numbers treated, moved off 0 and everyone wherever there are two units or more."""
    return np.where(sizes > 1, np.clip(counts, 1, np.maximum(sizes - 1, 1)), counts)
