"""Whether a column still has the codes that its value labels were written for.

pandas keeps `attrs` when a column is overwritten, so labels outlive a recode. `read_data` therefore
records the codes of a sample of rows. The record is text, which pandas copies at no cost and can
save. Those rows are found again by their values in some key columns. The index can't prove
a recode, since it may have been reset after a sort. Nor can the keys alone, which another file may
share. So labels move only if those rows are the same in every other column.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.inputs.data.labels import label_text
from clusterfx.inputs.data.value_labels import ATTRIBUTE, ValueLabels, describe_codes, to_codes
from clusterfx.numerics.arrays import FloatArray, IntArray, how_many

RECORD = "codes_as_read"
"""The entry of a frame's `attrs` that holds the record."""

_SAMPLE_ROWS = 400
_MOST_KEYS = 4  # columns that together tell the rows apart
_ROWS_FOR_KEYS = 5000  # in which those columns are chosen
_NEARLY_ALL = 0.9
_FEWEST_TO_FOLLOW = 10  # rows, for a new code to be no coincidence
_FEWEST_TO_CLEAR = 40  # rows, for unchanged codes to be none


class _Record(str):
    """Any two are equal, or `pandas.concat` would drop all `attrs`. It keeps the first."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str)

    def __hash__(self) -> int:
        return 0

    def __deepcopy__(self, memo: object) -> "_Record":
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """So that a pickled table opens without this package."""
        return str, (str(self),)


@dataclass(frozen=True)
class CurrentLabels:
    """A column's labels, and any `doubt`: a clause that says why they may mislead."""

    labels: ValueLabels
    doubt: str | None = None
    moved: bool = False  # whether they have followed their rows to other codes

    def describe(self, name: str) -> str:
        fate = "They are left out."
        if self.labels:
            codes = sorted(self.labels, key=str)
            fate = f"They are taken to be {describe_codes(codes, self.labels)}."
        advice = (
            f'To go by its codes alone, write del data.attrs["value_labels"][{name!r}], and give '
            "codes in the call."
        )
        if not self.moved:
            advice += f' If the labels are right, write del data.attrs["{RECORD}"].'
        return f"The value labels of {name!r} may be stale, as {self.doubt}. {fate} {advice}"


def record_codes(frame: pd.DataFrame, labels: Mapping[str, ValueLabels]) -> str:
    """For a frame that has just been read, and so has a plain index."""
    frame = frame.loc[:, ~frame.columns.duplicated()]
    keys = _key_columns(frame.drop(columns=list(labels)))
    hashes = _row_hashes(frame, keys) if keys else np.arange(len(frame))
    candidates = np.flatnonzero(~pd.Index(hashes).duplicated(keep=False))
    if len(candidates) < min(_SAMPLE_ROWS, len(frame) / 4):
        keys, candidates = [], np.arange(len(frame))
    rows = np.sort(np.random.default_rng(0).permutation(candidates)[:_SAMPLE_ROWS])
    columns = {}
    for name, own in labels.items():
        codes = _as_floats(to_codes(frame[name].iloc[rows], own))
        if codes is not None:
            columns[name] = [_digest(own), " ".join(map(label_text, codes))]
    record = {
        "length": len(frame),
        "rows": rows.tolist(),
        "keys": keys,
        "hashes": hashes[rows].tolist(),
        "names": frame.columns.tolist(),
        "whole_rows": _hashes_in_codes(frame.iloc[rows], labels).tolist(),
    }
    return _Record(json.dumps(record | {"columns": columns}))


def current_labels(frame: pd.DataFrame, name: str, labels: ValueLabels) -> CurrentLabels:
    """The labels, moved if the recorded rows now have other codes, or doubted if those are lost.

    Labels that the user has set or changed are taken as they are.
    """
    record = json.loads(frame.attrs.get(RECORD, "{}"))
    digest, recorded = record.get("columns", {}).get(name, (None, ""))
    if digest != _digest(labels) or _holds_labels(frame[name], labels):
        return CurrentLabels(labels)
    codes_as_read = np.array(recorded.split(), dtype=float)
    if in_index := [key for key in record["keys"] if key in frame.index.names and key not in frame]:
        frame = frame.reset_index(in_index)

    def pairs(places: IntArray) -> pd.DataFrame:
        found = places >= 0
        now = pd.to_numeric(frame[name].iloc[places[found]].astype(object), errors="coerce")
        return pd.DataFrame({"old": codes_as_read[found], "new": _as_floats(now)}).dropna()

    by_index = pairs(_places_among(frame.index, record["rows"]))
    is_enough = len(by_index) >= min(_FEWEST_TO_CLEAR, len(frame) / 2)
    looks_unchanged = is_enough and by_index["old"].nunique() > 1 and _same(by_index)
    if looks_unchanged and _has_keys(frame, record) and _keys_agree(frame, record):
        return CurrentLabels(labels)  # with no pass over all the rows

    places = _places_by_keys(frame, record)
    expected = len(places) * min(len(frame) / record["length"], 1)
    if how_many(places >= 0) > expected / 2:  # fewer may be keys that changed, and met by chance
        by_keys = pairs(places)
        if _same(by_keys):
            return CurrentLabels(labels)
        if _are_otherwise_as_read(frame, record, places, name, codes_as_read):
            return _after_recoding(labels, by_keys)
        return CurrentLabels(labels, "its codes differ from those that were read")
    # Codes that stood in order would look unchanged after a recode and a sort.
    runs = by_index["old"].diff().ne(0).sum()
    if looks_unchanged and runs > by_index["old"].nunique():
        return CurrentLabels(labels)
    return CurrentLabels(labels, "its rows can no longer be matched to the file's")


def _are_otherwise_as_read(
    frame: pd.DataFrame, record: dict[str, Any], places: IntArray, name: str, codes: FloatArray
) -> bool:
    """Whether the rows at these places would be the recorded ones, with those `codes` put back."""
    if not _has_columns(frame, record["names"]):
        return False
    found = places >= 0
    rows = frame.iloc[places[found]][record["names"]].assign(**{name: codes[found]})
    as_read = np.array(record["whole_rows"], dtype=np.uint64)[found]
    return bool((_hashes_in_codes(rows, frame.attrs[ATTRIBUTE]) == as_read).mean() >= _NEARLY_ALL)


def _hashes_in_codes(rows: pd.DataFrame, labels: Mapping[str, ValueLabels]) -> IntArray:
    """Of whole rows, whether their labelled columns hold codes or labels."""
    columns = {name: to_codes(rows[name], labels.get(name, {})) for name in rows.columns}
    return _row_hashes(pd.DataFrame(columns), list(columns))


def _holds_labels(values: pd.Series, labels: ValueLabels) -> bool:
    """Whether it holds words, which speak for themselves, and not codes in some type."""
    if values.dtype.kind in "iufb":
        return False
    distinct = pd.Series(list(values.dropna().unique()), dtype=object)
    are_words = pd.to_numeric(distinct, errors="coerce").isna()
    return bool(are_words.any() or distinct.isin(list(labels.values())).all())


def _after_recoding(labels: ValueLabels, pairs: pd.DataFrame) -> CurrentLabels:
    """Labels follow their rows if each code plainly became a code of its own. Else they stay."""
    new_codes = _new_codes(pairs)
    is_one_to_one = new_codes.nunique() == pairs["old"].nunique() > 1
    moved = is_one_to_one and len(pairs) >= _FEWEST_TO_FOLLOW
    if moved:
        labels = {new: labels[old] for old, new in new_codes.items() if old in labels}
    return CurrentLabels(labels, "it has been recoded since it was read", moved)


def _same(pairs: pd.DataFrame) -> bool:
    """Whether each code keeps most of its rows. A few may have been corrected."""
    return bool((pairs["old"].eq(pairs["new"]).groupby(pairs["old"]).mean() >= 0.5).all())


def _new_codes(pairs: pd.DataFrame) -> pd.Series:
    """By old code, the one that nearly all its rows now have, if there is one."""
    shares = pairs.groupby("old")["new"].value_counts(normalize=True)
    return shares[shares >= _NEARLY_ALL].index.to_frame().set_index("old")["new"]


def _key_columns(frame: pd.DataFrame) -> list[str]:
    """The most varied, and no more than are needed."""
    sample = frame.iloc[:: len(frame) // _ROWS_FOR_KEYS + 1]
    variety = {
        name: values.nunique()
        for name, values in sample.items()
        if pd.api.types.is_numeric_dtype(values) or pd.api.types.is_string_dtype(values)
    }
    keys: list[str] = []
    for name in sorted(variety, key=lambda name: -variety[name])[:_MOST_KEYS]:
        keys.append(name)
        if not pd.Index(_row_hashes(frame, keys)).has_duplicates:
            break
    return keys


def _row_hashes(frame: pd.DataFrame, keys: list[str]) -> IntArray:
    """They stay the same if a column of integers becomes one of floats."""
    columns = {}
    for name in keys:
        numbers = _as_floats(frame[name])
        columns[name] = frame[name].astype(str).to_numpy() if numbers is None else numbers
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()


def _has_keys(frame: pd.DataFrame, record: dict[str, Any]) -> bool:
    return bool(record["keys"]) and _has_columns(frame, record["keys"])


def _has_columns(frame: pd.DataFrame, names: list[str]) -> bool:
    """Each just once."""
    return {*names} <= {*frame.columns[~frame.columns.duplicated(keep=False)]}


def _keys_agree(frame: pd.DataFrame, record: dict[str, Any]) -> bool:
    """Whether the index leads to the recorded rows."""
    places = _places_among(frame.index, record["rows"])
    found = places >= 0
    hashes = _row_hashes(frame[record["keys"]].iloc[places[found]], record["keys"])
    return bool((hashes == np.array(record["hashes"], dtype=np.uint64)[found]).all())


def _places_by_keys(frame: pd.DataFrame, record: dict[str, Any]) -> IntArray:
    if not _has_keys(frame, record):
        return np.full(len(record["rows"]), -1)
    hashes = pd.Index(_row_hashes(frame, record["keys"]))
    return _places_among(hashes, np.array(record["hashes"], dtype=np.uint64))


def _places_among(index: pd.Index, wanted: IntArray | list[int]) -> IntArray:
    """The first place of each wanted label, or -1."""
    if index.dtype.kind not in "iu":
        return np.full(len(wanted), -1)
    if isinstance(index, pd.RangeIndex):
        return index.get_indexer(wanted)
    places = np.flatnonzero(index.isin(wanted))
    places = places[~index[places].duplicated()]
    return np.append(places, -1)[index[places].get_indexer(wanted)]


def _as_floats(values: pd.Series) -> FloatArray | None:
    return values.to_numpy(float, na_value=np.nan) if values.dtype.kind in "iufb" else None


def _digest(labels: ValueLabels) -> int:
    texts = sorted(f"{label_text(code)}={label}" for code, label in labels.items())
    return zlib.crc32("\n".join(texts).encode(errors="replace"))
