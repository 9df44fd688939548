"""From a formula and a table to the validated arrays that every design starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError, listing, show
from clusterfx.inputs.arms import read_arms, too_many_arms
from clusterfx.inputs.binary import read_treatment
from clusterfx.inputs.data.labels import BY_SEPARATOR, LabelArray, Labels, combine, to_labels
from clusterfx.inputs.data.missing import Roles, rows_to_keep
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.follow_up.record import FollowUp
from clusterfx.inputs.formula.expressions import Expression
from clusterfx.inputs.formula.factors import evaluate_column
from clusterfx.inputs.formula.matrix import Matrix, build_matrix
from clusterfx.inputs.formula.outcomes import Measure
from clusterfx.inputs.formula.terms import Terms
from clusterfx.inputs.outcome import (
    check_blanks,
    note_swapped_rate,
    read_outcome,
    read_time,
    read_within,
    rows_with_outcome,
)
from clusterfx.inputs.request import Request
from clusterfx.inputs.uptake import note_blank_uptake, note_dose, read_uptake
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, how_many


@dataclass(frozen=True)
class Study:
    """One value for each kept row, in the data's order. A missing outcome is NaN.

    `outcome` may be the caller's own memory, so an analysis that keeps it must keep a copy. With
    a `follow_up` it is the events, until the design has called `follow_in_arms`.
    """

    request: Request
    rows: BoolArray
    outcome: FloatArray
    outcome_range: tuple[float, float]
    treated: BoolArray
    group: Labels
    subgroup: Labels | None
    notes: Notes
    arms: Labels | None = None  # with control=, whose code is 0
    uptake: FloatArray | None = None  # for all the data's rows, as a further outcome is
    follow_up: FollowUp | None = None  # behind a rate, a risk or a restricted mean

    def require_several_clusters(self) -> None:
        if len(self.group) < 2:
            raise ClusterfxError(
                f"{self.group.name!r} has only one cluster, {show(self.group.levels[0])}. "
                "This design needs several independent clusters."
            )

    def require_shared_clusters(self) -> None:
        self.require_several_clusters()
        if len(self.group) == len(self.treated):
            raise ClusterfxError(
                f"Nobody shares a cluster: {self.group.name!r} is different in every row, and this "
                "design needs clusters of several people. The cluster goes first after the bar, as "
                'in "outcome ~ treatment | cluster + covariates".'
            )

    def require_moderate_subgroups(self) -> None:
        """For a design that keeps every cluster's terms for every subgroup."""
        pairs = len(self.subgroup or ()) * len(self.group)
        what = "The number of subgroups times that of clusters"
        limits.require_within(pairs, limits.SUBGROUP_CLUSTERS, what, "Use fewer subgroups.")

    def lacking_outcomes(self, kept: BoolArray) -> int:
        """How many of the data's rows have no outcome, apart from those `kept`."""
        if kept.all():
            return 0
        return how_many(self.request.table.gaps(self.request.outcome.reads) & ~kept)

    def populations(self) -> LabelArray:
        """NaN for the whole sample, then the subgroups' labels."""
        labels = self.subgroup.levels.tolist() if self.subgroup else []
        return np.array([np.nan, *labels], dtype=object)

    def set_peers(self, clusters: Labels | None) -> None:
        """Say whom peers() averages over. At first that is the formula's group."""
        wanted = self.request.scope.uses_peers  # else the codes need not outlive the study
        self.request.table.clusters = (self.rows, clusters.codes) if clusters and wanted else None

    def labels(self, names: str) -> Labels:
        table = self.request.table
        return self.request.once(
            f"labels of {names}", lambda: table.labels(table.split(names), self.rows)
        )

    def strata_of_clusters(self, names: str) -> Labels:
        """With a code for each cluster, refusing a cluster that lies in two strata."""
        strata = self.labels(names)
        advice = f"If labels are reused, name the cluster as {strata.name}:{self.group.name}."
        codes = self.group.constant(strata.codes, f"The stratum {names!r}", advice)
        return Labels(strata.name, codes, strata.levels)

    def numbers(self, name: str, role: str) -> FloatArray:
        return self.request.table.numbers(name, self.rows, role)

    def covariates(self, rows: BoolArray) -> Matrix:
        """The formula's covariates, without an intercept, on some of the kept rows."""
        within = with_gaps(rows, self.rows, np.ones_like(self.rows), False)
        build = partial(build_matrix, self.request.covariates, self.request.table, intercept=False)
        return self.request.once("covariates", lambda: build(within), within)


def prepare(
    request: Request,
    *,
    columns: Sequence[str | None] = (),
    models: Sequence[Terms] | None = None,
    randomized: bool = True,
    uptake: str | None = None,
    several_arms: bool = False,
) -> Study:
    """Evaluate a request. `columns` are the design's own; `models` replace the covariates."""
    table = request.table
    notes = table.notes
    of_design = [part for name in columns if name is not None for part in table.split(name)]
    models = [request.covariates] if models is None else models
    roles = Roles(
        outcome=[*request.outcome.reads, *_uptake_column(request, uptake)],
        treatment=request.treatment.reads,
        design=[*(name for atom in request.group for name in atom.reads), *of_design],
        covariates=[name for terms in models for name in terms.columns],
        by=request.by,
    )
    rows = rows_to_keep(table, roles, request.missing, randomized, notes)
    subgroup = request.once("subgroups", lambda: _subgroups(request, rows))
    known = rows_with_outcome(request.outcome, table, rows)
    values, extremes = numbers = read_outcome(request.outcome, table, known, rows)
    check_blanks(request.outcome, table, numbers, known, rows)
    follow_up = _follow_up(request, values, known, rows, uptake)
    outcome = with_gaps(values, known, rows, np.nan)
    treated, arms = request.once("treatment", lambda: _treatment(request, rows, several_arms))
    taken = None
    if uptake is not None:
        taken = request.once("uptake", lambda: read_uptake(uptake, table, rows))
        of_kept = taken if rows.all() else taken[rows]
        note_dose(uptake, of_kept, treated, notes)
        blank = np.isnan(of_kept)
        answered = ~np.isnan(outcome)
        note_blank_uptake(uptake, blank[answered], treated[answered], notes)
        outcome = np.where(blank, np.nan, outcome)
    answered = treated[~np.isnan(outcome)]
    if answered.all() or not answered.any():
        raise ClusterfxError(
            f"The outcome {request.outcome.text!r} is missing for everyone who is "
            f"{'untreated' if answered.all() else 'treated'}, so there is nothing to compare."
        )
    groups = request.once("groups", lambda: _groups(request, rows))
    study = Study(
        request, rows, outcome, extremes, treated, groups, subgroup, notes, arms, taken, follow_up
    )
    study.set_peers(study.group)
    return study


def _treatment(
    request: Request, rows: BoolArray, several_arms: bool
) -> tuple[BoolArray, Labels | None]:
    """Who is treated, and with control= each one's arm."""
    if request.control is None:
        return read_treatment(request.treatment, request.table, rows), None
    arms = read_arms(request.treatment, request.table, rows, request.control)
    if len(arms) > 2 and not several_arms:
        raise too_many_arms(arms)
    return arms.codes > 0, arms


def _uptake_column(request: Request, name: str | None) -> list[str]:
    if name is None:
        return []
    request.table.column(name)
    if request.outcome.measure is Measure.RATE:
        raise ClusterfxError(
            f"uptake={name!r} can't apply to a rate. A rate is over person-time and uptake is over "
            "people, so the one effect over the other is no effect on compliers. Use "
            "risk(time, event, at=HORIZON), or the count of events as the outcome."
        )
    is_outcome = any(part.reads == [name] for part in request.outcome.observed)
    if name in (*request.by, *request.covariates.columns) or is_outcome:
        raise ClusterfxError(
            f"uptake={name!r} is also the outcome, a covariate or a subgroup. It follows the "
            "offer, so it can be none of those. The offer's effect on it is in first_stage."
        )
    return [name]


def _follow_up(
    request: Request, events: FloatArray, known: BoolArray, rows: BoolArray, uptake: str | None
) -> FollowUp | None:
    """`events` are of the `known` rows. They and the times are copied, as the fit keeps them."""
    term, table = request.outcome, request.table
    if term.measure is None:
        return None
    every_row = np.ones_like(known)
    time = read_time(term, table, known, rows)
    note_swapped_rate(term, events, time, table.notes)
    time = with_gaps(time.copy(), known, every_row, np.nan)
    events = with_gaps(events.copy(), known, every_row, np.nan)
    if (within := read_within(term, table, known)) is not None:
        within = replace(within, codes=with_gaps(within.codes, known, every_row, -1))
    is_within_uptake = any(uptake in atom.reads for atom in term.within)
    return FollowUp(term.measure, events, time, term.horizon, within, is_within_uptake)


def with_gaps(
    values: FloatArray | IntArray, known: BoolArray, rows: BoolArray, gap: float
) -> FloatArray | IntArray:
    """The values of the `known` rows, spread over all the `rows`, to be read only."""
    result = values.view()
    if len(values) < (count := how_many(rows)):
        result = np.full(count, gap, dtype=values.dtype)
        result[known[rows]] = values
    result.flags.writeable = False
    return result


def _groups(request: Request, rows: BoolArray) -> Labels:
    if not request.group:
        return Labels("", np.zeros(how_many(rows), dtype=int), np.array([None]))
    return read_groups(request.group, request.table, rows, "group")


def read_groups(atoms: Sequence[Expression], table: Table, rows: BoolArray, noun: str) -> Labels:
    """The term after a formula's bar, which an error calls by this `noun`."""
    parts = [to_labels(atom.text, evaluate_column(atom, table, rows)) for atom in atoms]
    groups = table.groups(parts)
    if (groups.codes < 0).any():
        raise ClusterfxError(f"The {noun} {groups.name!r} is undefined in some rows. Correct it.")
    return groups


def _subgroups(request: Request, rows: BoolArray) -> Labels | None:
    if not request.by:
        return None
    known = rows & ~request.table.gaps(request.by)
    if not known.any():
        raise ClusterfxError(f"by={listing(request.by)} is missing in every row.")
    parts = [
        to_labels(name, request.table.values(name, known), limits.SUBGROUPS) for name in request.by
    ]
    labels = combine(parts, BY_SEPARATOR)
    if len(labels) > limits.SUBGROUPS:
        raise ClusterfxError(
            f"by={labels.name!r} makes {len(labels):,} subgroups; the limit is "
            f"{limits.SUBGROUPS:,}. Cut it into a few levels first, as with pandas.qcut."
        )
    return Labels(labels.name, with_gaps(labels.codes, known, rows, -1), labels.levels)
