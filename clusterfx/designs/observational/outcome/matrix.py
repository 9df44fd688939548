"""The outcome model's columns at every own treatment and every count of treated neighbours.

A column is (a function of covariates) x (a function of the exposure), and each part is evaluated
once. Only an atom that mixes the two, such as I(x * share(treat)), needs every person at every
count.
"""

import itertools
from collections.abc import Iterator, Sequence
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
from clusterfx.inputs.formula.factors import Factor
from clusterfx.inputs.formula.matrix import coded_products, missing_indicators, multiply
from clusterfx.inputs.formula.terms import Product, Terms
from clusterfx.inputs.study import Study
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, offsets
from clusterfx.numerics.threads import each, gather

_Coded = tuple[list[str], FloatArray]  # an atom's columns, and their names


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
        treated_count = sample.treated_count.astype(int)

        def fill(chunk: slice) -> None:
            people = chunk if rows is None else rows[chunk]
            treated = sample.treated[people]
            cluster = sample.clusters.codes[people].astype(int)
            count = treated_count[cluster] - treated
            cells = self.state_starts[cluster] + count + treated * len(self.state_sizes)
            for column, part, table in zip(columns[:, chunk], self.part_of, self.exposure):
                np.multiply(self.parts[part, people], table.take(cells, mode="clip"), out=column)
            for index, product in self.mixed_of.items():
                entries = self.mixed_starts[people] + count
                columns[index, chunk] *= self.mixed[product, treated.astype(int), entries]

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


class _Pool:
    """The distinct columns that the atoms of one role make. Those of a product stand together."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.columns: list[FloatArray] = []
        self.first: dict[Product, int] = {}

    def add(self, column: FloatArray) -> int:
        self.columns.append(column)
        return len(self.columns) - 1

    def place(self, product: Product, coded: list[_Coded], choice: list[int]) -> int:
        """Of the product of one chosen column of each atom. The first atom's varies fastest."""
        if product not in self.first:
            self.first[product] = len(self.columns)
            self.columns.extend(multiply(coded, self.length)[1])
        offset = 0
        for chosen, (names, _) in zip(reversed(choice), reversed(coded)):
            offset = offset * len(names) + chosen
        return self.first[product] + offset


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
    covariates, exposures, mixed = pools = (
        _Pool(len(order)),
        _Pool(2 * len(grid.sizes)),
        _Pool(2 * entries),
    )
    names = []
    places = []  # each column's in the three pools
    for product in coded_products(terms, factors, len(order)):
        for name, place in _columns_of(product, factors, roles, pools):
            names.append(name)
            places.append(place)
    if not names:
        raise ClusterfxError("The outcome model has no terms. Give it at least an intercept.")
    for name, indicator in zip(*missing_indicators(terms, study.request.table, study.rows)):
        names.append(name)
        places.append([covariates.add(indicator), exposures.add(np.ones(exposures.length)), -1])

    parts = np.empty((len(covariates.columns), len(order)))
    for part, values in zip(parts, covariates.columns):
        gather(values, order, part)
    mixed_starts = order[:0]
    if entries:
        mixed_starts = offsets(sample.clusters.sizes[sample.clusters.codes])[:-1]
    return OutcomeMatrix(
        names=names,
        kinds={f.text: f.describe() for f, role in zip(factors, roles) if role != EXPOSURE},
        parts=parts,
        part_of=np.array([place[COVARIATE] for place in places]),
        exposure=np.array([exposures.columns[place[EXPOSURE]].reshape(2, -1) for place in places]),
        state_sizes=grid.sizes,
        state_counts=grid.counts,
        state_starts=grid.starts,
        mixed=np.array(mixed.columns).reshape(len(mixed.columns), 2, entries),
        mixed_of={column: place[MIXED] for column, place in enumerate(places) if place[MIXED] >= 0},
        mixed_starts=mixed_starts,
        ones=covariates.first.get(()),
    )


def _columns_of(
    product: Product, factors: list[Factor], roles: list[int], pools: Sequence[_Pool]
) -> Iterator[tuple[str, list[int]]]:
    """Each column's name, and the place in its pool of each role's factor; -1 for no mixed one."""
    coded = [factors[atom].columns(reduced) for atom, reduced in product]
    for choice in itertools.product(*(range(len(names)) for names, _ in coded)):
        places = []
        for role, pool in enumerate(pools):
            side = [i for i, (atom, _) in enumerate(product) if roles[atom] == role]
            if role == MIXED and not side:
                places.append(-1)
                continue
            of_role = tuple(product[i] for i in side)
            places.append(pool.place(of_role, [coded[i] for i in side], [choice[i] for i in side]))
        name = ":".join(names[chosen] for (names, _), chosen in zip(coded, choice))
        yield name or "Intercept", places
