"""Whether groups that share a curve are censored alike, as its pseudo-values assume."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from clusterfx.inputs.call import as_atom
from clusterfx.inputs.follow_up.record import FollowUp, Units
from clusterfx.inputs.study import Study
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, totals
from clusterfx.numerics.log_rank import log_rank_p_value
from clusterfx.numerics.survival import KaplanMeier

_SIGNIFICANT = 0.001
_SUGGESTIVE = 0.01
_FEWEST_IN_A_GROUP = 20  # on average, for a test, and for curves of their own
_BY_UPTAKE = (
    "Curves for each level of uptake are right only if it is the treatment itself that makes "
    "people leave. If the kind of person who refuses it leaves sooner in any arm, they add a bias."
)


class _Grouping(NamedTuple):
    noun: str
    atoms: list[str]  # as within= takes them
    codes: IntArray  # for the study's rows, and -1 for none
    has_estimates: bool = False
    caution: str = ""


@dataclass(frozen=True)
class CensoringChecks:
    """The `curves` are of the study's rows that were `followed`."""

    study: Study
    curves: KaplanMeier
    units: Units
    followed: BoolArray

    @cached_property
    def _cluster(self) -> IntArray | None:
        clusters = self.units.clusters
        return None if clusters is None else clusters.codes[self.followed]

    @cached_property
    def _censoring(self) -> FloatArray:
        return self.curves.excess(of_events=False)

    def _biases(self, codes: IntArray, *, has_estimates: bool = False) -> bool:
        """A bias needs groups that differ both in their censoring and in their events.

        For subgroups the first is enough, as to find the second is what their estimates are for.
        """
        group = codes[self.followed]
        of_censoring = log_rank_p_value(self._censoring, group, self._cluster)
        if has_estimates or of_censoring >= _SUGGESTIVE:
            return of_censoring < _SIGNIFICANT
        of_events = log_rank_p_value(self.curves.excess(of_events=True), group, self._cluster)
        return of_events < _SUGGESTIVE and min(of_censoring, of_events) < _SIGNIFICANT

    def note_unequal_groups(self) -> None:
        study = self.study
        groupings = _groupings(study, self.units)
        unequal = [g for g in groupings if self._biases(g.codes, has_estimates=g.has_estimates)]
        if not unequal:
            return
        term = study.request.outcome
        assert term.measure is not None and term.time is not None
        atoms = [atom.text for atom in term.within]
        atoms += [atom for own in unequal for atom in own.atoms]
        arguments = f"{term.time.text}, {term.value.text}, at={term.horizon:.15g}"
        outcome = f"{term.measure.value}({arguments}, within={':'.join(dict.fromkeys(atoms))})"
        groups = " and ".join(f"{own.noun} of {':'.join(own.atoms)}" for own in unequal)
        cautions = "".join(f"{own.caution} " for own in unequal if own.caution)
        study.notes.add(
            Kind.ASSUMPTION,
            f"Some {groups} are censored sooner than others, beyond chance, so the estimates are "
            f"likely biased. {cautions}Give each its own curves, with an earlier at= if some were "
            f"not followed that long: {study.request.call.with_outcome(outcome)}.",
            urgent=True,
        )

    def note_unequal_coverages(self) -> None:
        """Where people chose their treatment, one curve serves clusters of every coverage."""
        study = self.study
        cluster = study.group.codes
        coverage = (totals(cluster, study.treated, len(study.group)) / np.bincount(cluster))[
            cluster
        ]
        if not self._biases(1 * (coverage > np.median(coverage))):
            return
        study.notes.add(
            Kind.ASSUMPTION,
            "People are censored sooner at some coverages than at others, beyond chance, so the "
            "estimates are likely biased, and those of spillover most. Add a column that puts the "
            "clusters in about five bands by their share treated, and name it in within=.",
            urgent=True,
        )

    def note_curves_by_uptake(self, follow_up: FollowUp, rows: BoolArray | slice) -> None:
        """If it is the treatment that makes people leave, the offer makes no further difference."""
        within, arms = follow_up.within, follow_up.arms
        assert within is not None and arms is not None
        by_level = follow_up.curves(rows, within.codes[rows], len(within))
        censoring = by_level.excess(of_events=False)
        if log_rank_p_value(censoring, arms.codes[rows], self._cluster) >= _SUGGESTIVE:
            self.study.notes.add(Kind.ASSUMPTION, _BY_UPTAKE)
            return
        self.study.notes.add(
            Kind.ASSUMPTION,
            f"{_BY_UPTAKE} That may be so here, as people with the same uptake are censored sooner "
            "in one arm. Then no call removes the bias. Name traits from before the trial that go "
            "with leaving in within=, or choose an earlier at=.",
            urgent=True,
        )


def _groupings(study: Study, units: Units) -> Iterator[_Grouping]:
    request = study.request
    if study.subgroup is not None:
        columns = [as_atom(name) for name in request.by]
        yield _Grouping("subgroups", columns, study.subgroup.codes, has_estimates=True)
    strata = units.strata
    if strata is not None and 1 < len(strata) <= len(study.treated) / _FEWEST_IN_A_GROUP:
        if strata is study.group:
            yield _Grouping("blocks", list(request.formula.group), strata.codes)
        else:
            columns = [as_atom(name) for name in request.table.split(strata.name)]
            yield _Grouping("strata", columns, strata.codes)
    if (name := request.call.options.get("weights")) is not None:
        weights = study.numbers(str(name), "The weights")
        middle = float(f"{weights.mean():.4g}")
        atom = f"I({as_atom(str(name))} > {middle:g})"
        yield _Grouping("levels", [atom], 1 * (weights > middle))
    if study.uptake is not None:
        uptake = study.uptake[study.rows]
        took = uptake > 0
        atom = as_atom(str(request.call.options["uptake"]))
        atom = f"I({atom} > 0)" if (uptake[took] != 1).any() else atom
        yield _Grouping("levels", [atom], took.astype(int), caution=_BY_UPTAKE)
