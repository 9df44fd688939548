"""The Sen-Yates-Grundy variances, and the joint inclusion probabilities that they need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from clusterfx.designs.cre_pps.checks import note_zero_joint_probabilities
from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.designs.cre_pps.population import SourcePopulation
from clusterfx.designs.cre_pps.sample import Sampled
from clusterfx.errors import ClusterfxError, listing
from clusterfx.inputs.data.labels import LabelArray, match_labels
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, divide
from clusterfx.numerics.sampling import Sampford


@dataclass(frozen=True)
class SenYatesGrundy:
    design: CrePPS
    sample: Sampled
    population: SourcePopulation
    means: FloatArray  # ȳ_c
    within_variance: FloatArray  # v_c, that of ȳ_c from sampling people

    def variances(self, clusters: IntArray, notes: Notes) -> FloatArray:
        """Of the untreated mean, the treated mean and their difference, for one stratum's clusters.

        With r = p_c p_d s (s - 1) / π_cd and K_t clusters in arm t, the last sums (ȳ_c - ȳ_d)² over
        pairs: times r / (K_t (K_t - 1)) - 1 / K_t² within an arm, and (1 - r) / (K_0 K_1) across
        arms. Its mean is the bound of Xiong and Higgins, but unlike their form it is unmoved by a
        constant. An arm's mean has its own pairs, plus Σ p_c v_c / K_t for the sampling of people.
        """
        sample = self.sample
        assert sample.size is not None and self.population.people is not None
        stratum = sample.strata.codes[clusters[0]]
        drawn = sample.by_stratum(None)[stratum]
        share = sample.size[clusters] / self.population.people[stratum]
        self._require_proportional(clusters, drawn * share)
        joint = self._joint_probabilities(clusters, drawn * share, notes)

        treated = sample.treated[clusters]
        means = self.means[clusters]
        in_arm = np.array([~treated, treated], dtype=float)
        # Sums over ordered pairs, by the arms of the two: of the squares, and of r times those.
        plain = np.zeros((2, 2))
        weighted = np.zeros((2, 2))
        for rows in chunks(len(clusters), len(clusters)):
            squares = (means[rows, None] - means) ** 2
            r = divide(np.outer(share[rows], share) * drawn * (drawn - 1), joint(rows))
            plain += in_arm[:, rows] @ squares @ in_arm.T
            weighted += in_arm[:, rows] @ (r * squares) @ in_arm.T
        count = in_arm.sum(axis=1)
        within_arms = (np.diag(weighted) / (count * (count - 1)) - np.diag(plain) / count**2) / 2
        across_arms = (plain[0, 1] - weighted[0, 1]) / count.prod()
        of_people = np.bincount(treated, share * self.within_variance[clusters], 2) / count
        return np.append(within_arms + of_people, within_arms.sum() + across_arms)

    def _require_proportional(self, clusters: IntArray, inclusion: FloatArray) -> None:
        given = self.sample.inclusion
        if given is not None and not np.allclose(given[clusters], inclusion, rtol=1e-3, atol=0):
            raise ClusterfxError(
                'variance="syg" is for inclusion probabilities proportional to size, and these are '
                'not, as with certainty clusters. Use variance="neyman".'
            )

    def _joint_probabilities(
        self, clusters: IntArray, inclusion: FloatArray, notes: Notes
    ) -> Callable[[slice], FloatArray]:
        """What gives some rows of the π_cd among these clusters."""
        joint = self.design.joint
        if isinstance(joint, pd.DataFrame):
            return _from_table(joint, self.sample.labels[clusters], inclusion, notes).__getitem__
        if joint == "hajek":
            return partial(_hajek_approximation, inclusion)
        frame = self.population.frame
        if frame is None:
            raise ClusterfxError("joint='sampford' needs the size of every cluster. Add frame=.")
        stratum = self.sample.strata.codes[clusters[0]]
        in_stratum = np.flatnonzero(frame.stratum == stratum)
        sampler = Sampford(frame.size[in_stratum], int(self.sample.by_stratum(None)[stratum]))
        return sampler.joint(np.searchsorted(in_stratum, frame.sampled[clusters])).__getitem__


def _hajek_approximation(inclusion: FloatArray, rows: slice) -> FloatArray:
    """π_cd = π_c π_d [1 - (1 - π_c)(1 - π_d) / D], where D = Σ (1 - π) over the sample."""
    exclusion = 1 - inclusion
    dependence = divide(np.outer(exclusion[rows], exclusion), exclusion.sum())
    return np.outer(inclusion[rows], inclusion) * (1 - dependence)


def _from_table(
    table: pd.DataFrame, labels: LabelArray, inclusion: FloatArray, notes: Notes
) -> FloatArray:
    rows = match_labels(labels, table.index.to_numpy())
    columns = match_labels(labels, table.columns.to_numpy())
    absent = (rows < 0) | (columns < 0)
    if absent.any():
        raise ClusterfxError(
            f"The table joint= lacks a row or a column for {listing(labels[absent])}. "
            "Label both its index and its columns by cluster."
        )
    numbers = table.iloc[rows, columns].apply(pd.to_numeric, errors="coerce")
    joint = numbers.to_numpy(float, copy=True)
    np.fill_diagonal(joint, inclusion)
    valid = (joint > 0) & (joint <= 1 + 1e-9) & np.isclose(joint, joint.T)
    if not valid.all():
        pair = labels[np.argwhere(~valid)[0]]
        raise ClusterfxError(
            f"The table joint= must be symmetric, and in (0, 1] for clusters that were sampled "
            f"together, but is not for {listing(pair)}. If it was simulated, use more draws."
        )
    if (table.iloc[rows] == 0).any(axis=None) and len(table) > len(rows):
        note_zero_joint_probabilities(notes)
    return joint
