"""Whether groups that share a curve are censored alike, as its pseudo-values assume."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.inputs.call import as_atom
from clusterfx.inputs.follow_up.record import Units
from clusterfx.inputs.study import Study
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, renumber, totals
from clusterfx.numerics.survival import KaplanMeier

_SIGNIFICANT = 0.001
_SUGGESTIVE = 0.01
_FEWEST_IN_A_GROUP = 20  # on average, for a test, and for curves of their own


class _Grouping(NamedTuple):
    noun: str
    atoms: list[str]  # as within= takes them
    codes: IntArray  # for the study's rows, and -1 for none
    has_estimates: bool = False


def note_unequal_censoring(
    study: Study, curves: KaplanMeier, units: Units, followed: BoolArray
) -> None:
    """A bias needs groups that differ both in their censoring and in their events.

    For subgroups the first is enough, as to find the second is what their estimates are for.
    """
    groupings = list(_groupings(study, units))
    if not groupings:
        return
    cluster = None if units.clusters is None else units.clusters.codes[followed]
    censoring = curves.excess(of_events=False)
    unequal = []
    for grouping in groupings:
        group = grouping.codes[followed]
        p_value = _log_rank_p_value(censoring, group, cluster)
        if not grouping.has_estimates and p_value < _SUGGESTIVE:
            of_events = _log_rank_p_value(curves.excess(of_events=True), group, cluster)
            p_value = min(p_value, of_events) if of_events < _SUGGESTIVE else 1.0
        if p_value < _SIGNIFICANT:
            unequal.append(grouping)
    if not unequal:
        return
    term = study.request.outcome
    assert term.measure is not None and term.time is not None
    atoms = [atom.text for atom in term.within] + [atom for own in unequal for atom in own.atoms]
    arguments = f"{term.time.text}, {term.value.text}, at={term.horizon:.15g}"
    outcome = f"{term.measure.value}({arguments}, within={':'.join(dict.fromkeys(atoms))})"
    groups = " and ".join(f"{own.noun} of {':'.join(own.atoms)}" for own in unequal)
    study.notes.add(
        Kind.ASSUMPTION,
        f"Some {groups} are censored sooner than others, beyond chance, so the estimates are "
        "likely biased. Give each its own curves, with an earlier at= if some were not followed "
        f"that long: {study.request.call.with_outcome(outcome)}.",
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
    if study.uptake is not None:
        uptake = study.uptake[study.rows]
        took = uptake > 0
        name = as_atom(str(request.call.options["uptake"]))
        is_dose = (uptake[took] != 1).any()
        yield _Grouping("levels", [f"I({name} > 0)" if is_dose else name], took.astype(int))


def _log_rank_p_value(excess: FloatArray, codes: IntArray, cluster: IntArray | None) -> float:
    """That no group's total `excess` is beyond chance.

    For a group with the share p of the people, the total is Σ (member - p) · excess. Its variance
    is the cluster-robust one, or that of independent people if that is larger. The groups' z give
    Pearson's χ² = Σ (1 - p) z².
    """
    group = codes.astype(int) + 1  # 0 for those in none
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
    chi_square = (1 - p) @ divide(totals(group, excess, groups) ** 2, variance)
    return float(special.chdtrc(max(np.count_nonzero(p) - 1, 1), chi_square))
