"""The user's own names for what a table shows, and their choice of it."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

import pandas as pd

from clusterfx.errors import ClusterfxError, as_list, check_text, listing, show, suggest
from clusterfx.inputs.data.labels import label_text
from clusterfx.results.arms import TREATMENT, Rename, coverage_noun, coverages_in_words, unchanged
from clusterfx.results.effects import EFFECTS
from clusterfx.results.keys import coverage_text, is_missing

_LABEL = re.compile(r"[A-Za-z0-9:._/+-]+")
_SYNONYMS = {"true": "yes", "false": "no"}


class Renaming:
    """`labels=`, as a function. The key "kids: 0" is for that column's 0, and "0" for any other.

    It remembers what it was asked, to refuse a key that names nothing, or several things.
    """

    def __init__(self, labels: Mapping[Hashable, str] | None) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
            raise ClusterfxError(
                'labels must map names to text, as in {"ate": "Effect of tutoring"}, not '
                f"{show(labels)}."
            )
        self._labels = {coverage_text(name): label for name, label in labels.items()}
        self._meanings: dict[str, list[str]] = {}  # by key, the full names that it could stand for

    def __call__(self, name: str, of: str | None = None) -> str:
        full_name = name if of is None else f"{of}: {name}"
        self._remember(name, full_name)
        self._remember(full_name, full_name)
        return self._labels.get(full_name, self._labels.get(name, name))

    def renames(self, name: str) -> bool:
        self._remember(name, name)
        return name in self._labels

    def require_one_meaning_each(self) -> None:
        for key, label in self._labels.items():
            if key not in self._meanings:
                raise unknown_name("labels", key, self._meanings)
            meanings = [own for own in self._meanings[key] if own == key or own not in self._labels]
            if len(meanings) > 1 and not _is_same_word(key, label):
                example = next(own for own in meanings if own != key)
                raise ClusterfxError(
                    f"labels has {show(key)}, which names several things in this table: "
                    f"{listing(meanings)}. Say which, as in {{{example!r}: {label!r}}}."
                )

    def _remember(self, key: str, full_name: str) -> None:
        if full_name not in (meanings := self._meanings.setdefault(key, [])):
            meanings.append(full_name)


def _is_same_word(name: str, label: str) -> bool:
    """Such a label is right wherever the name stands."""
    return label.casefold() in (name.casefold(), _SYNONYMS.get(name.casefold()))


def unknown_name(option: str, name: str, known: Iterable[str]) -> ClusterfxError:
    known = list(dict.fromkeys(known))
    return ClusterfxError(
        f"{option} has {show(name)}, which names nothing in this table.{suggest(name, known)} "
        f"It may have {listing(known, 12)}."
    )


def names_given(option: str, names: object) -> list[str]:
    """`keep=` or `drop=`, as a list."""
    if names is None or (option == "drop" and isinstance(names, list | tuple) and not names):
        return []
    return [label_text(name) for name in as_list(option, names)]


def chosen(
    matches: Mapping[str, list[int]], count: int, keep: list[str], drop: list[str]
) -> list[int]:
    """The places that are left of `count`, in the order of `keep`. `matches` has each name's."""
    kept = [place for name in keep for place in matches.get(name, [])] or range(count)
    dropped = {place for name in drop for place in matches.get(name, [])}
    return [place for place in dict.fromkeys(kept) if place not in dropped]


def check_caption(caption: str | None, label: str | None) -> None:
    check_text("caption", caption, "text")
    check_text("label", label, 'text such as "tab:effects"')
    if label is not None and not _LABEL.fullmatch(label):
        raise ClusterfxError(
            f"label={show(label)} can't be a LaTeX label. Use letters, digits and : . _ - only, "
            'as in "tab:effects". The title is caption=, and labels= renames rows.'
        )


def effects_in_words(table: pd.DataFrame, rename: Rename = unchanged) -> list[str]:
    """Such as 'Total effect, coverage 0.6 vs 0.3', or 'Average effect, small vs regular'."""
    noun = coverage_noun([*table["alpha"], *table["reference"][table["alpha"].notna()]])
    arms = table["arm"] if "arm" in table else [None] * len(table)
    rows = zip(table["effect"], arms, table["alpha"], table["reference"])
    return [_in_words(effect, sides, noun, rename) for effect, *sides in rows]


def effect_title(effect: str) -> str:
    """One that the user has renamed in a table is its own title."""
    return EFFECTS[effect].title if effect in EFFECTS else effect


def _in_words(effect: str, sides: Sequence[object], noun: str, rename: Rename) -> str:
    arm, alpha, reference = sides
    parts = [effect_title(effect) if rename(effect) == effect else rename(effect)]
    if is_missing(alpha):
        arms = [coverage_text(side) for side in (arm, reference) if not is_missing(side)]
        parts.append(" vs ".join(rename(own, TREATMENT) for own in arms))
    else:
        coverages = [side for side in (alpha, reference) if not is_missing(side)]
        parts.append("" if is_missing(arm) else rename(coverage_text(arm), TREATMENT))
        parts.append(coverages_in_words(coverages, noun, rename))
    return ", ".join(filter(None, parts))
