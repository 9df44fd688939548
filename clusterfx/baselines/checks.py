"""What the user must hear about a baseline table."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from clusterfx.baselines.differences import Differences
from clusterfx.baselines.study import DescribedStudy
from clusterfx.baselines.traits import GAP, Trait
from clusterfx.errors import counted, is_much, listing
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, IntArray
from clusterfx.protocol import Roster
from clusterfx.results.arms import distinct
from clusterfx.results.checks import FEW_EVENTS

_SIGNIFICANT = 0.05
_FEWEST_EXPECTED = 2  # units with a level in the smallest arm, for the joint test


def in_own_words(text: str) -> str:
    """A fit's note or error, for a table of variables."""
    return text.replace("cfx.fit(", "cfx.baseline(").replace("he outcome", "he variable")


def note_study(of_study: Notes, notes: Notes) -> None:
    notes.extend(replace(note, text=in_own_words(note.text)) for note in of_study)


def note_differences(study: DescribedStudy, traits: list[Trait], notes: Notes) -> None:
    """All that there is to say of these traits' differences."""
    found = {trait: study.differences[trait] for trait in traits if trait in study.differences}
    causes = {trait.name: study.causes[trait] for trait in traits if trait in study.causes}
    _note_left_out(found, len(study.roster.data_rows), notes)
    _note_doubted(found, study.notes, notes)
    _note_rough(found, study.roster, study.members.values(), study.notes, notes)
    _note_no_error(found, notes)
    _note_no_difference(causes, notes)


def _note_left_out(by_trait: Mapping[Trait, Differences], people: int, notes: Notes) -> None:
    lost = {trait.variable: own.left_out for trait, own in by_trait.items() if own.left_out}
    for variable, count in lost.items():
        notes.add(
            Kind.DATA,
            f"The differences in {variable!r} leave out {counted(count, 'person', 'people')} who "
            "have a value, as some arm of their block has none.",
            urgent=is_much(count, people),
        )


def _note_doubted(by_trait: Mapping[Trait, Differences], of_study: Notes, notes: Notes) -> None:
    """What a trait's fit warns of its interval or its assumptions, unless the study's does too.

    Its other notes are of the design, which are the study's, or of gaps, which the table shows.
    """
    said = {note.kind for note in of_study.urgent}
    for kind in (Kind.INTERVAL, Kind.ASSUMPTION):
        reasons = {
            trait.name: note
            for trait, own in by_trait.items()
            for note in own.notes.urgent
            if note.kind is kind and kind not in said
        }
        if reasons:
            first = next(iter(reasons.values()))
            text = f"For {listing(reasons)}: {in_own_words(first.text)}"
            notes.add(kind, text, urgent=True, remedy=first.remedy)


def _note_rough(
    by_trait: Mapping[Trait, Differences],
    roster: Roster,
    members: Iterable[BoolArray],
    of_study: Notes,
    notes: Notes,
) -> None:
    """A rare level is common, so it is a warning only if its p-value looks like a finding."""
    members = list(members)
    said = any(note.kind is Kind.SUPPORT for note in of_study.urgent)
    rough = {}
    for trait, own in by_trait.items():
        is_unsupported = any(note.kind is Kind.SUPPORT for note in own.notes.urgent) and not said
        is_thin = is_unsupported or own.has_few_clusters or _is_rare(trait, roster, members)
        if is_thin and not np.isnan(own.p_value).all():
            rough[trait.name] = bool((own.p_value < _SIGNIFICANT).any())
    if rough:
        names = sorted(rough, key=lambda name: not rough[name])  # the seeming findings first
        notes.add(
            Kind.SUPPORT,
            f"The p-values of {listing(names)} are rough, as they rest on few people or clusters.",
            urgent=any(rough.values()),
        )


def _is_rare(trait: Trait, roster: Roster, members: list[BoolArray]) -> bool:
    """Whether some arm has few units with this level, or few without it."""
    if not trait.is_share:
        return False
    values = trait.values[roster.data_rows]
    unit = _units(roster)
    sides = (member & (values == value) for member in members for value in (0, 1))
    return any(distinct(unit[side]) < FEW_EVENTS for side in sides)


def _units(roster: Roster) -> IntArray:
    """Each person's cluster, or else their own number."""
    return np.arange(len(roster.data_rows)) if roster.cluster is None else roster.cluster


def _note_no_error(by_trait: Mapping[Trait, Differences], notes: Notes) -> None:
    """For a difference that isn't 0, and yet has no standard error."""
    names = [
        trait.name
        for trait, own in by_trait.items()
        if (np.isnan(own.std_error) & (np.abs(own.estimate) > 0)).any()
    ]
    if names:
        notes.add(
            Kind.SUPPORT,
            f"The arms differ in {listing(names)}, but there is no test. Either it is the same "
            "throughout each arm of a block, or too few people or clusters have a value. Check "
            "that it was measured before the treatment.",
            urgent=True,
        )


def _note_no_difference(causes: Mapping[str, str], notes: Notes) -> None:
    for cause in dict.fromkeys(causes.values()):
        names = listing(name for name, own in causes.items() if own == cause)
        notes.add(Kind.SUPPORT, f"A difference in {names} is missing. {in_own_words(cause)}")


def note_rough_joint_test(
    study: DescribedStudy, traits: list[Trait], p_value: float, notes: Notes
) -> None:
    """One person with a rare level, who falls in a small arm, is enough for the test to reject."""
    if not p_value < _SIGNIFICANT:
        return
    rare = [trait for trait in traits if _expected_in_smallest_arm(trait, study) < _FEWEST_EXPECTED]
    if not rare:
        return
    # A category's other levels would stand in for its rare one.
    variables = {trait.variable for trait in rare if trait.level != GAP}
    others = [trait for trait in traits if trait not in rare and trait.variable not in variables]
    of_others = study.joint_test(others).p_value if others else np.nan
    if of_others < _SIGNIFICANT:
        return
    without = "" if np.isnan(of_others) else f" The other variables have p = {of_others:.3f}."
    notes.add(
        Kind.SUPPORT,
        "The joint test's small p-value may be chance, as few people or clusters differ from the "
        f"rest in {listing(trait.name for trait in rare)}.{without}",
        urgent=True,
    )


def _expected_in_smallest_arm(trait: Trait, study: DescribedStudy) -> float:
    """Of the units with this level, or of those without it if they are fewer."""
    if not trait.is_share:
        return np.inf
    values = trait.values[study.roster.data_rows]
    fewer = min(distinct(_units(study.roster)[values == value]) for value in (0, 1))
    smallest_share = min(member.mean() for member in study.members.values())
    return fewer * smallest_share if fewer else np.inf


def note_no_balance_test(notes: Notes) -> None:
    notes.add(
        Kind.SUPPORT,
        "The joint test is missing: nothing here varies within blocks, or the randomized units or "
        "clusters are too few for so many variables. Test fewer, by filtering the table first.",
        urgent=True,
    )
