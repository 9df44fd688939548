"""The Sen-Yates-Grundy variances, and the joint inclusion probabilities that they need."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.designs.cre_pps.population import Population
from clusterfx.designs.cre_pps.sample import Sampled
from clusterfx.errors import ClusterfxError, listing
from clusterfx.inputs.data.labels import match_labels
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, divide
from clusterfx.numerics.sampling import Sampford

Joint = Callable[[slice], FloatArray]
"""Some rows of the joint probabilities among a stratum's sampled clusters."""


def stratum_variances(
    design: CrePPS,
    sample: Sampled,
    population: Population,
    clusters: IntArray,
    means: FloatArray,
    within: FloatArray,
    notes: Notes,
) -> FloatArray:
    """Those of the untreated mean, the treated mean and their difference, for one stratum.

    With r = p_c p_d s (s - 1) / π_cd and K_t clusters in arm t, the last sums (ȳ_c - ȳ_d)² over
    pairs: times r / (K_t (K_t - 1)) - 1 / K_t² within an arm, and (1 - r) / (K_0 K_1) across arms.
    Its mean is the bound of Xiong and Higgins, but unlike their form it is unmoved by a constant.
    An arm's mean has its own pairs, plus Σ p_c v_c / K_t for the sampling of people.
    """
    assert sample.size is not None and population.people is not None
    stratum = sample.strata.codes[clusters[0]]
    drawn = sample.by_stratum(None)[stratum]
    share = sample.size[clusters] / population.people[stratum]
    if sample.inclusion is not None and not np.allclose(
        sample.inclusion[clusters], drawn * share, 1e-3, 0
    ):
        raise ClusterfxError(
            'variance="syg" is for inclusion probabilities proportional to size, and these are '
            'not, as with certainty clusters. Use variance="neyman".'
        )
    joint = _joint(design, sample, population, clusters, drawn * share, notes)
    treated, values = sample.treated[clusters], means[clusters]
    arms = np.array([~treated, treated], dtype=float)
    plain, weighted = np.zeros((2, 2, 2))  # sums over ordered pairs, by the arms of the two
    for rows in chunks(len(clusters), len(clusters)):
        squares = (values[rows, None] - values) ** 2
        ratio = divide(np.outer(share[rows], share) * drawn * (drawn - 1), joint(rows))
        plain += arms[:, rows] @ squares @ arms.T
        weighted += arms[:, rows] @ (ratio * squares) @ arms.T
    count = arms.sum(axis=1)
    own = (np.diag(weighted) / (count * (count - 1)) - np.diag(plain) / count**2) / 2
    effect = own.sum() + (plain[0, 1] - weighted[0, 1]) / count.prod()
    sampling = np.bincount(treated, share * within[clusters], 2) / count
    return np.append(own + sampling, effect)


def _joint(
    design: CrePPS,
    sample: Sampled,
    population: Population,
    clusters: IntArray,
    inclusion: FloatArray,
    notes: Notes,
) -> Joint:
    if isinstance(design.joint, pd.DataFrame):
        return _from_table(design.joint, sample.labels[clusters], inclusion, notes).__getitem__
    if design.joint == "hajek":
        rest = 1 - inclusion
        return lambda rows: (
            np.outer(inclusion[rows], inclusion)
            * (1 - divide(np.outer(rest[rows], rest), rest.sum()))
        )
    frame = population.frame
    if frame is None:
        raise ClusterfxError("joint='sampford' needs the size of every cluster. Add frame=.")
    stratum = sample.strata.codes[clusters[0]]
    peers = np.flatnonzero(frame.stratum == stratum)
    sampler = Sampford(frame.size[peers], int(sample.by_stratum(None)[stratum]))
    return sampler.joint(np.searchsorted(peers, frame.sampled[clusters])).__getitem__


def _from_table(
    table: pd.DataFrame, labels: object, inclusion: FloatArray, notes: Notes
) -> FloatArray:
    wanted = np.asarray(labels)
    rows, columns = (match_labels(wanted, axis.to_numpy()) for axis in (table.index, table.columns))
    if (absent := (rows < 0) | (columns < 0)).any():
        raise ClusterfxError(
            f"The table joint= lacks a row or a column for {listing(wanted[absent])}. "
            "Label both its index and its columns by cluster."
        )
    joint = (
        table.iloc[rows, columns].apply(pd.to_numeric, errors="coerce").to_numpy(float, copy=True)
    )
    np.fill_diagonal(joint, inclusion)
    if (wrong := ~((joint > 0) & (joint <= 1 + 1e-9) & np.isclose(joint, joint.T))).any():
        pair = wanted[list(np.argwhere(wrong)[0])]
        raise ClusterfxError(
            f"The table joint= must be symmetric, and in (0, 1] for clusters that were sampled "
            f"together, but is not for {listing(pair)}. If it was simulated, use more draws."
        )
    if (table.iloc[rows] == 0).any(axis=None) and len(table) > len(rows):
        notes.add(
            Kind.SUPPORT,
            "The table joint= has zeros. If some clusters of a stratum can never be sampled "
            'together, variance="syg" may be too small; "neyman" needs no such table.',
        )
    return joint
