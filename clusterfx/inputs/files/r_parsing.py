"""rdata's parse tree, made easy to walk, and the few kinds of object that its parser lacks."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clusterfx.inputs.files.readers import extra
from clusterfx.inputs.files.text import Decoder

_UTF8, _LATIN1 = 8, 4  # flags of a string
_RAW, _WEAK_REFERENCE, _BASE_NAMESPACE, _PACKAGE, _PERSISTENT, _UNBOUND = 24, 23, 250, 248, 247, 252


@dataclass(frozen=True)
class Node:
    """An R object. `native` is the encoding of the session that saved it."""

    parsed: Any
    decoder: Decoder
    native: str | None

    def _child(self, parsed: Any) -> "Node":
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

    def _text(self, string: Any) -> str | None:
        flags = string.info.gp
        declared = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.native
        return None if string.value is None else self.decoder(string.value, declared)

    def pairs(self) -> Iterator[tuple[str, "Node"]]:
        """The names and elements of a list or a pairlist. Those with no name are numbered."""
        if self.kind == "VEC":
            names = self.attribute("names")
            given = names.values() if names else []
            for i, element in enumerate(self.parsed.value):
                yield (given[i] if i < len(given) else None) or str(i + 1), self._child(element)
        node = self
        while node.kind == "LIST":
            element, rest = node.parsed.value
            if node.parsed.tag is not None:
                yield (
                    str(self._text(self._child(node.parsed.tag).parsed.value)),
                    self._child(element),
                )
            node = self._child(rest)

    def items(self) -> dict[str, "Node"]:
        return dict(self.pairs())


def parse(raw: bytes, decoder: Decoder) -> Node:
    """`raw` has been decompressed."""
    parser = extra("rdata.parser", "R")
    constructors = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": _deferred_strings}
    constructors[b"wrap_list"] = constructors[b"wrap_real"]
    if start := re.match(rb"(RDX[23]\n)?X\n", raw):  # the usual, binary format
        found = _tolerant_parser()(
            memoryview(raw)[start.end() :], expand_altrep=True, altrep_constructor_dict=constructors
        ).parse_all()
    else:
        extension = ".rda" if raw.startswith(b"RD") else ".rds"
        found = parser.parse_data(raw, altrep_constructor_dict=constructors, extension=extension)
    return Node(found.object, decoder, found.extra.encoding)


def _deferred_strings(state: Any) -> Any:
    """Numbers that as.character() has yet to convert. rdata would spell an NA among them."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    numbers, rest = state.value
    values: Any = np.ma.filled(np.ma.asarray(numbers.value, dtype=float), np.nan)
    plain = replace(
        state,
        value=(replace(numbers, value=np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)), rest),
    )
    info, strings = DEFAULT_ALTREP_MAP[b"deferred_string"](plain)
    whole = numbers.info.type.name == "INT"
    return info, [
        replace(string, value=None if value != value else b"%d" % value if whole else string.value)
        for string, value in zip(strings, values)
    ]


def _tolerant_parser() -> Any:
    from rdata.parser._xdr import ParserXDR

    class Tolerant(ParserXDR):
        """Steps over what only functions and models hold, and gives NULL in its place."""

        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> Any:
            references = [] if reference_list is None else reference_list
            place = self.file.tell()
            flags = int.from_bytes(self.file.read(4))
            kind = flags & 255
            if kind not in (
                _RAW,
                _WEAK_REFERENCE,
                _BASE_NAMESPACE,
                _PACKAGE,
                _PERSISTENT,
                _UNBOUND,
            ):
                self.file.seek(place)
                return super().parse_R_object(references, bytecode_rep_list, info_int)
            null = Tolerant(
                memoryview((254).to_bytes(4)), expand_altrep=False, altrep_constructor_dict={}
            ).parse_R_object()
            if kind == _RAW:
                self.file.read(self.parse_int())
            elif kind in (_PACKAGE, _PERSISTENT):
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object(references)
            if kind in (_WEAK_REFERENCE, _PACKAGE, _PERSISTENT):
                references.append(null)
            if kind in (_RAW, _WEAK_REFERENCE) and flags & 512:  # it has attributes
                self.parse_R_object(references)
            return null

    return Tolerant
