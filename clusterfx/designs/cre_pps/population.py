"""What is known of the population that the clusters were drawn from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.designs.cre_pps.sample import People, Sampled, check_sizes
from clusterfx.errors import ClusterfxError, check_number, listing, show
from clusterfx.inputs.data.labels import match_labels, values_by_label
from clusterfx.inputs.data.table import cite
from clusterfx.inputs.opening import open_table
from clusterfx.inputs.study import Study
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import FloatArray, IntArray, totals


@dataclass(frozen=True)
class Frame:
    """Every cluster's size and stratum, and where the sampled ones are among them."""

    size: FloatArray
    stratum: IntArray
    sampled: IntArray


@dataclass(frozen=True)
class Population:
    """People and clusters by stratum, given or estimated; None if they can't be known."""

    people: FloatArray | None
    clusters: FloatArray | None
    frame: Frame | None

    @property
    def shares(self) -> FloatArray:
        return np.ones(1) if self.people is None else self.people / self.people.sum()


def read_population(
    study: Study, design: CrePPS, sample: Sampled, people: People
) -> tuple[Sampled, Population]:
    """The population, and the sample with any sizes that only now are known."""
    frame = total = clusters = None
    if design.frame is not None:
        frame = _read_frame(study, design, sample)
        sample = replace(sample, size=frame.size[frame.sampled])
        total, clusters = (totals(frame.stratum, v, len(sample.strata)) for v in (frame.size, None))
    if people.part_size is not None:
        sample = replace(sample, size=_with_unit_strata(study, sample, people))
    if design.population is not None:
        total = _read_totals(design.population, sample)
    if total is not None and sample.inclusion is None and design.sampling == "pps":
        _refuse_certainty(sample, total, frame)
    if sample.inclusion is not None:
        if sample.size is None:
            raise ClusterfxError('inclusion needs the clusters\' sizes too. Add size="...".')
        total = sample.by_stratum(sample.size / sample.inclusion) if total is None else total
        clusters = sample.by_stratum(1 / sample.inclusion) if clusters is None else clusters
    return sample, Population(total, clusters, frame)


def _read_frame(study: Study, design: CrePPS, sample: Sampled) -> Frame:
    table = open_table(design.frame, "the frame")
    names = [name for atom in study.request.group for name in atom.columns.values()]
    strata = [] if design.strata is None else table.split(design.strata)
    rows = table.complete([*names, *strata, str(design.size)])
    labels, size = table.labels(names, rows), table.numbers(str(design.size), rows, "The size")
    if len(labels) < len(table):
        twice = labels.levels[np.bincount(labels.codes).argmax()]
        raise ClusterfxError(f"The frame lists cluster {show(twice)} twice. Give each one row.")
    if (size < 0).any():
        raise ClusterfxError(f"A size in the frame is negative: {cite(size, size < 0, rows)}.")
    sampled = match_labels(sample.labels, labels.levels[labels.codes])
    if (sampled < 0).any():
        raise ClusterfxError(
            f"Sampled clusters are absent from the frame: {listing(sample.labels[sampled < 0])}"
            ". The frame must list every cluster, sampled or not, under the same label."
        )
    stratum = np.zeros(len(table), dtype=int)
    if strata:
        own = table.labels(strata, rows)
        places = match_labels(own.levels, sample.strata.levels)
        if (places < 0).any():
            raise ClusterfxError(
                f"No cluster was sampled in these strata of the frame: "
                f"{listing(own.levels[places < 0])}. Remove them, to estimate for the rest."
            )
        stratum = places[own.codes]
    differs = stratum[sampled] != sample.strata.codes
    if sample.size is not None:
        differs |= ~np.isclose(size[sampled], sample.size, rtol=1e-9)
    if differs.any():
        raise ClusterfxError(
            "The frame and the data disagree on the size or the stratum of "
            f"{listing(sample.labels[differs])}. Both must be those used for sampling."
        )
    check_sizes(size[sampled], sample.people, sample.labels, str(design.size), "cluster")
    return Frame(size, stratum, sampled)


def _with_unit_strata(study: Study, sample: Sampled, people: People) -> FloatArray:
    assert people.part_size is not None
    listed = people.by_cluster(people.part_size)
    size = listed if sample.size is None else sample.size
    if (over := listed > size * (1 + 1e-9)).any():
        raise ClusterfxError(
            f"The unit strata's sizes add up to more than the cluster's in "
            f"{listing(sample.labels[over])}. Give each unit stratum's own population."
        )
    reached = people.by_cluster(people.part_size * (people.parts.total > 0))
    if (short := (reached < size * (1 - 1e-9)) & (reached > 0)).any():
        study.notes.add(
            Kind.SUPPORT,
            f"Some unit strata have no outcome in {listing(sample.labels[short])}, so those "
            "clusters' means stand for their other people only.",
            urgent=True,
        )
    return size


def _read_totals(population: Any, sample: Sampled) -> FloatArray:
    strata = sample.strata
    if hasattr(population, "items"):
        if not strata.name:
            raise ClusterfxError("population is given by stratum, but there is no strata= column.")
        values = values_by_label(population, strata.levels, "population")
    elif len(strata) > 1:
        raise ClusterfxError(
            "With strata, population must map each stratum to its number of people."
        )
    else:
        values = [population]
    total = np.array([check_number("population", value) for value in values])
    least = sample.by_stratum(sample.people if sample.size is None else sample.size)
    if (short := total < least).any():
        raise ClusterfxError(
            f"population={total[short][0]:g} is below the {least[short][0]:g} people in the "
            "sampled clusters alone. It counts people, not clusters."
        )
    return total


def _refuse_certainty(sample: Sampled, total: FloatArray, frame: Frame | None) -> None:
    size, stratum = (frame.size, frame.stratum) if frame else (sample.size, sample.strata.codes)
    if size is None:
        return
    chance = size * (sample.by_stratum(None) / total)[stratum]
    if chance.max() > 1 + 1e-9:
        raise ClusterfxError(
            f"A cluster of size {size[chance.argmax()]:g} is too large to be drawn in proportion "
            f"(its probability would be {chance.max():.2f}), so it must be taken with certainty. "
            'Give the actual probabilities with inclusion="...", as sample_pps returns them.'
        )
