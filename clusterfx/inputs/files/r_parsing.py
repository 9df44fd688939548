"""rdata's parse tree, made easy to walk."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from clusterfx.inputs.files.r_pruning import saved_objects
from clusterfx.inputs.files.readers import import_extra
from clusterfx.inputs.files.text import Decoder
from clusterfx.numerics.arrays import FloatArray

if TYPE_CHECKING:
    from rdata.parser import RObject, RObjectInfo

# A string's flags.
_LATIN1 = 4
_UTF8 = 8


@dataclass(frozen=True)
class Node:
    """An R object. `native` is the encoding of the session that saved it."""

    parsed: "RObject"
    decoder: Decoder
    native: str | None

    def _child(self, parsed: "RObject") -> "Node":
        return replace(self, parsed=parsed.referenced_object or parsed)

    @property
    def kind(self) -> str:
        return self.parsed.info.type.name

    @property
    def is_atomic(self) -> bool:
        return self.kind in ("LGL", "INT", "REAL", "STR")

    @property
    def name(self) -> str:
        """That of a symbol."""
        return str(self._text(self.parsed.value))

    def attribute(self, name: str) -> "Node | None":
        attributes = self.parsed.attributes
        return None if attributes is None else self._child(attributes).items().get(name)

    def inherits(self, name: str) -> bool:
        classes = self.attribute("class")
        return classes is not None and classes.kind == "STR" and name in classes.values()

    def values(self) -> Any:
        """An array, masked where NA; or for strings a list, with None."""
        if self.kind == "REAL" and not self.inherits("integer64"):
            # R's NA is a NaN that makes NumPy warn of any arithmetic on it.
            return np.where(np.isnan(self.parsed.value), np.nan, self.parsed.value)
        if self.kind != "STR":
            return self.parsed.value if self.is_atomic else []
        return [self._text(string) for string in self.parsed.value]

    def _text(self, string: "RObject") -> str | None:
        if string.info.gp & _UTF8:
            declared: str | None = "utf-8"
        elif string.info.gp & _LATIN1:
            declared = "cp1252"
        else:
            declared = self.native
        return None if string.value is None else self.decoder(string.value, declared)

    def pairs(self) -> Iterator[tuple[str, "Node"]]:
        """The names and elements of a list or a pairlist."""
        return self._list_pairs() if self.kind == "VEC" else self._pairlist_pairs()

    def _list_pairs(self) -> Iterator[tuple[str, "Node"]]:
        """Elements with no name are numbered."""
        attribute = self.attribute("names")
        names = attribute.values() if attribute else []
        for place, element in enumerate(self.parsed.value):
            name = names[place] if place < len(names) else None
            yield name or str(place + 1), self._child(element)

    def _pairlist_pairs(self) -> Iterator[tuple[str, "Node"]]:
        """Elements with no name are passed over."""
        node = self
        while node.kind == "LIST":
            element, rest = node.parsed.value
            if node.parsed.tag is not None:
                yield self._child(node.parsed.tag).name, self._child(element)
            node = self._child(rest)

    def items(self) -> dict[str, "Node"]:
        return dict(self.pairs())


def parse(raw: bytes, stem: str, decoder: Decoder) -> dict[str, Node]:
    """A decompressed file's objects by name. `stem` names a data frame that was saved alone."""
    objects = {}
    for symbol, data in saved_objects(raw):
        node = _parse_object(data, decoder)
        if symbol is None:
            return {stem: node} if node.inherits("data.frame") else node.items()
        objects[_parse_object(symbol, decoder).name] = node
    return objects


def _parse_object(rds: bytes, decoder: Decoder) -> Node:
    rdata = import_extra("rdata.parser", "R")
    # How to expand the vectors that R saved in a compact form (ALTREP).
    constructors = defaultdict(lambda: _unknown_vector, rdata.DEFAULT_ALTREP_MAP)
    constructors[b"deferred_string"] = _deferred_strings
    constructors[b"wrap_list"] = constructors[b"wrap_real"]
    parsed = rdata.parse_data(rds, altrep_constructor_dict=constructors, extension=".rds")
    return Node(parsed.object, decoder, parsed.extra.encoding)


def _unknown_vector(state: "RObject") -> tuple["RObjectInfo", None]:
    """One that only its own R package can expand. It becomes NULL, and so is left out."""
    from rdata.parser import RObjectType

    return replace(state.info, type=RObjectType.NILVALUE), None


def _deferred_strings(state: "RObject") -> tuple["RObjectInfo", list["RObject"]]:
    """Numbers that as.character() has yet to convert. rdata would spell an NA among them."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    numbers, rest = state.value
    values: FloatArray = np.ma.filled(np.ma.asarray(numbers.value, dtype=float), np.nan)
    without_na = replace(numbers, value=np.nan_to_num(values, posinf=np.inf, neginf=-np.inf))
    info, strings = DEFAULT_ALTREP_MAP[b"deferred_string"](replace(state, value=(without_na, rest)))
    are_integers = numbers.info.type.name == "INT"

    def corrected(string: "RObject", value: float) -> "RObject":
        if math.isnan(value):
            return replace(string, value=None)
        if are_integers:
            return replace(string, value=b"%d" % value)
        return string

    return info, [corrected(string, value) for string, value in zip(strings, values)]
