"""From follow-up to an outcome that a design can average, with the checks of its censoring."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from clusterfx.errors import ClusterfxError, counted, listing, show
from clusterfx.inputs.call import as_atom
from clusterfx.inputs.data.labels import Labels, label_text
from clusterfx.inputs.follow_up import FollowUp, Units
from clusterfx.inputs.formula.outcomes import Measure
from clusterfx.inputs.study import Study, with_gaps
from clusterfx.inputs.uneven_time import find_widening
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    divide,
    narrow,
    renumber,
    totals,
)
from clusterfx.numerics.survival import KaplanMeier

FEW_AT_RISK = 10
_SIGNIFICANT = 0.001


def treatment_arms(study: Study) -> Labels:
    """Each person's own treatment."""
    if study.arms is not None:
        return study.arms
    return Labels("", study.treated.view(np.int8), np.array(["untreated", "treated"]))


def follow_in_arms(study: Study, arms: Labels, units: Units) -> Study:
    """The study, with its follow-up put in these `arms`.

    A risk's or a restricted mean's outcome then becomes each person's pseudo-value.
    """
    follow_up = study.follow_up
    assert follow_up is not None
    followed = ~np.isnan(study.outcome)
    if units.weights is not None:
        followed &= units.weights > 0
    if not followed.any():
        raise ClusterfxError("Nobody who has an outcome has a weight above 0.")
    in_data = with_gaps(followed, study.rows, np.ones_like(study.rows), False)
    own_arm = narrow(arms.codes, len(arms))[followed]
    codes = with_gaps(own_arm, in_data, np.ones_like(in_data), -1)
    follow_up = replace(follow_up, arms=replace(arms, codes=codes))
    if follow_up.is_rate:
        widening = find_widening(study, arms, units, followed)
        return replace(study, follow_up=replace(follow_up, widening=widening))

    rows = slice(None) if in_data.all() else in_data
    cells = _CurveCells.of(follow_up, rows)
    at_risk = totals(cells.codes, follow_up.time[rows] >= follow_up.horizon, cells.count)
    _require_follow_up(study, rows, cells, at_risk)
    _note_few_at_risk(study, cells, at_risk, study.notes)
    curves = follow_up.curves(rows, cells.codes, cells.count)
    _note_unequal_censoring(study, curves, followed, units.clusters, study.notes)
    outcome = with_gaps(follow_up.pseudo_values(curves), in_data, study.rows, np.nan)
    extremes = (0.0, 1.0 if follow_up.measure is Measure.RISK else follow_up.horizon)
    return replace(study, outcome=outcome, outcome_range=extremes, follow_up=follow_up)


@dataclass(frozen=True)
class _CurveCells:
    """The arms, crossed with any levels of within=. Each cell has a curve of its own."""

    codes: IntArray
    count: int
    name: Callable[[int], str]

    @classmethod
    def of(cls, follow_up: FollowUp, rows: BoolArray | slice) -> "_CurveCells":
        arms, within = follow_up.arms, follow_up.within
        assert arms is not None
        levels = 1 if within is None else len(within)
        pairs = np.multiply(arms.codes[rows], levels, dtype=int)
        if within is not None:
            pairs += within.codes[rows]
        codes, used = renumber(pairs, len(arms) * levels)

        def name(cell: int) -> str:
            arm, level = divmod(int(used[cell]), levels)
            text = label_text(arms.levels[arm])
            if within is None:
                return text
            return f"{text}, {within.name}={label_text(within.levels[level])}"

        return cls(codes, len(used), name)


def _require_follow_up(
    study: Study, rows: BoolArray | slice, cells: _CurveCells, at_risk: FloatArray
) -> None:
    """Beyond a cell's last person, its curve is unknown."""
    if at_risk.all():
        return
    follow_up = study.follow_up
    assert follow_up is not None
    longest = np.zeros(cells.count)
    np.maximum.at(longest, cells.codes, follow_up.time[rows])
    shortest = int(longest.argmin())
    fewer = "" if follow_up.within is None else ", or give within= fewer levels"
    raise ClusterfxError(
        f"The horizon of {show(study.request.outcome.text)} is beyond the follow-up: in the group "
        f"{cells.name(shortest)!r}, nobody was followed past {longest[shortest]:.10g}. Choose an "
        f"at= no later than that, in the same unit as the time{fewer}."
    )


def _note_few_at_risk(study: Study, cells: _CurveCells, at_risk: FloatArray, notes: Notes) -> None:
    few = np.flatnonzero(at_risk < FEW_AT_RISK)
    if not len(few):
        return
    fewer = ", or fewer levels in within=" if study.request.outcome.within else ""
    names = [cells.name(cell) for cell in few[:3].tolist()] + [""] * len(few[3:])
    notes.add(
        Kind.SUPPORT,
        f"Under {FEW_AT_RISK} people are still at risk at the horizon in {listing(names, 3)}: as "
        f"few as {counted(at_risk.min(), 'person', 'people')}. The end of a curve then rests on "
        f"little, and intervals may be too narrow. Choose an earlier at={fewer}.",
        urgent=True,
    )


def _note_unequal_censoring(
    study: Study, curves: KaplanMeier, followed: BoolArray, clusters: Labels | None, notes: Notes
) -> None:
    """Subgroups that share a curve must be censored alike."""
    subgroups = study.subgroup
    term = study.request.outcome
    named = {atom.column for atom in term.within}
    if subgroups is None or named >= set(study.request.by):
        return
    subgroup = subgroups.codes[followed]
    cluster = None if clusters is None else clusters.codes[followed]
    if _log_rank_p_value(curves.excess_censoring(), subgroup, cluster) >= _SIGNIFICANT:
        return
    columns = [atom.text for atom in term.within]
    columns += [as_atom(name) for name in study.request.by if name not in named]
    assert term.measure is not None and term.time is not None
    arguments = f"{term.time.text}, {term.value.text}, at={term.horizon:.15g}"
    outcome = f"{term.measure.value}({arguments}, within={':'.join(columns)})"
    notes.add(
        Kind.ASSUMPTION,
        f"Some subgroups of {subgroups.name!r} are censored sooner than others, beyond chance, so "
        "the estimates are likely biased. Give each subgroup curves of its own: "
        f"{study.request.call.with_outcome(outcome)}.",
        urgent=True,
    )


def _log_rank_p_value(excess: FloatArray, subgroup: IntArray, cluster: IntArray | None) -> float:
    """That no subgroup's total `excess` of censoring is beyond chance, by Bonferroni's bound.

    For a subgroup with the share p of the people, the total is Σ (member - p) · excess. Its
    variance is the cluster-robust one, or that of independent people if that is larger.
    """
    group = subgroup + 1  # 0 for those in none
    groups = int(group.max()) + 1
    p = totals(group, None, groups) / len(group)
    variance = p * (1 - p) * (excess @ excess)
    if cluster is not None:
        clusters = int(cluster.max()) + 1
        pair, used = renumber(cluster * groups + group, clusters * groups)
        pair_cluster, pair_group = np.divmod(used, groups)
        of_members = totals(pair, excess, len(used))
        of_everyone = totals(cluster, excess, clusters)
        squares = totals(pair_group, of_members**2, groups)
        products = totals(pair_group, of_members * of_everyone[pair_cluster], groups)
        robust = squares - 2 * p * products + p**2 * (of_everyone @ of_everyone)
        variance = np.maximum(variance, robust)
    z = divide(np.abs(totals(group, excess, groups)), np.sqrt(variance))[1:]
    return float(2 * special.ndtr(-z.max(initial=0)) * max(len(z), 1))
