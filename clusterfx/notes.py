"""What a call has to tell its user, and how that becomes warnings.

A check adds a `Note` to the `Notes` that it is given. Nothing warns until a public call ends, when
its `Reporting` issues one warning for each kind.
"""

import contextvars
import enum
import itertools
import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import TracebackType

from clusterfx.errors import (
    AssumptionWarning,
    DataWarning,
    DesignWarning,
    IntervalWarning,
    SupportWarning,
    listing,
)


class Kind(enum.Enum):
    """What is amiss. Each kind's value is its class of warning, which says what it means."""

    DATA = DataWarning
    DESIGN = DesignWarning
    ASSUMPTION = AssumptionWarning
    SUPPORT = SupportWarning
    INTERVAL = IntervalWarning


@dataclass(frozen=True)
class About:
    """Some rows of a table of effects. A field that is None rules out no row.

    `subgroups` holds their labels, and None for the whole sample. A row has one of the `coverages`
    if either of its means has. With more than two arms, those are the arms' labels.
    """

    subgroups: tuple[Hashable, ...] | None = None
    coverages: tuple[Hashable, ...] | None = None
    effects: tuple[str, ...] | None = None

    @classmethod
    def populations(cls, labels: Iterable[Hashable], chosen: Iterable[object]) -> "About":
        """Those that are marked among a fit's populations, whose first is the whole sample."""
        _, *subgroups = labels
        return cls(subgroups=tuple(itertools.compress([None, *subgroups], chosen)))

    def whom(self) -> str:
        """The subgroups, as a note names them."""
        subgroups = self.subgroups or ()
        labels = [label for label in subgroups if label is not None]
        if len(labels) == len(subgroups):
            return listing(labels)
        return f"the whole sample, and {listing(labels)}" if labels else "the whole sample"

    def includes(self, effect: str, subgroup: Hashable, compared: Sequence[Hashable]) -> bool:
        is_at_one_coverage = len(compared) == 2 and compared[0] == compared[1]
        names = {effect, "direct"} if effect == "total" and is_at_one_coverage else {effect}
        if self.effects is not None and names.isdisjoint(self.effects):
            return False
        if self.coverages is not None and not any(side in self.coverages for side in compared):
            return False
        if self.subgroups is None:
            return True
        if effect.endswith("_poststratified") and self.effects is None:
            return any(label is not None for label in self.subgroups)  # it averages them all
        return subgroup in self.subgroups


EVERY_ROW = About()
WHOLE_SAMPLE_ROWS = About(subgroups=(None,))


@dataclass(frozen=True)
class Note:
    """One thing to know. If it is `urgent`, it could change a conclusion, and so is a warning too.

    `remedy` holds the options of `fit` that the text advises, if it advises any.
    """

    kind: Kind
    text: str
    urgent: bool = False
    about: tuple[About, ...] = (EVERY_ROW,)
    remedy: Mapping[str, object] = field(default_factory=dict)

    @property
    def names_coverages(self) -> bool:
        """Whether it is about some coverages or arms only."""
        return all(rows.coverages is not None for rows in self.about)

    def holds_at(self, coverages: set[Hashable]) -> bool:
        return any(rows.coverages is None or coverages & {*rows.coverages} for rows in self.about)

    def concerns(self, row: Mapping[str, Hashable]) -> bool:
        """Whether it is about a row of `effects()`, which is given by its key columns."""
        subgroup = row["subgroup"] if row["subgroup"] == row["subgroup"] else None  # NaN: everyone
        compared = [row[name] for name in ("arm", "alpha", "reference") if name in row]
        return any(rows.includes(str(row["effect"]), subgroup, compared) for rows in self.about)


class Notes:
    """Notes in the order that they came. A text that comes again adds only its rows."""

    def __init__(self, notes: Iterable[Note] = ()) -> None:
        self._by_text: dict[str, Note] = {}
        self.extend(notes)

    def __iter__(self) -> Iterator[Note]:
        return iter(self._by_text.values())

    @property
    def texts(self) -> list[str]:
        return list(self._by_text)

    @property
    def urgent(self) -> list[Note]:
        return [note for note in self if note.urgent]

    def add(
        self,
        kind: Kind,
        text: str,
        *,
        urgent: bool = False,
        about: About | Iterable[About] = EVERY_ROW,
        remedy: Mapping[str, object] | None = None,
    ) -> None:
        rows = (about,) if isinstance(about, About) else tuple(about)
        self.extend([Note(kind, text, urgent, rows, remedy or {})])

    def extend(self, notes: Iterable[Note]) -> None:
        for note in notes:
            known = self._by_text.setdefault(note.text, note)
            if known is not note:
                about = tuple(dict.fromkeys(known.about + note.about))
                self._by_text[note.text] = replace(known, about=about)


class Reporting:
    """The span of a public call, as in `with Reporting() as notes:`.

    As it ends, the urgent notes become warnings, along with whatever was warned of inside it. If
    it fails, only the latter do, since they may explain the error. A `silent` one drops them all.
    """

    def __init__(self, *, silent: bool = False) -> None:
        self.silent = silent or is_silent()
        self.warnings = Notes()
        self._notes = Notes()

    def __enter__(self) -> Notes:
        self._token = _innermost.set(self)
        return self._notes

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        _innermost.reset(self._token)
        if error is None:
            self.warnings.extend(self._notes.urgent)
        if not self.silent:
            warn(self.warnings)


class Collecting(Reporting):
    """A span whose `warnings` are kept for its owner, who will reword them."""

    def __exit__(self, *_: object) -> None:
        _innermost.reset(self._token)


# Unlike the filters of `warnings`, this is each thread's own.
_innermost = contextvars.ContextVar[Reporting | None]("reporting", default=None)


def is_silent() -> bool:
    """Whether the user should hear nothing of what runs now, as in a simulation's replicates."""
    reporting = _innermost.get()
    return reporting is not None and reporting.silent


def warn(notes: Iterable[Note]) -> None:
    """Warn of all these notes: now, or inside a `Reporting` when that ends."""
    if (reporting := _innermost.get()) is not None:
        reporting.warnings.extend(notes)
        return
    by_kind: dict[Kind, list[Note]] = {}
    for note in notes:
        by_kind.setdefault(note.kind, []).append(note)
    for kind, own in by_kind.items():
        warning = kind.value(" ".join(note.text for note in own))
        warning._notes = own  # for the coverage atlas
        warnings.warn(warning, stacklevel=_users_level())


def _users_level() -> int:
    """The stack level, as the caller counts it, of the first line outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe(1)
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    return level
