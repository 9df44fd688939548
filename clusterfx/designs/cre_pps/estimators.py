"""Every estimator here is a weighted mean, in each stratum and arm, of one value per cluster."""

import numpy as np

from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.designs.cre_pps.population import Population
from clusterfx.designs.cre_pps.sample import Sampled
from clusterfx.errors import ClusterfxError
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import FloatArray, divide
from clusterfx.numerics.regression import Cells, few_dominate


def check_known(design: CrePPS, sample: Sampled, population: Population) -> None:
    """Refuse an option that needs sizes or totals which were not given."""
    srs = design.sampling == "srs"
    if sample.size is None and (design.variance == "syg" or (srs and design.estimator != "dim")):
        option = f"estimator={design.estimator!r} with sampling='srs'" if srs else "variance='syg'"
        raise ClusterfxError(f'{option} needs the clusters\' sizes. Add size="...".')
    if population.people is None and (design.variance == "syg" or len(sample.strata) > 1):
        option = "variance='syg'" if design.variance == "syg" else "strata"
        raise ClusterfxError(
            f"{option} needs the population. Add population= (by stratum, if there are strata), "
            "or frame= with size=."
        )
    if srs and design.estimator in ("ht", "des_raj") and population.clusters is None:
        raise ClusterfxError(
            f"estimator={design.estimator!r} with sampling='srs' needs the number of clusters in "
            'the population. Add frame=, or use estimator="hajek".'
        )
    if srs and sample.inclusion is not None:
        strata = Cells.of(sample.strata.codes, len(sample.strata))
        if np.abs(strata.split(sample.inclusion)[1]).max() > 1e-9:
            raise ClusterfxError(
                f"inclusion={design.inclusion!r} differs between clusters, so this is no simple "
                'random sample. Leave out sampling="srs".'
            )


def expansion(design: CrePPS, sample: Sampled, population: Population) -> FloatArray:
    """How many people each cluster stands for: its size over its inclusion probability."""
    stratum, drawn = sample.strata.codes, sample.by_stratum(None)
    size = sample.people if sample.size is None else sample.size
    if sample.inclusion is not None:
        return size / sample.inclusion
    if design.sampling == "srs" and population.clusters is not None:
        return size * (population.clusters / drawn)[stratum]
    relative = size if design.sampling == "srs" else np.ones(len(size))
    total = 1.0 if population.people is None else population.people
    return relative * (total / sample.by_stratum(relative))[stratum]


def note_weaknesses(design: CrePPS, sample: Sampled, notes: Notes) -> None:
    if design.sampling == "srs" and design.estimator in ("ht", "des_raj"):
        assert sample.size is not None
        sizes = (sample.size[sample.treated == arm] for arm in (0, 1))
        if any(map(few_dominate, sizes)):
            notes.add(
                Kind.SUPPORT,
                "A handful of large clusters dominate this simple random sample's totals, and "
                "larger ones may have been missed. Its intervals are likely too narrow.",
                urgent=True,
            )
    if design.estimator == "dim":
        notes.add(
            Kind.SUPPORT,
            "dim weights clusters by the people sampled, not by their population. Unless those are "
            "proportional, it is biased when effects vary with size, and can't be trusted.",
            urgent=True,
        )


def values_and_weights(
    design: CrePPS,
    sample: Sampled,
    population: Population,
    means: FloatArray,
    answered: FloatArray,
    notes: Notes,
) -> tuple[FloatArray, FloatArray]:
    """Each cluster's value and relative weight, which is 0 with no outcome (Xiong and Higgins).

    With ȳ the mean of the s people sampled, n the size, n̄ the population's mean size and π the
    inclusion probability, these are

        ht, in proportion to size; hajek    ȳ                          n / π
        ht, simple random                   n ȳ / n̄                    1
        des_raj                             (n ȳ - θ (n - n̄)) / n̄      1
        dim                                 ȳ                          s
    """
    usable = (answered > 0).astype(float)
    if design.estimator == "dim":
        return means, answered
    if design.sampling == "pps" or design.estimator == "hajek":
        return means, usable * expansion(design, sample, population)
    assert sample.size is not None and population.people is not None
    typical = divide(population.people, population.clusters)[sample.strata.codes]
    total = sample.size * means
    if design.estimator == "ht":
        return total / typical, usable
    theta = design.theta
    if theta is None:
        cells = Cells.of(2 * sample.strata.codes + sample.treated, 2 * len(sample.strata), usable)
        size = cells.split(sample.size)[1] * usable
        if not size.any():
            raise ClusterfxError("Sizes don't vary within an arm, so theta= must be given.")
        theta = size @ cells.split(total)[1] / (size @ size)
        notes.add(
            Kind.SUPPORT,
            f"Des Raj's theta was estimated, at {theta:.4g}, which brings a small bias.",
        )
    return (total - theta * (sample.size - typical)) / typical, usable
