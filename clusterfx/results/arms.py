"""A study's arms as a paper names them, with the people in each."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Protocol

import numpy as np

from clusterfx.inputs.binary import are_no_and_yes
from clusterfx.inputs.data.labels import label_text
from clusterfx.numerics.arrays import BoolArray, IntArray, how_many
from clusterfx.protocol import Roster
from clusterfx.results.keys import coverage_text, is_missing

TREATMENT = "treatment"
"""What an arm's name is a value of, whatever the column is called."""


class Rename(Protocol):
    """What gives the user's own word for a name, or else the name. A value says what it is `of`."""

    def __call__(self, name: str, of: str | None = None) -> str: ...


def unchanged(name: str, of: str | None = None) -> str:
    return name


@dataclass(frozen=True)
class Treatments:
    """The treatment as the formula has it, and with control= its values, the control first."""

    text: str
    labels: Sequence[Hashable] | None = field(compare=False)

    def value(self, code: int) -> Hashable:
        return code if self.labels is None else self.labels[code]

    def name(self, code: int, rename: Rename = unchanged) -> str:
        """Such as 'treated', 'small' or 'dose = 2'."""
        value = self.value(code)
        text = label_text(value)
        if self.labels is None or (len(self.labels) == 2 and are_no_and_yes(*self.labels)):
            usual = rename("treated" if code else "untreated", TREATMENT)
        elif isinstance(value, str):
            usual = value
        else:
            usual = f"{rename(self.text)} = {text}"
        own = rename(text, TREATMENT)
        return usual if own == text else own


@dataclass(frozen=True)
class StudyArm:
    """Those with one treatment; in two stages, at one coverage too."""

    treatments: Treatments
    treatment: int
    coverage: Hashable = None
    noun: str = "coverage"  # or "arm", for one that is only a label

    @property
    def value(self) -> Hashable:
        """As a table's column `arm` has it."""
        if self.coverage is None:
            return self.treatments.value(self.treatment)
        return f"{self.treatments.name(self.treatment)} at {coverage_text(self.coverage)}"

    def name(self, rename: Rename = unchanged) -> str:
        treatment = self.treatments.name(self.treatment, rename)
        if self.coverage is None:
            return treatment
        return f"{treatment}, {coverages_in_words([self.coverage], self.noun, rename)}"


def arms_and_members(roster: Roster, treatments: Treatments) -> list[tuple[StudyArm, BoolArray]]:
    """The arms that have anyone."""
    noun = coverage_noun(roster.coverages)
    found = []
    for place, coverage in enumerate(roster.coverages or [None]):
        at_coverage = True if roster.coverage is None else roster.coverage == place
        for treatment in range(int(roster.treatment.max()) + 1):
            member = (roster.treatment == treatment) & at_coverage
            if member.any():
                found.append((StudyArm(treatments, treatment, coverage, noun), member))
    return found


def distinct(codes: IntArray) -> int:
    return how_many(np.bincount(codes))


def coverage_noun(coverages: Iterable[object]) -> str:
    """Arms that are called 0 and 1, or "low" and "high", are not coverages."""
    values = [value for value in coverages if not is_missing(value)]
    shares = [float(value) for value in values if isinstance(value, Real)]
    are_shares = len(shares) == len(values) and all(0 <= share <= 1 for share in shares)
    return "coverage" if are_shares and any(share % 1 for share in shares) else "arm"


def coverages_in_words(coverages: Sequence[object], noun: str, rename: Rename = unchanged) -> str:
    """Such as 'coverage 0.6 vs 0.3'. The user's own names for them stand alone."""
    texts = [coverage_text(coverage) for coverage in coverages]
    names = [rename(text, noun) for text in texts]
    is_renamed = all(name != text for name, text in zip(names, texts))
    return " vs ".join(names) if is_renamed else f"{rename(noun)} {' vs '.join(names)}"
