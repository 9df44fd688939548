"""From a formula and a table to the validated arrays that every design starts from."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clusterfx import limits
from clusterfx.errors import ClusterfxError, as_list, check_choice, check_text, listing, show
from clusterfx.inputs.arms import read_arms, too_many_arms
from clusterfx.inputs.binary import note_labelled_outcome, read_treatment
from clusterfx.inputs.call import FitCall
from clusterfx.inputs.data.labels import BY_SEPARATOR, LabelArray, Labels, combine, to_labels
from clusterfx.inputs.data.missing import MODES, Roles, refuse_if_on_other_rows, rows_to_keep
from clusterfx.inputs.data.summary_rows import note_summary_rows
from clusterfx.inputs.data.table import to_numbers
from clusterfx.inputs.formula.expressions import PEERS_OF_TREATMENT, Scope
from clusterfx.inputs.formula.factors import evaluate_column
from clusterfx.inputs.formula.grammar import Formula, interaction_error, parse_formula
from clusterfx.inputs.formula.matrix import Matrix, build_matrix
from clusterfx.inputs.formula.quoting import backtick_advice, is_path, unquoted_names
from clusterfx.inputs.formula.syntax import not_text
from clusterfx.inputs.formula.terms import Terms, parse_terms
from clusterfx.inputs.opening import open_table
from clusterfx.inputs.uptake import note_blank_uptake, note_dose, read_uptake
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, extreme_places, how_many


class Request:
    """What the user asked for, parsed and matched to the data's columns but not yet evaluated."""

    def __init__(
        self,
        formula: str | Formula,
        data: object,
        by: object,
        missing: str,
        caller: Mapping[str, object],
        control: object = None,
        keywords: Mapping[str, object] | None = None,
    ) -> None:
        """`keywords` are all that `fit` was given, for a note to show."""
        check_choice("missing", missing, MODES)
        self.text = str(formula)
        self.missing = missing
        self.control = control
        if not isinstance(formula, str | Formula):
            raise not_text(formula)
        self.table = open_table(data)
        self.scope = Scope(self.table, caller)
        with self._watching_names(self.text):
            self.formula = formula if isinstance(formula, Formula) else parse_formula(formula)
            self.outcome = self.scope.compile(self.formula.outcome)
            self.treatment = self.scope.compile(self.formula.treatment)
            if self.outcome.key == self.treatment.key:
                raise ClusterfxError(f"{self.outcome.text!r} can't be both outcome and treatment.")
            self.group = [self.scope.compile(atom) for atom in self.formula.group]
            self.covariates = self._checked_terms(self.formula.covariates, exposures=False)
        self.is_pandas = isinstance(data, pd.DataFrame)
        self.call = FitCall(self.formula, keywords or {})
        self.by: list[str] = []
        for name in [] if by is None else as_list("by", by):
            check_text("by", name if name is not None else 0, "a column's name or a list of them")
            self.by += [part for part in self.table.split(name) if part not in self.by]
        for name in self.by:
            if [name] in (self.outcome.reads, self.treatment.reads):
                raise ClusterfxError(
                    f"by={name!r} is the outcome or the treatment. Subgroups must be defined "
                    "by what was known at baseline."
                )

    def terms(self, text: str, *, exposures: bool = False) -> Terms:
        """A right-hand side. Only with `exposures` may it use the treatment."""
        with self._watching_names(text):
            return self._checked_terms(text, exposures)

    @contextlib.contextmanager
    def _watching_names(self, text: str) -> Iterator[None]:
        """While this text is parsed, look out for a column's name that lacks its backticks."""
        names = unquoted_names(text, self.table.names)
        try:
            yield
        except ClusterfxError as error:
            if names:
                error.args = (f"{backtick_advice(names)} {error}",)
            raise
        for name in filter(is_path, names):
            self.table.doubt(f"{show(name)} is read as several columns. {backtick_advice([name])}")

    def _checked_terms(self, text: str, exposures: bool) -> Terms:
        terms = parse_terms(text, self.scope, self.treatment if exposures else None)
        for product in terms.products:
            term = ":".join(terms.atoms[atom].text for atom in product)
            for atom in (terms.atoms[atom] for atom in product):
                if set(atom.reads) >= set(self.treatment.reads):
                    if atom.peers:
                        raise ClusterfxError(PEERS_OF_TREATMENT)
                    group = ":".join(self.formula.group)
                    raise interaction_error(self.outcome.text, self.treatment.text, group, term)
                if set(atom.reads) >= set(self.outcome.reads):
                    raise ClusterfxError(f"The covariate {show(term)} uses the outcome. Remove it.")
        return terms

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """The doubts about the data join any error, since they may explain it."""
        try:
            yield
        except ClusterfxError as error:
            error.args = (" ".join([*dict.fromkeys(self.table.doubts), str(error)]),)
            raise
        except MemoryError:
            raise ClusterfxError(
                "There is not enough memory for this fit. Use fewer terms, subgroups or alphas."
            ) from None

    def require_clusters(self, design: str) -> None:
        if not self.group:
            raise ClusterfxError(
                f'design="{design}" needs the cluster after a bar, as in '
                f'"{self.outcome.text} ~ {self.treatment.text} | cluster".'
            )


@dataclass(frozen=True)
class Study:
    """One value for each kept row, in the data's order. A missing outcome is NaN.

    `outcome` may be the caller's own memory, so an analysis that keeps it must keep a copy.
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
        return self.request.table.labels(self.request.table.split(names), self.rows)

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
        within = _with_gaps(rows, self.rows, np.ones_like(self.rows), False)
        return build_matrix(self.request.covariates, self.request.table, within, intercept=False)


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
    subgroup = _subgroups(request, rows)
    outcome, extremes = _outcome(request, rows)
    arms = None
    if request.control is None:
        treated = read_treatment(request.treatment, table, rows)
    else:
        arms = read_arms(request.treatment, table, rows, request.control)
        treated = arms.codes > 0
        if len(arms) > 2 and not several_arms:
            raise too_many_arms(arms)
    taken = None
    if uptake is not None:
        taken = read_uptake(uptake, table, rows)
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
    groups = _groups(request, rows)
    study = Study(request, rows, outcome, extremes, treated, groups, subgroup, notes, arms, taken)
    study.set_peers(study.group)
    return study


def _uptake_column(request: Request, name: str | None) -> list[str]:
    if name is None:
        return []
    request.table.column(name)
    if name in (*request.by, *request.covariates.columns) or request.outcome.reads == [name]:
        raise ClusterfxError(
            f"uptake={name!r} is also the outcome, a covariate or a subgroup. It follows the "
            "offer, so it can be none of those. The offer's effect on it is in first_stage."
        )
    return [name]


def _outcome(request: Request, rows: BoolArray) -> tuple[FloatArray, tuple[float, float]]:
    """Its values, and the least and the greatest of them."""
    atom = request.outcome
    table = request.table
    known = rows & ~table.gaps(atom.reads)
    if not known.any():
        refuse_if_on_other_rows(table, atom.reads, f"the outcome {atom.text!r}")
        raise ClusterfxError(f"The outcome {atom.text!r} is missing in every row.")
    column = evaluate_column(atom, table, known)
    if (name := atom.column) is not None:
        column = table.as_codes(name, column)
    values = to_numbers(column, f"The outcome {atom.text!r}", known)
    extremes = extreme_places(values)
    least, greatest = values[extremes].tolist()
    if name is not None:
        table.note_stray_codes(name, column, (least, greatest))
        note_labelled_outcome(name, column, table)
    if len(values) < len(known):
        extremes = np.flatnonzero(known)[extremes]
    note_summary_rows(table, atom.reads[0], extremes, rows)
    if max(greatest, -least) > 1e140:
        raise ClusterfxError(f"The outcome {atom.text!r} is too large to square. Rescale it.")
    return _with_gaps(values, known, rows, np.nan), (least, greatest)


def _with_gaps(
    values: FloatArray | IntArray, known: BoolArray, rows: BoolArray, gap: float
) -> FloatArray | IntArray:
    """The values of the `known` rows, spread over all kept `rows`, to be read only."""
    result = values.view()
    if len(values) < (count := how_many(rows)):
        result = np.full(count, gap, dtype=values.dtype)
        result[known[rows]] = values
    result.flags.writeable = False
    return result


def _groups(request: Request, rows: BoolArray) -> Labels:
    if not request.group:
        return Labels("", np.zeros(how_many(rows), dtype=int), np.array([None]))
    parts = [to_labels(a.text, evaluate_column(a, request.table, rows)) for a in request.group]
    groups = request.table.groups(parts)
    if (groups.codes < 0).any():
        raise ClusterfxError(f"The group {groups.name!r} is undefined in some rows. Correct it.")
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
    return Labels(labels.name, _with_gaps(labels.codes, known, rows, -1), labels.levels)
