"""The outcome model's columns at every own treatment and every count of treated neighbours.

A column is (a function of covariates) x (a function of the exposure), and each part is evaluated
once. Only an atom that mixes the two, such as I(x * share(treat)), needs every person at every
count.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.designs.observational.sample import Sample
from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.expressions import Expression
from clusterfx.inputs.factors import Factor, evaluate_factor, to_factor
from clusterfx.inputs.labels import Labels
from clusterfx.inputs.matrix import coded_products, missing_indicators, multiply
from clusterfx.inputs.study import Study
from clusterfx.inputs.terms import Product, Terms
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, offsets, spans
from clusterfx.numerics.threads import each, gather

_MOST_MIXED_VALUES = 300_000_000
_COVARIATE, _EXPOSURE, _MIXED = range(3)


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
    grid = _Grid(study, sample, order)
    roles = [
        (_MIXED if a.columns else _EXPOSURE) if a.exposures else _COVARIATE for a in terms.atoms
    ]
    if _MIXED in roles:
        sample.require_moderate_clusters("a term that mixes covariates and exposure")
    factors = [grid.evaluate(atom, role) for atom, role in zip(terms.atoms, roles)]
    entries = grid.entries if _MIXED in roles else 0
    lengths = (len(order), 2 * len(grid.sizes), 2 * entries)
    pools: list[list[FloatArray]] = [[], [], []]
    known: list[dict[Product, int]] = [{}, {}, {}]
    names, places = [], []
    for product in coded_products(terms, factors):
        coded = [factors[atom].columns(reduced) for atom, reduced in product]
        sides = [[i for i, (a, _) in enumerate(product) if roles[a] == role] for role in range(3)]
        firsts = []
        for role, side in enumerate(sides):
            key = tuple(product[i] for i in side)
            if key not in known[role] and (side or role != _MIXED):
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
        places.append([len(pools[_COVARIATE]), len(pools[_EXPOSURE]), -1])
        pools[_COVARIATE].append(indicator)
        pools[_EXPOSURE].append(np.ones(lengths[_EXPOSURE]))
    parts = np.empty((len(pools[_COVARIATE]), len(order)))
    for part, values in zip(parts, pools[_COVARIATE]):
        gather(values, order, part)
    return OutcomeMatrix(
        names,
        {f.text: f.describe() for f, role in zip(factors, roles) if role != _EXPOSURE},
        parts,
        np.array([place[_COVARIATE] for place in places]),
        np.array([pools[_EXPOSURE][place[_EXPOSURE]].reshape(2, -1) for place in places]),
        grid.sizes,
        grid.counts,
        grid.starts,
        np.array(pools[_MIXED]).reshape(len(pools[_MIXED]), 2, entries),
        {index: place[_MIXED] for index, place in enumerate(places) if place[_MIXED] >= 0},
        offsets(sample.clusters.sizes[sample.clusters.codes])[:-1] if entries else order[:0],
    )


def _flat(digits: list[tuple[int, int]]) -> int:
    index = 0
    for digit, base in reversed(digits):
        index = index * base + digit
    return index


def _exposures(atom: Expression, own: Any, count: Any, size: Any) -> dict[str, pd.Series]:
    recipes: dict[str, Callable[[], Any]] = {
        "treatment": lambda: own,
        "share": lambda: count / np.maximum(size - 1, 1),
        "count": lambda: count,
        "coverage": lambda: (count + own) / size,
    }
    return {f"_{name}": pd.Series(recipes[name](), dtype=float) for name in atom.exposures}


class _Grid:
    """Evaluates atoms at the exposures that a policy can produce."""

    def __init__(self, study: Study, sample: Sample, order: IntArray) -> None:
        self.study, self.sample, self.order = study, sample, order
        distinct, kind = np.unique(sample.clusters.sizes, return_inverse=True)
        self.sizes = np.repeat(distinct, distinct)
        self.counts = spans(np.zeros_like(distinct), distinct)
        self.starts = offsets(distinct)[kind]
        self.entries = int(sample.clusters.sizes @ sample.clusters.sizes)

    def evaluate(self, atom: Expression, role: int) -> Factor:
        if role == _COVARIATE:
            return evaluate_factor(atom, self.study.request.table, self.study.rows)
        states = [
            _exposures(atom, np.full(len(self.sizes), a), self.counts, self.sizes) for a in (0, 1)
        ]
        if atom.code in states[0]:
            return Factor(atom.text, np.concatenate([s[atom.code] for s in states])[None])
        sample, state = self.sample, dict[str, Any]()
        own, codes = sample.treated * 1, sample.clusters.codes
        count, size = sample.treated_count.astype(int)[codes] - own, sample.clusters.sizes[codes]
        covariates = self._covariates(atom)
        value = atom.evaluate({**covariates, **_exposures(atom, own, count, size)}, state)
        seen = self._factor(atom, value, len(own))
        if role == _EXPOSURE:
            values = self._extend(atom, seen, state, states)
            places = own * len(self.sizes) + self.starts[codes] + count
        else:
            if 2 * self.entries * seen.width() > _MOST_MIXED_VALUES:
                raise ClusterfxError(
                    f"{show(atom.text)} mixes covariates and exposure, and so needs "
                    f"{2 * self.entries * seen.width():,} values. Write it as a product of terms, "
                    'such as x:share(treat), or use estimator="ipw".'
                )
            values = self._extend(atom, seen, state, self._everyone(atom, covariates, size))
            places = own * self.entries + offsets(size)[:-1] + count
        actual = seen.values.codes if isinstance(seen.values, Labels) else seen.values
        if not np.allclose(
            values[..., places], actual, rtol=1e-7, atol=1e-9 * np.abs(actual).max()
        ):
            raise ClusterfxError(
                f"{show(atom.text)} depends on other people's rows, so it would change meaning "
                "under a policy. Use center() or scale(), or write constants in its place."
            )
        if isinstance(seen.values, Labels):
            return replace(seen, values=replace(seen.values, codes=values))
        return replace(seen, values=values)

    def _covariates(self, atom: Expression) -> dict[str, pd.Series]:
        table, rows, filled = self.study.request.table, self.study.rows, {}
        for name, column in atom.columns.items():
            known = rows & ~table.gaps([column])
            values = table.values(column, known).set_axis(np.flatnonzero(known[rows]))
            typical = values.mean() if values.dtype.kind in "if" else values.mode().iloc[0]
            filled[name] = values.reindex(self.order, fill_value=typical).reset_index(drop=True)
        return filled

    def _everyone(
        self, atom: Expression, covariates: dict[str, pd.Series], size: IntArray
    ) -> Iterable[dict[str, pd.Series]]:
        for own, part in itertools.product((0, 1), chunks(len(size), int(size[-1]), 1 << 21)):
            people = np.repeat(np.arange(part.start, part.stop), size[part])
            count = spans(np.zeros_like(size[part]), size[part])
            repeated = {k: v.take(people).reset_index(drop=True) for k, v in covariates.items()}
            yield {**repeated, **_exposures(atom, np.full(len(count), own), count, size[people])}

    def _extend(
        self, atom: Expression, seen: Factor, state: Any, pieces: Iterable[dict[str, pd.Series]]
    ) -> Any:
        """The values, or the category codes, with what was learnt from the observed rows."""
        results = []
        for variables in pieces:
            length = len(next(iter(variables.values())))
            values = self._factor(atom, atom.evaluate(variables, state), length).values
            if isinstance(values, Labels) and isinstance(seen.values, Labels):
                places = pd.Index(seen.values.levels).get_indexer(pd.Index(values.levels))
                if (places < 0).any():
                    raise ClusterfxError(
                        f"A policy can give {show(atom.text)} the value "
                        f"{show(values.levels[places.argmin()])}, which nobody in the data has. "
                        "Use fewer categories, or a numeric term."
                    )
                results.append(places[values.codes])
            else:
                results.append(values)
        return np.concatenate(results, axis=-1)

    @staticmethod
    def _factor(atom: Expression, value: Any, length: int) -> Factor:
        try:
            return to_factor(atom, value, np.ones(length, dtype=bool))
        except ClusterfxError as error:
            raise ClusterfxError(
                f"{show(atom.text)} must give a finite value or a category for either treatment "
                "and any number of treated neighbours, from none to all."
            ) from error
