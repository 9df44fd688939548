"""The atoms of an outcome model, at every exposure that a policy can produce."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from clusterfx import limits
from clusterfx.designs.observational.sample import Sample
from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.expressions import Expression
from clusterfx.inputs.formula.factors import Factor, evaluate_factor, peer_means, to_factor
from clusterfx.inputs.study import Study
from clusterfx.numerics.arrays import IntArray, chunks, offsets, spans

COVARIATE, EXPOSURE, MIXED = range(3)
"""An atom's role: whether it depends on covariates, on the exposure, or on both."""


def role_of(atom: Expression) -> int:
    return (MIXED if atom.reads else EXPOSURE) if atom.exposures else COVARIATE


def _exposures(atom: Expression, own: Any, count: Any, size: Any) -> dict[str, pd.Series]:
    recipes: dict[str, Callable[[], Any]] = {
        "treatment": lambda: own,
        "share": lambda: count / np.maximum(size - 1, 1),
        "count": lambda: count,
        "coverage": lambda: (count + own) / size,
    }
    return {f"_{name}": pd.Series(recipes[name](), dtype=float) for name in atom.exposures}


class ExposureGrid:
    """The states of `OutcomeMatrix`: each cluster size, with each count of treated neighbours."""

    def __init__(self, study: Study, sample: Sample, order: IntArray) -> None:
        self.study, self.sample, self.order = study, sample, order
        distinct, kind = np.unique(sample.clusters.sizes, return_inverse=True)
        self.sizes = np.repeat(distinct, distinct)
        self.counts = spans(np.zeros_like(distinct), distinct)
        self.starts = offsets(distinct)[kind]
        self.entries = int(sample.clusters.sizes @ sample.clusters.sizes)

    def evaluate(self, atom: Expression, role: int) -> Factor:
        if role == COVARIATE:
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
        if role == EXPOSURE:
            values = self._extend(atom, seen, state, states)
            places = own * len(self.sizes) + self.starts[codes] + count
        else:
            if 2 * self.entries * seen.width() > limits.MIXED_VALUES:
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
        for name, inner in atom.peers.items():
            filled[name] = peer_means(inner, table, rows).take(self.order).reset_index(drop=True)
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
