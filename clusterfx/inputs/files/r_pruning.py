"""The data in an R file, without the functions and models that rdata's parser may fail on."""

from collections.abc import Iterator
from typing import NamedTuple

from clusterfx.inputs.files.r_stream import Flags, RStream, RType

_VECTORS = (RType.LOGICAL, RType.INTEGER, RType.REAL, RType.STRINGS)
_DEEPEST = 100  # rdata recurses, also along a list of attributes


class _Pruned(NamedTuple):
    """An object's bytes, in which NULL stands for whatever isn't data."""

    values: bytes
    attributes: bytes = b""


def saved_objects(raw: bytes) -> Iterator[tuple[bytes | None, bytes]]:
    """Each object's name and its data, both as whole .rds files.

    An .rds file has one object, with no name. Of a workspace's, only those that may be data frames
    are given.
    """
    stream = RStream(raw)
    if not raw.startswith(b"RD"):
        yield None, stream.header + _bytes_of_next(stream, 0)
        return
    while stream.flags().type == RType.PAIRLIST:
        name = _bytes_of_next(stream, 0)
        pruned = _prune(stream, stream.flags(), 0)
        if b"data.frame" in pruned.attributes:
            yield stream.header + name, stream.header + b"".join(pruned)


def _bytes_of_next(stream: RStream, depth: int) -> bytes:
    return b"".join(_prune(stream, stream.flags(), depth))


def _prune(stream: RStream, flags: Flags, depth: int) -> _Pruned:
    def following(count: int) -> bytes:
        return b"".join(_bytes_of_next(stream, depth + 1) for _ in range(count))

    null = stream.spelled(RType.NULL)
    head = stream.spelled(flags.word)
    kind = flags.type if depth < _DEEPEST else RType.NULL
    if kind in (RType.SYMBOL, RType.REFERENCE):  # in full, as its first use may have been pruned
        return _Pruned(stream.symbol(flags) or null)
    if kind == RType.PAIRLIST:
        return _Pruned(head + following(flags.has_attributes + flags.has_tag + 2))
    if kind == RType.ALTREP:
        return _Pruned(head + following(2), following(1))
    if kind == RType.LIST:
        length = stream.length()
        values = head + stream.spelled(length) + following(length)
        return _Pruned(values, following(flags.has_attributes))
    if kind in _VECTORS:
        start = stream.place
        stream.pass_values(flags)
        return _Pruned(head + stream.raw[start : stream.place], following(flags.has_attributes))
    stream.pass_object(flags)
    return _Pruned(null)
