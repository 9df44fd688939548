"""rdata's parse tree, made easy to walk, and the few kinds of object that its parser lacks."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from clusterfx.inputs.files.readers import import_extra
from clusterfx.inputs.files.text import Decoder
from clusterfx.numerics.arrays import FloatArray

if TYPE_CHECKING:
    from rdata.parser import RObject, RObjectInfo
    from rdata.parser._xdr import ParserXDR

_BINARY_FORMAT = re.compile(rb"(RDX[23]\n)?X\n")  # the usual one

# A string's flags.
_LATIN1 = 4
_UTF8 = 8

# An object starts with a word that holds its type and its flags.
_WORD_BYTES = 4
_TYPE_MASK = 255
_HAS_ATTRIBUTES = 512

# R's codes for types. rdata's parser lacks all but the last.
_WEAK_REFERENCE = 23
_RAW = 24
_PERSISTENT = 247
_PACKAGE = 248
_BASE_NAMESPACE = 250
_UNBOUND = 252
_NULL = 254
_SKIPPED_TYPES = (_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND)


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

    def attribute(self, name: str) -> "Node | None":
        attributes = self.parsed.attributes
        return None if attributes is None else self._child(attributes).items().get(name)

    def inherits(self, name: str) -> bool:
        classes = self.attribute("class")
        return classes is not None and classes.kind == "STR" and name in classes.values()

    def values(self) -> Any:
        """An array, masked where NA; or for strings a list, with None."""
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
                symbol = self._child(node.parsed.tag)
                yield str(self._text(symbol.parsed.value)), self._child(element)
            node = self._child(rest)

    def items(self) -> dict[str, "Node"]:
        return dict(self.pairs())


def parse(raw: bytes, decoder: Decoder) -> Node:
    """`raw` has been decompressed."""
    rdata = import_extra("rdata.parser", "R")
    # How to expand the vectors that R saved in a compact form (ALTREP).
    constructors = dict(rdata.DEFAULT_ALTREP_MAP)
    constructors[b"deferred_string"] = _deferred_strings
    constructors[b"wrap_list"] = constructors[b"wrap_real"]
    if signature := _BINARY_FORMAT.match(raw):
        body = memoryview(raw)[signature.end() :]
        parser_class = _tolerant_parser_class()
        parser = parser_class(body, expand_altrep=True, altrep_constructor_dict=constructors)
        parsed = parser.parse_all()
    else:
        extension = ".rda" if raw.startswith(b"RD") else ".rds"
        parsed = rdata.parse_data(raw, altrep_constructor_dict=constructors, extension=extension)
    return Node(parsed.object, decoder, parsed.extra.encoding)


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


def _tolerant_parser_class() -> type["ParserXDR"]:
    """It is defined on demand, since its base class comes from an optional library."""
    from rdata.parser._xdr import ParserXDR

    class TolerantParser(ParserXDR):
        """Steps over what only functions and models hold, and gives NULL in its place."""

        def parse_R_object(
            self,
            reference_list: list["RObject"] | None = None,
            bytecode_rep_list: list["RObject | None"] | None = None,
            info_int: int | None = None,
        ) -> "RObject":
            references = [] if reference_list is None else reference_list
            start = self.file.tell()
            flags = int.from_bytes(self.file.read(_WORD_BYTES))
            if (flags & _TYPE_MASK) in _SKIPPED_TYPES:
                return self._skip(flags, references)
            self.file.seek(start)
            return super().parse_R_object(references, bytecode_rep_list, info_int)

        def _skip(self, flags: int, references: list["RObject"]) -> "RObject":
            null = _null(ParserXDR)
            kind = flags & _TYPE_MASK
            if kind == _RAW:
                self.file.read(self.parse_int())
            elif kind in (_PACKAGE, _PERSISTENT):  # a zero, a count, and that many strings
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object(references)
            if kind in (_WEAK_REFERENCE, _PACKAGE, _PERSISTENT):  # later objects may refer to it
                references.append(null)
            if kind in (_RAW, _WEAK_REFERENCE) and flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references)
            return null

    return TolerantParser


def _null(parser_class: type["ParserXDR"]) -> "RObject":
    """R's NULL, as the parser represents it."""
    serialized = memoryview(_NULL.to_bytes(_WORD_BYTES))
    parser = parser_class(serialized, expand_altrep=False, altrep_constructor_dict={})
    return parser.parse_R_object()
