"""The call that makes a paper's first table."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.api import DESIGNS, choose_design, given_fields
from clusterfx.baselines import checks
from clusterfx.baselines.differences import (
    ArmComparer,
    Differences,
    ObservationalComparer,
    TrialComparer,
)
from clusterfx.baselines.study import DescribedStudy
from clusterfx.baselines.table import Baseline
from clusterfx.baselines.traits import Trait, require_baseline_formula, require_distinct, traits_of
from clusterfx.errors import ClusterfxError, check_choice, listing, refuse_unused
from clusterfx.inputs.formula.expressions import caller_names
from clusterfx.inputs.request import Request
from clusterfx.inputs.several import each_request
from clusterfx.notes import Notes, Reporting
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide, how_many
from clusterfx.protocol import Roster
from clusterfx.results.arms import StudyArm, arms_and_members

_OF_OUTCOMES = ("uptake", "adjust", "theta", "subgroup_correction")
_ROUNDING = 1e-9  # the share of a trait's spread under which an error is 0


def baseline(
    formula: str,
    data: Any,
    design: object = None,
    *,
    control: object = None,
    missing: str = "auto",
    **options: Any,
) -> Baseline:
    """Describe each arm before the treatment, and compare it with the control.

    The counts, means and spreads are those of the people in each arm. A difference is the effect
    that `fit` would find with that variable, less its mean, as the outcome. So it allows for blocks
    and clusters, and need not be the difference of the two means. An observational study's is not
    adjusted.

    Parameters
    ----------
    formula : str
        ``"age + sex ~ treat | group"``, with the treatment and the group as for `fit`. Text,
        Boolean and fully labelled columns are categories, and ``C(x)`` makes one of numbers.
    data, design, control
        As for `fit`.
    missing : {"auto", "drop", "raise"}
        Each variable uses everyone who has it. ``"drop"`` lets an observational study leave out
        rows that lack the treatment, and ``"raise"`` refuses any gap.
    **options
        A trial's options, as for `fit`.

    Returns
    -------
    Baseline
        A DataFrame with the methods ``summary`` and ``joint_test``, and the columns ``variable,
        level, arm, n, mean, sd, difference, std_error, p_value, standardized``. ``n`` counts those
        who have a value. A level's ``mean`` is its share of them, and the level ``(missing)`` has
        the share of everyone who lacks one. ``standardized`` is the difference over the root of
        the two arms' mean variance. The control's rows have no difference.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.blocked_trial(seed=1).data
    >>> formula = "pretest + income ~ treat | district"
    >>> table = cfx.baseline(formula, data, "blocked", cluster="school")
    >>> table["level"].dropna().unique().tolist()
    ['high', 'low']
    """
    check_choice("missing", missing, ("auto", "drop", "raise"))
    name, used, unused = _design(design, options)
    is_idle = missing == "drop" and name != "observational"
    refuse_unused("as 'drop' in a trial, where each variable uses all who have it", missing=is_idle)
    keywords = {"design": name, **used, "control": control}
    keywords["missing"] = None if missing == "auto" else missing
    with Reporting() as notes:
        try:
            requests = each_request(formula, data, None, missing, caller_names(), control, keywords)
            table = _describe(requests, name, used, notes)
        except ClusterfxError as error:
            error.args = (checks.in_own_words(str(error)),)
            raise
    table.attrs["notes"] = notes.texts
    if unused:
        table.attrs["remarks"] = [f"This table makes no use of the design's {listing(unused)}."]
    return table


def _design(design: object, options: dict[str, Any]) -> tuple[str, dict[str, object], list[str]]:
    """Its name, the options that apply, and the names of those that don't.

    What concerns only an outcome is refused as a keyword. An instance may serve the fit too.
    """
    refuse_unused("to a baseline table", by="by" in options, level="level" in options)
    name, instance = choose_design(design, options)
    kind, _ = DESIGNS[name]
    given = options or given_fields(instance, kind)
    unused = [option for option in given if name == "observational" or option in _OF_OUTCOMES]
    refuse_unused("to a baseline table", **{option: option in options for option in unused})
    used = {option: value for option, value in given.items() if option not in unused}
    return name, used, unused


def _describe(
    requests: list[Request], name: str, options: dict[str, object], notes: Notes
) -> Baseline:
    for request in requests:
        require_baseline_formula(request)
        if request.missing == "raise":
            request.table.complete(request.outcome.reads)
    comparer = _comparer(requests, name, options)
    roster = comparer.roster
    checks.note_study(comparer.notes, notes)
    traits = list(_traits(requests, roster, notes))
    require_distinct(traits)
    members = dict(arms_and_members(roster, comparer.treatments))
    control = _control(list(members), comparer.reference)
    members = {control: members[control], **members}

    found, causes = _compare(comparer, traits, list(members)[1:])
    study = DescribedStudy(
        roster=roster,
        members=members,
        traits=traits,
        differences=found,
        causes=causes,
        method=comparer.method,
        notes=Notes(notes),
    )
    checks.note_differences(study, traits, notes)
    parts = [_rows(trait, roster, members, found.get(trait)) for trait in traits]
    table = Baseline(pd.concat(parts, ignore_index=True))
    table._study = study
    return table


def _comparer(requests: list[Request], name: str, options: dict[str, object]) -> ArmComparer:
    """Its requests are spelled with all the variables, so that a note's advice has them all."""
    request_of = partial(requests[0].with_outcome, " + ".join(r.formula.outcome for r in requests))
    everyone = request_of(np.zeros(len(requests[0].table)))
    kind, analyse = DESIGNS[name]
    design = kind(**options)
    with everyone.explaining():
        if name == "observational":
            return ObservationalComparer(everyone)
        return TrialComparer(
            analyse(everyone, design), lambda values: analyse(request_of(values), design)
        )


def _traits(requests: list[Request], roster: Roster, notes: Notes) -> Iterator[Trait]:
    rows = np.zeros(len(requests[0].table), dtype=bool)
    rows[roster.data_rows] = True
    for request in requests:
        if roster.cluster is not None and request.scope.uses_peers:
            request.table.clusters = (rows, roster.cluster[np.argsort(roster.data_rows)])
        yield from traits_of(request, rows)
        checks.note_study(Notes(request.table.notes.urgent), notes)


def _control(arms: list[StudyArm], reference: object) -> StudyArm:
    for arm in arms:
        if arm.treatment == 0 and arm.coverage == reference:
            return arm
    raise ClusterfxError(
        "The reference arm has nobody untreated to compare with. Choose another with reference=."
    )


def _compare(
    comparer: ArmComparer, traits: list[Trait], arms: list[StudyArm]
) -> tuple[dict[Trait, Differences], dict[Trait, str]]:
    """The traits' differences, and why any is missing."""
    found, causes = {}, {}
    for trait in traits:
        try:
            differences = comparer.compare(trait.values, arms)
        except ClusterfxError as error:
            causes[trait] = str(error)
            continue
        if np.isnan(differences.estimate).any():
            causes[trait] = "An arm has nobody with a value."
        found[trait] = _without_rounding(differences, trait.values)
    return found, causes


def _without_rounding(differences: Differences, values: FloatArray) -> Differences:
    """A difference that is only rounding error is 0, and such a standard error is none."""
    is_constant = np.nanmin(values) == np.nanmax(values)
    rounding = np.inf if is_constant else _ROUNDING * np.nanstd(values)
    estimate, error = differences.estimate, differences.std_error
    return differences._replace(
        estimate=np.where(np.abs(estimate) <= rounding, 0.0, estimate),
        std_error=np.where(error <= rounding, np.nan, error),
    )


def _rows(
    trait: Trait,
    roster: Roster,
    members: dict[StudyArm, BoolArray],
    differences: Differences | None,
) -> pd.DataFrame:
    """One for each arm, the control first."""
    values = trait.values[roster.data_rows]
    weights = np.ones(len(values)) if roster.weights is None else roster.weights
    seen = [member & ~np.isnan(values) for member in members.values()]
    mean, sd = np.transpose([_mean_and_sd(values[own], weights[own]) for own in seen])
    compared = np.full((3, len(members)), np.nan)
    if differences is not None:
        compared[:, 1:] = differences.estimate, differences.std_error, differences.p_value
    difference, std_error, p_value = compared
    level = np.nan if trait.level is None else trait.level
    return pd.DataFrame(
        {
            "variable": trait.variable,
            "level": pd.Series([level] * len(members), dtype=object),
            "arm": pd.Series([arm.value for arm in members], dtype=object),
            "n": [how_many(own) for own in seen],
            "mean": mean,
            "sd": sd,
            "difference": difference,
            "std_error": std_error,
            "p_value": p_value,
            "standardized": divide(difference, np.sqrt((sd**2 + sd[0] ** 2) / 2), np.nan),
        }
    )


def _mean_and_sd(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    """With equal weights, the variance is the usual one, over n - 1."""
    if not len(values):
        return np.nan, np.nan
    shares = weights / weights.sum()
    mean = values[0] + shares @ (values - values[0])  # exact for a constant
    variance = divide(shares @ (values - mean) ** 2, 1 - shares @ shares, np.nan)
    return float(mean), float(np.sqrt(variance))
