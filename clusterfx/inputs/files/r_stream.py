"""R's serialized objects, stepped through without being decoded.

The format is described in "R Internals", section 1.8. Each object is a word of flags, and then its
parts, which may be objects too. Nothing gives its size, so the next is found only by such a walk.
"""

import enum
import re
import struct
from collections.abc import Callable
from typing import NamedTuple


class RType(enum.IntEnum):
    """R's codes for the types that have parts. Any other is its flags alone."""

    SYMBOL = 1
    PAIRLIST = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    STRING = 9
    LOGICAL = 10
    INTEGER = 13
    REAL = 14
    COMPLEX = 15
    STRINGS = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTECODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    ALTREP = 238  # a vector in a compact form
    PAIRLIST_WITH_ATTRIBUTES = 239  # this and the next three occur only in bytecode
    CALL_WITH_ATTRIBUTES = 240
    SHARED_CALL_AGAIN = 243
    SHARED_CALL = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    NULL = 254
    REFERENCE = 255


_BYTES_EACH: dict[int, int] = {
    RType.LOGICAL: 4,
    RType.INTEGER: 4,
    RType.REAL: 8,
    RType.COMPLEX: 16,
    RType.RAW: 1,
}
_PAIRS = (RType.PAIRLIST, RType.CLOSURE, RType.PROMISE, RType.CALL, RType.DOTS)
_NAMED_ENVIRONMENTS = (RType.PERSISTENT, RType.PACKAGE, RType.NAMESPACE)
_CALLS_WITH_ATTRIBUTES = (RType.PAIRLIST_WITH_ATTRIBUTES, RType.CALL_WITH_ATTRIBUTES)
_CALLS = (RType.PAIRLIST, RType.CALL, *_CALLS_WITH_ATTRIBUTES)

_SIGNATURE = re.compile(rb"(?P<workspace>RD[XA][23]\r?\n)?(?P<format>[XA])\r?\n")
_WORD = struct.Struct(">i")

_Step = Callable[[], "list[_Step]"]
"""It passes over a part of an object, and returns the steps that must come next, in order."""


class Flags(NamedTuple):
    word: int

    @property
    def type(self) -> int:
        return self.word & 255

    @property
    def has_attributes(self) -> bool:
        return bool(self.word & 512)

    @property
    def has_tag(self) -> bool:
        return bool(self.word & 1024)


class RStream:
    """A place in a decompressed file, which is binary or, if it was saved so, a value to a line."""

    def __init__(self, raw: bytes) -> None:
        signature = _SIGNATURE.match(raw)
        if not signature:
            raise ValueError("it doesn't begin as one does")
        self.raw = raw
        self.place = signature.end()
        self._is_text = signature["format"] == b"A"
        # What later objects may refer to: a symbol's bytes, or None for an environment or the like.
        self._referable: list[bytes | None] = []

        version, _, _ = self.integer(), self.integer(), self.integer()
        if version > 2:
            self._pass_text()  # the encoding that R was using
        self.header = raw[signature.start("format") : self.place]

    def integer(self) -> int:
        start = self.place
        self._pass(1, _WORD.size)
        if self._is_text:
            return int(self.raw[start : self.place])
        return int(_WORD.unpack_from(self.raw, start)[0])

    def spelled(self, integer: int) -> bytes:
        """As this file would hold it."""
        return b"%d\n" % integer if self._is_text else _WORD.pack(integer)

    def flags(self) -> Flags:
        return Flags(self.integer())

    def length(self) -> int:
        length = self.integer()
        if not 0 <= length <= len(self.raw):
            raise ValueError("a vector is longer than the file")
        return length

    def symbol(self, flags: Flags) -> bytes | None:
        """Pass over a symbol or a reference, and give the symbol in full, if it is one."""
        if flags.type == RType.REFERENCE:
            number = flags.word >> 8 or self.integer()
            return self._referable[number - 1]
        start = self.place
        self.flags()
        self._pass_text()
        self._referable.append(self.spelled(flags.word) + self.raw[start : self.place])
        return self._referable[-1]

    def pass_values(self, flags: Flags) -> None:
        """Those of a vector of numbers or of strings, up to its attributes."""
        length = self.length()
        if flags.type == RType.STRINGS:
            for _ in range(length):
                self.flags()
                self._pass_text()
        elif flags.type == RType.COMPLEX:
            self._pass(2 * length, _BYTES_EACH[RType.REAL])
        else:
            self._pass(length, _BYTES_EACH[flags.type])

    def pass_object(self, flags: Flags) -> None:
        """With a stack of its own, since models nest deeper than Python may recurse."""
        pending = self._parts(flags)[::-1]
        while pending:
            pending += reversed(pending.pop()())

    def _object(self) -> list[_Step]:
        return self._parts(self.flags())

    def _parts(self, flags: Flags) -> list[_Step]:
        kind = flags.type
        objects = int(flags.has_attributes)
        if kind in (RType.SYMBOL, RType.REFERENCE):
            self.symbol(flags)
            return []
        if kind == RType.BYTECODE:
            self.integer()  # how many calls it shares
            return [self._object, self._constants, *[self._object] * objects]
        if kind in _PAIRS:
            objects += flags.has_tag + 2
        elif kind in (RType.LIST, RType.EXPRESSION):
            objects += self.length()
        elif kind == RType.ALTREP:
            objects = 3  # its class, its state and its attributes
        elif kind in _BYTES_EACH or kind == RType.STRINGS:
            self.pass_values(flags)
        elif kind in (RType.STRING, RType.SPECIAL, RType.BUILTIN):
            self._pass_text()
        elif kind == RType.ENVIRONMENT:
            self._referable.append(None)
            self.integer()  # whether it is locked
            objects = 4  # its parent, its two tables and its attributes
        elif kind in _NAMED_ENVIRONMENTS:
            self._referable.append(None)
            self.integer()  # always 0
            objects = self.length()
        elif kind in (RType.POINTER, RType.WEAK_REFERENCE):
            self._referable.append(None)
            objects += 2 * (kind == RType.POINTER)
        return [self._object] * objects

    def _constants(self) -> list[_Step]:
        return [self._constant] * self.length()

    def _constant(self) -> list[_Step]:
        """One of bytecode's. Its type comes first, and calls have a layout of their own."""
        kind = self.integer()
        if kind == RType.BYTECODE:
            return [self._object, self._constants]
        if kind == RType.SHARED_CALL_AGAIN:
            self.integer()  # its number
            return []
        if kind == RType.SHARED_CALL:
            _, kind = self.integer(), self.integer()
        if kind in _CALLS:
            attributes = [self._object] * (kind in _CALLS_WITH_ATTRIBUTES)
            return [*attributes, self._object, self._constant, self._constant]  # tag, head and rest
        return [self._object]

    def _pass_text(self) -> None:
        length = self.integer()
        if length >= 0:  # or else it is NA
            self._pass(1, length)

    def _pass(self, values: int, bytes_each: int) -> None:
        if self._is_text:
            for _ in range(values):
                self.place = self.raw.find(b"\n", self.place) + 1 or len(self.raw) + 1
        else:
            self.place += values * bytes_each
        if self.place > len(self.raw):
            raise EOFError("it ends in the middle of an object")
