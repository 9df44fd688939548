"""The atoms of an outcome model, at every exposure that a policy can produce."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from clusterfx import limits
from clusterfx.designs.observational.sample import Sample
from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.expressions import Expression
from clusterfx.inputs.formula.factors import Factor, evaluate_factor, peer_means, to_factor
from clusterfx.inputs.study import Study
from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, offsets, spans
from clusterfx.protocol import TREATED, UNTREATED

COVARIATE, EXPOSURE, MIXED = range(3)
"""An atom's role: whether it depends on covariates, on the exposure, or on both."""

Variables = dict[str, pd.Series]

_ENTRIES_AT_ONCE = 1 << 21


def role_of(atom: Expression) -> int:
    if not atom.exposures:
        return COVARIATE
    return MIXED if atom.reads else EXPOSURE


def _exposures(atom: Expression, treated: IntArray, count: IntArray, size: IntArray) -> Variables:
    """Those that the atom reads, for people with `count` treated neighbours."""
    recipes = {
        "treatment": lambda: treated,
        "share": lambda: count / np.maximum(size - 1, 1),
        "count": lambda: count,
        "coverage": lambda: (count + treated) / size,
    }
    return {f"_{name}": pd.Series(recipes[name](), dtype=float) for name in atom.exposures}


class ExposureGrid:
    """A state is a cluster size with a count of treated neighbours. An entry is a person with one.

    `sizes` and `counts` are by state, and each cluster's states begin at its `starts`.
    """

    def __init__(self, study: Study, sample: Sample, order: IntArray) -> None:
        self._study = study
        self._sample = sample
        self._order = order
        distinct, size_of_cluster = np.unique(sample.clusters.sizes, return_inverse=True)
        self.sizes = np.repeat(distinct, distinct)
        self.counts = spans(np.zeros_like(distinct), distinct)
        self.starts = offsets(distinct)[size_of_cluster]
        self.entries = int(sample.clusters.sizes @ sample.clusters.sizes)

    def evaluate(self, atom: Expression, role: int) -> Factor:
        """A covariate for each person, or the other roles for each treatment and state or entry."""
        if role == COVARIATE:
            return evaluate_factor(atom, self._study.request.table, self._study.rows)
        states = [
            _exposures(atom, np.full(len(self.sizes), arm), self.counts, self.sizes)
            for arm in (UNTREATED, TREATED)
        ]
        if atom.code in states[UNTREATED]:  # a bare exposure
            return Factor(atom.text, np.concatenate([arm[atom.code] for arm in states])[None])

        # First as observed, so that a spline or a category learns its form from the data.
        cluster = self._sample.clusters.codes
        treated = self._sample.treated.astype(int)
        count = self._sample.treated_count.astype(int)[cluster] - treated
        size = self._sample.clusters.sizes[cluster]
        covariates = self._covariates(atom)
        learnt: dict[str, object] = {}
        variables = covariates | _exposures(atom, treated, count, size)
        observed = _as_factor(atom, atom.evaluate(variables, learnt), len(treated))
        if role == EXPOSURE:
            values = _evaluate_like(observed, atom, learnt, states)
            observed_places = treated * len(self.sizes) + self.starts[cluster] + count
        else:
            self._require_moderate(atom, observed.width())
            values = _evaluate_like(observed, atom, learnt, _every_entry(atom, covariates, size))
            observed_places = treated * self.entries + offsets(size)[:-1] + count
        _require_row_by_row(atom, observed, values[..., observed_places])
        if isinstance(observed.values, Labels):
            return replace(observed, values=replace(observed.values, codes=values))
        return replace(observed, values=values)

    def _require_moderate(self, atom: Expression, width: int) -> None:
        values = 2 * self.entries * width
        if values > limits.MIXED_VALUES:
            raise ClusterfxError(
                f"{show(atom.text)} mixes covariates and exposure, and so needs {values:,} values. "
                'Write it as a product of terms, such as x:share(treat), or use estimator="ipw".'
            )

    def _covariates(self, atom: Expression) -> Variables:
        """In the sample's order, with any gaps filled by the mean or the mode."""
        table = self._study.request.table
        rows = self._study.rows
        variables = {}
        for name, column in atom.columns.items():
            known = rows & ~table.gaps([column])
            values = table.values(column, known).set_axis(np.flatnonzero(known[rows]))
            typical = values.mean() if values.dtype.kind in "if" else values.mode().iloc[0]
            variables[name] = values.reindex(self._order, fill_value=typical)
        for name, inner in atom.peers.items():
            variables[name] = peer_means(inner, table, rows).take(self._order)
        return {name: values.reset_index(drop=True) for name, values in variables.items()}


def _every_entry(atom: Expression, covariates: Variables, size: IntArray) -> Iterator[Variables]:
    """Every person at each treatment and count, a few people at a time."""
    parts = chunks(len(size), int(size[-1]), _ENTRIES_AT_ONCE)
    for arm, part in itertools.product((UNTREATED, TREATED), parts):
        people = np.repeat(np.arange(part.start, part.stop), size[part])
        count = spans(np.zeros_like(size[part]), size[part])
        repeated = {
            name: own.take(people).reset_index(drop=True) for name, own in covariates.items()
        }
        yield repeated | _exposures(atom, np.full(len(count), arm), count, size[people])


def _evaluate_like(
    observed: Factor, atom: Expression, learnt: dict[str, object], parts: Iterable[Variables]
) -> FloatArray | IntArray:
    """The values, or the codes among the observed categories, of all the parts end to end."""
    results = []
    for variables in parts:
        length = len(next(iter(variables.values())))
        values = _as_factor(atom, atom.evaluate(variables, learnt), length).values
        if isinstance(values, Labels) and isinstance(observed.values, Labels):
            places = pd.Index(observed.values.levels).get_indexer(pd.Index(values.levels))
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


def _require_row_by_row(atom: Expression, observed: Factor, on_grid: FloatArray) -> None:
    """The grid must give people what they were observed to have."""
    values = observed.values.codes if isinstance(observed.values, Labels) else observed.values
    if not np.allclose(on_grid, values, rtol=1e-7, atol=1e-9 * np.abs(values).max()):
        raise ClusterfxError(
            f"{show(atom.text)} depends on other people's rows, so it would change meaning "
            "under a policy. Use center() or scale(), or write constants in its place."
        )


def _as_factor(atom: Expression, value: object, length: int) -> Factor:
    try:
        return to_factor(atom, value, np.ones(length, dtype=bool))
    except ClusterfxError as error:
        raise ClusterfxError(
            f"{show(atom.text)} must give a finite value or a category for either treatment "
            "and any number of treated neighbours, from none to all."
        ) from error
