"""R's files. rdata parses them, and only the data frame that is wanted is converted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.files.r_parsing import Node, parse
from clusterfx.inputs.files.readers import Typed, choose, note_left_out, require_moderate
from clusterfx.inputs.files.text import Decoder
from clusterfx.notes import Notes


def read_r(
    raw: bytes, stem: str, sheet: str | int | None, encoding: str | None, notes: Notes
) -> Typed:
    top = parse(raw, Decoder(encoding, notes))
    objects = {stem: top} if top.inherits("data.frame") else top.items()
    frames = {name: node for name, node in objects.items() if node.inherits("data.frame")}
    if not frames:
        raise ClusterfxError(
            "The R file holds no data frame. Save one, as with saveRDS(data, path)."
        )
    frame, labels = choose(frames, sheet, "data frames"), dict[str, dict[Any, str]]()
    columns = list(_columns(frame, "", labels, notes))
    if len({len(values) for _, values in columns}) != 1:
        raise ClusterfxError("The R data frame has no columns, or columns of different lengths.")
    require_moderate(len(columns[0][1]), len(columns))
    table = pd.concat([values for _, values in columns], axis=1)
    return Typed(table.set_axis([name for name, _ in columns], axis=1), labels)


def _columns(
    frame: Node, prefix: str, labels: dict[str, dict[Any, str]], notes: Notes
) -> Iterator[tuple[str, pd.Series]]:
    """A matrix, or a frame within the frame, gives `name.column`, as R's own as.data.frame does."""
    for own, node in frame.pairs():
        name = prefix + own
        if node.inherits("data.frame"):
            yield from _columns(node, f"{name}.", labels, notes)
        elif not node.is_atomic:
            note_left_out(
                name, "it is a list, or of another type that isn't numbers or text", notes
            )
        elif (shape := node.attribute("dim")) and len(values := _vector(node)) > shape.values()[
            0
        ] > 0:
            rows, names = int(shape.values()[0]), node.attribute("dimnames")
            given = [child for _, child in names.pairs()][-1].values() if names else []
            count = len(values) // rows
            for j, suffix in enumerate(given if len(given) == count else range(1, count + 1)):
                yield f"{name}.{suffix}", values[j * rows : (j + 1) * rows].reset_index(drop=True)
        else:
            if coded := node.attribute("labels") or node.attribute("value.labels"):
                texts = coded.attribute("names")
                labels[name] = dict(zip(_vector(coded).tolist(), texts.values() if texts else ()))
            yield name, _vector(node)


def _vector(node: Node) -> pd.Series:
    values = node.values()
    if node.kind == "STR":
        column = pd.Series(values, dtype="string")
    elif node.kind == "REAL":
        column = (
            _integer64(values)
            if node.inherits("integer64")
            else pd.Series(np.ma.filled(values, np.nan))
        )
    else:
        kind: Any = pd.arrays.BooleanArray if node.kind == "LGL" else pd.arrays.IntegerArray
        column = pd.Series(kind(np.ma.getdata(values), np.ma.getmaskarray(values)))
    if node.inherits("factor") and (levels := node.attribute("levels")):
        places, names = pd.factorize(np.array(levels.values(), dtype=object))  # NA can be a level
        codes = np.append(-1, places)[column.fillna(0).to_numpy(int)]
        return pd.Series(pd.Categorical.from_codes(codes, names, ordered=node.inherits("ordered")))
    # SPSS's declared missing values, as haven keeps them.
    if declared := node.attribute("na_values"):
        column = column.mask(column.isin(_vector(declared)))
    if span := node.attribute("na_range"):
        column = column.mask(column.between(*span.values()).fillna(False))
    return column


def _integer64(values: Any) -> pd.Series:
    """bit64 keeps its integers in the bytes of doubles."""
    whole = np.ascontiguousarray(values, dtype=float).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
