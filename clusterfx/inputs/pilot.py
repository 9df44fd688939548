"""A pilot study's outcome, clusters and terms, from `outcome ~ terms | cluster + terms`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clusterfx.errors import ClusterfxError, show
from clusterfx.inputs.binary import read_binary
from clusterfx.inputs.data.labels import Labels, label_text
from clusterfx.inputs.data.missing import Roles, rows_to_keep
from clusterfx.inputs.data.table import Table
from clusterfx.inputs.formula.expressions import Expression, Scope
from clusterfx.inputs.formula.factors import evaluate_column
from clusterfx.inputs.formula.grammar import Formula, group_atoms
from clusterfx.inputs.formula.matrix import build_matrix
from clusterfx.inputs.formula.outcomes import compile_outcome
from clusterfx.inputs.formula.syntax import first_term, not_text, spell, split, tokenize
from clusterfx.inputs.formula.terms import Terms, parse_terms
from clusterfx.inputs.outcome import read_outcome, rows_with_outcome
from clusterfx.inputs.study import read_groups
from clusterfx.numerics.arrays import BoolArray, FloatArray

_SHAPE = "'outcome ~ 1 | cluster', with any terms in place of the 1 or after the cluster"


class Controls(NamedTuple):
    risk: float
    who: str


@dataclass(frozen=True)
class Pilot:
    """The rows that have an outcome and a cluster. The matrices are (columns, people)."""

    name: str  # the outcome's
    outcome: FloatArray
    clusters: Labels
    treatment_name: str | None  # as in a fit, it is the first term; here only if it has two values
    treatment: FloatArray
    terms: FloatArray | None  # all of them, with the treatment; None if there are none
    controls: Controls | None  # for a 0/1 outcome


def read_pilot(text: object, table: Table, caller: Mapping[str, object]) -> Pilot:
    formula = _parse(text)
    scope = Scope(table, caller)
    outcome = compile_outcome(formula, scope)
    if outcome.measure is not None:
        raise ClusterfxError(
            f"icc() needs a plain outcome, not {outcome.text!r}. For a time to an event, use a 0/1 "
            "column of who had it by the horizon. For a rate, power() takes rate_cv instead."
        )
    group = [scope.compile(atom) for atom in formula.group]
    first = parse_terms(formula.treatment, scope)
    terms = parse_terms(f"{formula.treatment} + {formula.covariates or 1}", scope)
    if any(set(atom.reads) >= set(outcome.reads) for atom in terms.atoms):
        raise ClusterfxError(f"A term uses the outcome {outcome.text!r}. Remove it.")

    of_clusters = [name for atom in group for name in atom.reads]
    treatment = _treatment(first, table)
    of_treatment = [] if treatment is None else treatment.reads
    roles = Roles(outcome.reads, of_treatment, of_clusters, covariates=terms.columns, by=[])
    rows = rows_to_keep(table, roles, "auto", True, table.notes)
    known = rows_with_outcome(outcome, table, rows)
    values, _ = read_outcome(outcome, table, known, rows)
    clusters = read_groups(group, table, known, "cluster")
    table.clusters = (known, clusters.codes)  # for peers()

    is_binary = np.isin(values, (0, 1)).all()
    return Pilot(
        outcome.text,
        values,
        clusters,
        treatment_name=None if treatment is None else treatment.text,
        treatment=_columns(first if treatment else Terms((), ()), table, known),
        terms=_columns(terms, table, known) if terms.atoms else None,
        controls=_controls(treatment, values, table, known) if is_binary else None,
    )


def _parse(text: object) -> Formula:
    """Its `treatment` is the first term, whatever that is."""
    if not isinstance(text, str):
        raise not_text(text)
    left, *right = split(tokenize(text), "~")
    parts = split(right[0], "|") if len(right) == 1 else []
    if len(left) != 1 or len(parts) != 2 or not all(parts):
        raise ClusterfxError(f"The formula of icc() is {_SHAPE}, not {show(text)}.")
    first, before = first_term(parts[0])
    group, after = first_term(parts[1])
    if not (atoms := group_atoms(group)):
        raise ClusterfxError(f"The cluster must come right after the bar: {_SHAPE}.")
    return Formula(left[0].text, spell(first) or "1", atoms, spell(before + after))


def _columns(terms: Terms, table: Table, rows: BoolArray) -> FloatArray:
    if not terms.atoms:
        return np.zeros((0, np.count_nonzero(rows)))
    return build_matrix(terms, table, rows, intercept=False).values


def _treatment(first: Terms, table: Table) -> Expression | None:
    if len(first.atoms) != 1:
        return None
    (atom,) = first.atoms
    return atom if evaluate_column(atom, table, ~table.gaps(atom.reads)).nunique() == 2 else None


def _controls(
    treatment: Expression | None, outcome: FloatArray, table: Table, rows: BoolArray
) -> Controls:
    """They are told from the treated as in a fit."""
    if treatment is None:
        return Controls(outcome.mean(), "everyone")
    values = evaluate_column(treatment, table, rows)
    advice = (
        f"A plan needs the controls' risk, so say who is treated: I({treatment.text} == VALUE). If "
        "it is not the treatment, put it after the cluster."
    )
    untreated = ~read_binary(values, treatment.text, treatment.column, table, "first term", advice)
    who = f"those whose {treatment.text} is {label_text(values[untreated].iloc[0])}"
    return Controls(outcome[untreated].mean(), who)
