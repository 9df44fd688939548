"""The outcome model's columns at every own treatment and every count of treated neighbours.

A column is (a function of covariates) x (a function of the exposure), and each part is evaluated
once. Only an atom that mixes the two, such as I(x * share(treat)), needs every person at every
count.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clusterfx.designs.observational.outcome.exposures import (
    COVARIATE,
    EXPOSURE,
    MIXED,
    ExposureGrid,
    role_of,
)
from clusterfx.designs.observational.sample import Sample
from clusterfx.errors import ClusterfxError
from clusterfx.inputs.formula.matrix import coded_products, missing_indicators, multiply
from clusterfx.inputs.formula.terms import Product, Terms
from clusterfx.inputs.study import Study
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, offsets
from clusterfx.numerics.threads import each, gather


@dataclass(frozen=True)
class OutcomeMatrix:
    """Column c is `parts[part_of[c]] * exposure[c] * mixed[mixed_of[c]]`, the last if any.

    A state is a cluster size and a count of treated neighbours. A cluster's states begin at
    `state_starts`, and a person's entries of `mixed` at `mixed_starts`.
    """

    names: list[str]
    kinds: dict[str, str]
    parts: FloatArray  # (parts, people)
    part_of: IntArray
    exposure: FloatArray  # (columns, own treatment, states)
    state_sizes: IntArray
    state_counts: IntArray
    state_starts: IntArray
    mixed: FloatArray  # (products, own treatment, entries)
    mixed_of: dict[int, int]
    mixed_starts: IntArray
    ones: int | None  # the part that has no covariate, if any

    @cached_property
    def separable(self) -> bool:
        """Whether, at each own treatment, a prediction is (covariates' part) + (count's part)."""
        varies = np.ptp(self.exposure, axis=2).any(axis=1)
        return not self.mixed_of and bool((self.part_of[varies] == self.ones).all())

    def observed(self, sample: Sample, rows: IntArray | None = None) -> FloatArray:
        """The columns at the treatments that people had; by default everyone."""
        length = len(sample.treated if rows is None else rows)
        columns = np.empty((len(self.names), length))
        codes, treated_count = sample.clusters.codes, sample.treated_count.astype(int)

        def fill(chunk: slice) -> None:
            own = chunk if rows is None else rows[chunk]
            treated, cluster = sample.treated[own], codes[own].astype(int)
            count = treated_count[cluster] - treated
            cells = self.state_starts[cluster] + count + treated * len(self.state_sizes)
            for column, part, table in zip(columns[:, chunk], self.part_of, self.exposure):
                np.multiply(self.parts[part, own], table.take(cells, mode="clip"), out=column)
            for index, product in self.mixed_of.items():
                entries = self.mixed_starts[own] + count
                columns[index, chunk] *= self.mixed[product, treated * 1, entries]

        each(fill, chunks(length, 2), length)
        return columns

    def take(self, drawn: IntArray, rows: IntArray) -> "OutcomeMatrix":
        starts = self.mixed_starts[rows] if self.mixed_of else self.mixed_starts
        return replace(
            self,
            parts=self.parts[:, rows],
            state_starts=self.state_starts[drawn],
            mixed_starts=starts,
        )


def build_outcome_matrix(
    terms: Terms, study: Study, sample: Sample, order: IntArray
) -> OutcomeMatrix:
    """`order` takes the study's rows to the sample's."""
    grid = ExposureGrid(study, sample, order)
    roles = [role_of(atom) for atom in terms.atoms]
    if MIXED in roles:
        sample.require_moderate_clusters("a term that mixes covariates and exposure")
    factors = [grid.evaluate(atom, role) for atom, role in zip(terms.atoms, roles)]
    entries = grid.entries if MIXED in roles else 0
    lengths = (len(order), 2 * len(grid.sizes), 2 * entries)
    pools: list[list[FloatArray]] = [[], [], []]
    known: list[dict[Product, int]] = [{}, {}, {}]
    names, places = [], []
    for product in coded_products(terms, factors, len(order)):
        coded = [factors[atom].columns(reduced) for atom, reduced in product]
        sides = [[i for i, (a, _) in enumerate(product) if roles[a] == role] for role in range(3)]
        firsts = []
        for role, side in enumerate(sides):
            key = tuple(product[i] for i in side)
            if key not in known[role] and (side or role != MIXED):
                known[role][key] = len(pools[role])
                pools[role].extend(multiply([coded[i] for i in side], lengths[role])[1])
            firsts.append(known[role].get(key, -1))
        for choice in itertools.product(*(range(len(labels)) for labels, _ in coded)):
            names.append(":".join(coded[i][0][c] for i, c in enumerate(choice)) or "Intercept")
            within = [_flat([(choice[i], len(coded[i][0])) for i in side]) for side in sides]
            places.append([first + offset for first, offset in zip(firsts, within)])
    if not names:
        raise ClusterfxError("The outcome model has no terms. Give it at least an intercept.")
    for name, indicator in zip(*missing_indicators(terms, study.request.table, study.rows)):
        names.append(name)
        places.append([len(pools[COVARIATE]), len(pools[EXPOSURE]), -1])
        pools[COVARIATE].append(indicator)
        pools[EXPOSURE].append(np.ones(lengths[EXPOSURE]))
    parts = np.empty((len(pools[COVARIATE]), len(order)))
    for part, values in zip(parts, pools[COVARIATE]):
        gather(values, order, part)
    return OutcomeMatrix(
        names,
        {f.text: f.describe() for f, role in zip(factors, roles) if role != EXPOSURE},
        parts,
        np.array([place[COVARIATE] for place in places]),
        np.array([pools[EXPOSURE][place[EXPOSURE]].reshape(2, -1) for place in places]),
        grid.sizes,
        grid.counts,
        grid.starts,
        np.array(pools[MIXED]).reshape(len(pools[MIXED]), 2, entries),
        {index: place[MIXED] for index, place in enumerate(places) if place[MIXED] >= 0},
        offsets(sample.clusters.sizes[sample.clusters.codes])[:-1] if entries else order[:0],
        known[COVARIATE].get(()),
    )


def _flat(digits: list[tuple[int, int]]) -> int:
    index = 0
    for digit, base in reversed(digits):
        index = index * base + digit
    return index
